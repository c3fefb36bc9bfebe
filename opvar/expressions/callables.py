"""A user's Python function as a node of a SymPy expression."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.polynomial import chebyshev

from opvar.errors import ExpressionError
from opvar.numerics.cosines import chebyshev_points, interpolant

Range = tuple[float, float] | None


def call_on_arrays(function: Callable[..., Any], name: str, *arrays: Any) -> np.ndarray:
    """Call `function` on broadcast arrays, point by point if it takes only scalars."""
    arrays = np.broadcast_arrays(*arrays)
    shape = arrays[0].shape if arrays else ()
    try:
        values = np.asarray(function(*(array.copy()[()] for array in arrays)))
        # One number for many points may be a constant, or a reduction such as np.max([x, 0]).
        if values.shape == shape and values.dtype.kind in "biufc":
            return values + 0.0
    except (TypeError, ValueError, IndexError):
        pass
    try:
        points = zip(*(array.ravel().tolist() for array in arrays), strict=True)
        values = np.array([complex(np.asarray(function(*point)).item()) for point in points]).reshape(shape)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise ExpressionError(
            f"the callable {name} must take {len(arrays)} number(s) and return one, but: {error}"
        ) from error
    return values if values.imag.any() else values.real


class Wrapped(sympy.Atom):
    """A callable, its name, and for each argument the interval on which it may be called, if known."""

    __slots__ = ("function", "name", "ranges")
    function: Callable[..., Any]
    name: str
    ranges: tuple[Range, ...]

    def __new__(cls, function: Callable[..., Any], name: str, ranges: tuple[Range, ...]) -> "Wrapped":
        wrapped = super().__new__(cls)
        wrapped.function, wrapped.name, wrapped.ranges = function, name, ranges
        return wrapped

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.function, self.name, self.ranges

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.name, id(self.function), str(self.ranges)

    def _sympystr(self, printer: Any) -> str:
        return self.name


class Call(sympy.Expr):
    """``Call(wrapped, orders, *arguments)``: a partial derivative of a callable, of order 0 or more."""

    is_commutative = True
    is_number = False

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        name: str,
        arguments: Sequence[sympy.Expr],
        ranges: Sequence[Range] | None = None,
    ) -> "Call":
        wrapped = Wrapped(function, name, tuple(ranges or [None] * len(arguments)))
        return cls(wrapped, sympy.Tuple(*[0] * len(arguments)), *arguments)

    @property
    def arguments(self) -> tuple[sympy.Expr, ...]:
        return self.args[2:]

    def evaluate(self, *arrays: Any) -> np.ndarray:
        return _derivative(self.args[0], [int(order) for order in self.args[1]], np.broadcast_arrays(*arrays))

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        terms = []
        for slot, argument in enumerate(self.arguments):
            orders = [order + int(index == slot) for index, order in enumerate(self.args[1])]
            terms.append(Call(self.args[0], sympy.Tuple(*orders), *self.arguments) * argument.diff(symbol))
        return sympy.Add(*terms)

    def _label(self) -> str:
        orders = tuple(self.args[1])
        marks = "'" * orders[0] if len(orders) == 1 else f"^{orders}" * any(orders)
        return self.args[0].name + marks

    def _sympystr(self, printer: Any) -> str:
        return f"{self._label()}({', '.join(map(printer._print, self.arguments))})"

    def _latex(self, printer: Any) -> str:
        arguments = ", ".join(map(printer._print, self.arguments))
        return rf"\operatorname{{{self._label()}}}\left({arguments}\right)".replace("_", r"\_")


def _derivative(wrapped: Wrapped, orders: list[int], arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Differentiate a Chebyshev interpolant: over the argument's interval, or else near each point."""
    if not any(orders):
        return call_on_arrays(wrapped.function, wrapped.name, *arrays)
    slot = next(index for index, order in enumerate(orders) if order)
    remaining = [0 if index == slot else order for index, order in enumerate(orders)]
    point, interval = arrays[slot], wrapped.ranges[slot]
    if interval:
        centre, radius = np.full(point.shape, sum(interval) / 2), (interval[1] - interval[0]) / 2
        trials = [(2**k, np.full(point.shape, radius)) for k in range(5, 12)]
    else:
        centre = point
        trials = [(32, np.maximum(1, abs(point)) / 4**k) for k in range(1, 14)]
    result = np.full(point.shape, np.nan)
    for count, radii in trials:
        nodes = chebyshev_points(count).reshape(-1, *[1] * point.ndim)
        moved = np.broadcast_arrays(*arrays[:slot], centre + radii * nodes, *arrays[slot + 1 :])
        try:
            series = interpolant(_derivative(wrapped, remaining, moved))
        except ExpressionError:  # the window may reach outside the callable's domain
            continue
        size, noise = abs(series).max(axis=0), abs(series[-count // 4 :]).max(axis=0)
        series[abs(series) <= np.maximum(2 * noise, 2e-16 * size)] = 0
        slope = chebyshev.chebder(series, orders[slot]) / radii ** orders[slot]
        values = chebyshev.chebval((point - centre) / radii, slope, tensor=False)
        result = np.where(np.isnan(result) & (noise <= 1e-14 * 100 ** sum(remaining) * size), values, result)
        if not np.isnan(result[np.isfinite(point)]).any():
            return result
    raise ExpressionError(
        f"the callable {wrapped.name} must be differentiated but is not smooth; "
        "write it as a formula, with where(...) for its pieces"
    )
