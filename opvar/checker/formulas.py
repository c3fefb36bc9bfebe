"""Rational polynomials that stand in for formulas and series, and bounds on what they leave out."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import attrs
import flint
import numpy as np
import sympy
from flint import acb, arb, fmpq, fmpq_poly

from opvar.checker.polynomials import chebyshev, sup_bound, to_chebyshev
from opvar.checker.rationals import Rationals
from opvar.expressions import s, x
from opvar.expressions.callables import Call
from opvar.expressions.enclosure import EnclosureError, enclose, enclosing_polynomial
from opvar.expressions.features import resolve_formula
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.ring import THETA, S, X, join, ring_of
from opvar.numerics import EPS
from opvar.numerics.chebyshev import chebyshev_coefficients, chebyshev_points, chebyshev_values
from opvar.numerics.exact import from_fmpq, to_fmpq
from opvar.numerics.piecewise import Piecewise
from opvar.operators import Opvar
from opvar.rules import NAMES
from opvar.scalars import to_exact
from opvar.spaces import Interval, to_interval

# Bits of working precision beyond those that the tolerance asks for.
_GUARD_BITS = 64
# The range of a formula on [0, 1] is enclosed on this many panels.
_PANELS = 256
_JUMPS = (
    sympy.Piecewise,
    sympy.Heaviside,
    sympy.sign,
    sympy.floor,
    sympy.ceiling,
    sympy.Mod,
    sympy.arg,
    sympy.atan2,
)
# Bernstein ellipses to try in several variables, and the most points along each side of a kernel's grid.
_ELLIPSES, _MAX_POINTS = (fmpq(6), fmpq(3), fmpq(2), fmpq(3, 2), fmpq(5, 4)), 200


class Approximation(NamedTuple):
    """A polynomial in x. ``radii[k]`` bounds the k-th derivative of its difference from the formula."""

    polynomial: sympy.Expr
    radii: tuple[sympy.Rational, ...]


def constant_bounds(constant: sympy.Expr, bits: int) -> tuple[fmpq, fmpq]:
    """Return rationals on both sides of a real constant, or raise `EnclosureError`."""
    if constant.is_Rational:
        return (to_fmpq(constant),) * 2
    with flint.ctx.workprec(bits):
        ball = enclose(constant)
        if not (ball.is_finite() and ball.imag.contains(0)):
            raise EnclosureError(f"the constant {constant} is not real and finite")
        return ball.real.lower().fmpq(), ball.real.upper().fmpq()


def approximate(
    formula: Any, domain: Any = (0, 1), tolerance: float = 1e-12, derivatives: int = 0, max_degree: int = 40
) -> Approximation:
    """Return a polynomial of low degree, within the relative tolerance if `max_degree` allows that.

    The radii hold whatever the degree; those of a callable are only sampled. `EnclosureError` is raised if
    there are none: for an unbounded formula, or the derivative of one that jumps.

    >>> float(approximate("exp(x)", tolerance=1e-6).radii[0]) < 3e-6
    True
    """
    formula, interval = to_exact(formula), to_interval(domain)
    if formula.is_polynomial(x):
        return Approximation(formula, (sympy.S.Zero,) * (derivatives + 1))
    length = interval.upper - interval.lower
    moved = formula.xreplace({x: interval.lower + length * x})
    polynomial, radii = sympy.S.Zero, [fmpq(0)] * (derivatives + 1)
    for unit, part in _real_and_imaginary(moved):
        # What a callable returns may change between calls.
        fitted, own = (_fitted if formula.has(Call) else _cached_fit)(
            part, tolerance, derivatives, max_degree
        )
        polynomial += unit * sympy.Add(*(from_fmpq(c) * x**k for k, c in enumerate(fitted.coeffs())))
        radii = [total + radius for total, radius in zip(radii, own, strict=True)]
    shortest = constant_bounds(length, _GUARD_BITS)[0]
    return Approximation(
        polynomial.xreplace({x: (x - interval.lower) / length}),
        tuple(from_fmpq(rounded_up(radius / shortest**k)) for k, radius in enumerate(radii)),
    )


def _real_and_imaginary(formula: sympy.Expr) -> list[tuple[sympy.Expr, sympy.Expr]]:
    if not formula.has(sympy.I):
        return [(sympy.S.One, formula)]
    real = sympy.Dummy(real=True)
    parts = formula.xreplace({x: real}).as_real_imag()
    return [(unit, part.xreplace({real: x})) for unit, part in zip((1, sympy.I), parts, strict=True)]


def _fitted(
    formula: sympy.Expr, tolerance: float, derivatives: int, max_degree: int
) -> tuple[fmpq_poly, list[fmpq]]:
    """Do the work of `approximate` for a real formula on [0, 1]."""
    with flint.ctx.workprec(_GUARD_BITS + math.ceil(-math.log2(tolerance))):
        fine, remainder = _enclosure(formula, max_degree + 8)
        # A jump or a narrow bump is not resolved, and the middle of its range may be as near.
        span = _span(formula) if remainder * _PANELS > _sup(fine) else arb.nan()
        if span.is_finite() and span.rad() <= 3 * remainder:
            polynomial, radius = fmpq_poly([span.mid().fmpq()]), span.rad().fmpq()
        else:
            polynomial = _shortened(fine, max(_sup(fine) * to_fmpq(tolerance), remainder), max_degree)
            radius = remainder + _sup(fine - polynomial)
        radii, derivative = [radius], polynomial
        for _ in range(derivatives):
            formula, derivative = _derivative(formula), derivative.derivative()
            fine, remainder = _enclosure(formula, max_degree + 8)
            radii.append(remainder + _sup(fine - derivative))
    return polynomial, radii


def _shortened(polynomial: fmpq_poly, allowed: fmpq, max_degree: int) -> fmpq_poly:
    """Cut and round the Chebyshev series, by about as much as is allowed."""
    if not allowed:
        return polynomial
    powers = _coefficients(polynomial)
    series = (to_chebyshev(powers.shape[0]) @ powers).fractions()
    tails = itertools.accumulate(abs(term) for term in reversed(series))
    count = min(max(sum(2 * tail > allowed for tail in tails), 1), max_degree + 1)
    step = fmpq(2) ** (allowed.p.bit_length() - (2 * count * allowed.q).bit_length())
    kept = Rationals.of([(term / step).round() for term in series[:count]])
    return fmpq_poly((chebyshev(count) @ kept).fractions()) * step


_cached_fit = lru_cache(maxsize=256)(_fitted)


def _enclosure(formula: sympy.Expr, degree: int) -> tuple[fmpq_poly, fmpq]:
    """Return an interpolant and its distance: proved, or for a callable the largest that is sampled."""
    if not formula.has(Call):
        return enclosing_polynomial(formula, x, fmpq(0), fmpq(1), degree)
    pieces, points = _sampled(formula)
    series = chebyshev_coefficients(pieces((chebyshev_points(degree + 1) + 1) / 2))
    distance = np.abs(chebyshev_values(series, 2 * points - 1) - pieces(points)).max()
    polynomial = fmpq_poly((chebyshev(degree + 1) @ Rationals.of(series)).fractions())
    return polynomial, to_fmpq(float(distance))


def _sampled(formula: sympy.Expr) -> tuple[Piecewise, np.ndarray]:
    """Return a formula with callables as series on pieces of [0, 1], and dense points on every piece."""
    pieces, shares = resolve_formula(formula, x, (0.0, 1.0)), (chebyshev_points(4 * _PANELS) + 1) / 2
    if any(np.iscomplexobj(series) for series in pieces.series):
        raise EnclosureError("a callable is complex")
    return pieces, (pieces.edges[:-1, None] + np.diff(pieces.edges)[:, None] * shares).ravel()


def may_jump(formula: sympy.Expr) -> bool:
    """Tell whether a bounded formula holds a function that is not continuous."""
    return bool(formula.has(*_JUMPS))


def _derivative(formula: sympy.Expr) -> sympy.Expr:
    """SymPy differentiates piece by piece, which is right only for a continuous formula."""
    if formula.has(Call):
        jumps = may_jump(formula) or bool(_sampled(formula)[0].singularities)
    else:
        jumps = may_jump(formula) and not _span(formula, analytic=True).is_finite()
    if jumps:
        raise EnclosureError("a coefficient may jump, so its derivative has no bound")
    real = sympy.Dummy(real=True)
    return formula.xreplace({x: real}).diff(real).xreplace({real: x})


def _span(formula: sympy.Expr, analytic: bool = False) -> arb:
    """Return a ball that holds the values of a real formula on [0, 1]."""
    if formula.has(Call):
        pieces, points = _sampled(formula)
        return arb(float(pieces(points).min())).union(arb(float(pieces(points).max())))
    balls = [enclose(formula, {x: panel}, analytic=analytic).real for panel in panels(0, 1, _PANELS)]
    if not all(ball.is_finite() for ball in balls):
        return arb.nan()
    return min(ball.lower() for ball in balls).union(max(ball.upper() for ball in balls))


def panels(lower: Any, upper: Any, count: int) -> list[arb]:
    """Return balls that cover an interval."""
    edges = [arb(lower + (upper - lower) * fmpq(k, count)) for k in range(count + 1)]
    return [left.union(right) for left, right in itertools.pairwise(edges)]


def _coefficients(polynomial: fmpq_poly) -> Rationals:
    return Rationals.of(polynomial.coeffs() or [0])


def _sup(polynomial: fmpq_poly) -> fmpq:
    bound = sup_bound(_coefficients(polynomial).reshape(-1, 1, 1, 1))
    return fmpq(bound.numerators.item(), bound.denominator)


def rounded_up(number: fmpq) -> fmpq:
    """Round a bound up to about 20 bits, which keeps later products small."""
    step = fmpq(2) ** (number.p.bit_length() - number.q.bit_length() - 20)
    return (number / step).ceil() * step


def interpolation_grid(
    formula: sympy.Expr, variables: Sequence[sympy.Symbol], tolerance: float, least: int, most: int
) -> tuple[list[arb], arb, arb] | None:
    """Return ascending Chebyshev points of [0, 1], r and c; or None if the formula f is not analytic enough.

    Any polynomial p of a degree below their number has ``|f - p| <= r + c max |f - p|``, with the maximum on
    the grid. If ``|f| <= M`` on the Bernstein ellipse ρ of each variable, interpolation along one is within
    ``4 M ρ^-degree / (ρ - 1)``, and each further one multiplies that by at most the Lebesgue constant.
    """
    centre = enclose(formula, {v: fmpq(3 + k, 8 + k) for k, v in enumerate(variables)}).abs_upper()
    for rho in _ELLIPSES:
        if not (largest := _bound_on_ellipses(formula, variables, rho)).is_finite():
            continue
        ratio = (largest / centre if centre > 0 else arb(1)).max(1) / tolerance
        if (count := max(math.ceil(float(ratio.log() / arb(rho).log())), least)) <= most:
            lebesgue = 1 + 2 * arb(count).log() / arb.pi()
            tail = 4 * largest / (arb(rho) ** (count - 1) * (rho - 1))
            grid = [(1 - arb.cos_pi_fmpq(fmpq(2 * j + 1, 2 * count))) / 2 for j in range(count)]
            return grid, tail * sum(lebesgue**k for k in range(len(variables))), lebesgue ** len(variables)
    return None


def _bound_on_ellipses(formula: sympy.Expr, variables: Sequence[sympy.Symbol], rho: fmpq) -> arb:
    """Bound a formula where one variable is in a rectangle round the ellipse, and the others in [0, 1]."""
    wide, high, largest = (rho + 1 / rho) / 4, (rho - 1 / rho) / 4, arb(0)
    across, up = panels(fmpq(1, 2) - wide, fmpq(1, 2) + wide, 16), panels(-high, high, 4)
    others = list(itertools.product(panels(0, 1, 8 // (len(variables) - 1) or 1), repeat=len(variables) - 1))
    for re, im, rest, k in itertools.product(across, up, others, range(len(variables))):
        balls = dict(zip(variables, (*rest[:k], acb(re, im), *rest[k:]), strict=True))
        if not (value := enclose(formula, balls, analytic=True)).is_finite():
            return arb.nan()
        largest = largest.max(value.abs_upper())
    return largest


def kernel_radius(formula: sympy.Expr, series: np.ndarray, domain: Interval, side: int) -> sympy.Rational:
    """Bound the distance of a formula from the Chebyshev series ``[i, j]``, where ``side (x - s) >= 0``.

    The triangle is the image of the unit square under ``(x, s) -> (x, x s)``.
    """
    lower, length = domain.lower, domain.upper - domain.lower
    far, near = lower + length * x, lower + length * x * s
    square = formula.xreplace({x: far, s: near} if side > 0 else {x: near, s: far})
    series = series if side > 0 else series.T

    def table(points: list[arb], size: int) -> Any:
        return flint.acb_mat([[(2 * point - 1).chebyshev_t(k) for k in range(size)] for point in points])

    with flint.ctx.workprec(3 * _GUARD_BITS):
        if (found := interpolation_grid(square, (x, s), EPS, sum(series.shape), _MAX_POINTS)) is None:
            raise EnclosureError(f"{formula} is not analytic far enough round its triangle")
        (grid, tail, lebesgue), coefficients, largest = (
            found,
            flint.acb_mat(series.astype(complex).tolist()),
            arb(0),
        )
        for point in grid:
            row = (table([point], len(series)) * coefficients).transpose()
            values = table([point * ratio for ratio in grid], series.shape[1]) * row
            for ratio, value in zip(grid, values.entries(), strict=True):
                largest = largest.max((value - enclose(square, {x: point, s: ratio})).abs_upper())
        if not largest.is_finite():
            raise EnclosureError(f"{formula} is not finite on its triangle")
        return from_fmpq(rounded_up((tail + lebesgue * largest).upper().fmpq()))


def rationalized(operator: Opvar) -> Opvar:
    """Return the exact operator that has the same Chebyshev coefficients as a floating-point one."""
    if operator.exact:
        return operator
    kernels = {name: getattr(operator, name).coefficients for name in NAMES}
    exact: Any = {name: _polynomial_kernel(array, operator.domain) for name, array in kernels.items()}
    return Opvar(**exact, domain=operator.domain)


def _polynomial_kernel(coefficients: np.ndarray, domain: Interval) -> PolynomialKernel:
    ring = ring_of([sympy.I] * np.iscomplexobj(coefficients))
    entries: dict[tuple[int, int], Any] = {}
    for unit, part in ((sympy.S.One, coefficients.real), (sympy.I, coefficients.imag)):
        powers = Rationals.of(part).along(0, chebyshev(len(part))).along(1, chebyshev(part.shape[1]))
        for row, column in np.argwhere(part.any(axis=(0, 1))).tolist():
            entry, rest = (
                np.ndenumerate(powers.numerators[:, :, row, column]),
                (0,) * len(ring.generators[2:]),
            )
            poly = ring.context.from_dict({index + rest: c for index, c in entry if c}) / powers.denominator
            entries[row, column] = entries.get((row, column), 0) + poly * ring.fraction(unit)[0]
    kernel = PolynomialKernel.reduced(coefficients.shape[2:], domain, ring, entries, ring.one)
    return substituted(kernel, (x - domain.lower) / (domain.upper - domain.lower), domain)


def substituted(kernel: PolynomialKernel, place: sympy.Expr, domain: Interval) -> PolynomialKernel:
    """Return ``K(place(x), place(s))`` on another interval, for an affine `place`."""
    if place == x or not kernel.variables:
        return attrs.evolve(kernel, domain=domain)
    ring = join(kernel.ring, ring_of([place]))
    kernel, (top, bottom) = kernel.over(ring), ring.fraction(place)
    degree = 0 if bottom.is_constant() else kernel.degrees[X] + kernel.degrees[S]
    top, bottom = (top, bottom) if degree else (top / bottom, ring.one)
    moved = top, ring.rename(top, S, S), bottom, *ring.generators[THETA + 1 :]

    def homogeneous(poly: Any) -> Any:
        """The unused variable stands for the denominator."""
        return ring.context.from_dict({(i, j, degree - i - j, *c): v for (i, j, _, *c), v in poly.terms()})

    entries = {k: (homogeneous(p) if degree else p).compose(*moved) for k, p in kernel.entries.items()}
    return PolynomialKernel.reduced(kernel.shape, domain, ring, entries, kernel.denominator * bottom**degree)
