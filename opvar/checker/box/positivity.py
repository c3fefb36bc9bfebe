"""Decide the sign of ``F = ∫ f' R(x) f + ξ' X η``, where f lists fields, and ξ and η finitely many moments.

1. Constants λ with ``R - λ >= 0`` at every point split the integral in two.
2. ``∫ f' (R - λ) f >= ∫ (2 f - p)' (R - λ) p`` for any polynomial p; it needs only a window of f.
3. ``λ |f|²`` is its part in the window and its tail. A negative tail is paid for by the tails of derivatives.

What is left is one finite matrix in the window's unknowns.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.linalg
from flint import fmpq
from scipy.sparse.csgraph import connected_components
from sympy import Symbol

from opvar.checker.box import pointwise
from opvar.checker.box.coefficients import Series, series_of
from opvar.checker.box.fields import Conditions, Field, Terms, symmetrized
from opvar.checker.box.window import Numbers, Window, exactly, tables_of_test
from opvar.checker.formulas import rounded_up
from opvar.checker.matrices import definiteness, matrix_work
from opvar.checker.rationals import Rationals
from opvar.checker.verdicts import NotPosed, Unproved, Unresolved, Verdict
from opvar.expressions.callables import Call
from opvar.expressions.enclosure import EnclosureError
from opvar.support.budget import Budget

# p is rounded to this many bits. The loss is of second order in that.
_BITS = 30
# A trace takes at most this share of the derivative's tail, as an axis has two ends.
_TRACE_SHARE = fmpq(1, 4)


class FiniteRank(NamedTuple):
    """``ξ' matrix η``. ξ and η list the values of two bilinear forms at each test function.

    The test functions of a variable are products of polynomials, whose Legendre coefficients along each axis
    are the rows of its `bases`. The coefficients of `left` must be rational polynomials.
    """

    bases: Mapping[Field, Sequence[Rationals]]
    left: Terms
    right: Terms
    matrix: Rationals | None


@attrs.frozen(eq=False)
class BoxForm:
    """A quadratic form on the fields that meet the conditions.

    `counts` has the number of polynomials along each axis that the check resolves; formulas are cut at
    those degrees.
    """

    counts: Mapping[Symbol, int]
    conditions: Conditions
    terms: Terms
    finite: FiniteRank | None = None


def check_box_form(form: BoxForm, budget: Budget) -> Verdict:
    """Try to prove that the form is not negative."""
    try:
        bound = LowerBound(form, exactly)
        if not bound.is_pointwise:
            budget.spend(bound.work)
            matrix = bound.matrix()
            used = matrix.nonzero.any(axis=0)
            if definiteness(matrix[np.ix_(used, used)]) <= 0:
                raise Unproved("its matrix on the window is not definite")
    except Unproved as error:
        return error.verdict
    return Verdict(True, bound.rigor, degree=max(bound.window.sizes.values()) - 1)


class _Group(NamedTuple):
    """Fields that are coupled point by point, and their ``R - λ`` as ``[i, j, ..., row, column]``."""

    fields: list[Field]
    series: Rationals


class LowerBound:
    """A matrix M with ``F >= z' M z``. Building one does steps 1 and 3, or raises `Unproved`."""

    def __init__(self, form: BoxForm, numbers: Numbers) -> None:
        self.form, self.numbers, self.axes = form, numbers, tuple(form.counts)
        self.rigor = "exact"
        self.terms = self._series(symmetrized(form.terms))
        self.left, self.right = (
            self._series(part) for part in (form.finite[1:3] if form.finite else ({}, {}))
        )
        if any(series.radius for series in self.left.values()):
            raise NotPosed("its moments have weights that are no polynomials")
        self.sizes = dict(form.counts)
        for pair, series in (*self.terms.items(), *self.left.items(), *self.right.items()):
            for axis, terms in zip(self.axes, series.coefficients.shape, strict=True):
                if any(axis in field.axes for field in pair if not field.is_test):
                    self.sizes[axis] = max(self.sizes[axis], form.counts[axis] + terms - 1)
        self.local = self._without_remainders()
        self.floors: dict[Field, fmpq] = {}
        self.positive: dict[Field, float] = {}
        self.leading: set[Field] = set()
        self.groups = list(self._groups())
        self.edges = self._paid_tails()
        moments = (field for _, field in (*self.left, *self.right))
        fields = [*(field for pair in self.local for field in pair), *moments, *(f for f, _ in self.edges)]
        self.window = Window(self.sizes, fields, form.conditions, numbers)

    @property
    def is_pointwise(self) -> bool:
        """Whether step 1 alone shows that the form is positive."""
        inside = all(f.axes and g.axes for f, g in self.local)
        return inside and not self._has_matrix and all(floor > 0 for floor in self.floors.values())

    @property
    def varies(self) -> bool:
        return any(math.prod(group.series.shape[:-2]) > 1 for group in self.groups)

    @property
    def work(self) -> float:
        """The seconds to form M exactly and decide it. Each field adds products, and more so if R varies."""
        return matrix_work(self.window.count) * (1 + len(self.floors) * (1 if self.varies else 0.2))

    @property
    def _has_matrix(self) -> bool:
        return self.form.finite is not None and self.form.finite.matrix is not None

    def _series(self, terms: Terms) -> dict[tuple[Field, Field], Series]:
        try:
            found = {
                pair: series_of(c, self.axes, list(self.form.counts.values())) for pair, c in terms.items()
            }
        except EnclosureError as error:
            raise NotPosed(f"a coefficient has no bound ({error.cause})") from None
        if any(c.has(Call) for c in terms.values()):
            self.rigor = "sampled"
        elif self.rigor == "exact" and any(series.radius for series in found.values()):
            self.rigor = "enclosed"
        return found

    @property
    def _balance(self) -> fmpq:
        """The t of ``2 |ψ| |f| <= |ψ|²/t + t |f|²``, where the test function ψ grows with the matrix."""
        return fmpq(2) ** int(self.form.finite.matrix.rearranged(np.diagonal).exponents().max())  # type: ignore[union-attr]

    def _without_remainders(self) -> dict[tuple[Field, Field], Rationals]:
        """Return the series, less ``r (f² + g²)/2`` for each remainder of size r in a term ``f g``."""
        local = {pair: series.coefficients for pair, series in self.terms.items()}
        losses = [(field, series.radius) for pair, series in self.terms.items() for field in pair]
        if self._has_matrix:
            losses += [(field, series.radius * self._balance) for (_, field), series in self.right.items()]
        for field, loss in losses:
            if loss:
                constant = Rationals.of(np.full([1] * len(self.axes), -loss / 2))
                local[field, field] = local[field, field] + constant if (field, field) in local else constant
        return local

    def _groups(self) -> Iterator[_Group]:
        """Do step 1 for each set of coupled functions. Terms with a number have finite rank, and stay out."""
        pairs = {(f, g): series for (f, g), series in self.local.items() if f.axes and g.axes}
        fields = list(dict.fromkeys(field for pair in pairs for field in pair))
        if not fields:
            return
        linked = np.array([[(f, g) in pairs for g in fields] for f in fields])
        labels = connected_components(linked, directed=False)[1]
        members = [
            [f for f, own in zip(fields, labels, strict=True) if own == label] for label in set(labels)
        ]
        matrices = [_symmetric_matrix(own, pairs) for own in members]
        points = list(map(pointwise.bernstein, matrices))
        least = {
            field: each[:, k, k].floats().min()
            for own, each in zip(members, points, strict=True)
            for k, field in enumerate(own)
        }
        self.positive = {field: size for field, size in least.items() if size > 0}
        self.leading = leading = {field for field in fields if not self._is_dominated(field)}
        for own, matrix, each in zip(members, matrices, points, strict=True):
            scales = [
                min((abs(least[g]) for g in leading if g.plain == f.plain and least[g]), default=1.0)
                for f in own
            ]
            found = pointwise.floors(each, np.array([f in leading for f in own]), scales, list(map(str, own)))
            if self.numbers is exactly:
                pointwise.require_definite(each, found)
            self.floors.update(zip(own, found, strict=True))
            yield _Group(own, matrix - Rationals.of(found).rearranged(np.diag)[(None,) * len(self.axes)])

    def _is_dominated(self, field: Field) -> bool:
        """Tell whether positive terms in higher derivatives can pay for its tail."""
        if field.order > max((other.order for other in self.positive), default=-1):
            return False
        return all(parent in self.positive or self._is_dominated(parent) for parent in _parents(field))

    def _paid_tails(self) -> dict[tuple[Field, Symbol], fmpq]:
        """Do step 3. Return what it takes from the last two coefficients of each derivative along an axis."""
        tails: defaultdict[Field, fmpq] = defaultdict(fmpq, self.floors)
        edges: defaultdict[tuple[Field, Symbol], fmpq] = defaultdict(fmpq)
        while owing := [field for field, weight in tails.items() if weight < 0]:
            field = min(owing, key=lambda f: (len(f.axes) - len(f.steps), f.order))
            if not self._is_dominated(field):
                raise Unresolved(f"the window is too small for the terms beside {field}")
            debt, tails[field], parents = rounded_up(-tails[field]), fmpq(0), _parents(field)
            if len(field.axes) == len(field.steps):
                # On orthonormal polynomials, integration from degree K on has a norm below 1/sqrt(4 K² - 1).
                for (axis, order, _, _), parent in zip(field.steps, parents, strict=True):
                    cost = rounded_up(debt / (4 * (self.sizes[axis] + order) ** 2 - 1))
                    tails[parent] -= cost
                    edges[parent, axis] += cost
            elif len(parents) == 1:
                tails[parents[0]] -= debt
            else:
                # g(end)² <= (1 + 1/t) |g|² + t |g'|².
                t = rounded_up(_TRACE_SHARE * max(self.floors.get(parents[1], 0), 0) / debt) or fmpq(1)
                tails[parents[0]] -= debt * (1 + 1 / t)
                tails[parents[1]] -= debt * t
        return edges

    def matrix(self) -> Any:
        """Return M."""
        products = [*self._weighted_squares(), *self._with_numbers()]
        products += [product for group in self.groups for product in self._minorant(group)]
        if self._has_matrix:
            products += self._finite_rank()
        total = self.numbers(Rationals.zeros(self.window.count, self.window.count))
        for left, right in products:
            rows = left.nonzero.any(axis=0)
            total = total + (left[:, rows].transpose() @ right).scattered(rows)
        return (total + total.transpose()) * fmpq(1, 2)

    def rows(self, field: Field) -> Any:
        """Return the field's coefficients as rows."""
        return self.window.coefficients(field).reshape(-1, self.window.count)

    def _weighted_squares(self) -> Iterator[tuple[Any, Any]]:
        for field in dict.fromkeys([*self.floors, *(field for field, _ in self.edges)]):
            shape = self.window.shape(field)
            weights = np.full((*shape, 1), self.floors.get(field, 0), object)
            for place, axis in enumerate(self.axes):
                np.moveaxis(weights, place, 0)[-2:] -= self.edges.get((field, axis), 0)
            scaled = self.window.coefficients(field) * self.numbers(
                Rationals.of(weights) * self.window.norms(shape)
            )
            yield self.rows(field), scaled.reshape(-1, self.window.count)

    def _with_numbers(self) -> Iterator[tuple[Any, Any]]:
        for pair, series in self.local.items():
            number, other = sorted(pair, key=lambda field: len(field.axes))
            if not number.axes:
                yield self.rows(number), self.window.moments(series, other, self.window.shape(number))

    def _minorant(self, group: _Group) -> Iterator[tuple[Any, Any]]:
        """Do step 2. With a constant R the best p is the projection on the window; else floats find it."""
        window, fields, series = self.window, group.fields, group.series
        cut, sizes = np.array(series.shape[:-2]) - 1, np.array([window.shape(field) for field in fields])
        common = np.where(sizes > 1, sizes, sizes.max()).min(axis=0)
        shapes = np.where(sizes > 1, np.maximum(common - cut, 1), 1).tolist()
        entries = [[_trimmed(series[..., r, c]) for c in range(len(fields))] for r in range(len(fields))]
        moments = []
        for row, shape in zip(entries, shapes, strict=True):
            first, *more = (
                window.moments(c, g, shape) for c, g in zip(row, fields, strict=True) if not c.is_zero
            )
            moments.append(sum(more, first))
        if not cut.any():
            for field, shape, own in zip(fields, shapes, moments, strict=True):
                yield window.coefficients(field)[tuple(map(slice, shape))].reshape(-1, window.count), own
            return
        joined = type(moments[0]).joined
        b = joined(moments, 0)
        blocks = (
            [window.gram(c, own, s) for c, s in zip(row, shapes, strict=True)]
            for row, own in zip(entries, shapes, strict=True)
        )
        gram = joined([joined(row, 1) for row in blocks], 0)
        floats, scales = gram.floats(), np.sqrt(gram.floats().diagonal())[:, None]
        best = (
            scipy.linalg.lstsq(floats / scales / scales.T, b.floats() / scales, lapack_driver="gelsy")[0]
            / scales
        )
        p = type(b).rounded(best, _BITS)
        yield p, b * fmpq(2) - gram @ p

    def pairing(self, terms: Mapping[tuple[Field, Field], Series]) -> Any:
        """Return a bilinear form at each test function, as rows."""
        assert self.form.finite is not None
        window, blocks = self.window, []
        for variable, basis in self.form.finite.bases.items():
            block = self.numbers(Rationals.zeros(*(rows.shape[0] for rows in basis), window.count))
            for (test, field), series in terms.items():
                if test.plain == variable:
                    tables = list(tables_of_test(basis, test, self.axes))
                    shape = [table.shape[1] for table in tables]
                    part = window.moments(series.coefficients, field, shape).reshape(*shape, window.count)
                    for place, table in enumerate(tables):
                        part = part.along(place, self.numbers(table))
                    block = block + part
            blocks.append(block.reshape(-1, window.count))
        return type(blocks[0]).joined(blocks, 0)

    def _finite_rank(self) -> Iterator[tuple[Any, Any]]:
        assert self.form.finite is not None and self.form.finite.matrix is not None
        bases, count = self.form.finite.bases, self.window.count
        weights = self.numbers(self.form.finite.matrix).transpose() @ self.pairing(self.left)
        yield weights, self.pairing(self.right)
        radii: defaultdict[Field, fmpq] = defaultdict(fmpq)
        for (test, _), series in self.right.items():
            radii[test] += series.radius
        start = 0
        for variable, basis in bases.items():
            shape = [rows.shape[0] for rows in basis]
            own, start = weights[start : start + math.prod(shape)], start + math.prod(shape)
            for test in (test for test, radius in radii.items() if radius and test.plain == variable):
                psi = own.reshape(*shape, count)
                for place, table in enumerate(tables_of_test(basis, test, self.axes)):
                    psi = psi.along(place, self.numbers(table.transpose()))
                loss = self.window.norms(psi.shape[:-1]) * (-radii[test] / self._balance / 2)
                yield psi.reshape(-1, count), (psi * self.numbers(loss)).reshape(-1, count)


def _parents(field: Field) -> list[Field]:
    """Return the fields whose tails bound this one's."""
    for step in field.steps:
        if not step.local:
            inside = field.with_step(step.axis, end=None, power=None)
            return [inside] if step.end is None else [inside, inside.raised(step.axis)]
    return [field.raised(axis) for axis in field.axes]


def _symmetric_matrix(fields: Sequence[Field], pairs: Mapping[tuple[Field, Field], Rationals]) -> Rationals:
    parts = []
    for (f, g), series in pairs.items():
        if f in fields:
            unit = np.zeros((len(fields),) * 2, object)
            unit[fields.index(f), fields.index(g)] = 1
            parts.append(series[..., None, None] * Rationals(unit + unit.T, 2))
    return sum(parts[1:], parts[0])


def _trimmed(series: Rationals) -> Rationals:
    return series[tuple(slice(used.max(initial=0) + 1) for used in series.nonzero.nonzero())]
