"""Cut the domain at its interior points, and stretch each piece over the whole of it.

A kernel cannot hold a value at an inner point, or a jump. After the cut such points are ends, joined by
conditions of continuity, and every kernel is smooth on its triangle. A state with an interval of its own gets
only the pieces inside that, and the system's own conditions join it to its neighbours.
"""

import itertools
from collections.abc import Iterable, Iterator
from fractions import Fraction
from functools import cache, partial

import attrs
import sympy
from sympy import Expr

from opvar.expressions import s, to_text, x
from opvar.expressions.features import breakpoints, bump_edges
from opvar.expressions.trees import holds
from opvar.numerics import EPS
from pde.conversion.branches import SWITCHES, on_region
from pde.conversion.rewrites.grading import can_die_out, graded_points, moved, negligible_pieces, shape_of
from pde.conversion.rows import ONE, Interval, LinearSystem, Row, Term, Variable
from pde.equation import naming
from pde.errors import UnsupportedError

MAX_PIECES = 64
# Points that are closer than this share of the domain are one point.
SAME_POINT = 1e-11
# A point that was typed as a fraction has at most this denominator.
_MOST_DENOMINATOR = 1000


def cut(
    system: LinearSystem, *, at_forcing: bool, extra: Iterable[float] = (), rounded: bool = False
) -> LinearSystem:
    """Return the problem on its pieces, with each integral over (a, x), (x, b) or (a, b).

    If `rounded`, the far tails of a bump are 0. Resolving them to their own size would take a high degree.
    """
    points = _interior_points(system, at_forcing, extra)
    if not points and not any(term.limits or holds(term.coefficient, SWITCHES) for term in system.terms):
        return system
    mesh = _Mesh(system, (system.domain[0], *points, system.domain[1]), rounded)
    outputs = [
        (attrs.evolve(label, piece=mesh.pieces[index]) if row.distributed else label, mesh.row(row, index))
        for label, row in system.outputs
        for index in mesh.inside(label.piece)
    ]
    return attrs.evolve(
        system,
        states=dict(item for state in system.states.items() for item in mesh.variables(*state)),
        inputs=dict(item for signal in system.inputs.items() for item in mesh.variables(*signal)),
        interior=tuple(mesh.row(row, index) for name, row in system.equations for index in mesh.spans[name]),
        pointwise=(*(mesh.row(row, 0) for row in system.pointwise), *mesh.joints()),
        outputs=tuple(outputs),
        stretched=True,
    )


def stretch(piece: Interval, domain: Interval) -> tuple[Expr, Expr]:
    """Return the point of `piece` that the point x of the domain stands for, and the ratio of lengths."""
    if piece == domain:
        return x, ONE
    ratio = (piece[1] - piece[0]) / (domain[1] - domain[0])
    return piece[0] + ratio * (x - domain[0]), ratio


def on_piece(expr: Expr, piece: Interval, domain: Interval) -> Expr:
    """Return a function of x as it is on `piece`, stretched over the domain."""
    if piece[0].is_number and piece[1].is_number:
        expr = on_region(expr, {x: (float(piece[0]), float(piece[1]))})
    return expr if piece == domain else moved(expr, x, stretch(piece, domain)[0])


def _interior_points(system: LinearSystem, at_forcing: bool, extra: Iterable[float]) -> list[Expr]:
    named = {
        point: row
        for row in system.rows
        for term in row.terms
        for point in term.limits or (term.at,)
        if point not in (None, x, *system.domain)
    }
    for point, row in named.items():
        if not all(value.is_number for value in (point, *system.domain)):
            raise UnsupportedError(
                f"in {row}: the point {to_text(point)} and the ends of the domain must be numbers, so "
                "that their order is known",
                "give their parameters values",
            )
        if not system.domain[0] < point < system.domain[1]:
            raise UnsupportedError(f"in {row}: the limit {to_text(point)} lies outside the domain")
    if not all(end.is_number for end in system.domain):
        return []
    placed = [(row, system.interval(name)) for name, row in system.equations]
    placed += [(row, label.piece or system.domain) for label, row in system.outputs]
    placed += [(row, system.domain) for row in system.pointwise]
    kernels = [(term.coefficient, x, interval) for row, interval in placed for term in row.terms]
    kernels += [(term.coefficient, s, system.interval(term.name)) for term in system.terms if term.limits]
    ends = [end for name in system.functions for end in system.interval(name) if end not in system.domain]
    points = _distinct([*ends, *named, *_switches(kernels, grading=True)], system.domain)
    if len(points) >= MAX_PIECES:
        points = _distinct([*ends, *named, *_switches(kernels)], system.domain)
    if len(points) >= MAX_PIECES:
        raise UnsupportedError(
            f"the inner points and jumps cut the domain into {len(points) + 1} pieces, past the limit "
            f"of {MAX_PIECES}"
        )
    forcing = [(row.known, x, interval) for row, interval in placed if at_forcing and row.distributed]
    wished = [*points, *_switches(forcing), *(exact_point(p, system.domain) for p in extra)]
    wished = _distinct(wished, system.domain)
    return wished if len(wished) < MAX_PIECES else points


def _switches(
    formulas: list[tuple[Expr, sympy.Symbol, Interval]], *, grading: bool = False
) -> Iterator[Expr]:
    """Yield the jumps and kinks of formulas on their intervals, and points that fence their bumps in.

    With `grading` the points close in on any steep part, so that each piece has a short series.
    """
    graded: dict[tuple, list[float]] = {}
    for expr, variable, interval in dict.fromkeys(each for each in formulas if each[0].args):
        ends = float(interval[0]), float(interval[1])
        # Formulas with one front, such as a profile and its derivatives, share their points.
        known = graded.setdefault(ends, [])
        fences = bump_edges(expr, variable, *ends)
        known += graded_points(expr, variable, ends, [*known, *fences]) if grading else []
        yield from (
            exact_point(point, interval) for point in (*breakpoints(expr, variable, *ends), *known, *fences)
        )


def exact_point(point: float, domain: Interval) -> Expr:
    """Return the short fraction that a rounded point stands for, so that kernels stay exact."""
    fraction = Fraction(point).limit_denominator(_MOST_DENOMINATOR)
    if abs(fraction - point) > 4 * EPS * float(domain[1] - domain[0]):
        fraction = Fraction(repr(float(point)))
    return sympy.Rational(fraction.numerator, fraction.denominator)


def _distinct(points: list[Expr], domain: Interval) -> list[Expr]:
    if not points:
        return []
    lower, upper = map(float, domain)
    kept: dict[float, Expr] = {}
    for point in points:
        value = float(point)
        gap = min(value - lower, upper - value, *(abs(value - other) for other in kept))
        if gap > SAME_POINT * (upper - lower):
            kept[value] = point
    return [kept[value] for value in sorted(kept)]


class _Mesh:
    """The pieces between `edges`, and in `spans` the indices of those on which each function lives."""

    def __init__(self, system: LinearSystem, edges: tuple[Expr, ...], rounded: bool) -> None:
        self.system, self.domain, self.edges = system, system.domain, edges
        self.pieces = list(itertools.pairwise(edges))
        self._negligible = (
            cache(partial(negligible_pieces, edges=list(map(float, edges))))
            if rounded and len(edges) > 2
            else None
        )
        variables = {**system.states, **system.inputs}
        self.spans = {
            name: self.inside(each.label.piece) for name, each in variables.items() if each.distributed
        }

    def inside(self, interval: Interval | None) -> range:
        return range(*map(self.edge, interval)) if interval else range(1)

    def key(self, name: str, index: int) -> str:
        span = self.spans[name]
        return name if len(span) == 1 else f"{name}[{index - span.start + 1}]"

    def edge(self, point: Expr) -> int:
        if point in self.edges:
            return self.edges.index(point)
        return min(range(len(self.edges)), key=lambda index: abs(float(self.edges[index] - point)))

    def variables(self, name: str, variable: Variable) -> list[tuple[str, Variable]]:
        if not variable.distributed:
            return [(name, variable)]
        labels = {index: attrs.evolve(variable.label, piece=self.pieces[index]) for index in self.spans[name]}
        return [
            (self.key(name, index), attrs.evolve(variable, label=label)) for index, label in labels.items()
        ]

    def joints(self) -> Iterator[Row]:
        a, b = self.domain
        for name in self.system.functions:
            for index, dx in itertools.product(self.spans[name][1:], range(self.system.states[name].order)):
                before = self._moved(Term(ONE, name, b, dx), index - 1)
                after = self._moved(Term(-ONE, name, a, dx), index)
                yield Row(f"{Term(ONE, name, self.edges[index], dx)} is continuous", (before, after))

    def row(self, row: Row, index: int) -> Row:
        """Return a row as it is on one piece. For a row that does not depend on x, any piece will do."""
        piece = self.pieces[index] if row.distributed else self.domain
        with naming(row.text):
            terms = [part for term in row.terms for part in self._terms(term, row, index, piece)]
        return attrs.evolve(row, known=on_piece(row.known, piece, self.domain)).with_terms(terms)

    def _moved(self, term: Term, index: int) -> Term:
        if index not in self.spans[term.name]:
            lower, upper = map(to_text, self.system.interval(term.name))
            raise UnsupportedError(
                f"{term.name} lives on [{lower}, {upper}], but is also needed between "
                f"{' and '.join(map(to_text, self.pieces[index]))}",
                f"confine it, as in where({lower} < x < {upper}, {term.name}, 0), or change the intervals",
            )
        ratio = stretch(self.pieces[index], self.domain)[1]
        coefficient = term.coefficient / ratio**term.dx
        return attrs.evolve(term, coefficient=coefficient, name=self.key(term.name, index))

    def _without_tails(self, term: Term, variable: sympy.Symbol, index: int) -> Term:
        if self._negligible is None or term.dt or term.coefficient.is_Atom:
            return term
        shapes = {summand: shape_of(summand, variable) for summand in sympy.Add.make_args(term.coefficient)}
        kept = (
            summand
            for summand, shape in shapes.items()
            if not (can_die_out(shape, variable) and self._negligible(shape, variable)[index])
        )
        return attrs.evolve(term, coefficient=sympy.Add(*kept))

    def _terms(self, term: Term, row: Row, index: int, piece: Interval) -> Iterator[Term]:
        if term.limits:
            for source in range(len(self.pieces)):
                yield from self._integrals(self._without_tails(term, s, source), term.limits, index, source)
            return
        # However small it is, a coefficient of the highest derivative is never negligible.
        if (
            not term.local
            or term.dx < self.system.variable(term.name).order
            or (row.time_order and not term.dx)
        ):
            term = self._without_tails(term, x, index)
        term = attrs.evolve(term, coefficient=on_piece(term.coefficient, piece, self.domain))
        if term.at_point:
            # The piece on the left of the point, unless the state begins there.
            edge = self.edge(term.at)
            left = edge > self.spans[term.name].start
            yield self._moved(attrs.evolve(term, at=self.domain[left]), edge - left)
        elif term.coefficient != 0:
            yield term if term.at is None else self._moved(term, index)

    def _integrals(self, term: Term, limits: Interval, index: int, source: int) -> Iterator[Term]:
        """Yield what the piece `source` gives to an integral, for x in the piece `index`."""
        a, b = self.domain
        lower, upper = (self._kernel(term, limits, index, source, side) for side in (-1, 1))
        parts = [(lower, (a, b))] if lower == upper else [(lower, (a, x)), (upper, (x, b))]
        for kernel, part in parts:
            if kernel != 0:
                yield self._moved(attrs.evolve(term, coefficient=kernel, limits=part), source)

    def _kernel(self, term: Term, limits: Interval, index: int, source: int, side: int) -> Expr:
        if source != index:
            side = -1 if source < index else 1
        below = [side < 0 if limit == x else source < self.edge(limit) for limit in limits]
        kernel = term.coefficient * (below[1] - below[0])
        here, there = self.pieces[index], self.pieces[source]
        if all(edge.is_number for edge in self.edges):
            ranges = {x: (float(here[0]), float(here[1])), s: (float(there[0]), float(there[1]))}
            kernel = on_region(kernel, ranges, side if source == index else 0)
        place, ratio = stretch(there, self.domain)
        return ratio * kernel.xreplace({x: stretch(here, self.domain)[0], s: place.xreplace({x: s})})
