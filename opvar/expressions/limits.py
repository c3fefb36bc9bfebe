"""How large a formula may be. Past these, reading or expanding it could take without end."""

MAX_CHARACTERS = 100_000
MAX_NESTING = 40
MAX_DIGITS = 1200
MAX_BITS = 4096
MAX_EXPONENT = 1000
MAX_DEGREE = 1000
MAX_TERMS = 1_000_000
# A fractional exponent with a larger denominator becomes a float: SymPy would expand the root exactly.
MAX_ROOT = 100
MAX_ORDER = 16
# The size of a syntax tree once its Laplacians and matrix products are written out.
MAX_NODES = 1_000_000
# The size of a formula that is differentiated.
MAX_DIFFERENTIATED = 2000
