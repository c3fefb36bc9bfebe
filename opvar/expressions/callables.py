"""A user's Python function: evaluated on arrays whatever its style, and as a node of a SymPy expression."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.polynomial import chebyshev

from opvar.errors import ExpressionError
from opvar.numerics.chebyshev import chebyshev_coefficients, chebyshev_points

Range = tuple[float, float] | None


def call_on_arrays(
    function: Callable[..., Any], name: str, *arrays: Any, shape: tuple[int, ...] = (), strict: bool = True
) -> np.ndarray:
    """Evaluate a user's callable at arrays that broadcast, to shape ``(..., *shape)``.

    The callable may return a number, a nested list or an array, with the points' axis first or last. One that
    takes only single numbers, such as ``math.exp``, is called point by point. Unless `strict`, the value is
    NaN where such a call fails.
    """
    arrays = np.broadcast_arrays(*arrays)
    outer = arrays[0].shape if arrays else ()
    count = math.prod(outer)
    # With as many points as rows or columns, the points' axis could be mistaken for one of those.
    padded = next(size for size in itertools.count(count) if size not in shape)
    with np.errstate(all="ignore"):
        try:
            given = (
                [np.resize(array, padded) if padded > count else array.flatten() for array in arrays]
                if shape
                else [array.copy()[()] for array in arrays]
            )
            values = _points_first(function(*given), (padded,) if shape else outer, shape)
            return (values[:count] if shape else values).reshape(outer + shape)
        except (TypeError, ValueError, IndexError, AttributeError):
            pass
        flat = [array.ravel() for array in arrays]
        points = list(zip(*(array.tolist() for array in flat), strict=True)) if arrays else [()]
        try:
            values = _numbers([function(*point) for point in points]).reshape(count, *shape)
        except (TypeError, ValueError, ArithmeticError, AttributeError, IndexError):
            # Again with care, to name the failure. NumPy's floats give NaN where Python's raise.
            points = points if strict or not arrays else list(zip(*flat, strict=True))
            values = np.array([_at_point(function, name, point, shape, strict) for point in points])
    return (values if values.imag.any() else values.real).reshape(outer + shape)


def value_shape(function: Callable[..., Any], name: str, point: Sequence[float]) -> tuple[int, ...]:
    """Return the shape of what a callable returns at one point."""
    with np.errstate(all="ignore"):
        return _at_point(function, name, list(map(np.float64, point)), None, strict=True).shape


def _points_first(result: Any, points: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    # One value for many points may be a constant, but also a reduction such as np.max([x, 0]).
    if isinstance(result, np.ndarray) or not shape:
        if np.shape(result) == points + shape:
            return _numbers(result)
        if np.shape(result) != shape + points:
            raise ValueError("not vectorized")

    def spread(value: Any, depth: int) -> np.ndarray:
        if depth:
            return np.stack([spread(item, depth - 1) for item in value], axis=1)
        return np.broadcast_to(_numbers(value), points)

    return spread(result, len(shape))


def _at_point(
    function: Callable[..., Any], name: str, point: Sequence[Any], shape: tuple[int, ...] | None, strict: bool
) -> np.ndarray:
    try:
        value = _numbers(function(*point))
        return value if shape is None else value.reshape(shape)
    except (TypeError, ValueError, ArithmeticError) as error:
        if not strict and not isinstance(error, TypeError):
            return np.full(shape or (), np.nan)
        count = f"{len(point)} argument{'s' * (len(point) != 1)}"
        result = "one number" if shape == () else "numbers"
        raise ExpressionError(
            f"the callable{' ' * bool(name)}{name} must take {count} and return {result}, but: {error}"
        ) from error


def _numbers(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if value is None or array.dtype.kind not in "biufcO":
        raise TypeError(f"it returned {value!r:.40}")
    if array.dtype.kind == "O":
        array = np.array([complex(item) for item in array.flat]).reshape(array.shape)
        return array if array.imag.any() else array.real
    return array.astype(complex if array.dtype.kind == "c" else float)


class ArrayFunction:
    """A callable as a function from arrays to arrays ``(..., *shape)``. It is first tried at `point`."""

    def __init__(self, function: Callable[..., Any], point: Sequence[float]) -> None:
        self.function, self.shape = function, value_shape(function, "", point)

    def __call__(self, *points: np.ndarray) -> np.ndarray:
        return call_on_arrays(self.function, "", *points, shape=self.shape, strict=False)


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
        label = self._label().replace("_", r"\_")
        return rf"\operatorname{{{label}}}\left({arguments}\right)"


def _derivative(wrapped: Wrapped, orders: list[int], arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Differentiate a Chebyshev interpolant: over the argument's interval, or else near each point."""
    if not any(orders):
        return call_on_arrays(wrapped.function, wrapped.name, *arrays)
    slot = next(index for index, order in enumerate(orders) if order)
    remaining = [0 if index == slot else order for index, order in enumerate(orders)]
    point, interval = arrays[slot], wrapped.ranges[slot]
    if interval:
        centre, radius = np.full([1] * point.ndim, sum(interval) / 2), (interval[1] - interval[0]) / 2
        trials = [(2**k, np.full(centre.shape, radius)) for k in range(5, 12)]
    else:
        centre = point
        trials = [(32, np.maximum(1, abs(point)) / 4**k) for k in range(1, 14)]
    result, direct = np.full(point.shape, np.nan), _derivative(wrapped, remaining, arrays)
    for count, radii in trials:
        nodes = chebyshev_points(count).reshape(-1, *[1] * point.ndim)
        moved = np.broadcast_arrays(*arrays[:slot], centre + radii * nodes, *arrays[slot + 1 :])
        try:
            series = chebyshev_coefficients(_derivative(wrapped, remaining, moved))
        except ExpressionError:  # the window may reach outside the callable's domain
            continue
        size, noise = abs(series).max(axis=0), abs(series[-count // 4 :]).max(axis=0)
        series[abs(series) <= np.maximum(2 * noise, 2e-16 * size)] = 0
        slope = chebyshev.chebder(series, orders[slot]) / radii ** orders[slot]
        values, fitted = (
            chebyshev.chebval((point - centre) / radii, c, tensor=False) for c in (slope, series)
        )
        # The interpolant must have converged, and must not have missed a bump at the points themselves.
        level = 1e-14 * 100 ** sum(remaining) * size
        converged = (noise <= level) & ~(abs(fitted - direct) > 10 * count * level)
        result = np.where(np.isnan(result) & converged, values, result)
        if not np.isnan(result[np.isfinite(point)]).any():
            return result
    raise ExpressionError(
        f"the callable {wrapped.name} must be differentiated but is not smooth",
        "write it as a formula, with where(...) for its pieces",
    )
