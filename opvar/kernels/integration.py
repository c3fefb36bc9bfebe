"""Definite integrals in closed form. SymPy finds them, and quadrature at one point checks them."""

from __future__ import annotations

import warnings

import sympy
from sympy.core.function import AppliedUndef

from opvar.errors import OpvarError
from opvar.expressions import s, vectorize, x
from opvar.kernels.base import Limits
from opvar.kernels.tidying import by_dependence, tidy
from opvar.scalars import parameters_of
from opvar.spaces import Interval

THETA = sympy.Dummy("theta", real=True)
_REAL = {x: sympy.Dummy("x", real=True), s: sympy.Dummy("s", real=True)}
_NOT_A_FORMULA = (sympy.Integral, sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.meijerg, sympy.hyper)
_WHERE_S_IS_ABOVE_X = {("a", "x"), ("x", "s"), ("s", "b")}


class NoClosedFormError(OpvarError):
    """SymPy finds no formula for an integral."""


def definite_integral(integrand: sympy.Expr, limits: Limits, domain: Interval) -> sympy.Expr:
    """Integrate over ``THETA``, for generic values of the parameters."""
    lower, upper = map(domain.limit, limits)
    point = _typical_point(integrand, limits, domain)
    total = sympy.S.Zero
    # SymPy is far quicker on the factors alone.
    for factor, constant in by_dependence(integrand, THETA).items():
        value = _integral(factor, lower, upper, point) if constant != 0 else constant
        if value is None:
            raise NoClosedFormError(
                f"found no closed form for the integral of {integrand} from {lower} to {upper}; "
                "call numeric() on the operators to work in floating point"
            )
        total += constant * value
    return tidy(total)


def _integral(integrand: sympy.Expr, lower: sympy.Expr, upper: sympy.Expr, point: dict) -> sympy.Expr | None:
    has_roots = any(not p.exp.is_Integer and p.base.has(THETA) for p in integrand.atoms(sympy.Pow))
    for method in (_as_beta_function, _direct) if has_roots else (_direct,):
        value = method(integrand, lower, upper)
        if value.has(*_NOT_A_FORMULA):
            continue
        # Only roots and logarithms have branches to get wrong.
        if not (has_roots or value.has(sympy.log, sympy.atan)):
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
    symbols = sorted(parameters_of([integrand]) - {THETA} | domain.parameters, key=str)
    point = {p: sympy.Rational(7 + 2 * k, -11 if p.is_negative else 11) for k, p in enumerate(symbols)}
    a, b = domain.lower.xreplace(point), domain.upper.xreplace(point)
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
    if integrand.atoms(AppliedUndef):
        return True
    from scipy.integrate import quad  # It is slow to import, and seldom needed.

    function = vectorize(integrand, (THETA,))
    with warnings.catch_warnings(action="ignore"):
        expected = quad(lambda t: complex(function(t)), float(lower), float(upper), complex_func=True)[0]
    return bool(abs(complex(value.evalf(15)) - expected) <= 1e-3 * abs(expected) + 1e-12)
