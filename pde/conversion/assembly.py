"""From a problem of first order in time to its Pie."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import attrs
import numpy as np
import sympy
from sympy import Expr

import opvar
from opvar import Opvar
from opvar.errors import OpvarError
from opvar.expressions import s, t, to_text, x
from opvar.expressions.callables import Call
from pde.conversion.matching import best_matching
from pde.conversion.operators import Axis, on_probes
from pde.conversion.pivots import Monomial, Plan, plan_elimination, refuse_dependent
from pde.conversion.problem import ONE, ZERO, Probe, Problem, Row, Term, Variable
from pde.conversion.start import Start
from pde.conversion.taylor import Basis, Shift, eliminate
from pde.conversion.units import size_ratio
from pde.errors import UnsupportedError
from pde.pie import AffineMap, Component, Layout, Pie

Terms = tuple[tuple[Term, ...], ...]


def assemble(problem: Problem) -> Pie:
    plan, absorbed, others = _split_conditions(problem)
    solved = tuple(_probe(problem, monomial) for monomial in plan.solved)
    fundamental = [probe for probe in _unknowns(problem) if probe not in solved]
    rows = [*_finite_rows(others, fundamental), *problem.interior]
    inputs = sorted(problem.inputs, key=lambda name: problem.inputs[name].distributed)
    outputs = sorted(problem.outputs, key=lambda output: output[1].distributed)
    typed = [name for name in (*problem.finite, *problem.functions) if not problem.states[name].parent]
    left = [
        Row(row.text, tuple(attrs.evolve(e, dt=0) for e in row.terms if e.dt), ZERO, row.distributed)
        for row in rows
    ]
    sides = (
        left,
        list(map(_right_side, rows)),
        [row for _, row in outputs],
        [_itself(problem, n) for n in typed],
    )
    data = {f"h {index + 1}": row for index, row in enumerate(row for row in absorbed if row.known != 0)}
    groups = (
        tuple(fundamental),
        tuple(problem.inputs[name].term(name).probe for name in inputs),
        tuple((name, 0, None) for name in data),
    )
    conditions = tuple(
        (*row.terms, *(Term(-ONE, name) for name, owner in data.items() if owner is row)) for row in absorbed
    )
    every_row = (*conditions, *(row.terms for side in sides for row in side))
    probes = tuple(dict.fromkeys(term.probe for terms in every_row for term in terms))
    free = tuple(probe for group in groups for probe in group)
    basis = Basis(problem.domain, free, solved, conditions, _shifts(problem, plan), probes)
    layout = Layout(
        tuple(_label(problem, probe) for probe in fundamental),
        tuple(problem.states[name].label for name in typed),
        tuple(problem.inputs[name].label for name in inputs),
        tuple(label for label, _ in outputs),
    )
    return Pie(
        *(_affine_map(basis, groups, side) for side in sides),
        h=tuple(-row.known for row in data.values()),
        layout=layout,
        steady=problem.steady,
        start=Start(problem, tuple(left)),
        basis=basis,
        delays=problem.delays,
        lags=problem.lags,
    )


def _split_conditions(problem: Problem) -> tuple[Plan, list[Row], list[Row]]:
    """Return the plan, the pointwise rows that it absorbs, and those that stay rows of the PIE."""
    static = [
        row for row in problem.pointwise if not any(term.dt or term.coefficient.has(t) for term in row.terms)
    ]
    moving = {term.name for term in problem.terms if term.dt}
    orders = {name: problem.states[name].order for name in problem.functions}
    algebraic = [name for name in problem.finite if name not in moving]
    plan = plan_elimination([row.terms for row in static], orders, algebraic, problem.domain)
    absorbed = [static[index] for index in plan.absorbed]
    others = [row for row in problem.pointwise if not any(row is other for other in absorbed)]
    if others:
        refuse_dependent(problem)
    return plan, absorbed, others


def _probe(problem: Problem, monomial: Monomial) -> Probe:
    return *monomial, problem.domain[0] if problem.states[monomial[0]].distributed else None


def _unknowns(problem: Problem) -> Iterator[Probe]:
    orders = {name: problem.states[name].order for name in problem.functions}
    yield from ((name, 0, None) for name in problem.finite)
    yield from ((name, dx, problem.domain[0]) for name, order in orders.items() for dx in range(order))
    yield from ((name, order, x) for name, order in orders.items())


def _shifts(problem: Problem, plan: Plan) -> tuple[Shift, ...]:
    """Scale each shift to the units of the derivative it is added to, or it would swamp it or be lost."""
    length = problem.domain[1] - problem.domain[0]
    return tuple(
        Shift(
            _probe(problem, constant),
            name,
            degree,
            length ** (constant[1] - degree)
            * (1 if name == constant[0] else size_ratio(problem, name, constant[0])),
        )
        for constant, (name, degree) in plan.shifts
    )


def _finite_rows(rows: Sequence[Row], fundamental: Sequence[Probe]) -> list[Row]:
    """Order the finite rows as the finite entries of v, so that T is diagonal where it can be."""
    columns = {probe[0]: index for index, probe in enumerate(fundamental[: len(rows)])}
    weights = np.eye(len(rows))
    for index, row in enumerate(rows):
        for term in (term for term in row.terms if term.name in columns):
            weights[columns[term.name], index] += 100 * term.dt + 2
    return [rows[index] for index in best_matching(weights) or ()]


def _right_side(row: Row) -> Row:
    if not row.time_order:
        return row
    return Row(row.text, tuple(term for term in row.terms if not term.dt), row.known, row.distributed).times(
        -ONE
    )


def _itself(problem: Problem, name: str) -> Row:
    state = problem.states[name]
    return Row(name, (state.term(name),), ZERO, state.distributed)


def _label(problem: Problem, probe: Probe) -> Component:
    state: Variable = problem.states[probe[0]]
    name = state.label.name + ("_" + "x" * probe[1]) * bool(probe[1])
    if state.label.piece and probe[2] != x:
        return Component(f"{name}({to_text(state.label.piece[0])})")
    return attrs.evolve(state.label, name=name)


def _affine_map(basis: Basis, groups: tuple[tuple[Probe, ...], ...], rows: Sequence[Row]) -> AffineMap:
    finite = sum(not row.distributed for row in rows)
    parts: dict[Expr, list[list[Term]]] = {ONE: [[] for _ in rows]}
    for index, row in enumerate(rows):
        for term in row.terms:
            for factor, fixed in _separated(term, row):
                parts.setdefault(factor, [[] for _ in rows])[index].append(fixed)
    maps = {}
    for factor, terms in parts.items():
        try:
            maps[factor] = _reusing(_operators, terms, basis, groups, tuple(map(tuple, terms)), finite)
        except OpvarError as error:
            raise _named(error, basis, rows, terms, finite) from None
    fixed_part = maps.pop(ONE)
    varying = tuple((factor, AffineMap(*operators)) for factor, operators in maps.items())
    return AffineMap(*fixed_part, tuple(row.known for row in rows), varying)


def _separated(term: Term, row: Row) -> Iterator[tuple[Expr, Term]]:
    """Split a term into factors that hold all of its dependence on t, times terms that hold none."""
    if term.coefficient.is_Number or not term.coefficient.has(t):
        yield ONE, term
        return
    expanded = sympy.expand(term.coefficient, deep=bool(term.limits), multinomial=False, log=False)
    for summand in sympy.Add.make_args(expanded):
        fixed, factor = summand.as_independent(t, as_Add=False)
        if s in factor.free_symbols:
            raise UnsupportedError(
                f"in {row}: the kernel {to_text(term.coefficient)} ties t to s; write it as a sum of "
                "products g(x, t)*k(x, s)"
            )
        yield factor, attrs.evolve(term, coefficient=fixed)


def _reusing(
    function: Callable[..., Any], terms: Sequence[Sequence[Term]], basis: Basis, *others: Any
) -> Any:
    """Call through the cache, unless a callable is involved: what it returns may have changed."""
    coefficients = (term.coefficient for row in (*terms, *basis.conditions) for term in row)
    fresh = any(coefficient.args and coefficient.has(Call) for coefficient in coefficients)
    return (function.__wrapped__ if fresh else function)(basis, *others)  # type: ignore[attr-defined]


@lru_cache(maxsize=32)
def _probe_values(basis: Basis) -> Opvar:
    return eliminate(basis).probes


@lru_cache(maxsize=128)
def _operators(
    basis: Basis, groups: tuple[tuple[Probe, ...], ...], rows: Terms, finite: int
) -> tuple[Opvar, Opvar, Opvar]:
    """Return the sums of the rows as operators on v, on w and on h."""
    spaces = [Axis.of_probes(group).space for group in groups]
    state, inputs, data = (
        opvar.zero((finite, len(rows) - finite), space, domain=basis.domain) for space in spaces
    )
    if not any(rows):
        return state, inputs, data
    sums = on_probes(rows, finite, Axis.of_probes(basis.probes), basis.domain)
    whole = sums @ _reusing(_probe_values, (), basis)
    if not groups[1] and not groups[2]:
        return whole, inputs, data
    columns = Axis.of_probes(basis.free)
    state, inputs, data = (whole[:, columns.indices(group)] for group in groups)
    return state, inputs, data


def _named(
    error: OpvarError, basis: Basis, rows: Sequence[Row], terms: Sequence[Sequence[Term]], finite: int
) -> Exception:
    """Return the error about a kernel as one about the equation that it came from."""
    for index, row in enumerate(rows):
        try:
            on_probes([terms[index]], int(index < finite), Axis.of_probes(basis.probes), basis.domain)
        except OpvarError as cause:
            return UnsupportedError(
                f'in {row}: a coefficient cannot be held in a kernel ({cause}); try method="elements"'
            )
    return UnsupportedError(f"the boundary conditions cannot be held in a kernel ({error})")
