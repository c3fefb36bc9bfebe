"""A system on the unit box in weak form: the rate of each state against a test function, after parts.

A delayed field is a state that moves along one more axis. Complex equations are split into real ones.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import sympy
from sympy import Expr, Symbol

from opvar.checker.box.fields import (
    AxisStep,
    Conditions,
    Field,
    Sum,
    Terms,
    by_parts,
    collected,
    combined,
    product,
)
from opvar.checker.box.window import tables_of_test
from opvar.checker.rationals import Rationals
from opvar.expressions import t
from opvar.scalars import to_exact
from pde.box.delays import with_past_states
from pde.box.reading import read_box
from pde.box.rows import BoxRow, BoxSystem, BoxTerm, primed
from pde.errors import EquationError, UnsupportedError

ONE = sympy.S.One


class State(NamedTuple):
    """`field` is the state, or its velocity if it is of second order in time.

    `orders` has its highest derivative along each axis, and `ends` the faces that have its conditions.
    """

    field: Field
    orders: Mapping[Symbol, int]
    ends: Mapping[Symbol, frozenset[int]]

    @property
    def test(self) -> Field:
        return self.field._replace(is_test=True)

    @property
    def position(self) -> Field:
        return self.field._replace(dt=0)


@attrs.frozen(eq=False)
class WeakForm:
    """``d/dt Σ ∫ ψ_j y_j = rates(ψ; y, w)`` for the states' fields y_j and all ψ that meet the conditions.

    Attributes:
        space: the ends of each axis in the user's units.
        readout: ``Σ volume ∫ ζ y`` over the outputs y, for any functions ζ.
        inputs, outputs: each w and each ζ, with the volume of its own axes.
    """

    space: Mapping[Symbol, tuple[Expr, Expr]]
    states: Mapping[str, State]
    conditions: Conditions
    rates: Terms
    readout: Terms
    inputs: Mapping[Field, Expr]
    outputs: Mapping[Field, Expr]
    is_complex: bool
    is_dual: bool = False

    @classmethod
    def of(cls, system: Any, inputs: Sequence[str] = (), outputs: Sequence[str] = ()) -> WeakForm:
        """Other inputs are left out, as are known terms: the difference of two solutions has none."""
        return _Reader(with_past_states(read_box(system, system.linear_form)), inputs, outputs).result()

    @property
    def axes(self) -> tuple[Symbol, ...]:
        return tuple(self.space)

    def is_transported(self, field: Field, axis: Symbol) -> bool:
        """Whether no term can bound a derivative of it along the axis."""
        return field.name not in self.states or self.states[field.name].orders.get(axis, 0) < 2

    def bases(self, counts: Mapping[Symbol, int]) -> dict[Field, list[Rationals]]:
        """Return the polynomial test functions of each state, and of each position under a velocity."""
        found = {}
        for state in self.states.values():
            basis = [self._basis(state.test, axis, counts[axis]) for axis in self.axes]
            found.update({state.test._replace(dt=dt): basis for dt in range(state.field.dt + 1)})
        return found

    def _basis(self, test: Field, axis: Symbol, count: int) -> Rationals:
        """Meet the state's conditions; where they are coupled or vary, make each trace in them zero."""
        if axis not in test.axes:
            return Rationals.identity(1)
        columns = [Rationals.zeros(count, 1)]
        for trace, value in self.conditions.values.items():
            if trace.is_test and axis not in trace.axes:
                condition = {**value, trace: -ONE}
                own = {
                    f: next(tables_of_test([Rationals.identity(count)], f, [axis]))
                    for f in condition
                    if f.name == test.name and axis not in f.axes
                }
                simple = len(own) == len(condition) and all(c.is_Rational for c in value.values())
                parts = [column * condition[f] if simple else column for f, column in own.items()]
                columns += [sum(parts[1:], parts[0])] if simple else parts
        return Rationals.joined(columns, 1).transpose().null_space()

    def dual(self) -> WeakForm:
        """Return the adjoint system, which has the same H2 norm."""
        tests = {f: value for f, value in self.conditions.values.items() if f.is_test}
        trials = {_trial(f): {_trial(g): c for g, c in value.items()} for f, value in tests.items()}
        moments = any(step.power is not None for pair in self.rates for f in pair for step in f.steps)
        moving = any(s.field.dt or 1 in s.orders.values() for s in self.states.values())
        if moments or moving or any(self.conditions.values.get(f) != value for f, value in trials.items()):
            raise UnsupportedError(
                "on a box, the H2 norm for an input that is a function or acts on a face needs equations of "
                "first order in time, without delays, transport or integrals",
                "use inputs that depend on t alone, inside the box",
            )

        def swapped(f: Field) -> Field:
            return f._replace(is_test=not f.is_test) if f.name in self.states else f

        terms = [((swapped(g), swapped(f)), c) for (f, g), c in (*self.rates.items(), *self.readout.items())]
        rates, readout = ({pair: c for pair, c in terms if pair[0].is_test == own} for own in (True, False))
        conditions = Conditions({**tests, **trials})
        return attrs.evolve(
            self,
            conditions=conditions,
            rates=rates,
            readout=readout,
            inputs=self.outputs,
            outputs=self.inputs,
            is_dual=True,
        )


def _trial(field: Field) -> Field:
    return field._replace(is_test=False)


class _Reader:
    def __init__(self, box: BoxSystem, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self.box, self.input_names, self.output_names = box, inputs, outputs
        self.axes = {axis: Symbol(axis.name, real=True) for axis in box.space}
        self.ends = {axis: tuple(map(to_exact, ends)) for axis, ends in box.space.items()}
        rows = [*box.rows, *(box.outputs[name] for name in outputs)]
        self.is_complex = any(term.coefficient.has(sympy.I) for row in rows for term in row.terms)
        self.parts = ("Re ", "Im ") if self.is_complex else ("",)

    def result(self) -> WeakForm:
        box, states = self.box, {}
        for name, axes in box.states.items():
            terms = (term for row in box.equations.values() for term in row.terms if term.name == name)
            if not (time_order := max(term.dt for term in terms)):
                raise UnsupportedError(
                    f"{name} has no time derivative, and a proof on a box needs one for every state",
                    "eliminate it, or give it a small time constant",
                )
            orders = {self.axes[a]: box.order(name, a) for a in axes}
            ends = {
                self.axes[a]: frozenset(e for c in box.conditions_of(name, a) for e in c.ends) for a in axes
            }
            for part in self.parts:
                states[part + name] = State(
                    self._field(part + name, axes)._replace(dt=time_order - 1), orders, ends
                )
        inputs = self._ports({name: box.inputs[name] for name in self.input_names}, "")
        outputs = self._ports({name: box.outputs[name].axes for name in self.output_names}, "output ")
        space = {self.axes[axis]: ends for axis, ends in self.ends.items()}
        form = WeakForm(space, states, self._conditions(states), {}, {}, inputs, outputs, self.is_complex)
        rows = [row for name in self.output_names for row in self._rows(box.outputs[name])]
        readout = combined(
            *((v, product({f: ONE}, row)) for (f, v), row in zip(outputs.items(), rows, strict=True))
        )
        rates = combined(
            *((ONE, product({states[n].test: ONE}, row)) for n, row in self._solved(states).items())
        )
        rates, readout = map(form.conditions.reduced_terms, (collected(_balanced(form, rates)), readout))
        if any(f.dt for terms in (rates, readout) for _, f in terms if f.name not in states):
            raise UnsupportedError(
                "a gain on a box cannot take the time derivative of an input", "make it a state"
            )
        return attrs.evolve(form, rates=rates, readout=readout)

    def _field(self, name: str, axes: Sequence[Symbol]) -> Field:
        return Field(name, tuple(AxisStep(self.axes[axis]) for axis in axes))

    def _ports(self, ports: Mapping[str, Sequence[Symbol]], kind: str) -> dict[Field, Expr]:
        return {
            self._field(kind + part + name, axes): sympy.Mul(
                *(self.ends[a][1] - self.ends[a][0] for a in axes)
            )
            for name, axes in ports.items()
            for part in self.parts
        }

    def _rows(self, row: BoxRow, tested: bool = True) -> list[Sum]:
        """Return the row on the unit box; or its real and its imaginary part."""
        terms = (term for term in row.terms if term.name in self.box.states or term.name in self.input_names)
        kept = row.axes if tested else tuple(self.axes)
        total = collected(pair for term in terms for pair in self._term(term, kept))
        if not self.is_complex:
            return [total]
        real, imaginary = [], []
        for field, c in total.items():
            (a, b), (re, im) = (
                c.as_real_imag(),
                (field._replace(name=part + field.name) for part in self.parts),
            )
            real += [(re, a), (im, -b)]
            imaginary += [(re, b), (im, a)]
        return [collected(real), collected(imaginary)]

    def _term(self, term: BoxTerm, kept: Sequence[Symbol]) -> list[tuple[Field, Expr]]:
        """An integral along an axis that is not `kept` joins the integral against the test function."""
        moved = {axis: a + (b - a) * self.axes[axis] for axis, (a, b) in self.ends.items()}
        inner = {axis: sympy.Dummy(real=True) if axis in kept else unit for axis, unit in self.axes.items()}
        moved |= {primed(axis): a + (b - a) * inner[axis] for axis, (a, b) in self.ends.items()}
        coefficient = to_exact(term.coefficient).xreplace(moved)
        if others := coefficient.free_symbols - {*self.axes.values(), *inner.values()}:
            if t in others:
                raise UnsupportedError(f"the coefficient of {term} varies in time, which a proof cannot take")
            raise EquationError(
                f"a proof needs a value for {', '.join(sorted(map(str, others)))}", "use subs"
            )
        found = [(Field(term.name, (), term.dt), coefficient)]
        for along in term.along:
            ends, step = self.ends[along.axis], AxisStep(self.axes[along.axis], along.order)
            factor, dummy = (ends[1] - ends[0]) ** (bool(along.limits) - along.order), inner[along.axis]
            places = [] if along.local else [to_exact(place) for place in along.limits or [along.at]]
            if (along.limits and places != list(ends)) or any(place not in ends for place in places):
                raise UnsupportedError(
                    f"{term} is at a point inside the box or over a part of it, which a proof cannot take",
                    "use values on the faces, and integrals over whole sides with a smooth weight",
                )
            step = step._replace(end=ends.index(places[0])) if along.at is not None else step
            pieces = [(f, step, c) for f, c in found]
            if along.limits and along.axis in kept:
                if not coefficient.is_polynomial(dummy):
                    raise UnsupportedError(
                        f"the kernel of {term} is no polynomial, as a proof on a box needs"
                    )
                powers = ((f, sympy.Poly(c, dummy).terms()) for f, c in found)
                pieces = [(f, step._replace(power=n), c) for f, terms in powers for (n,), c in terms]
            found = [(f._replace(steps=(*f.steps, own)), c * factor) for f, own, c in pieces]
        return found

    def _solved(self, states: Mapping[str, State]) -> dict[str, Sum]:
        """Solve the equations for the highest time derivatives."""
        rows = [part for name in self.box.states for part in self._rows(self.box.equations[name])]
        rates = [state.field._replace(dt=state.field.dt + 1) for state in states.values()]
        mass = sympy.Matrix([[row.pop(rate, 0) for rate in rates] for row in rows])
        mixed = any(
            mass[i, j] != 0 and f.axes != g.axes for i, f in enumerate(rates) for j, g in enumerate(rates)
        )
        under = any(f.name in states and f.dt > states[f.name].field.dt for row in rows for f in row)
        if mixed or under or mass.det() == 0:
            raise UnsupportedError(
                "a proof on a box must solve the equations for their time derivatives point by point",
                "leave out derivatives in space and integrals of the highest time derivative",
            )
        inverse = sympy.diag(*(1 / c for c in mass.diagonal())) if mass.is_diagonal() else mass.inv()
        return {name: combined(*zip(-inverse[k, :], rows, strict=True)) for k, name in enumerate(states)}

    def _conditions(self, states: Mapping[str, State]) -> Conditions:
        """Solve each condition for its highest trace. Test functions share those that the energy can hold."""
        values: dict[Field, Sum] = {}
        for condition in self.box.conditions:
            axis, rows = self.axes[condition.axis], self._rows(condition.row, tested=False)
            own = {part + condition.state for part in self.parts}
            for row in (Conditions(dict(values)).reduced(rows[k]) for k in range(len(rows))):
                traces = {
                    f: step
                    for f in row
                    for step in f.steps
                    if step.axis == axis and step.end is not None and f.name in states
                    if f == f.plain._replace(dt=0).with_step(axis, order=step.order, end=step.end)
                }
                if not traces:
                    continue
                pivot = max(traces, key=lambda f: (f.order, f.name in own, traces[f].end))
                values[pivot] = {f: -c / row[pivot] for f, c in row.items() if f != pivot}
                order = states[pivot.name].orders[axis]
                if pivot.order < order // 2 or (order == 1 and len(condition.ends) == 2):
                    tests = {f._replace(is_test=True): c for f, c in values[pivot].items() if f in traces}
                    values[pivot._replace(is_test=True)] = tests
        return Conditions(values)


def _balanced(form: WeakForm, terms: Terms) -> Iterator[tuple[tuple[Field, Field], Expr]]:
    """Move derivatives to the test function until it has half of them; along a transport, all of them."""
    waiting = list(terms.items())
    while waiting:
        (test, field), c = waiting.pop()
        steps = sorted((step for step in field.steps if step.local and step.order), key=lambda s: -s.order)
        uneven = field.order - test.order > 1 and len(field.axes) == len(field.steps)
        if axes := [step.axis for step in steps if uneven or form.is_transported(field, step.axis)]:
            waiting += by_parts(test, field, c, axes[0])
        else:
            yield (test, field), c
