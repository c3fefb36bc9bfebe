"""The states on a box in terms of the fundamental state, by the elimination of one variable along each axis.

Along one axis ``u = G v + K h``, where h holds the values of the conditions. So the product of the G of all
axes meets the conditions without data. Then ``u -= K (residual of the conditions)``, axis by axis, brings the
data in. The result is checked: it misses a condition only if two faces disagree where they meet.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs
import sympy
from sympy import Expr, Symbol

from opvar.building import identity
from opvar.expressions import s, t, to_text, x
from opvar.operators import Opvar
from opvar.tensors.boxes import along as space_along
from opvar.tensors.operators import TensorOpvar
from pde.box.quantities import Quantity, domain_of, summands, total, value_of
from pde.box.rows import Along, Axes, BoxCondition, BoxRow, BoxSystem, BoxTerm, plain_term, primed
from pde.conversion.axis import AxisElimination, eliminate_axis
from pde.conversion.matching import linked_groups
from pde.conversion.rows import Term
from pde.errors import IllPosedError, UnsupportedError

Values = Mapping[str, Quantity]


def is_trace(box: BoxSystem, condition: BoxCondition, term: BoxTerm) -> bool:
    """Whether a term of a condition acts along its axis alone, on a state with the axes of its own state."""
    others = [each for each in term.along if each.axis != condition.axis]
    return (
        box.states.get(term.name) == box.states[condition.state]
        and all(each.local and not each.order for each in others)
        and not (term.dt or term.lag or term.coefficient.has(t, *box.space))
    )


def with_face_states(box: BoxSystem) -> tuple[BoxSystem, dict[str, BoxRow]]:
    """Give a state on the face to each condition that one axis alone cannot eliminate, and say what it is.

    Such a condition varies along the face or in time, or has a time derivative. It becomes that state's
    equation, and the state stands for its highest derivative across the face.
    """
    states, equations, conditions = dict(box.states), dict(box.equations), []
    meanings = {}
    for condition in box.conditions:
        row = condition.row
        own = [term for term in row.terms if term.name == condition.state]
        if all(is_trace(box, condition, a) for a in own) and not any(
            term.dt or term.coefficient.has(t) for term in row.terms
        ):
            conditions.append(condition)
            continue
        top = max(own, key=lambda term: (term.dt, term.order(condition.axis)))
        places = (each if each.axis == condition.axis else Along(each.axis) for each in top.along)
        trace = BoxTerm(sympy.S.One, top.name, tuple(places))
        name = str(trace)
        states[name], equations[name], meanings[name] = row.axes, row, BoxRow(name, row.axes, (trace,))
        link = BoxRow(row.text, row.axes, (trace, plain_term(name, row.axes, -sympy.S.One)))
        conditions.append(attrs.evolve(condition, row=link))
    return attrs.evolve(box, states=states, equations=equations, conditions=tuple(conditions)), meanings


@attrs.frozen(eq=False)
class _Constraint:
    """A condition on `name` along `axis`, whose `traces` the elimination solves for.

    A state or an input in the data of a condition must match the conditions of the adjacent faces. It then
    inherits each of those, at its `corner` with the condition that it stands in.
    """

    name: str
    axis: Symbol
    traces: tuple[BoxTerm, ...]
    condition: BoxCondition
    corner: "_Constraint | None" = None

    def residual(self, box: BoxSystem, values: Values) -> list[Quantity]:
        """Return the summands of the residual."""
        own = summands(self.condition.row, values, box.space)
        if self.corner is None:
            return own
        other = summands(self.corner.condition.row, values, box.space)
        return [*self._functional(other, 1), *self.corner._functional(own, -1)]

    def _functional(self, parts: Sequence[Quantity], sign: int) -> Iterator[Quantity]:
        whole = total(parts)
        axes = tuple(axis for axis in whole.axes if axis != self.axis)
        for term in self.condition.row.terms:
            if term.name == self.condition.state:
                along = tuple(each for each in term.along if each.axis == self.axis)
                yield value_of(BoxTerm(sign * term.coefficient, term.name, along), whole, axes)


@attrs.frozen(eq=False)
class _Group:
    """The variables that the constraints along one axis tie together."""

    axis: Symbol
    orders: dict[str, int]
    constraints: list[_Constraint]
    elimination: AxisElimination


@attrs.frozen(eq=False)
class Eliminated:
    """Each state and input as a quantity, and a label for the entry of (v, w) that belongs to it."""

    values: dict[str, Quantity]
    labels: dict[str, str]
    orders: dict[str, int]


def eliminate(box: BoxSystem, free: Mapping[str, Axes]) -> Eliminated:
    """Eliminate the conditions. `free` lists the axes of every entry of (v, w), by its variable's name."""
    constraints, orders = _constraints(box, free)
    groups = [group for axis in box.space for group in _groups(box, free, axis, constraints, orders)]
    maps = [_along(box, free, axis, [each for each in groups if each.axis == axis]) for axis in box.space]
    if any(len(group.orders) > 1 for group in groups):
        _require_commuting(box, maps)
    whole = maps[0]
    for factor in maps[1:]:
        whole = whole @ factor
    values = {name: Quantity(box.space, axes, whole[[k], :]) for k, (name, axes) in enumerate(free.items())}
    values = _with_data(box, values, sorted(groups, key=lambda group: len(free[next(iter(group.orders))])))
    labels = {name: _label(box, name, axes, groups) for name, axes in free.items()}
    return Eliminated(values, labels, {name: sum(orders[name, a] for a in free[name]) for name in free})


def _constraints(
    box: BoxSystem, free: Mapping[str, Axes]
) -> tuple[list[_Constraint], dict[tuple[str, Symbol], int]]:
    orders = {
        (name, axis): box.order(name, axis) if name in box.states else 0
        for name, axes in free.items()
        for axis in axes
    }
    given = [
        _Constraint(c.state, c.axis, tuple(a for a in c.row.terms if is_trace(box, c, a)), c)
        for c in box.conditions
    ]
    inherited = []
    for corner in given:
        for term in corner.condition.row.terms:
            for axis in (each.axis for each in term.along if each.local):
                if term in corner.traces or orders[term.name, axis] or not orders[corner.name, axis]:
                    continue
                if term.coefficient.has(axis) or term.order(axis) or not term.local:
                    continue
                orders[term.name, axis] = orders[corner.name, axis]
                for side in given:
                    if (side.name, side.axis) == (corner.name, axis):
                        traces = (
                            BoxTerm(a.coefficient * term.coefficient, term.name, a.along)
                            for a in side.traces
                            if a.name == side.name
                        )
                        inherited.append(_Constraint(term.name, axis, tuple(traces), side.condition, corner))
    return [*given, *inherited], orders


def _groups(
    box: BoxSystem,
    free: Mapping[str, Axes],
    axis: Symbol,
    constraints: Iterable[_Constraint],
    orders: Mapping[tuple[str, Symbol], int],
) -> Iterator[_Group]:
    own = [each for each in constraints if each.axis == axis]
    names = [name for name in free if orders.get((name, axis))]
    links = [(each.name, a.name) for each in own for a in each.traces if {each.name, a.name} <= set(names)]
    uneven = [name for name in names if sum(each.name == name for each in own) != orders[name, axis]]
    links += [
        (first, second) for first, second in itertools.combinations(uneven, 2) if free[first] == free[second]
    ]
    for group in linked_groups(names, links):
        chosen = [each for each in own if each.name in group]
        rows = [[_in_one_variable(a, axis) for a in each.traces if a.name in group] for each in chosen]
        counts = {name: orders[name, axis] for name in group}
        try:
            yield _Group(axis, counts, chosen, eliminate_axis(counts, rows, box.space[axis]))
        except IllPosedError as error:
            raise IllPosedError(
                f"on {box.face(axis, (0, 1))}, the conditions of {', '.join(group)} give no PIE: "
                f"{error.cause}",
                error.remedy,
            ) from None


def _in_one_variable(term: BoxTerm, axis: Symbol) -> Term:
    along = term.on(axis)
    assert along is not None
    place = s if along.limits else along.at
    return Term(
        term.coefficient.xreplace({primed(axis): s}), term.name, place, along.order, limits=along.limits
    )


def _along(box: BoxSystem, free: Mapping[str, Axes], axis: Symbol, groups: Iterable[_Group]) -> TensorOpvar:
    """Return the operator on (v, w) that is G along one axis, and the identity along the others."""
    names = list(free)
    factors: dict[tuple[str, str], Opvar | None] = {(name, name): None for name in names}
    for group in groups:
        for (i, row), (j, column) in itertools.product(enumerate(group.orders), repeat=2):
            factors[row, column] = group.elimination.G[i, j]

    def product(name: str, factor: Opvar | None) -> list[Opvar]:
        own = tuple(each.name for each in free[name])
        return [
            factor
            if other == axis and factor is not None
            else identity(space_along(own, other.name), domain=ends)
            for other, ends in box.space.items()
        ]

    entries = {(names.index(i), names.index(j)): [product(i, factor)] for (i, j), factor in factors.items()}
    spaces = list(free.values())
    return TensorOpvar.from_entries(domain_of(box.space), spaces, spaces, entries)


def _require_commuting(box: BoxSystem, maps: Sequence[TensorOpvar]) -> None:
    """Refuse conditions that couple states in ways that depend on the order of the axes (Jagt and Peet)."""
    for (first, A), (second, B) in itertools.combinations(zip(box.space, maps, strict=True), 2):
        if not ((A @ B) == (B @ A) if A.exact and B.exact else (A @ B).isclose(B @ A)):
            raise UnsupportedError(
                f"the conditions on {box.face(first, (0, 1))} and those on {box.face(second, (0, 1))} couple "
                "the states in ways that do not commute, so no one fundamental state serves both",
                "give each state conditions of its own; simulation and spectra do not need the PIE",
            )


def _with_data(box: BoxSystem, values: Values, groups: Sequence[_Group]) -> dict[str, Quantity]:
    values = dict(values)
    missed: list[_Constraint] = []
    # The data of one group may hold the states of another, so each pass settles at least one more.
    for _ in range(len({name for group in groups for name in group.orders}) + 2):
        missed = []
        for group in groups:
            residuals = [each.residual(box, values) for each in group.constraints]
            shapes = group.elimination.K.Q2.to_sympy().xreplace({x: group.axis})
            for j, (constraint, parts) in enumerate(zip(group.constraints, residuals, strict=True)):
                if (residual := total(parts)).vanishes(parts):
                    continue
                missed.append(constraint)
                for i, name in enumerate(group.orders):
                    values[name] += residual.times(-shapes[i, j], values[name].axes)
        if not missed:
            return {name: attrs.evolve(each, known=_tidied(each.known)) for name, each in values.items()}
    raise _inconsistent(box, missed)


def _tidied(known: Expr) -> Expr:
    return sympy.expand_mul(known) if known.is_polynomial() else known


def _inconsistent(box: BoxSystem, missed: Sequence[_Constraint]) -> Exception:
    first = missed[0].condition
    other = next((each.condition for each in missed if each.axis != first.axis), None)
    if other is None:
        return UnsupportedError(
            f"on {box.face(first.axis, first.ends)}, {first.row} cannot be solved for {first.state}, as its "
            "data depend on that state in turn",
            "give the data a state with an equation in time; simulation and spectra do not need the PIE",
        )
    return IllPosedError(
        f"{first.row} on {box.face(first.axis, first.ends)} and {other.row} on "
        f"{box.face(other.axis, other.ends)} disagree where the faces meet, so the solution is not smooth "
        "there and has no PIE",
        "make the data agree at that corner, as with a factor that vanishes there; simulation takes them as "
        "they are",
    )


def _label(box: BoxSystem, name: str, axes: Axes, groups: Iterable[_Group]) -> str:
    """Return what an entry of (v, w) is, such as ``u_xxyy`` or ``u_xxy + u_y(0, y)``."""
    terms = [BoxTerm(sympy.S.One, name, tuple(map(Along, axes)))]
    for group in (group for group in groups if name in group.orders):
        axis = group.axis
        steps = [(name, Along(axis, group.orders[name]), sympy.S.One)]
        steps += [
            (other, Along(axis, order, box.space[axis][0]), weight.xreplace({x: axis}))
            for own, other, order, weight in group.elimination.shifts
            if own == name
        ]
        terms = [
            BoxTerm(a.coefficient * weight, other, tuple(step if b.axis == axis else b for b in a.along))
            for a in terms
            for other, step, weight in steps
        ]
    return " + ".join(f"({to_text(a.coefficient)})*" * (a.coefficient != 1) + str(a) for a in terms)
