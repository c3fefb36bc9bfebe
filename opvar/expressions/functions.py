"""The functions that a formula may call: their names, SymPy forms and NumPy forms."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import sympy
from scipy import special

NUMPY_FORMS: dict[Any, Callable[..., Any]] = {
    sympy.exp: np.exp,
    sympy.log: np.log,
    sympy.sin: np.sin,
    sympy.cos: np.cos,
    sympy.tan: np.tan,
    sympy.cot: lambda z: 1 / np.tan(z),
    sympy.sec: lambda z: 1 / np.cos(z),
    sympy.csc: lambda z: 1 / np.sin(z),
    sympy.asin: np.arcsin,
    sympy.acos: np.arccos,
    sympy.atan: np.arctan,
    sympy.atan2: np.arctan2,
    sympy.sinh: np.sinh,
    sympy.cosh: np.cosh,
    sympy.tanh: np.tanh,
    sympy.coth: lambda z: 1 / np.tanh(z),
    sympy.sech: lambda z: 1 / np.cosh(z),
    sympy.csch: lambda z: 1 / np.sinh(z),
    sympy.asinh: np.arcsinh,
    sympy.acosh: np.arccosh,
    sympy.atanh: np.arctanh,
    sympy.sinc: lambda z: np.sinc(z / np.pi),
    sympy.erf: special.erf,
    sympy.erfc: special.erfc,
    sympy.erfi: special.erfi,
    sympy.gamma: special.gamma,
    sympy.besselj: special.jv,
    sympy.bessely: special.yv,
    sympy.besseli: special.iv,
    sympy.besselk: special.kv,
    sympy.airyai: lambda z: special.airy(z)[0],
    sympy.airyaiprime: lambda z: special.airy(z)[1],
    sympy.airybi: lambda z: special.airy(z)[2],
    sympy.airybiprime: lambda z: special.airy(z)[3],
    sympy.Abs: np.abs,
    sympy.sign: np.sign,
    sympy.Heaviside: lambda z, at_zero=0.5: np.heaviside(z, at_zero),
    sympy.floor: np.floor,
    sympy.ceiling: np.ceil,
    sympy.Mod: np.mod,
    sympy.Min: lambda *values: reduce(np.minimum, values),
    sympy.Max: lambda *values: reduce(np.maximum, values),
    sympy.re: np.real,
    sympy.im: np.imag,
    sympy.arg: np.angle,
    sympy.conjugate: np.conj,
}

FUNCTIONS: dict[str, Any] = {
    **{function.__name__: function for function in NUMPY_FORMS},
    **{function.__name__.lower(): function for function in NUMPY_FORMS},
    **{"arc" + name: getattr(sympy, "a" + name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "ln": sympy.log,
    "ceil": sympy.ceiling,
    "conj": sympy.conjugate,
    "Gamma": sympy.gamma,
}
# The functions that do not take one argument, but for min and max, which take any number.
ARGUMENT_COUNTS: dict[Any, tuple[int, ...]] = {
    **dict.fromkeys((sympy.besselj, sympy.bessely, sympy.besseli, sympy.besselk), (2,)),
    sympy.atan2: (2,),
    sympy.Mod: (2,),
    sympy.Heaviside: (1, 2),
}
# The usual functions that are analytic everywhere.
ENTIRE = (sympy.exp, sympy.sin, sympy.cos, sympy.sinh, sympy.cosh)
ROOTS = {"sqrt": 2, "cbrt": 3}
LOGARITHM_BASES = {"log10": 10, "log2": 2}
FUNCTION_NAMES = frozenset({*FUNCTIONS, *ROOTS, *LOGARITHM_BASES, "where", "float"})
# These act on a formula and its variable, and not on values.
OPERATIONS = frozenset({"integral", "diff", "subs", "rl", "caputo", "DiracDelta"})
