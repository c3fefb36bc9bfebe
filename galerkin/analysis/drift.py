"""Strong advection taken out of an eigenproblem by the substitution ``u = exp(phi(x)) w``.

A drift makes the eigenfunctions span a factor exp(Pe / 2), and the eigenvalues that much more sensitive to
rounding. The substitution keeps the eigenvalues whatever phi is.
"""

import itertools
from typing import Any

import attrs
import numpy as np
import sympy
from numpy.polynomial import Chebyshev

from galerkin.chebyshev_field import ChebyshevField
from galerkin.errors import GalerkinError
from opvar.errors import OpvarError
from opvar.expressions import t, vectorize, x
from opvar.numerics.bases import orthonormal
from opvar.numerics.chebyshev import analysis, chebyshev_points
from opvar.numerics.piecewise import resolve
from pde.conversion import Declarations, convert
from pde.errors import PdeError
from pde.linear import LinearEquation, LinearForm, LinearTerm
from pde.pie import Pie
from pde.system import System
from pde.terms import Unknown

# The range of phi from which the substitution pays.
_STRONG = 8.0
_MOST_SIZE = 4000


@attrs.frozen(eq=False)
class Drift:
    """The PIE for w, and ``phi``, which runs from ``-span`` to 0."""

    pie: Pie
    phi: Chebyshev
    span: float

    def restored(self, mode: dict[str, ChebyshevField]) -> tuple[dict[str, ChebyshevField], bool]:
        """Return an eigenfunction in terms of u, with norm 1, and whether it stands clear of rounding."""
        first = next(iter(mode.values()))
        edges = first.breaks[0]
        size = min(first.coefficients[0].shape[2] + len(self.phi) + 40 + int(self.span), _MOST_SIZE)
        points = edges[:-1] + np.diff(edges) * (1 + chebyshev_points(size))[:, None] / 2
        series = {
            name: (analysis(size) @ (np.exp(self.phi(points)) * w(points))).T for name, w in mode.items()
        }
        cells = itertools.product(series.values(), enumerate(np.diff(edges)))
        norm = np.linalg.norm([orthonormal(each[cell], width) for each, (cell, width) in cells])
        fields = {name: ChebyshevField.of_space(edges, each / norm) for name, each in series.items()}
        clear = norm > 1e-5 / (1 + self.span) ** 1.5 and size < _MOST_SIZE
        return {name: attrs.evolve(field, name=name) for name, field in fields.items()}, bool(clear)


def strong_drift(system: Any) -> Drift | None:
    """Return the system without its drift, if that is strong and every term is local."""
    form = _local_form(system)
    slope = sympy.Add(*map(_slope, form.interior)) / len(form.interior) if form else sympy.S.Zero
    if form is None or slope == 0 or slope.has(sympy.I):
        return None
    a, b = system.space[x]
    ends, function = (float(a), float(b)), vectorize(slope, [x])
    try:
        with np.errstate(all="ignore"):
            if not np.isfinite(function(np.array(ends))).all():
                return None
        series, *rest = resolve(function, ends, most_pieces=1, error=GalerkinError).series
        if rest:
            # The substitution must be smooth, and a rough slope has its mean to offer.
            slope = sympy.Rational(f"{function(np.linspace(*ends, 101)).mean():.3g}")
            series = np.array([float(slope)])
        phi = Chebyshev(series, ends).integ()
        heights = phi.linspace(201)[1]
        if np.ptp(heights) < _STRONG:
            return None
        substituted = form.mapped(lambda equation: _substituted(equation, slope))
        pie = convert(substituted, Declarations((a, b), system.states))
    except (GalerkinError, OpvarError, PdeError):
        # The system as it was typed then speaks for itself.
        return None
    return Drift(pie, phi - heights.max(), float(np.ptp(heights)))


def _local_form(system: Any) -> LinearForm | None:
    """Return the homogeneous equations, if each ties the states together at a single place."""
    if not isinstance(system, System) or set(system.states.values()) != {(x, t)} or system.model.intervals:
        return None
    system.require_numeric()
    try:
        form = system.linear_form
    except PdeError:
        return None

    def homogeneous(equation: LinearEquation) -> LinearEquation:
        terms = tuple(term for term in equation.terms if term.unknown.name in system.states)
        return LinearEquation(equation.text, terms, sympy.S.Zero)

    form = LinearForm(form.interior, form.pointwise, {}).mapped(homogeneous)
    for equation in form.interior + form.pointwise:
        if len({term.unknown.place(x) for term in equation.terms}) != 1:
            return None
        if any(term.limits or term.fractional or term.coefficient.has(t) for term in equation.terms):
            return None
    return form


def _slope(equation: LinearEquation) -> sympy.Expr:
    """Return the slope of phi that removes the first derivative from an equation of second order."""
    leader = max(equation.terms, key=lambda term: term.unknown.order(x))
    if leader.unknown.order(x) != 2:
        return sympy.S.Zero
    drift = sum(term.coefficient for term in equation.terms if term.unknown == _with_order(leader.unknown, 1))
    return -drift / (2 * leader.coefficient)


def _with_order(unknown: Unknown, order: int) -> Unknown:
    return Unknown.of(unknown.name, unknown.variables, unknown.point, (order, unknown.order(t)))


def _substituted(equation: LinearEquation, slope: sympy.Expr) -> LinearEquation:
    """Return the equation for w, divided by exp(phi): each d/dx becomes d/dx + slope."""
    sums: dict[Unknown, sympy.Expr] = {}
    for term in equation.terms:
        factors = [sympy.S.One]
        for _ in range(term.unknown.order(x)):
            factors = [
                f.diff(x) + slope * f + g
                for f, g in zip([*factors, sympy.S.Zero], [0, *factors], strict=True)
            ]
        for order, factor in enumerate(factors):
            unknown = _with_order(term.unknown, order)
            sums[unknown] = (
                sums.get(unknown, 0) + term.coefficient * factor.subs(x, unknown.place(x)).expand()
            )
    terms = tuple(
        LinearTerm(coefficient, unknown) for unknown, coefficient in sums.items() if coefficient != 0
    )
    return attrs.evolve(equation, terms=terms)
