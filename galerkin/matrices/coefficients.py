"""Between functions and the vectors that discretized operators act on."""

from numbers import Number
from typing import Any

import numpy as np
import sympy
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike

from galerkin.arguments import whole_number
from galerkin.errors import GalerkinError
from galerkin.options import MAX_DEGREE
from opvar.display.figures import plottable
from opvar.expressions import x
from opvar.expressions.callables import Call
from opvar.expressions.features import resolve_formula
from opvar.numerics.bases import resized
from opvar.numerics.projection import project_pieces
from opvar.scalars import to_exact
from opvar.spaces import Interval, to_interval, to_space


def to_coefficients(components: Any, degree: int, *, domain: Any, finite: int = 0) -> np.ndarray:
    """Return the vector of Chebyshev coefficients 0 to ``degree`` on the domain, laid out for ``discretize``.

    ``components`` is a function or a list, whose first ``finite`` entries are numbers. A function is a NumPy
    polynomial, a callable, a formula in x or a constant. Kinks and jumps are projected, not interpolated.

    >>> to_coefficients([5, Chebyshev([1, 2], domain=(0, 1))], 2, domain=(0, 1), finite=1)
    array([5., 1., 2., 0.])
    """
    degree, interval = whole_number("degree", degree, 0, MAX_DEGREE), to_interval(domain)
    items = list(components) if isinstance(components, list | tuple | sympy.MatrixBase) else [components]
    finite = whole_number("finite", finite, 0, len(items))
    try:
        numbers = np.array(items[:finite], complex).reshape(finite)
    except (TypeError, ValueError):
        raise GalerkinError(f"The first {finite} component(s) must be numbers, as finite={finite}.") from None
    series = (
        _series(item, degree, interval, f"Component {i}") for i, item in enumerate(items[finite:], finite)
    )
    return np.concatenate([numbers if numbers.imag.any() else numbers.real, *series])


def _series(function: Any, degree: int, domain: Interval, name: str) -> np.ndarray:
    ends = domain.floats
    if isinstance(function, Chebyshev) and (*function.domain, *function.window) == (*ends, -1, 1):
        return resized(function.coef, degree)
    if callable(function) and not isinstance(function, sympy.Expr):
        formula = Call.of(function, name, [x])
    elif isinstance(function, str | sympy.Expr | Number):
        formula = to_exact(function)
    else:
        raise GalerkinError(f"{name} must be a function, a formula or a number, not {function!r:.60}.")
    return project_pieces(resolve_formula(formula, x, ends, name=name, error=GalerkinError), degree)


def from_coefficients(vector: ArrayLike, *, domain: Any, space: Any = (0, 1)) -> Any:
    """Return the ``numpy.polynomial.Chebyshev`` that a vector of coefficients stands for.

    For a ``space`` other than one function, such as ``operator.range``, return a list: the finite numbers,
    then one series for each function.

    >>> float(from_coefficients([1, 2], domain=(0, 1))(0.75))
    2.0
    """
    values, (finite, functions), ends = np.asarray(vector), to_space(space), to_interval(domain).floats
    length = (values.size - finite) // max(functions, 1)
    fits = values.shape == (finite + functions * length,) and (length > 0 or not functions)
    if not fits or values.dtype.kind not in "biufc":
        raise GalerkinError(
            f"An array of shape {values.shape} is not a vector of {finite} number(s) followed by "
            f"{functions} series of one length",
            "pass the operator's range or source as space",
        )
    series = [plottable(Chebyshev(row, domain=ends)) for row in values[finite:].reshape(functions, length)]
    return series[0] if (finite, functions) == (0, 1) else [*values[:finite], *series]
