from opvar.numerics.chebyshev import CHUNK as CHUNK
from opvar.numerics.chebyshev import chebyshev_table as chebyshev_table
from opvar.numerics.chebyshev import chebyshev_values as chebyshev_values
