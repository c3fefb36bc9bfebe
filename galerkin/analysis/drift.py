"""Strong advection taken out of an eigenproblem by the substitution ``u = exp(phi(x)) w``.

A drift makes the eigenfunctions span a factor exp(Pe / 2), and the eigenvalues that much more sensitive to
rounding. The substitution keeps the eigenvalues whatever phi is.
"""

import itertools
from collections.abc import Callable
from functools import lru_cache

import attrs
import numpy as np
import sympy
from numpy.polynomial import Chebyshev

from galerkin.analysis.eigenfunctions import Eigenfunction
from galerkin.chebyshev_field import ChebyshevField
from galerkin.errors import GalerkinError
from opvar.errors import ExplainedError
from opvar.expressions import t, vectorize, x
from opvar.expressions.numeric import Vectorized
from opvar.numerics.bases import orthonormal
from opvar.numerics.chebyshev import analysis, chebyshev_points
from opvar.numerics.piecewise import resolve
from pde.conversion import convert
from pde.conversion.branches import SWITCHES
from pde.conversion.family import PieFamily, Values
from pde.conversion.rows import ZERO, LinearSystem, Row
from pde.pie import Pie

# The range of phi from which the substitution pays.
_STRONG = 8.0
_MOST_SIZE = 4000
_SAMPLES = 201
# The series of exp(phi) has about as many terms as phi's span, and this many more.
_EXTRA_TERMS = 40
# Below this norm, rounding in w has taken more than five digits of u; a thin layer has a small norm anyway.
_LEAST_NORM = 1e-5


@attrs.frozen(eq=False)
class Drift:
    """The PIE for w, and ``phi``, which runs from ``-span`` to 0."""

    pie: Pie
    phi: Chebyshev
    span: float

    def restored(self, mode: Eigenfunction) -> tuple[Eigenfunction, bool]:
        """Return an eigenfunction in terms of u, with norm 1, and whether it stands clear of rounding."""
        first = next(iter(mode.values()))
        edges = first.breaks[0]
        size = min(first.coefficients[0].shape[2] + len(self.phi) + _EXTRA_TERMS + int(self.span), _MOST_SIZE)
        points = edges[:-1] + np.diff(edges) * (1 + chebyshev_points(size))[:, None] / 2
        series = {
            name: (analysis(size) @ (np.exp(self.phi(points)) * w(points))).T for name, w in mode.items()
        }
        cells = itertools.product(series.values(), enumerate(np.diff(edges)))
        norm = np.linalg.norm([orthonormal(each[cell], width) for each, (cell, width) in cells])
        fields = {name: ChebyshevField.of_space(edges, each / norm) for name, each in series.items()}
        clear = norm > _LEAST_NORM / (1 + self.span) ** 1.5 and size < _MOST_SIZE
        return Eigenfunction({name: attrs.evolve(f, name=name) for name, f in fields.items()}), bool(clear)


def strong_drift(rows: LinearSystem) -> Drift | None:
    """Return the system without its drift, if that is strong and every term is local."""
    slope = _mean_slope(rows)
    if slope == 0:
        return None
    ends, function = (float(rows.domain[0]), float(rows.domain[1])), vectorize(slope, [x])
    try:
        if _is_weak(function, ends):
            return None
        series, *rest = resolve(function, ends, most_pieces=1, error=GalerkinError).series
        if rest or slope.has(*SWITCHES):
            # The substitution must be smooth, and a rough slope has its mean to offer.
            slope = sympy.Rational(f"{function(np.linspace(*ends, _SAMPLES)).mean():.3g}")
            series = np.array([float(slope)])
        phi = Chebyshev(series, ends).integ()
        heights = phi.linspace(_SAMPLES)[1]
        if np.ptp(heights) < _STRONG:
            return None
        pie = convert(_homogeneous(rows).mapped(lambda row: _substituted(row, slope)), rounded=True)
    except ExplainedError:
        # The system as it was typed then speaks for itself.
        return None
    return Drift(pie, phi - heights.max(), float(np.ptp(heights)))


def is_weak_at(family: PieFamily, values: Values) -> bool:
    """Whether one point of a sweep has no drift to remove."""
    if (compiled := _compiled_slope(family)) is None:
        return True
    slope, ends = compiled
    return _is_weak(lambda points: slope(points, *(values[symbol] for symbol in slope.symbols[1:])), ends)


@lru_cache(maxsize=16)
def _compiled_slope(family: PieFamily) -> tuple[Vectorized, tuple[float, float]] | None:
    slope, (a, b) = _mean_slope(family.rows), family.rows.domain
    return None if slope == 0 else (vectorize(slope, [x, *slope.free_symbols - {x}]), (float(a), float(b)))


def _is_weak(slope: Callable[[np.ndarray], np.ndarray], ends: tuple[float, float]) -> bool:
    """Whether phi is singular, or cannot span the range from which the substitution pays."""
    values = slope(np.linspace(*ends, _SAMPLES))
    return not _STRONG <= np.abs(values).mean() * (ends[1] - ends[0]) < np.inf


def _mean_slope(rows: LinearSystem) -> sympy.Expr:
    """Return the slope of phi; 0 unless each row ties the states together at a single place."""
    if rows.finite or not rows.functions or {rows.interval(name) for name in rows.functions} != {rows.domain}:
        return ZERO
    slope = sympy.Add(*map(_slope, rows.equations)) / len(rows.interior)
    if slope == 0 or slope.has(sympy.I, t):
        return ZERO
    for row in _homogeneous(rows).rows:
        if len({term.at for term in row.terms}) != 1 or any(term.limits for term in row.terms):
            return ZERO
    return slope


def _homogeneous(rows: LinearSystem) -> LinearSystem:
    def rule(row: Row) -> Row:
        return Row(
            row.text, tuple(term for term in row.terms if term.name in rows.states), ZERO, row.distributed
        )

    return attrs.evolve(rows, inputs={}, outputs=()).mapped(rule)


def _slope(equation: tuple[str, Row]) -> sympy.Expr:
    """Return the slope of phi that removes the first derivative from an equation of second order."""
    terms = [term for term in equation[1].terms if term.local]
    leader = max(terms, key=lambda term: term.dx, default=None)
    if leader is None or leader.dx != 2:
        return ZERO
    drift = sum(
        term.coefficient for term in terms if (term.name, term.dx, term.dt) == (leader.name, 1, leader.dt)
    )
    return -drift / (2 * leader.coefficient)


def _substituted(row: Row, slope: sympy.Expr) -> Row:
    """Return the row for w, divided by exp(phi): each d/dx becomes d/dx + slope."""
    terms = []
    for term in row.terms:
        factors = [sympy.S.One]
        for _ in range(term.dx):
            factors = [
                f.diff(x) + slope * f + g for f, g in zip([*factors, ZERO], [0, *factors], strict=True)
            ]
        terms += [
            attrs.evolve(term.times(f.subs(x, term.at).expand()), dx=dx) for dx, f in enumerate(factors)
        ]
    return row.with_terms(terms)
