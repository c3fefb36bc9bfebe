"""Formulas and callables as Chebyshev series, or a refusal that says why not."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import sympy
from numpy.polynomial import Chebyshev

from opvar.expressions import s, vectorize, x
from opvar.expressions.features import bump_points
from opvar.kernels.interpolate import UnresolvedError, interpolate
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.ring import NotPolynomialError
from opvar.kernels.rounding import evaluate_on_grid_exactly
from opvar.kernels.triangle import resolve_on_triangle, tame
from opvar.scalars import parameters_of, require_values, to_exact
from opvar.spaces import Interval

_SWITCHES = (sympy.Abs, sympy.sign, sympy.Min, sympy.Max, sympy.Heaviside, sympy.Piecewise)


def resolve_function(
    function: Callable[..., np.ndarray], domain: Interval, varies: tuple[bool, bool], side: int, name: str
) -> np.ndarray:
    """Return the coefficients ``[i, j, 1, 1]`` of a scalar ``function(x, s)`` of arrays."""

    def sample(x: np.ndarray, s: np.ndarray) -> np.ndarray:
        return np.broadcast_to(function(x[:, None], s[None, :]), (len(x), len(s)))[..., None, None]

    try:
        if side and all(varies):
            return resolve_on_triangle(sample, domain, side)
        return interpolate(sample, domain, varies)
    except UnresolvedError as error:
        raise UnresolvedError(
            f"cannot resolve {name} on {domain}: {error}. In floating point a kernel must be finite, smooth "
            "(R1 and R2 each on its own closed triangle) and evaluated without cancellation: split the "
            "interval at a jump or a kink, remove a singularity by a change of variable, or work with "
            "formulas alone and exact=True"
        ) from None


def resolve_formula(formula: sympy.Expr, domain: Interval, side: int) -> np.ndarray:
    """Return the coefficients ``[i, j, 1, 1]`` of an expression in x and s."""
    require_values(parameters_of([formula]))
    try:
        exact = PolynomialKernel.from_entries((1, 1), domain, {(0, 0): to_exact(formula)})
    except NotPolynomialError:
        varies = formula.has(x), formula.has(s)
        series = resolve_function(vectorize(formula, (x, s)), domain, varies, side, str(formula))
        if sum(varies) == 1:
            _refuse_missed_bump(formula, x if varies[0] else s, series.ravel(), domain)
        return series
    return resolve_polynomial(exact, side)


def _refuse_missed_bump(
    formula: sympy.Expr, symbol: sympy.Symbol, series: np.ndarray, domain: Interval
) -> None:
    if points := bump_points(formula, symbol, *domain.floats):
        misfit = abs(
            Chebyshev(series, domain.floats)(points) - vectorize(formula, [symbol])(np.array(points))
        )
        if misfit.max() > 1e-9 * abs(series).sum():
            raise UnresolvedError(
                f"cannot resolve {formula} on {domain}: it has a bump near {points[misfit.argmax()]:.6g} "
                "that is too narrow for a Chebyshev series. Split the interval on both sides of it"
            )


def resolve_polynomial(kernel: PolynomialKernel, side: int) -> np.ndarray:
    """Return an exact kernel's coefficients, faded if a high degree makes it huge across the diagonal."""
    if not side or sum(kernel.coefficients.shape[:2]) <= 10:
        return kernel.coefficients
    return tame(kernel.coefficients, kernel.domain, side, partial(evaluate_on_grid_exactly, kernel))


def on_triangle(formula: sympy.Expr, side: int) -> sympy.Expr:
    """Settle what switches at the diagonal: for ``s < x``, ``abs(x - s)`` is ``x - s``."""
    if not side or formula.is_Atom or not formula.has(*_SWITCHES):
        return formula
    position, gap = sympy.Dummy(real=True), sympy.Dummy(positive=True)

    def settle(node: sympy.Expr) -> sympy.Expr:
        settled = node.xreplace({x: position, s: position - side * gap})
        if isinstance(settled, _SWITCHES) and settled.has(*_SWITCHES) and type(settled) is type(node):
            return node
        return settled.xreplace({position: x, gap: side * (x - s)})

    return formula.replace(lambda node: isinstance(node, _SWITCHES) and node.has(x) and node.has(s), settle)
