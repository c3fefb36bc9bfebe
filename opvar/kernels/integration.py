"""Definite integrals in closed form. SymPy finds them, and quadrature at one point checks them."""

from __future__ import annotations

import itertools
from contextlib import suppress

import numpy as np
import sympy

from opvar.errors import OpvarError
from opvar.expressions import s, vectorize, x
from opvar.expressions.callables import Call
from opvar.expressions.features import integration_cuts
from opvar.expressions.pieces import JUMPS, KINKS
from opvar.generic import functions_of, map_integrals, renamed, unevaluated
from opvar.kernels.base import Limits
from opvar.kernels.tidying import by_dependence, tidy
from opvar.scalars import parameters_of
from opvar.spaces import Interval
from opvar.support.progress import progress

THETA = sympy.Dummy("theta", real=True)
_REAL = {x: sympy.Dummy("x", real=True), s: sympy.Dummy("s", real=True)}
_NOT_A_FORMULA = (sympy.Integral, sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.meijerg, sympy.hyper)
_TRIAL_FACTORS = (1, 10, sympy.Rational(1, 10), 1000, sympy.Rational(1, 1000), -1, -10, 10**9, -(10**9))
_WHERE_S_IS_ABOVE_X = {("a", "x"), ("x", "s"), ("s", "b")}


class NoClosedFormError(OpvarError):
    """SymPy finds no formula for an integral."""


def definite_integral(integrand: sympy.Expr, limits: Limits, domain: Interval) -> sympy.Expr:
    """Integrate over ``THETA``, for generic values of the parameters. An undefined function stays inside."""
    lower, upper = map(domain.limit, limits)
    return _between(integrand, lower, upper, _typical_point(integrand, limits, domain))


def evaluate_integrals(formula: sympy.Expr, domain: Interval, side: int) -> sympy.Expr:
    """Work out those integrals in a kernel that have a closed form."""

    def integrate(
        integrand: sympy.Expr, variable: sympy.Symbol, lower: sympy.Expr, upper: sympy.Expr
    ) -> sympy.Expr:
        moved = renamed(integrand, {variable: THETA})
        point = _typical_point(moved + lower + 2 * upper, ("x", "s") if side < 0 else ("s", "x"), domain)
        # SymPy's integrals of a switch are seldom shorter, and hold only for one order of x and s.
        if not moved.has(*JUMPS, *KINKS):
            with suppress(NoClosedFormError):
                return _between(moved, lower, upper, point)
        return unevaluated(moved, THETA, lower, upper)

    return tidy(map_integrals(formula, integrate)) if formula.has(sympy.Integral) else formula


def _between(integrand: sympy.Expr, lower: sympy.Expr, upper: sympy.Expr, point: dict) -> sympy.Expr:
    total = sympy.S.Zero
    # SymPy is far quicker on the factors alone.
    for factor, constant in by_dependence(integrand, THETA).items():
        if constant == 0:
            continue
        if functions_of(factor) or factor.has(sympy.Integral, Call):
            value = unevaluated(factor, THETA, lower, upper)
        elif (value := _integral(factor, lower, upper, point)) is None:
            raise NoClosedFormError(
                f"found no closed form for the integral of {integrand} from {lower} to {upper}",
                "call numeric() on the operators to work in floating point",
            )
        total += constant * value
    return tidy(total)


def _integral(integrand: sympy.Expr, lower: sympy.Expr, upper: sympy.Expr, point: dict) -> sympy.Expr | None:
    has_roots = any(not p.exp.is_Integer and p.base.has(THETA) for p in integrand.atoms(sympy.Pow))
    for method in (_as_beta_function, _direct) if has_roots else (_direct,):
        with progress("closed form"):
            value = method(integrand, lower, upper)
        if value.has(*_NOT_A_FORMULA):
            continue
        # Only switches, roots and logarithms have branches to get wrong.
        if not (has_roots or integrand.has(*JUMPS, *KINKS) or value.has(sympy.log, sympy.atan)):
            return value
        value = _on_real_branches(value, point)
        if _agrees(*(part.xreplace(point) for part in (value, integrand, lower, upper))):
            return value
    return None


def _direct(integrand: sympy.Expr, lower: sympy.Expr, upper: sympy.Expr) -> sympy.Expr:
    limits = THETA, lower.xreplace(_REAL), upper.xreplace(_REAL)
    value = sympy.integrate(integrand.xreplace(_REAL), limits, conds="none")
    return value.xreplace({dummy: symbol for symbol, dummy in _REAL.items()})


def _as_beta_function(integrand: sympy.Expr, lower: sympy.Expr, upper: sympy.Expr) -> sympy.Expr:
    """Integrate powers of the distances to the two limits, as in Abel's kernels, or return NaN."""
    length, tau = sympy.Dummy(positive=True), sympy.Dummy(positive=True)
    ends = {upper: lower + length} if upper in (x, s) else {lower: upper - length} if lower in (x, s) else {}
    start, stop = lower.xreplace(ends), upper.xreplace(ends)
    moved = integrand.xreplace({**ends, THETA: start + (stop - start) * tau}) * (stop - start)
    moved = moved.replace(lambda e: e.is_Pow, lambda p: sympy.factor_terms(sympy.expand(p.base)) ** p.exp)
    constant, factor = sympy.expand_power_base(moved).as_independent(tau, as_Add=False)
    powers = dict(factor.as_powers_dict())
    p, q = (powers.pop(base, sympy.S.Zero) + 1 for base in (tau, 1 - tau))
    if set(powers) - {1} or p.is_nonpositive or q.is_nonpositive:
        return sympy.nan
    beta = sympy.gammasimp(sympy.gamma(p) * sympy.gamma(q) / sympy.gamma(p + q))
    return (constant * beta).xreplace({length: upper - lower})


def _typical_point(integrand: sympy.Expr, limits: Limits, domain: Interval) -> dict[sympy.Expr, sympy.Expr]:
    """Return arbitrary values for the parameters, and for x and s in the integral's triangle."""
    symbols = sorted(integrand.free_symbols - {THETA, x, s} | domain.parameters, key=str)
    first = {p: sympy.Rational(7 + 2 * k, -11 if p.is_negative else 11) for k, p in enumerate(symbols)}
    ends = sorted(domain.parameters, key=str)
    # The interval must not be reversed, as (1, R) would be.
    for factors in itertools.product(_TRIAL_FACTORS, repeat=len(ends)):
        point = first | {p: first[p] * factor for p, factor in zip(ends, factors, strict=True)}
        a, b = domain.lower.xreplace(point), domain.upper.xreplace(point)
        if (b - a).is_positive:
            break
    low, high = a + (b - a) * sympy.Rational(4, 13), a + (b - a) * sympy.Rational(12, 17)
    return point | ({x: low, s: high} if limits in _WHERE_S_IS_ABOVE_X else {x: high, s: low})


def _on_real_branches(value: sympy.Expr, point: dict) -> sympy.Expr:
    """Write the logarithm of a negative quantity by that of its size, so that the imaginary parts cancel."""
    negative = [
        logarithm
        for logarithm in value.atoms(sympy.log)
        if not parameters_of([logarithm]) and logarithm.args[0].xreplace(point).is_negative
    ]
    return value.xreplace({f: sympy.log(-f.args[0]) + sympy.I * sympy.pi for f in negative})


def _agrees(value: sympy.Expr, integrand: sympy.Expr, lower: sympy.Expr, upper: sympy.Expr) -> bool:
    from scipy.integrate import quad  # It is slow to import, and seldom needed.

    function, (a, b) = vectorize(integrand, (THETA,)), sorted((float(lower), float(upper)))
    cuts = integration_cuts(integrand, THETA, a, b, {})
    # With full_output, quad reports trouble in its result and gives no warning.
    options = {"points": cuts if len(cuts) else None, "limit": 50 + 2 * len(cuts), "full_output": True}
    (real, error), (imaginary, other) = (
        quad(lambda t, part=part: part(function(t)), a, b, **options)[:2] for part in (np.real, np.imag)
    )
    expected = complex(real, imaginary) * (1 if lower <= upper else -1)
    slack = min(1e-7 * abs(expected) + 100 * (error + other), 1e-3 * abs(expected)) + 1e-12
    return bool(abs(complex(value.evalf(15)) - expected) <= slack)
