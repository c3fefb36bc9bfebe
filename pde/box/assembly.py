"""The PIE of a system on a box: its rows to first order in time, as operators on the fundamental state."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import sympy
from sympy import Expr

from opvar.display.styles import LATEX, TEXT
from opvar.expressions import t, to_text
from opvar.expressions.callables import Call
from opvar.tensors.operators import TensorOpvar
from pde.box.delays import with_past_states
from pde.box.display import written
from pde.box.elimination import eliminate, with_face_states
from pde.box.quantities import Quantity, domain_of, summands, total
from pde.box.reading import read_box
from pde.box.rows import Axes, BoxRow, BoxSystem, BoxTerm, plain_term, primed
from pde.errors import EquationError, UnsupportedError
from pde.pie import Inputs, Pie
from pde.pie_parts import AffineMap, Component, Layout

_ONE = sympy.S.One


@attrs.frozen(repr=False)
class BoxPie(Pie):
    """A `Pie` whose operators are TensorOpvars. `box` holds the equations that it was made from.

    Known boundary data stand in the ``known`` part of each side, so ``h`` is empty. An input in the data of
    a face enters by its derivative along that face, as ``layout.inputs`` says.
    """

    box: BoxSystem = attrs.field(kw_only=True, eq=False)

    def latex(self) -> str:
        """Return the equations as LaTeX, for a display environment."""
        return written(self, LATEX)

    def __repr__(self) -> str:
        return written(self, TEXT)


def box_pie(system: Any) -> BoxPie:
    """Return the PIE of a System in several space variables, or with a delayed field."""
    typed = read_box(system, system.linear_form)
    box, faces = with_face_states(with_past_states(typed))
    left, right, momenta = _first_order(box)
    axes = {**box.states, **{name: row.axes for name, row in momenta.items()}}
    order = sorted(axes, key=lambda name: len(axes[name]))
    free = {**{name: axes[name] for name in order}, **box.inputs}
    found = eliminate(box, free)
    shown = {name: BoxRow(name, own, (plain_term(name, own),)) for name, own in typed.states.items()}
    shown |= {name: _without_rates(box, row, momenta) for name, row in box.velocities.items()}
    outputs = {name: _without_rates(box, row, momenta) for name, row in box.outputs.items()}

    def side(rows: Sequence[BoxRow]) -> AffineMap:
        return _affine_map(box, rows, found.values, list(free.values()), len(order))

    def entries(named: Mapping[str, Axes], fundamental: bool = False) -> tuple[Component, ...]:
        return tuple(
            Component(
                found.labels[name] if fundamental else name,
                box.space[own[0]] if own else None,
                found.orders[name] if fundamental else 0,
                tuple(axis.name for axis in own),
            )
            for name, own in named.items()
        )

    layout = Layout(
        entries({name: axes[name] for name in order}, True),
        entries({name: row.axes for name, row in shown.items()}),
        entries(box.inputs, True),
        entries({name: row.axes for name, row in outputs.items()}),
    )
    lefts = [left[name] for name in order]
    lags = (lag for row in typed.rows for term in row.terms for lag in term.window or (term.lag,))
    return BoxPie(
        left=side(lefts),
        right=side([right[name] for name in order]),
        output=side(list(outputs.values())),
        primary=side(list(shown.values())),
        h=(),
        layout=layout,
        steady=box.steady,
        start=_Start(box, lefts, faces, momenta).values,
        delays=tuple(dict.fromkeys(lag for lag in lags if lag != 0)),
        box=typed,
    )


def _momentum_of(state: str) -> str:
    return f"momentum of {state}"


def _first_order(box: BoxSystem) -> tuple[dict[str, BoxRow], dict[str, BoxRow], dict[str, BoxRow]]:
    """Return the rows of ``d/dt left = right`` by state, and what each momentum is.

    With ``c u' = (c u)' - c' u`` an equation is ``L2'' + L1' + L0 = 0``. Its momentum is ``L2' + L1``.
    """
    left, right, momenta = {}, {}, {}
    for name, row in box.equations.items():
        leading = [a.coefficient for a in row.terms if a.dt == row.time_order > 0 and a.name == name]
        scale = 1 / leading[0] if leading and leading[0].is_number else _ONE
        levels: list[list[BoxTerm]] = [[], [], []]
        for term in row.terms:
            for j in range(term.dt + 1):
                weight = (-1) ** j * math.comb(term.dt, j) * scale * term.coefficient.diff(t, j)
                levels[term.dt - j].append(attrs.evolve(term, coefficient=weight, dt=0))
        sign = -_ONE if row.time_order else _ONE
        force = attrs.evolve(row, known=sign * scale * row.known).with_terms(a.times(sign) for a in levels[0])
        bare = attrs.evolve(row, known=sympy.S.Zero)
        if row.time_order < 2:
            left[name], right[name] = bare.with_terms(levels[1]), force
            continue
        momentum = _momentum_of(name)
        itself = plain_term(momentum, row.axes)
        left[name] = bare.with_terms(levels[2])
        right[name] = bare.with_terms([itself, *(term.times(-_ONE) for term in levels[1])])
        left[momentum], right[momentum] = bare.with_terms([itself]), force
        rates = [attrs.evolve(term, dt=1) for term in levels[2]]
        rates += [attrs.evolve(term, coefficient=term.coefficient.diff(t)) for term in levels[2]]
        momenta[momentum] = bare.with_terms([*rates, *levels[1]])
    return left, right, momenta


def _without_rates(box: BoxSystem, row: BoxRow, momenta: Mapping[str, BoxRow]) -> BoxRow:
    """Write each u_t of an output by the momentum of u, or by the equation of u."""
    terms, known = [], row.known
    for term in row.terms:
        if not term.dt:
            terms.append(term)
            continue
        momentum = _momentum_of(term.name)
        source = box.equations.get(term.name, BoxRow("", (), ()))
        if momentum in momenta:
            source = momenta[momentum]
            source = source.with_terms([*source.terms, plain_term(momentum, source.axes, -_ONE)])
        rates = [other for other in source.terms if other.dt]
        rest = [other for other in source.terms if not other.dt]
        if not (
            term.dt == len(rates) == 1
            and rates[0] == plain_term(term.name, source.axes, rates[0].coefficient, 1)
            and not term.space_order
            and all(other.local for other in rest)
        ):
            raise UnsupportedError(
                f"in {row}: {term} cannot be read from the fundamental state",
                "make that time derivative a state with an equation of its own",
            )
        places = {a.axis: primed(a.axis) if a.limits else a.at for a in term.along if not a.local}
        factor = -term.coefficient / rates[0].coefficient.xreplace(places)
        for other in rest:
            along = tuple(b._replace(order=other.order(b.axis)) for b in term.along)
            weight = factor * other.coefficient.xreplace(places)
            terms.append(_broadcast(BoxTerm(weight, other.name, along), other))
        forcing = Quantity(box.space, source.axes, None, -source.known / rates[0].coefficient)
        known += total(summands(BoxRow(row.text, row.axes, (term,)), {term.name: forcing}, box.space)).known
    return attrs.evolve(row, known=known).with_terms(terms)


def _broadcast(term: BoxTerm, like: BoxTerm) -> BoxTerm:
    """Drop the axes that the variable lacks; an integral along one of them acts on the coefficient alone."""
    coefficient = term.coefficient
    for along in term.along:
        if like.on(along.axis) is None and along.limits:
            coefficient = sympy.integrate(coefficient, (primed(along.axis), *along.limits))
    return BoxTerm(coefficient, term.name, tuple(a for a in term.along if like.on(a.axis) is not None))


def _separated(term: BoxTerm, row: BoxRow) -> Iterator[tuple[Expr, BoxTerm]]:
    """Split a term into factors that hold all of its dependence on t, times terms that hold none."""
    if not term.coefficient.has(t):
        yield _ONE, term
        return
    inner = [primed(along.axis) for along in term.along if along.limits]
    for summand in sympy.Add.make_args(sympy.expand(term.coefficient, trig=bool(inner))):
        fixed, factor = summand.as_independent(t, as_Add=False)
        if factor.has(*inner):
            raise UnsupportedError(
                f"in {row}: the kernel {to_text(term.coefficient)} ties t to a variable of integration",
                "write it as a sum of products of a function of t and a kernel",
            )
        yield factor, attrs.evolve(term, coefficient=fixed)


def _affine_map(
    box: BoxSystem, rows: Sequence[BoxRow], values: Mapping[str, Quantity], source: list[Axes], states: int
) -> AffineMap:
    parts: dict[Expr, list[list[BoxTerm]]] = {_ONE: [[] for _ in rows]}
    for index, row in enumerate(rows):
        for term in row.terms:
            for factor, fixed in _separated(term, row):
                parts.setdefault(factor, [[] for _ in rows])[index].append(fixed)
    domain, spaces = domain_of(box.space), [row.axes for row in rows]
    known, maps = [row.known for row in rows], {}
    for factor, terms in parts.items():
        entries: dict[tuple[int, int], Any] = {}
        for index, (row, own) in enumerate(zip(rows, terms, strict=True)):
            value = total(summands(BoxRow(row.text, row.axes, tuple(own)), values, box.space))
            known[index] += factor * value.known
            if value.operator is not None:
                entries |= {(index, j): products for (_, j), products in value.operator.entries.items()}
        whole = TensorOpvar.from_entries(domain, spaces, source, entries)
        maps[factor] = whole[:, :states], whole[:, states:], whole[:, :0]
    fixed_part: Any = maps.pop(_ONE)
    varying = tuple((factor, AffineMap(*operators)) for factor, operators in maps.items())  # type: ignore[arg-type]
    return AffineMap(fixed_part[0], fixed_part[1], fixed_part[2], tuple(known), varying)


@attrs.frozen(eq=False)
class _Start:
    """The left side at t = 0, from the initial data. Face states and momenta are `meanings` of the others."""

    box: BoxSystem
    rows: Sequence[BoxRow]
    faces: Mapping[str, BoxRow]
    momenta: Mapping[str, BoxRow]

    def values(self, inputs: Inputs) -> tuple[Expr, ...]:
        return tuple(self._value(row, 0, inputs) for row in self.rows)

    def _value(self, row: BoxRow, rate: int, inputs: Inputs) -> Expr:
        space, result = self.box.space, sympy.S.Zero
        for term in row.terms:
            axes = tuple(along.axis for along in term.along)
            given = Quantity(space, axes, None, self._initial(term.name, term.dt + rate, inputs))
            result += total(summands(BoxRow(row.text, row.axes, (term,)), {term.name: given}, space)).known
        return result.xreplace({t: sympy.S.Zero})

    def _initial(self, name: str, rate: int, inputs: Inputs) -> Expr:
        if (meaning := self.faces.get(name) or self.momenta.get(name)) is not None:
            return self._value(meaning, rate, inputs)
        if name in self.box.inputs:
            variables = [*self.box.inputs[name], t]
            return Call.of(inputs[name], name, variables).diff(t, rate) if name in inputs else sympy.S.Zero
        if (name, rate) not in self.box.initial:
            raise EquationError(
                f"the initial value of {name}{'_t' * rate} is missing", "give it at t = 0, or its history"
            )
        return self.box.initial[name, rate]
