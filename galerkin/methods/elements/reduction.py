"""A system rewritten to first order in t and at most second order in x."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import attrs
import numpy as np
import sympy
from scipy.optimize import linear_sum_assignment

from galerkin.methods.elements.intervals import Stretch, stretch_of, stretched
from galerkin.signals import Signal, bind_inputs
from opvar.expressions import t, to_text, x
from opvar.expressions.numeric import constant_value
from pde.conversion import independent_conditions
from pde.equation import Equation, naming
from pde.errors import IllPosedError, UnsupportedError
from pde.system import System
from pde.terms import Partial, Unknown, expand_partials, piecewise_derivative, rewrite, unknowns

# Products of sums are multiplied out into no more terms than this.
_MOST_SUMMANDS = 500
# Ratios of typed numbers that differ by less than this are equal.
_SAME_RATIO = 1e-14
# The score of pairing a state with an equation that does not hold it.
_FORBIDDEN = -1e6


def order(expr: sympy.Basic, variable: sympy.Symbol, name: str | None = None) -> int:
    """Return the highest derivative of a state, or of any, in `expr`; -1 if it does not occur.

    Delayed values do not count, and in x neither do values at a point and integrals.
    """
    if isinstance(expr, Unknown):
        counts = name in (None, expr.name) and expr.place(variable) == variable and not is_delayed(expr)
        return expr.order(variable) if counts else -1
    inner = max((order(argument, variable, name) for argument in expr.args), default=-1)
    return inner + (inner >= 0 and isinstance(expr, Partial) and expr.variable == variable)


def paired(equations: Sequence[Equation], names: Sequence[str]) -> list[tuple[Equation, int]]:
    """Return for each state its equation and its order in x there, with the orders as high as they can be."""
    if not names:
        return []
    orders, timed = (
        np.array([[order(each.residual, variable, name) for each in equations] for name in names])
        for variable in (x, t)
    )
    scores = np.where(orders < 0, _FORBIDDEN, orders + (timed > 0) / (2 * len(names)))
    _, chosen = linear_sum_assignment(scores, maximize=True)
    for name, row, column in zip(names, orders, chosen, strict=True):
        if row[column] < 0:
            raise IllPosedError(f"no equation that holds for all x is left to determine {name}")
    return [(equations[column], int(row[column])) for row, column in zip(orders, chosen, strict=True)]


def ratio(first: sympy.Expr, second: sympy.Expr) -> sympy.Expr | None:
    """Return the number that takes the second sum to the first, if there is one."""
    ours, theirs = first.as_coefficients_dict(), second.as_coefficients_dict()
    if second == 0 or ours.keys() != theirs.keys():
        return None
    ratios = [ours[key] / theirs[key] for key in ours]
    return ratios[0] if all(abs(a - b) < _SAME_RATIO for a, b in itertools.pairwise(ratios)) else None


def is_delayed(unknown: Unknown) -> bool:
    """Whether it is taken at another time than t."""
    return unknown.place(t) not in (None, t)


def lag_of(unknown: Unknown) -> float:
    """Return the delay of a delayed value."""
    return float(constant_value(sympy.expand(t - unknown.place(t))))


def summands(expr: sympy.Expr) -> list[sympy.Expr]:
    """Return the terms of `expr`, with products of sums of unknowns multiplied out up to a limit."""
    if expr.is_Add:
        return [part for term in expr.args for part in summands(term)]
    if not expr.is_Mul:
        return [expr]
    choices = [summands(factor) if factor.has(Unknown) else [factor] for factor in expr.args]
    if not 1 < math.prod(map(len, choices)) <= _MOST_SUMMANDS:
        return [expr]
    return [sympy.Mul(*factors) for factors in itertools.product(*choices)]


@attrs.frozen(eq=False)
class ReducedSystem:
    """The equations that are discretized.

    Attributes:
        outputs: the user's outputs, and the states that were eliminated.
        hidden: for each state that was added, the state and the variable that it is a derivative of, if any.
        floored: by the text of its equation, each diffusivity that was given a floor.
        history: the states before t = 0.
        input_lags: the delays of the inputs, which have been put into the formulas.
        stretches: if states have their own intervals, the map onto that of each state and output in x.
    """

    ends: tuple[sympy.Expr, ...]
    states: dict[str, tuple[sympy.Symbol, ...]]
    interior: tuple[Equation, ...]
    pointwise: tuple[Equation, ...]
    initial: dict[tuple[str, int], sympy.Expr]
    outputs: dict[str, sympy.Expr]
    hidden: dict[str, tuple[str, sympy.Symbol] | None] = attrs.field(factory=dict)
    floored: dict[str, sympy.Expr] = attrs.field(factory=dict)
    history: dict[str, sympy.Expr] = attrs.field(factory=dict)
    input_lags: tuple[float, ...] = ()
    stretches: dict[str, Stretch] = attrs.field(factory=dict)

    @cached_property
    def domain(self) -> tuple[float, float]:
        lower, upper = (float(constant_value(end)) for end in self.ends) if self.ends else (0.0, 1.0)
        return lower, upper

    @cached_property
    def functions(self) -> dict[str, tuple[Equation, int]]:
        """For each state that depends on x, its equation and its order in x."""
        names = [name for name, variables in self.states.items() if x in variables]
        found = dict(zip(sorted(names), paired(self.interior, sorted(names)), strict=True))
        return {name: found[name] for name in names}

    @property
    def steady(self) -> bool:
        return not any(t in variables for variables in self.states.values())

    @cached_property
    def retarded(self) -> bool:
        """Whether each delayed value is integrated in time, so that a kink comes back smoother."""
        return all(
            unknown.order(t) < order(each.residual, t)
            for each in self.interior + self.pointwise
            for unknown in filter(is_delayed, unknowns(each.residual))
        )

    def places(self, name: str, points: Any) -> Any:
        """Return points of the mesh as the user's x, for a state or an output."""
        parent = self.hidden.get(name)
        stretch = self.stretches.get(parent[0] if parent else name)
        return points if stretch is None else stretch.places(points)

    def formulas(self) -> Iterator[tuple[str, sympy.Expr]]:
        """Yield each equation and each output, with its text."""
        yield from ((each.text, each.residual) for each in self.interior + self.pointwise)
        yield from ((f"output {name}", expr) for name, expr in self.outputs.items())

    def mapped(self, rule: Callable[[sympy.Expr], sympy.Expr]) -> "ReducedSystem":
        """Return the problem with a rule applied to each equation and output."""

        def changed(text: str, expr: sympy.Expr) -> sympy.Expr:
            with naming(text):
                return rule(expr)

        interior, pointwise = (
            tuple(equation(each.text, changed(each.text, each.residual)) for each in group)
            for group in (self.interior, self.pointwise)
        )
        outputs = {name: changed(f"output {name}", expr) for name, expr in self.outputs.items()}
        return attrs.evolve(self, interior=interior, pointwise=pointwise, outputs=outputs)

    def with_state(
        self, state: Unknown, residual: sympy.Expr, parent: tuple | None = None
    ) -> "ReducedSystem":
        """Return the problem with a hidden state and the equation that defines it."""
        new = (equation(f"the definition of {state.name}", residual),)
        in_space = x in state.variables
        return attrs.evolve(
            self,
            states={**self.states, state.name: state.variables},
            interior=self.interior + new * in_space,
            pointwise=self.pointwise + new * (not in_space),
            hidden={**self.hidden, state.name: parent},
        )


def equation(text: str, residual: sympy.Expr) -> Equation:
    """Return the equation ``residual = 0``."""
    return Equation(text, residual, sympy.S.Zero)


def reduced(system: System, inputs: Mapping[str, Signal]) -> ReducedSystem:
    """Return the problem of a system with these inputs."""
    ends = next(iter(system.space.values()), ())
    # In a fixed order, so that no choice below depends on the order in which the equations were typed.
    interior, pointwise = (
        tuple(sorted(each, key=lambda e: e.text))
        for each in (system.interior, independent_conditions(system.model))
    )
    problem = ReducedSystem(ends, system.states, interior, pointwise, system.initial, system.outputs)
    problem = _with_history(problem, system.history)
    for name, variables in system.inputs.items():
        problem = _substituted(problem, name, partial(_input_at, name, variables, inputs, system.history))
    problem = _without_definitions(_on_one_domain(problem, system.model.intervals))
    problem = _with_running_integrals(problem.mapped(_with_plain_integrals))
    for name in list(problem.states):
        problem = _lowered(_lowered(problem, name, t), name, x)
    return problem


def _input_at(
    name: str,
    variables: Sequence[sympy.Symbol],
    inputs: Mapping[str, Signal],
    history: Mapping[str, sympy.Expr],
    time: sympy.Expr,
) -> sympy.Expr:
    """Return an input at t or at an earlier time. Before t = 0 it is its history, or zero."""
    point = [(t if time == t else sympy.Max(time, 0)) if each == t else each for each in variables]
    value = bind_inputs(Unknown.of(name, variables, point), inputs)
    if time == t:
        return value
    return sympy.Piecewise(
        (history.get(name, sympy.S.Zero).xreplace({t: sympy.Min(time, 0)}), time < 0), (value, True)
    )


def _with_history(problem: ReducedSystem, given: Mapping[str, sympy.Expr]) -> ReducedSystem:
    """Take missing initial data from the history, and a missing history from the initial value."""
    delayed = [each for _, expr in problem.formulas() for each in unknowns(expr) if is_delayed(each)]
    history, initial = (
        {name: past for name, past in given.items() if name in problem.states},
        dict(problem.initial),
    )
    for name, past in history.items():
        for k in range(
            max(1, *(order(each.residual, t, name) for each in problem.interior + problem.pointwise))
        ):
            if (name, k) not in initial:
                initial[name, k] = piecewise_derivative(past, t, k).xreplace({t: sympy.S.Zero})
    for each in delayed:
        if each.name in problem.states and (each.name, 0) in initial:
            history.setdefault(each.name, initial[each.name, 0])
    lags = tuple({lag_of(each) for each in delayed if each.name not in problem.states})
    return attrs.evolve(problem, initial=initial, history=history, input_lags=lags)


def _on_one_domain(problem: ReducedSystem, intervals: Mapping[str, Any]) -> ReducedSystem:
    """Stretch the states that have their own intervals, with their data, over the domain."""
    if not intervals:
        return problem
    functions = [name for name, variables in problem.states.items() if x in variables]
    stretches = {name: Stretch(problem.ends, tuple(intervals.get(name, problem.ends))) for name in functions}

    def on_domain(name: str, data: sympy.Expr) -> sympy.Expr:
        return data.xreplace({x: stretches[name].to_own(x)}) if name in stretches else data

    outputs = {name: stretch_of(expr, x, stretches) for name, expr in problem.outputs.items()}
    return attrs.evolve(
        problem.mapped(partial(stretched, stretches=stretches)),
        initial={key: on_domain(key[0], data) for key, data in problem.initial.items()},
        history={name: on_domain(name, data) for name, data in problem.history.items()},
        stretches=stretches | {name: each for name, each in outputs.items() if each},
    )


def taken_at(formula: sympy.Expr, place: sympy.Expr) -> sympy.Expr:
    """Return a formula in x and the unknowns at another place."""
    return expand_partials(formula, by_pieces=True).xreplace({x: place})


def _substituted(
    problem: ReducedSystem, name: str, formula: Callable[[sympy.Expr], sympy.Expr]
) -> ReducedSystem:
    """Replace an unknown by the formula for its time. Derivatives stay unevaluated, so fluxes show."""

    def meaning(unknown: Unknown) -> sympy.Expr:
        if unknown.name != name:
            return unknown
        value, place = formula(unknown.place(t) or t), unknown.place(x)
        for variable in [x] * unknown.order(x):
            value = Partial(value, variable)
        value = value if place in (None, x) else taken_at(value, place)
        for variable in [t] * unknown.order(t):
            value = Partial(value, variable)
        return value

    return problem.mapped(lambda expr: rewrite(expr, Unknown, meaning))


def _without_definitions(problem: ReducedSystem) -> ReducedSystem:
    """Eliminate each state that an equation such as ``q = -k*u_x`` spells out, so that the flux shows."""
    for each in problem.interior + problem.pointwise:
        for name, formula in _definitions(problem, each):
            rest = attrs.evolve(
                problem,
                states={other: variables for other, variables in problem.states.items() if other != name},
                interior=tuple(other for other in problem.interior if other is not each),
                pointwise=tuple(other for other in problem.pointwise if other is not each),
                outputs={name: formula, **problem.outputs},
            )
            rest = _substituted(rest, name, partial(_unchanged, formula))
            if rest.states and all(order(other.residual, x) <= 2 for other in rest.interior):
                return _without_definitions(rest)
    return problem


def _unchanged(formula: sympy.Expr, time: sympy.Expr) -> sympy.Expr:
    return formula


def _definitions(problem: ReducedSystem, given: Equation) -> Iterator[tuple[str, sympy.Expr]]:
    residual = given.residual
    if order(residual, t) > 0 or order(residual, x) > 1:
        return
    for term in sympy.Add.make_args(residual):
        factor, state = term.as_coeff_Mul()
        if not isinstance(state, Unknown) or state != Unknown.of(state.name, state.variables):
            continue
        alone = sum(other.name == state.name for other in unknowns(residual)) == 1
        evolves = any(order(expr, t, state.name) > 0 for _, expr in problem.formulas())
        delayed = any(
            is_delayed(u) and u.name == state.name for _, f in problem.formulas() for u in unknowns(f)
        )
        if alone and not (evolves or delayed) and (x in state.variables) == residual.has(x):
            yield state.name, (term - residual) / factor


def _with_plain_integrals(expr: sympy.Expr) -> sympy.Expr:
    """Move whatever depends on x out of the integrals of unknowns."""

    def separated(integral: sympy.Integral) -> sympy.Expr:
        if not integral.has(Unknown):
            return integral
        variable = integral.limits[-1][0]
        inner = sympy.Integral(integral.function, *integral.limits[:-1]) if integral.limits[1:] else None
        integrand = integral.function if inner is None else separated(inner)
        if x in integrand.free_symbols:
            integrand = sympy.expand(integrand, trig=True)
        parts = [term.as_independent(variable, as_Add=False) for term in summands(integrand)]
        if any(x in inside.free_symbols for _, inside in parts):
            raise UnsupportedError(f"the kernel of {to_text(integral)} is not a sum of products f(x)*g(s)")
        return sympy.Add(
            *(outside * sympy.Integral(inside, integral.limits[-1]) for outside, inside in parts)
        )

    return rewrite(expr, sympy.Integral, separated)


def _with_running_integrals(problem: ReducedSystem) -> ReducedSystem:
    """Make a state of each integral that runs up to x or from x."""
    found = (
        each for _, expr in problem.formulas() for each in expr.atoms(sympy.Integral) if each.has(Unknown)
    )
    running = sorted((each for each in found if x in each.limits[0][1:]), key=sympy.default_sort_key)
    if not running:
        return problem
    integral = running[0]
    variable, lower, upper = integral.limits[0]
    anchor, sign = (lower, 1) if upper == x else (upper, -1)
    state = Unknown.of(to_text(integral), (x,) if problem.steady else (x, t))
    problem = problem.mapped(lambda expr: expr.xreplace({integral: state}))
    problem = problem.with_state(state, state.diff(x) - sign * integral.function.xreplace({variable: x}))
    start = equation(f"the start of {state.name}", state.xreplace({x: anchor}))
    return _with_running_integrals(attrs.evolve(problem, pointwise=(*problem.pointwise, start)))


def _lowered(problem: ReducedSystem, name: str, variable: sympy.Symbol) -> ReducedSystem:
    """Make a state of ``u_t`` if ``u_tt`` occurs, and of ``u_xx`` if ``u_xxx`` does."""
    step = 1 if variable == t else 2
    equations = problem.interior + problem.pointwise * (variable == t)
    if max((order(each.residual, variable, name) for each in equations), default=0) <= step:
        return problem
    variables = problem.states[name]
    state = Unknown.of(f"{name}_{variable.name * step}", variables)

    def lowered(unknown: Unknown) -> sympy.Expr:
        keeps_its_flux = variable == t and unknown.order(x) and unknown.order(t) == 1
        if unknown.name != name or unknown.order(variable) < step or keeps_its_flux:
            return unknown
        orders = [unknown.order(each) - step * (each == variable) for each in variables]
        return Unknown.of(state.name, variables, unknown.point, orders)

    problem = problem.mapped(lambda expr: rewrite(expr, Unknown, lowered))
    defining = Unknown.of(name, variables).diff(variable, step) - state
    problem = problem.with_state(state, defining, (name, variable))
    if name in problem.history:
        past = problem.history[name]
        for _ in range(step):
            past = Partial(past, variable)
        problem = attrs.evolve(problem, history={**problem.history, state.name: past})
    own = {k: value for (other, k), value in problem.initial.items() if other == name}
    if variable == t:
        initial = {(state.name, k - 1): value for k, value in own.items() if k}
        return _lowered(attrs.evolve(problem, initial=problem.initial | initial), state.name, t)
    return problem
