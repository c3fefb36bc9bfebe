from opvar.expressions.features import bump_edges as bump_edges
from opvar.expressions.features import bump_points as bump_points
