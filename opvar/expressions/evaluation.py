"""Evaluate SymPy expressions on arrays. The tree is walked once; no code is generated or run."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import attrs
import numpy as np
import sympy

from opvar.errors import ExpressionError
from opvar.expressions.callables import Call
from opvar.expressions.functions import NUMPY_FORMS
from opvar.numerics import EPS

_Step = Callable[[Sequence[Any]], Any]
Cuts = Callable[[sympy.Expr, sympy.Symbol, Any, Any, dict[sympy.Symbol, Any]], np.ndarray]
"""Where to split an integral, from its integrand, variable and limits, and the other symbols' values."""

_OPERATIONS: dict[Any, Callable[..., Any]] = {
    **NUMPY_FORMS,
    sympy.Add: lambda *terms: reduce(operator.add, terms),
    sympy.Mul: lambda *factors: reduce(operator.mul, factors),
    sympy.Pow: operator.pow,
    sympy.StrictLessThan: np.less,
    sympy.LessThan: np.less_equal,
    sympy.StrictGreaterThan: np.greater,
    sympy.GreaterThan: np.greater_equal,
    sympy.Eq: np.equal,
    sympy.Ne: np.not_equal,
    sympy.And: lambda *conditions: reduce(np.logical_and, conditions),
    sympy.Or: lambda *conditions: reduce(np.logical_or, conditions),
    sympy.Not: np.logical_not,
    sympy.ITE: np.where,
}
_WORST_ROUNDING = 1e-9
_POSTPONED = (sympy.Sum, sympy.Product, sympy.Derivative, sympy.Subs)


@attrs.define
class _Constant:
    """The step of a part without symbols, which is worked out once."""

    value: Any

    def __call__(self, arrays: Sequence[Any]) -> Any:
        return self.value


@attrs.frozen
class Vectorized:
    """An expression as a function of arrays. Where it is undefined the value is NaN or infinite."""

    expr: sympy.Expr
    symbols: tuple[sympy.Symbol, ...]
    cuts: Cuts | None = attrs.field(default=None, eq=False, repr=False)
    _step: _Step = attrs.field(init=False, eq=False, repr=False)

    @_step.default
    def _compile_expression(self) -> _Step:
        with np.errstate(all="ignore"):
            return _compile(self.expr, self.symbols, self.cuts)

    def __call__(self, *coordinates: Any) -> np.ndarray:
        arrays = [np.asarray(value) for value in coordinates]
        arrays = [array if array.dtype.kind in "fc" else array.astype(float) for array in arrays]
        with np.errstate(all="ignore"):
            values = self._step(arrays)
        result = np.empty(np.broadcast(values, *arrays).shape, complex if np.iscomplexobj(values) else float)
        result[...] = values
        return result

    def raw(self, arrays: Sequence[Any]) -> Any:
        """Evaluate float arrays for a hot loop: the result is not broadcast, and NumPy may warn."""
        return self._step(arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return Vectorized, (self.expr, self.symbols, self.cuts)


def evaluate_constant(expr: sympy.Expr, cuts: Cuts | None = None) -> Any:
    if expr.is_Atom and expr.is_number:
        return _atom(expr)
    with np.errstate(all="ignore"):
        return np.asarray(_compile(expr, (), cuts)(()))[()]


def _atom(expr: Any) -> Any:
    if expr.is_Rational:
        try:
            return np.float64(expr.p / expr.q)
        except OverflowError:
            return np.float64(math.inf if expr.p > 0 else -math.inf)
    if expr is sympy.pi:
        return np.float64(math.pi)
    if expr is sympy.true or expr is sympy.false:
        return bool(expr)
    if expr is sympy.I:
        return np.complex128(1j)
    return np.float64(math.nan if expr is sympy.zoo else float(expr))


def _compile(expr: Any, symbols: tuple[sympy.Symbol, ...], cuts: Cuts | None) -> _Step:
    if expr.is_Symbol:
        if expr not in symbols:
            raise ExpressionError(f"{expr} has no value", f"give it one, as with subs({{'{expr}': 1}})")
        return operator.itemgetter(symbols.index(expr))
    if expr.is_Atom:
        return _Constant(_atom(expr))
    if isinstance(expr, sympy.Integral):
        return (
            _integral(expr, symbols, cuts) if expr.free_symbols else _Constant(_integral(expr, (), cuts)(()))
        )
    if isinstance(expr, _POSTPONED):
        done = expr.doit()
        if done.has(expr.func):
            raise ExpressionError(f"{expr} cannot be evaluated", "give it in closed form or as a callable")
        return _compile(done, symbols, cuts)
    function, operands = _operation(expr)
    steps = [_compile(operand, symbols, cuts) for operand in operands]
    if all(isinstance(step, _Constant) for step in steps) and not isinstance(expr, Call):
        return _Constant(_folded(expr, function, [step(()) for step in steps]))
    if len(steps) == 1:
        (only,) = steps
        return lambda arrays: function(only(arrays))
    return lambda arrays: function(*[step(arrays) for step in steps])


def _folded(expr: Any, function: Callable[..., Any], values: list[Any]) -> Any:
    constant = function(*values)
    if constant != constant and (expr.is_Pow or len(values) == 1):
        # SymPy's principal value, as of sqrt(1 - pi) or asin(2).
        return function(values[0] + 0j, *values[1:])
    return constant


def _operation(expr: Any) -> tuple[Callable[..., Any], Sequence[sympy.Basic]]:
    if operation := _OPERATIONS.get(type(expr)):
        return operation, expr.args
    if isinstance(expr, Call):
        return expr.evaluate, expr.arguments
    if isinstance(expr, sympy.Piecewise):
        return _select, [part for pair in expr.args for part in pair.args]
    if not isinstance(expr, sympy.Function) or isinstance(
        expr, sympy.core.function.AppliedUndef | sympy.DiracDelta
    ):
        raise ExpressionError(f"{expr} has no numerical value", "give it in closed form or as a callable")
    return lambda *arrays: _by_sympy(expr.func, arrays), expr.args


def _select(*parts: Any) -> Any:
    result: Any = math.nan
    for value, condition in zip(parts[-2::-2], parts[::-2], strict=True):
        result = np.where(condition, value, result)
    return result


def _by_sympy(function: Any, arrays: Sequence[Any]) -> Any:
    """Evaluate, point by point, a special function that has no NumPy form here."""

    def at(*values: Any) -> complex:
        try:
            return complex(function(*(sympy.S.One * value for value in values)))
        except TypeError:
            raise ExpressionError(f"{function} has no numerical value", "give it as a callable") from None

    values = np.vectorize(at, otypes=[complex])(*arrays)
    return values if values.imag.any() else values.real


def _integral(expr: sympy.Integral, symbols: tuple[sympy.Symbol, ...], cuts: Cuts | None) -> _Step:
    from scipy.integrate import quad_vec  # slow to import, and seldom needed

    *inner, limits = expr.limits
    if len(limits) != 3:
        raise ExpressionError(f"{expr} needs both limits")
    body = sympy.Integral(expr.function, *inner) if inner else expr.function
    integrand = _compile(body, (limits[0], *symbols), cuts)
    lower, upper = (_compile(limit, symbols, cuts) for limit in limits[1:])

    def step(arrays: Sequence[Any]) -> Any:
        start, stop = lower(arrays), upper(arrays)
        length, others = stop - start, dict(zip(symbols, arrays, strict=False))
        places = cuts(body, limits[0], start, stop, others) if cuts else ()
        rounding = 0.0
        if len(places):
            # All parts of the interval are integrated at once, each mapped to [0, 1].
            shape = np.broadcast_shapes(*map(np.shape, (start, stop, *arrays)))
            least, most = (np.broadcast_to(end(start, stop), shape) for end in (np.minimum, np.maximum))
            edges = np.array([least, *(np.clip(place, least, most) for place in places), most])
            widths = np.diff(edges, axis=0)
            # On a narrow part the rounding of the points limits the accuracy.
            gaps = np.diff(places, axis=0)
            rounding = min(
                EPS * np.abs(edges).max() / gaps.min(initial=np.inf, where=gaps > 0), _WORST_ROUNDING
            )

            def density(part: float) -> Any:
                values = widths * integrand([edges[:-1] + part * widths, *arrays])
                return np.sign(length) * np.where(widths > 0, values, 0).sum(axis=0)
        else:

            def density(part: float) -> Any:
                return length * integrand([start + part * length, *arrays])

        value, error = quad_vec(
            density, 0, 1, epsabs=1e-300, epsrel=max(1e-13, rounding), norm="max", limit=300
        )
        if not error <= max(1e-11, 10 * rounding) * np.abs(value).max(initial=0) + 1e-13 * np.abs(length).max(
            initial=0
        ):
            raise ExpressionError(f"the quadrature of {expr} does not converge", "give it in closed form")
        return value

    return step
