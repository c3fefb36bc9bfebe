"""Rigorous enclosures of formulas by ball arithmetic, at python-flint's working precision.

A float in a formula stands for its exact binary value. A ball that is not finite says that there is no bound.
"""

import operator
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any

import sympy
from flint import acb, arb, ctx, fmpq, fmpq_poly

from opvar.errors import ExpressionError
from opvar.numerics.exact import to_fmpq

Ball = arb | acb

_UNBOUNDED = acb(arb.nan(), arb.nan())
_CONSTANTS: dict[Any, Callable[[], Any]] = {
    sympy.pi: arb.pi,
    sympy.E: arb.const_e,
    sympy.EulerGamma: arb.const_euler,
    sympy.Catalan: arb.const_catalan,
    sympy.GoldenRatio: lambda: (1 + arb(5).sqrt()) / 2,
    sympy.I: lambda: acb(0, 1),
}
# Functions without branch cuts. Arb gives a ball that is not finite wherever one has a pole.
_MEROMORPHIC: dict[Any, Callable[[acb], acb]] = {
    **{
        getattr(sympy, name): getattr(acb, name)
        for name in ("sin", "cos", "tan", "cot", "sec", "csc", "sinc")
    },
    **{getattr(sympy, name): getattr(acb, name) for name in ("sinh", "cosh", "tanh", "coth", "sech", "csch")},
    **{getattr(sympy, name): getattr(acb, name) for name in ("exp", "erf", "erfc", "erfi", "gamma")},
    sympy.airyai: acb.airy_ai,
    sympy.airybi: acb.airy_bi,
    sympy.airyaiprime: lambda z: z.airy_ai(derivative=1),
    sympy.airybiprime: lambda z: z.airy_bi(derivative=1),
}
# Principal branches, each with a test that a ball is clear of the cut.
_BRANCHED: dict[Any, tuple[Callable[[acb], acb], Callable[[acb], bool]]] = {
    sympy.log: (acb.log, lambda z: _off_negative_axis(z)),
    sympy.asin: (acb.asin, lambda z: _off_outer_axis(z)),
    sympy.acos: (acb.acos, lambda z: _off_outer_axis(z)),
    sympy.atanh: (acb.atanh, lambda z: _off_outer_axis(z)),
    sympy.atan: (acb.atan, lambda z: _off_outer_axis(z * acb(0, 1))),
    sympy.asinh: (acb.asinh, lambda z: _off_outer_axis(z * acb(0, 1))),
    sympy.acosh: (acb.acosh, lambda z: _off_negative_axis(z - 1)),
}
_BESSEL = {
    sympy.besselj: acb.bessel_j,
    sympy.bessely: acb.bessel_y,
    sympy.besseli: acb.bessel_i,
    sympy.besselk: acb.bessel_k,
}
_NOT_ANALYTIC: dict[Any, Callable[[acb], Any]] = {
    sympy.re: lambda z: z.real,
    sympy.im: lambda z: z.imag,
    sympy.arg: acb.arg,
    sympy.conjugate: acb.conjugate,
    sympy.Abs: abs,
    sympy.sign: lambda z: z.real.sgn() if z.imag.is_zero() else z.sgn(),
}
# Each comparison with its opposite. Between balls either is true only if it holds for all their points.
_COMPARISONS = {
    sympy.StrictLessThan: (operator.lt, operator.ge),
    sympy.LessThan: (operator.le, operator.gt),
    sympy.StrictGreaterThan: (operator.gt, operator.le),
    sympy.GreaterThan: (operator.ge, operator.lt),
    sympy.Eq: (operator.eq, operator.ne),
    sympy.Ne: (operator.ne, operator.eq),
}
# The Bernstein ellipses to try, by the sum of their semi-axes, and the most balls that may cover one.
_ELLIPSES = tuple(1 + fmpq(2) ** k * m / 4 for k in range(3, -7, -1) for m in (6, 4))
_MOST_BALLS = 1000
_PANELS = 1024


class EnclosureError(ExpressionError):
    """A formula holds something that ball arithmetic cannot bound, such as a callable."""


def enclose(
    expr: sympy.Expr, balls: Mapping[sympy.Symbol, Any] | None = None, *, analytic: bool = False
) -> Ball:
    """Return a ball that holds the formula's value at every point of the given balls; an `arb` if it is real.

    With `analytic`, the ball is finite only if the formula is holomorphic on all of the balls. Functions of a
    real argument, such as ``abs``, are then continued by the sign of the real part.

    >>> x = sympy.Symbol("x")
    >>> enclose(sympy.exp(x) - sympy.pi, {x: arb(1, 0.1)}) < 0
    True
    """
    value = _Evaluation(balls or {}, analytic).value(sympy.S.One * expr)
    return value.real if value.imag.is_zero() else value


def enclosing_polynomial(
    expr: sympy.Expr, symbol: sympy.Symbol, lower: fmpq, upper: fmpq, degree: int
) -> tuple[fmpq_poly, fmpq]:
    """Return a polynomial p in the symbol and a number r with ``|expr - p| <= r`` between rational limits.

    If the formula is analytic and at most M inside the Bernstein ellipse ρ, its Chebyshev coefficients are at
    most ``2 M ρ^-k``, so by aliasing its interpolant is within ``4 M ρ^-degree / (ρ - 1)`` of it.
    Otherwise the difference is bounded on short panels.
    """
    centre, half, count = (fmpq(lower) + upper) / 2, (fmpq(upper) - lower) / 2, degree + 1
    values = [
        enclose(expr, {symbol: centre + half * arb.cos_pi_fmpq(fmpq(2 * j + 1, 2 * count))})
        for j in range(count)
    ]
    if not all(isinstance(value, arb) and value.is_finite() for value in values):
        raise EnclosureError(f"{expr} is not real and finite between {lower} and {upper}")
    cosines = [arb.cos_pi_fmpq(fmpq(m, 2 * count)) for m in range(4 * count)]
    series: list[Any] = [
        sum(value * cosines[k * (2 * j + 1) % (4 * count)] for j, value in enumerate(values))
        * (2 if k else 1)
        / count
        for k in range(count)
    ]
    # A common denominator for all coefficients keeps later exact arithmetic small.
    unit = fmpq(2) ** (_exponent(max(abs(value).upper() for value in values)) - ctx.prec)
    rounded = [(term.mid() / unit).mid().floor().fmpq() * unit for term in series]
    local = fmpq_poly([-centre / half, 1 / half])
    polynomial, previous, current = fmpq_poly(), local, fmpq_poly([1])
    for coefficient in rounded:
        polynomial, previous, current = (
            polynomial + coefficient * current,
            current,
            2 * local * current - previous,
        )
    remainder = _interpolation_error(expr, symbol, centre, half, degree)
    remainder += sum(abs(term - coefficient) for term, coefficient in zip(series, rounded, strict=True))
    if not remainder < max(abs(value).upper() for value in values) / _PANELS:
        on_panels = _distance_on_panels(expr, symbol, centre, half, rounded)
        remainder = on_panels if not remainder.is_finite() or on_panels < remainder else remainder
    if not remainder.is_finite():
        raise EnclosureError(f"no bound was found for {expr} between {lower} and {upper}")
    return polynomial, remainder.upper().fmpq()


def _exponent(size: arb) -> int:
    mantissa, exponent = size.mid().man_exp()
    return int(exponent) + int(mantissa).bit_length()


def _interpolation_error(
    expr: sympy.Expr, symbol: sympy.Symbol, centre: fmpq, half: fmpq, degree: int
) -> arb:
    best = arb.nan()
    for rho in _ELLIPSES:
        bound = 4 * _bound_in_ellipse(expr, symbol, centre, half, rho) / (arb(rho) ** degree * (rho - 1))
        if best.is_finite() and not bound < best:
            break
        best = bound
    return best


def _bound_in_ellipse(expr: sympy.Expr, symbol: sympy.Symbol, centre: fmpq, half: fmpq, rho: fmpq) -> arb:
    """Cover the ellipse by rectangles on each of which the formula is analytic, and bound its size."""
    wide, high = (rho + 1 / rho) / 2, (rho - 1 / rho) / 2
    waiting = [(wide * k / 4, high * j / 2, wide / 4, high / 2) for k in (-3, -1, 1, 3) for j in (-1, 1)]
    largest = arb(0)
    for _ in range(_MOST_BALLS):
        if not waiting:
            return largest
        re, im, width, height = waiting.pop()
        if (max(abs(re) - width, fmpq(0)) / wide) ** 2 + ((abs(im) - height) / high) ** 2 > 1:
            continue
        point = centre + half * acb(_around(re, width), _around(im, height))
        value = _Evaluation({symbol: point}, analytic=True).value(expr)
        if value.is_finite():
            largest = largest.max(value.abs_upper())
        elif max(width, height) < high / 64:
            break
        elif width > height:
            waiting += [(re + side * width / 2, im, width / 2, height) for side in (-1, 1)]
        else:
            waiting += [(re, im + side * height / 2, width, height / 2) for side in (-1, 1)]
    return arb.nan()


def _distance_on_panels(
    expr: sympy.Expr, symbol: sympy.Symbol, centre: fmpq, half: fmpq, series: list[fmpq]
) -> arb:
    """Bound ``|expr - Σ series[k] T_k|`` on panels of equal angle, where ``T_k = cos(k angle)``."""
    largest = arb(0)
    for panel in range(_PANELS):
        angle = _around(fmpq(2 * panel + 1, 2 * _PANELS), fmpq(1, 2 * _PANELS))
        value = _Evaluation({symbol: centre + half * angle.cos_pi()}, analytic=False).value(expr)
        distance = value - sum(term * (k * angle).cos_pi() for k, term in enumerate(series))
        if not distance.is_finite():
            return arb.nan()
        largest = largest.max(distance.abs_upper())
    return largest


def _around(middle: fmpq, radius: fmpq) -> arb:
    return arb(middle - radius).union(arb(middle + radius))


def _off_negative_axis(z: acb) -> bool:
    return z.real > 0 or z.imag != 0


def _off_outer_axis(z: acb) -> bool:
    return abs(z.real) < 1 or z.imag != 0


class _Evaluation:
    """The values of the parts of a formula on given balls, as `enclose` describes them."""

    def __init__(self, balls: Mapping[sympy.Symbol, Any], analytic: bool) -> None:
        self.known = {symbol: acb(ball) for symbol, ball in balls.items()}
        self.analytic = analytic

    def value(self, expr: Any) -> acb:
        if expr not in self.known:
            if self.analytic and expr.is_number:
                self.known[expr] = _Evaluation({}, analytic=False).value(expr)
            else:
                self.known[expr] = acb(self._node(expr))
        return self.known[expr]

    def _node(self, expr: Any) -> Any:
        if expr.is_Rational or expr.is_Float:
            return to_fmpq(sympy.Rational(expr))
        if expr in _CONSTANTS:
            return _CONSTANTS[expr]()
        if isinstance(expr, sympy.Piecewise):
            return self._selected(expr)
        if expr.is_Symbol:
            raise EnclosureError(f"{expr} has no value", f"give it one, as with subs({{'{expr}': 1}})")
        if not (
            expr.is_Add
            or expr.is_Mul
            or expr.is_Pow
            or isinstance(expr, sympy.Function | sympy.Min | sympy.Max)
        ):
            raise EnclosureError(f"{expr} cannot be bounded rigorously", "give it in closed form")
        operands = [self.value(operand) for operand in expr.args]
        if not all(operand.is_finite() for operand in operands):
            return _UNBOUNDED
        if expr.is_Add or expr.is_Mul:
            return reduce(operator.add if expr.is_Add else operator.mul, operands)
        if expr.is_Pow:
            return self._power(expr, *operands)
        kind, z = type(expr), operands[-1]
        if kind in _MEROMORPHIC:
            return _MEROMORPHIC[kind](z)
        if kind in _BRANCHED and len(operands) == 1:
            function, is_clear = _BRANCHED[kind]
            return _UNBOUNDED if self.analytic and not is_clear(z) else function(z)
        if kind in _BESSEL:
            entire = kind in (sympy.besselj, sympy.besseli) and expr.args[0].is_Integer
            clear = entire or not self.analytic or _off_negative_axis(z)
            return _BESSEL[kind](z, operands[0]) if clear else _UNBOUNDED
        if kind in _NOT_ANALYTIC and not self.analytic:
            return _NOT_ANALYTIC[kind](z)
        return self._real_function(expr, operands)

    def _power(self, expr: sympy.Pow, base: acb, exponent: acb) -> Any:
        if expr.exp.is_Integer and expr.exp.is_even and expr.exp > 0 and base.imag.is_zero():
            return (base.abs_lower() ** int(expr.exp)).union(base.abs_upper() ** int(expr.exp))
        if expr.exp.is_Integer:
            return base ** int(expr.exp) if expr.exp > 0 else (1 / base) ** -int(expr.exp)
        if self.analytic and not (_off_negative_axis(base) or expr.base.is_number):
            return _UNBOUNDED
        if base.contains(0) and exponent.imag.is_zero() and exponent.real > 0:
            size = arb(0, (base.abs_upper() ** exponent.real).upper())
            return size if base.is_zero() else acb(size, size)
        return base**exponent

    def _real_function(self, expr: Any, operands: list[acb]) -> Any:
        kind, first = type(expr), operands[0]
        if kind not in (
            *_NOT_ANALYTIC,
            sympy.Heaviside,
            sympy.floor,
            sympy.ceiling,
            sympy.Mod,
            sympy.Min,
            sympy.Max,
            sympy.atan2,
        ):
            raise EnclosureError(
                f"{expr.func} cannot be bounded rigorously", "write it in elementary functions"
            )
        if not all(map(self._is_real, expr.args)):
            return _UNBOUNDED
        if kind in (sympy.floor, sympy.ceiling, sympy.Mod):
            ratio = first / operands[1] if kind is sympy.Mod else first
            whole = ratio.real.ceil() if kind is sympy.ceiling else ratio.real.floor()
            if self.analytic and ratio.real.contains_integer():
                return _UNBOUNDED
            return first - operands[1] * whole if kind is sympy.Mod else whole
        if kind in (sympy.Min, sympy.Max):
            choose = acb.real_min if kind is sympy.Min else acb.real_max
            return reduce(lambda one, other: choose(one, other, analytic=self.analytic), operands)
        if kind is sympy.atan2:
            return _UNBOUNDED if self.analytic else arb.atan2(first.real, operands[1].real)
        if not (first.real > 0 or first.real < 0):
            return (
                _UNBOUNDED
                if self.analytic
                else _hull([acb(0), acb(1), operands[-1]] if not first.is_zero() else [operands[-1]])
            )
        sign = first.real.sgn()
        return {sympy.Abs: sign * first, sympy.sign: sign, sympy.Heaviside: (1 + sign) / 2}.get(
            kind, _UNBOUNDED
        )

    def _is_real(self, expr: sympy.Expr) -> bool:
        """Tell whether a part is real: in the analytic case, at the real points of the symbols' balls."""
        if not self.analytic:
            return self.value(expr).imag.is_zero()
        on_axis = {symbol: self.known[symbol].real for symbol in expr.free_symbols}
        return self.value(expr).is_finite() and isinstance(enclose(expr, on_axis), arb)

    def _selected(self, expr: sympy.Piecewise) -> acb:
        values = list(self._possible(expr))
        return _UNBOUNDED if self.analytic and len(values) > 1 else _hull(values)

    def _possible(self, expr: sympy.Piecewise) -> Iterator[acb]:
        for formula, condition in expr.args:
            holds = self._truth(condition)
            if holds is not False:
                yield self.value(formula)
            if holds:
                return
        yield _UNBOUNDED

    def _truth(self, condition: Any) -> bool | None:
        """Return whether a condition holds on all of the balls or on none; None if neither is certain."""
        if condition in (sympy.true, sympy.false):
            return bool(condition)
        if type(condition) in _COMPARISONS:
            if not all(map(self._is_real, condition.args)):
                return None
            sides = [self.value(side).real for side in condition.args]
            test, opposite = _COMPARISONS[type(condition)]
            return True if test(*sides) else False if opposite(*sides) else None
        if isinstance(condition, sympy.And | sympy.Or):
            truths, decisive = [self._truth(part) for part in condition.args], isinstance(condition, sympy.Or)
            return decisive if decisive in truths else None if None in truths else not decisive
        plain = condition.to_nnf(simplify=False)
        return None if plain == condition else self._truth(plain)


def _hull(values: list[acb]) -> acb:
    return reduce(acb.union, values) if all(value.is_finite() for value in values) else _UNBOUNDED
