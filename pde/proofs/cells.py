"""A claim for a whole box of parameters, cell by cell.

On a cell, P is a polynomial in the parameters; mostly the multilinear interpolant of a witness at each
corner. Each inequality is then a rational function. Times its denominator it is a polynomial, and so a convex
combination of its coefficients in Bernstein's basis. Those are finitely many operators, and the checker
decides each.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache, reduce
from operator import add
from typing import Any

import attrs
import sympy
from sympy import Expr, Rational

from opvar.checker.verdicts import Verdict, weakest
from opvar.expressions import s, to_text, x
from opvar.rules import NAMES
from opvar.support.budget import Budget
from opvar.support.progress import report
from pde.errors import UnsupportedError
from pde.proofs import claims
from pde.proofs.certificates import Functional, with_rigor
from pde.proofs.claims import POSITIVE, Claim, Kind, NoProof, Shape, Witness
from pde.proofs.display import text_latex
from pde.proofs.realizations import Recipe, RowRealization, Subject

Point = tuple[Rational, ...]
Box = tuple[tuple[Rational, Rational], ...]
# Coefficients of one inequality on one cell.
MAX_COEFFICIENTS = 1000


class NotRationalError(UnsupportedError):
    """A parameter enters the equations otherwise than by a rational function."""


@attrs.frozen
class Cell:
    """For each point of the `control_points`, the number of a witness and its factor. P has the `degrees`."""

    corners: tuple[tuple[int, Rational], ...]
    degrees: tuple[int, ...] = attrs.field()

    @degrees.default
    def _multilinear(self) -> tuple[int, ...]:
        return (1,) * (len(self.corners).bit_length() - 1)


@attrs.frozen
class Split:
    """A box that is cut across one axis into `parts`."""

    axis: int
    cuts: tuple[Rational, ...]
    parts: tuple[Cell | Split, ...]


def cells_of(tiling: Cell | Split, box: Box) -> Iterator[tuple[Box, Cell]]:
    """Yield cells that together fill the box."""
    if isinstance(tiling, Cell):
        yield box, tiling
        return
    lower, upper = box[tiling.axis]
    edges = list(itertools.pairwise((lower, *tiling.cuts, upper)))
    if len(edges) != len(tiling.parts) or any(a >= b for a, b in edges):
        raise NoProof("the cells do not fill the box")
    for ends, part in zip(edges, tiling.parts, strict=True):
        yield from cells_of(part, (*box[: tiling.axis], ends, *box[tiling.axis + 1 :]))


@lru_cache(maxsize=64)
def _interpolation(degree: int, inner: bool) -> tuple[list[Rational], list[list[Rational]]]:
    """Return nodes in [0, 1], and the matrix from the values there to the Bernstein coefficients."""
    nodes = [Rational(k + inner, degree + 2 * inner) if degree else Rational(1, 2) for k in range(degree + 1)]
    return nodes, sympy.Matrix([_basis(degree, node) for node in nodes]).inv().tolist()


def _basis(degree: int, t: Rational) -> list[Rational]:
    return [math.comb(degree, k) * t**k * (1 - t) ** (degree - k) for k in range(degree + 1)]


def bernstein(
    box: Box, degrees: Sequence[int], inner: Sequence[bool]
) -> Iterator[list[tuple[Rational, Point]]]:
    """Yield each coefficient as a combination of values. Along an `inner` axis no end is among the points."""
    rules = [_interpolation(degree, avoid) for degree, avoid in zip(degrees, inner, strict=True)]
    axes = [
        [
            [(weight, a + (b - a) * node) for weight, node in zip(row, nodes, strict=True) if weight]
            for row in rows
        ]
        for (a, b), (nodes, rows) in zip(box, rules, strict=True)
    ]
    for rows in itertools.product(*axes):
        yield [(math.prod(w for w, _ in own), tuple(p for _, p in own)) for own in itertools.product(*rows)]


def control_points(box: Box, degrees: Sequence[int]) -> list[Point]:
    """Return the places of the Bernstein coefficients. For the degree one they are the corners."""
    axes = [
        [a + (b - a) * Rational(k, n) for k in range(n + 1)] for (a, b), n in zip(box, degrees, strict=True)
    ]
    return list(itertools.product(*axes))


def control_weights(box: Box, degrees: Sequence[int], point: Point) -> list[Rational]:
    """Return the values of the Bernstein polynomials."""
    shares = [(p - a) / (b - a) for (a, b), p in zip(box, point, strict=True)]
    axes = [_basis(degree, share) for degree, share in zip(degrees, shares, strict=True)]
    return list(map(math.prod, itertools.product(*axes)))


@attrs.frozen
class _Growth:
    """A bound on a rational function: its `denominator`, and its degree at infinity in each parameter."""

    denominator: Expr
    degrees: tuple[int, ...]

    def __mul__(self, other: _Growth) -> _Growth:
        return _Growth(self.denominator * other.denominator, tuple(map(add, self.degrees, other.degrees)))

    def __add__(self, other: _Growth) -> _Growth:
        return _Growth(
            sympy.lcm(self.denominator, other.denominator), tuple(map(max, self.degrees, other.degrees))
        )


class Dependence:
    """How the inequalities of a plant depend on the parameters of ``claim.over``."""

    def __init__(self, subject: Subject, recipe: Recipe) -> None:
        self.subject, self.recipe, claim = subject, recipe, subject.claim
        own, problem = subject.realization(recipe), subject.problem
        assert isinstance(own, RowRealization) and problem is not None
        self.names, self.box = [name for name, _, _ in claim.over], tuple(each[1:] for each in claim.over)
        self.symbols = [subject.symbols[name] for name in self.names]
        parts, layout, solved = own.parts, own.parts.layout, own.elimination
        probes = self._growth(_entries(solved.probes))
        T, A, C = (
            self._growth([e.coefficient for row in rows for e in row.terms]) * probes
            for rows in (parts.left, parts.right, parts.output)
        )
        lengths = [
            entry.piece[1] - entry.piece[0] for entry in (*layout.inputs, *layout.outputs) if entry.piece
        ]
        norm, P = (
            self._growth([*lengths, *(1 / each for each in lengths)]),
            _Growth(sympy.S.One, (1,) * len(self.names)),
        )
        total = T * A * P + T * T * P + P * norm + C * C * norm
        if claim.kind is Kind.H2 or claim.dual or not all(row.terms for row in parts.left):
            total += A * A * P
        self.denominator = total.denominator
        self.degrees = [
            int(sympy.degree(self.denominator, p)) + e
            for p, e in zip(self.symbols, total.degrees, strict=True)
        ]
        if math.prod(degree + 1 for degree in self.degrees) > MAX_COEFFICIENTS:
            raise NotRationalError(
                "the parameters enter the equations with too high a degree", "use fewer at once"
            )
        # The PIE stands for the system only where these are positive, and those others are not zero.
        terms = problem.terms
        self.positive = [
            own.domain[1] - own.domain[0],
            *(e.lag for e in terms if not e.window and e.lag != 0),
        ]
        self.positive += [
            lag for e in terms if e.window for lag in (e.window[0], e.window[1] - e.window[0]) if lag != 0
        ]
        pivots = (
            [sympy.denom(sympy.together(e)) for e in _entries(solved.B_T.inverse())]
            if solved.B_T.parameters
            else []
        )
        leaders = [
            e.coefficient
            for row in (*problem.interior, *problem.pointwise)
            for e in row.terms
            if e.dt and e.dt == row.time_order and e.at in (x, None) and e.lag == 0 and not e.dx
        ]
        nonzero = [
            self.denominator,
            *self.positive,
            *pivots,
            *(each.as_independent(x, s, as_Add=False)[0] for each in leaders),
        ]
        self.factors = {
            factor
            for each in {each for each in nonzero if each.has(*self.symbols)}
            for part in self._fraction(each)
            for factor, _ in sympy.factor_list(part, *self.symbols)[1]
        }

    def _fraction(self, expr: Expr) -> tuple[Expr, Expr]:
        top, bottom = sympy.fraction(sympy.together(expr))
        bottom = bottom.as_independent(*self.symbols, as_Add=False)[1]
        if not (top.is_polynomial(*self.symbols) and bottom.is_polynomial(*self.symbols)) or bottom.has(x, s):
            raise NotRationalError(
                f"{to_text(expr)} is no rational function of {', '.join(self.names)}, so no range of "
                "values can be proved",
                "give that formula a name, and the range of its values",
            )
        return top, bottom

    def _growth(self, entries: Sequence[Expr]) -> _Growth:
        total = _Growth(sympy.S.One, (0,) * len(self.symbols))
        for top, bottom in map(self._fraction, {entry for entry in entries if entry.has(*self.symbols)}):
            total += _Growth(
                bottom, tuple(int(sympy.degree(top, p) - sympy.degree(bottom, p)) for p in self.symbols)
            )
        return total

    def values(self, point: Point) -> dict[str, Rational]:
        return dict(zip(self.names, point, strict=True))

    def at(self, expr: Expr, point: Point) -> Expr:
        return expr.xreplace(dict(zip(self.symbols, point, strict=True)))

    def poles(self, box: Box) -> list[tuple[int, Rational]]:
        """Return the sides of a box on which the PIE degenerates, as where a delay is zero."""
        return [
            (axis, end)
            for axis, (symbol, ends) in enumerate(zip(self.symbols, box, strict=True))
            for end in ends
            if any(self._is_side(factor) and factor.xreplace({symbol: end}) == 0 for factor in self.factors)
        ]

    def inner_pole(self, box: Box) -> Point | None:
        """Return a point inside the box at which the PIE degenerates, if a linear factor shows one."""
        for factor in filter(self._is_side, self.factors):
            axis = self.symbols.index(*factor.free_symbols)
            if box[axis][0] < (root := sympy.solve(factor)[0]) < box[axis][1]:
                return tuple(root if k == axis else ends[0] for k, ends in enumerate(box))
        return None

    def _is_side(self, factor: Expr) -> bool:
        return len(factor.free_symbols) == 1 and sympy.degree(factor) == 1

    def sign(self, box: Box) -> int:
        """Return that of the denominator; or raise `NoProof`, unless the PIE holds off the box's `poles`."""
        for factor in self.factors:
            degrees = [int(sympy.degree(factor, symbol)) for symbol in self.symbols]
            rows = bernstein(box, degrees, [False] * len(box))
            signs = {
                sympy.sign(sum(weight * self.at(factor, point) for weight, point in row)) for row in rows
            }
            if signs - ({0} if self._is_side(factor) else set()) not in ({1}, {-1}):
                raise NoProof(f"the PIE needs {to_text(factor)} to keep its sign")
        middle = tuple((a + b) / 2 for a, b in box)
        if not all(self.at(each, middle).is_positive for each in self.positive):
            raise NoProof("a delay or a length is negative")
        return int(sympy.sign(self.at(self.denominator, middle)))

    def coefficients(self, box: Box, degrees: Sequence[int]) -> list[list[tuple[Expr, Point]]]:
        """Return the Bernstein coefficients of the denominator times a function, as sums of its values."""
        sign, poles = self.sign(box), {axis for axis, _ in self.poles(box)}
        total = [own + degree - 1 for own, degree in zip(self.degrees, degrees, strict=True)]
        rows = bernstein(box, total, [axis in poles for axis in range(len(box))])
        return [
            [(sign * weight * self.at(self.denominator, point), point) for weight, point in row]
            for row in rows
        ]


def _entries(operator: Any) -> list[Expr]:
    if not operator.exact or not operator.parameters:
        return []
    return [entry for name in NAMES for entry in getattr(operator, name).to_sympy().values()]


@attrs.define(eq=False)
class CellChecker:
    """Checks the cells of one cover. A corner that two cells share is checked once."""

    dependence: Dependence
    claim: Claim
    verdict: Verdict = attrs.field(factory=lambda: Verdict(True, "exact"))
    _done: dict[tuple[Any, ...], Witness] = attrs.field(factory=dict)

    def check(self, box: Box, cell: Cell, witnesses: Sequence[Witness], budget: Budget) -> None:
        """Prove the claim on the box without its `poles`, or raise `NoProof`."""
        own, claim, points = self.dependence, self.claim, control_points(box, cell.degrees)
        poles, rows = own.poles(box), own.coefficients(box, cell.degrees)
        corners = [(witnesses[number], factor) for number, factor in cell.corners]
        if not set(poles) <= set(own.poles(own.box)):
            raise NoProof("the PIE degenerates inside the box")
        shapes = {witness.shape for witness, _ in corners}
        if len(corners) != len(points) or len(shapes) > 1 or Shape.GENERAL in shapes:
            raise NoProof("the witnesses of a cell do not fit together")
        if not all(factor == 1 if claim.kind.is_gain else factor > 0 for _, factor in corners):
            raise NoProof("the factor of a witness is out of range")
        plants = {point: own.subject.plant(own.recipe, own.values(point)) for row in rows for _, point in row}
        first = next(iter(plants.values()))
        if any(
            (plant.algebraic, plant.weight) != (first.algebraic, first.weight) for plant in plants.values()
        ):
            raise NoProof("the kind of an equation changes with the parameters")
        for point, (witness, _) in zip(points, corners, strict=True):
            on_pole = any(point[axis] == end for axis, end in poles)
            # The margin is interpolated too. Every point off the poles gives weight to a corner off them.
            if not on_pole or len({axis for axis, _ in poles}) < len(poles):
                claims.require_margin(claim, witness)
            if (id(witness),) not in self._done:
                self._decide(claims.conditions(first, claim, witness, only_positive=True), budget)
                self._done[id(witness),] = witness
        conditions: dict[Point, list[tuple[str, Any]]] = {}

        def at(point: Point) -> list[tuple[str, Any]]:
            if point not in conditions:
                parts = zip(corners, control_weights(box, cell.degrees, point), strict=True)
                witness = reduce(
                    add, (each * (factor * weight) for (each, factor), weight in parts if weight)
                )
                conditions[point] = [
                    e for e in claims.conditions(plants[point], claim, witness) if e[0] not in POSITIVE
                ]
            return conditions[point]

        for row in sorted(rows, key=len, reverse=True):
            if len(row) == 1 and row[0][1] in points:
                witness = corners[points.index(row[0][1])][0]
                if (key := (id(witness), row[0][1])) not in self._done:
                    self._decide(iter(at(row[0][1])), budget)
                    self._done[key] = witness
                continue
            terms = zip(
                *([(name, F * weight) for name, F in at(point)] for weight, point in row), strict=True
            )
            self._decide(((parts[0][0], reduce(add, (F for _, F in parts))) for parts in terms), budget)

    def _decide(self, operators: Iterator[tuple[str, Any]], budget: Budget) -> None:
        found = with_rigor(claims.decide(operators, budget), self.dependence.subject, self.dependence.recipe)
        self.verdict = Verdict(
            True, weakest(self.verdict.rigor, found.rigor), degree=max(self.verdict.degree, found.degree)
        )


def side_of(system: Any, claim: Claim, axis: int, end: Rational) -> tuple[Any, Claim]:
    """Return the system and the claim with one parameter at an end of its range."""
    rest = tuple(each for index, each in enumerate(claim.over) if index != axis)
    return system.subs({claim.over[axis][0]: end}), attrs.evolve(claim, over=rest)


@attrs.frozen(eq=False, slots=False)
class Cover:
    """The evidence for a box: witnesses, the cells whose corners they are, and evidence for each pole.

    Its operators are those of one corner: the upper one, unless that is a pole or it is `downward`.
    """

    system: Any
    claim: Claim
    recipe: Recipe
    witnesses: tuple[Witness, ...]
    tiling: Cell | Split
    sides: tuple[tuple[tuple[int, Rational], Any], ...] = ()
    downward: bool = False

    @property
    def cells(self) -> list[tuple[Box, Cell]]:
        return list(cells_of(self.tiling, tuple(each[1:] for each in self.claim.over)))

    def check(self, claim: Claim, budget: Budget) -> Verdict:
        checker = CellChecker(Dependence(Subject(self.system, claim), self.recipe), claim)
        whole = checker.dependence.box
        cells, poles = list(cells_of(self.tiling, whole)), checker.dependence.poles(whole)
        if (
            poles != [pole for pole, _ in self.sides]
            or len({witness.shape for witness in self.witnesses}) > 1
        ):
            raise NoProof("the evidence does not fit the box")
        for index, (box, cell) in enumerate(cells):
            report(index / len(cells))
            checker.check(box, cell, self.witnesses, budget)
        rigors = [checker.verdict.rigor]
        for pole, side in self.sides:
            system, own = side_of(self.system, claim, *pole)
            rigors.append(attrs.evolve(side, system=system, claim=own).check(own, budget).rigor)
        return attrs.evolve(checker.verdict, rigor=weakest(*rigors))

    @cached_property
    def corner(self) -> Functional:
        found = [
            (point, self.witnesses[number])
            for box, cell in self.cells
            for point, (number, _) in zip(control_points(box, cell.degrees), cell.corners, strict=True)
            if point in itertools.product(*box) and (self.witnesses[number].margin or self.claim.kind.is_gain)
        ]
        point, witness = (min if self.downward else max)(found, key=lambda each: each[0])
        values = {name: value for (name, _, _), value in zip(self.claim.over, point, strict=True)}
        return Functional(self.system, self.claim, self.recipe, witness, values)

    @property
    def _weakest(self) -> Any:
        """The part whose conclusion holds on all of the box."""
        return next((side for _, side in self.sides if side.notion != self.claim.kind.value), self.corner)

    notion = property(lambda self: self._weakest.notion)
    norm = property(lambda self: self._weakest.norm)
    functional = property(lambda self: self.corner.functional)
    lyapunov = property(lambda self: self.corner.lyapunov)
    T = property(lambda self: self.corner.T)
    A = property(lambda self: self.corner.A)
    margin = property(lambda self: self.corner.margin)

    def latex(self) -> str:
        place = ", ".join(f"{name} = {float(value):.12g}" for name, value in self.corner.values.items())
        count = f"V is interpolated between {len(self.witnesses)} functionals; at {place} it is"
        return rf"& {text_latex(count)} \\ " * (len(self.witnesses) > 1) + self.corner.latex()
