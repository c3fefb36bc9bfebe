"""Formulas and callables as Chebyshev series, or a refusal that says why not."""

from __future__ import annotations

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import sympy

from opvar.expressions import s, to_text, x
from opvar.expressions.callables import Call
from opvar.expressions.features import dense_lines, feature_points
from opvar.kernels.interpolate import Check, UnresolvedError, interpolate, noise_level
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.ring import NotPolynomialError
from opvar.kernels.rounding import evaluate_on_grid_exactly
from opvar.kernels.sampling import Function, kernel_function
from opvar.kernels.series import evaluate_on_grid, evaluate_series, placed_sum
from opvar.kernels.triangle import limit_growth, resolve_on_triangle
from opvar.numerics import EPS
from opvar.scalars import parameters_of, require_values, to_exact
from opvar.spaces import Interval

# A narrow feature counts if it is this high, beside the kernel. Values near one are often noisy.
_LEAST_FEATURE = 1e-10
# A callable's series is found again with the points at which it was worst, a few times at most.
_POINTS_KEPT, _MOST_PASSES = 32, 5
# The dense grid is taken in parts of this many values, which stay in the processor's cache.
_DENSE_CHUNK, _MOST_CHUNKS = 1 << 16, 64
_NO_POINTS = np.zeros((0, 2))
_SWITCHES = (sympy.Abs, sympy.sign, sympy.Min, sympy.Max, sympy.Heaviside, sympy.Piecewise)


def resolve_function(
    function: Function,
    domain: Interval,
    varies: tuple[bool, bool],
    side: int,
    name: object,
    features: np.ndarray,
    candidate: np.ndarray | None = None,
) -> np.ndarray:
    """Return the coefficients ``[i, j, 1, 1]`` of a scalar function, which must match at the `features` too.

    Those are points ``[k, (x, s)]``. A `candidate`, such as the other triangle's series, is taken if it fits.
    """

    def sample(x: np.ndarray, s: np.ndarray) -> np.ndarray:
        return np.broadcast_to(function(x[:, None], s[None, :]), (len(x), len(s)))[..., None, None]

    accepts = _check_at(features, function, domain)
    try:
        if side and all(varies):
            return resolve_on_triangle(sample, domain, side, accepts, candidate)
        return interpolate(sample, domain, varies, accepts=accepts)
    except UnresolvedError as error:
        raise UnresolvedError(
            f"cannot resolve {name} on {domain}: {error}{_narrowest(features, varies)}. In floating point a "
            "kernel must be finite, smooth (R1 and R2 each on its own closed triangle) and evaluated without "
            "cancellation",
            "split the interval at a jump, a kink or a narrow bump, remove a singularity by a change of "
            "variable, or work with formulas alone and exact=True",
        ) from None


def _narrowest(features: np.ndarray, varies: tuple[bool, bool]) -> str:
    """Say where the features are, if they are in one place."""
    if sum(varies) > 1 or not len(features):
        return ""
    return (
        f" (it changes abruptly near {'xs'[varies[1]]} = {np.sort(features[:, 0])[len(features) // 2]:.4g})"
    )


def _check_at(points: np.ndarray, function: Function, domain: Interval) -> Check:
    @cache
    def expected() -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.reshape(function(*points.T), (-1, 1, 1))

    def accepts(series: np.ndarray) -> bool:
        if not len(points):
            return True
        errors = np.abs(evaluate_series(series, *domain.to_reference(points.T)) - expected())
        return not (errors > _tolerance(series, domain)).any()

    return accepts


def _tolerance(series: np.ndarray, domain: Interval) -> np.ndarray:
    sizes = np.abs(series)
    return max(_LEAST_FEATURE, 10 * noise_level(domain)) * sizes.max(axis=(0, 1)) + EPS * 100 * sizes.sum(
        axis=(0, 1)
    )


def resolve_callable(
    function: Function,
    shape: tuple[int, int],
    domain: Interval,
    varies: tuple[bool, bool],
    side: int,
    name: object = "the callable",
    features: np.ndarray = _NO_POINTS,
) -> np.ndarray:
    """Return the series of a function with values ``[..., row, column]``, checked on a dense grid."""

    def entry(i: int, j: int) -> np.ndarray:
        own = np.vstack([features, *missed[i, j]])
        return resolve_function(lambda x, s: function(x, s)[..., i, j], domain, varies, side, name, own)

    missed: dict[tuple[int, int], list[np.ndarray]] = {(i, j): [] for i, j in np.ndindex(shape)}
    parts = {index: entry(*index) for index in missed}
    for _ in range(_MOST_PASSES):
        series = placed_sum(shape, [(*index, part) for index, part in parts.items()])
        found = _mismatches(series, function, domain, varies, side)
        if not found:
            return series
        for index, points in found.items():
            missed[index].append(points)
            parts[index] = entry(*index)
    raise UnresolvedError(
        f"cannot resolve {name} on {domain}: it is noisy", "evaluate it without cancellation"
    )


def _mismatches(
    series: np.ndarray, function: Function, domain: Interval, varies: tuple[bool, bool], side: int
) -> dict[tuple[int, int], np.ndarray]:
    """Return, for each entry that differs from its series on the dense grid, the worst points."""
    lines = iter(dense_lines([domain.floats] * sum(varies)))
    all_x, at_s = (next(lines) if used else np.array(domain.floats[:1]) for used in varies)
    tolerance, found = _tolerance(series, domain), {}
    parts = min(len(all_x), _MOST_CHUNKS, 1 + len(all_x) * len(at_s) * series[0, 0].size // _DENSE_CHUNK)
    for at_x in np.array_split(all_x, parts):
        with np.errstate(all="ignore"):
            errors = evaluate_on_grid(series, domain.to_reference(at_x), domain.to_reference(at_s))
            errors = np.abs(function(at_x[:, None], at_s[None, :]) - errors)
        wrong = errors > tolerance
        if side and all(varies):
            wrong &= (side * (at_x[:, None] - at_s) > 0)[..., None, None]
        for i, j in np.argwhere(wrong.any(axis=(0, 1))).tolist() if wrong.any() else ():
            rows, columns = wrong[..., i, j].nonzero()
            worst = np.argsort(-errors[rows, columns, i, j])[:_POINTS_KEPT]
            points = np.column_stack([at_x[rows[worst]], at_s[columns[worst]]])
            found[i, j] = points if all(varies) else points[:, [int(varies[1])] * 2]
    return found


def resolve_formula(
    formula: sympy.Expr, domain: Interval, side: int, candidate: np.ndarray | None = None
) -> np.ndarray:
    """Return the coefficients ``[i, j, 1, 1]`` of an expression in x and s."""
    require_values(parameters_of([formula]))
    try:
        return resolve_polynomial(
            PolynomialKernel.from_entries((1, 1), domain, {(0, 0): to_exact(formula)}), side
        )
    except NotPolynomialError:
        varies = x in formula.free_symbols, s in formula.free_symbols
    function, name = kernel_function(formula, domain, varies, side), _Name(formula)
    features = _formula_features(formula, domain, varies, side)
    if all(varies) and formula.has(Call):
        return resolve_callable(
            lambda x, s: function(x, s)[..., None, None], (1, 1), domain, varies, side, name, features
        )
    return resolve_function(function, domain, varies, side, name, features, candidate)


class _Name(NamedTuple):
    """A formula's text, written only if an error needs it."""

    formula: sympy.Expr

    def __str__(self) -> str:
        return to_text(self.formula)


def _formula_features(
    formula: sympy.Expr, domain: Interval, varies: tuple[bool, bool], side: int
) -> np.ndarray:
    """Return points within the narrow features, on the triangle if only that is used."""
    points = feature_points(
        formula, {v: domain.floats for v, used in zip((x, s), varies, strict=True) if used}
    )
    if not all(varies):
        return np.repeat(points, 2, axis=1).reshape(-1, 2)
    if not side:
        return points
    # A feature that was found across the diagonal may reach the triangle: by symmetry, or along x or s.
    across = points[side * (points[:, 0] - points[:, 1]) <= 0]
    corner = np.array(domain.floats)[::-side]
    middle = (across[:, ::-1] + corner) / 2
    moved = [np.column_stack([across[:, 0], middle[:, 1]]), np.column_stack([middle[:, 0], across[:, 1]])]
    step = side * np.spacing(abs(across)) * [1, -1]
    points = np.vstack([points, *moved, (across[:, ::-1] + step).clip(*domain.floats)])
    return points[side * (points[:, 0] - points[:, 1]) > 0]


def resolve_polynomial(kernel: PolynomialKernel, side: int) -> np.ndarray:
    """Return an exact kernel's coefficients, tapered if a high degree makes it huge across the diagonal."""
    if not side or sum(kernel.coefficients.shape[:2]) <= 10:
        return kernel.coefficients
    return limit_growth(kernel.coefficients, kernel.domain, side, partial(evaluate_on_grid_exactly, kernel))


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
