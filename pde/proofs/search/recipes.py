"""The variables in which to look for a proof."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import sympy
from sympy import Expr

from opvar import OpvarError
from opvar.errors import ExplainedError
from opvar.expressions import vectorize, x
from pde.conversion.rows import ZERO, LinearSystem
from pde.proofs.claims import Kind
from pde.proofs.forms import decimal
from pde.proofs.realizations import Recipe, Subject, Values
from pde.proofs.search.estimates import Estimate

# A drift is taken out if the natural weight varies by more than the exponential of this.
_STEEP = 8.0
_DRIFT_DEGREE = 4


def plain_recipe(subject: Subject, values: Values) -> Recipe:
    """Return the recipe whose discretization is to be trusted."""
    drift = (
        ZERO
        if subject.problem is None or subject.claim.kind.is_gain
        else drift_slope(subject.problem, values)
    )
    return Recipe(drift=drift)


def recipes(subject: Subject, estimate: Estimate, values: Values) -> Iterator[Recipe]:
    """Yield those that the subject has: in energy variables, without its drift, and as typed."""
    problem, claim = subject.problem, subject.claim
    wishes = []
    if problem is not None and any(term.dt > 1 for term in problem.terms):
        # What energy variables conserve is to decay faster than the slowest mode.
        decay = -estimate.abscissa
        rate = (
            max(estimate.rate / 20, 2 * decay)
            if 1e-9 * estimate.rate < decay < math.inf
            else estimate.rate / 2
        )
        wishes.append(Recipe(ZERO if claim.kind is Kind.NEUTRAL else decimal(rate, 2), dual=claim.dual))
    if problem is not None and (slope := drift_slope(problem, values)) != 0:
        wishes.append(Recipe(drift=slope, dual=claim.dual))
    wishes.insert(
        len(wishes) - (claim.kind.is_gain and bool(wishes) and wishes[-1].drift != 0), Recipe(dual=claim.dual)
    )
    for recipe in wishes:
        try:
            subject.realization(recipe)
        except ExplainedError:  # The typed form is still there to be tried.
            continue
        yield recipe


def drift_slope(problem: LinearSystem, values: Values) -> Expr:
    """Return a short polynomial near ``-b/(2 a)``, for the first row ``u_t = a u_xx + b u_x``; or 0."""
    for name, row in problem.equations:
        own = row.static_coefficients(name)
        if max(own, default=0) != 2 or 1 not in own or row.time_order != 1:
            continue
        ratio = -own[1] / own[2] / 2
        ratio = ratio.xreplace(
            {symbol: values[symbol.name] for symbol in ratio.free_symbols if symbol.name in values}
        )
        if ratio.free_symbols - {x} or not all(end.is_number for end in problem.domain):
            break
        lower, upper = map(float, problem.domain)
        points = np.linspace(lower, upper, 33)
        try:
            with np.errstate(all="ignore"):
                slopes = np.broadcast_to(vectorize(ratio, [x])(points), points.shape).real
        except OpvarError:
            break
        if not np.isfinite(slopes).all() or 2 * np.ptp(np.cumsum(slopes)) * (points[1] - lower) < _STEEP:
            break
        for degree in range(_DRIFT_DEGREE + 1):
            fit = np.polynomial.Polynomial.fit(points, slopes, degree)
            if np.abs(fit(points) - slopes).max() * (upper - lower) < 1:
                break
        return sympy.expand(
            sum(
                decimal(c, 4) * ((2 * x - sum(problem.domain)) / (problem.domain[1] - problem.domain[0])) ** k
                for k, c in enumerate(fit.coef.astype(float).tolist())
                if abs(c) * (upper - lower) > 0.01
            )
        )
    return ZERO
