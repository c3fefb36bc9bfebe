"""The variables. They carry no assumptions, so they equal a user's own ``Symbol("x")``."""

import sympy

x = sympy.Symbol("x")
s = sympy.Symbol("s")
t = sympy.Symbol("t")
