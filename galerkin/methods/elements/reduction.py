"""A system rewritten to first order in t and at most second order in x, or refused with the cause."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np
import sympy
from scipy.optimize import linear_sum_assignment

from opvar.expressions import t, to_text, x
from opvar.expressions.numeric import constant_value
from opvar.expressions.pieces import JUMPS, jump_tests
from pde.equation import Equation, naming
from pde.errors import IllPosedError, UnsupportedError
from pde.linear import linear_form
from pde.system import System
from pde.terms import Fractional, Partial, Unknown, expand_partials, rewrite, unknowns

_MOST_SUMMANDS = 500


def order(expr: sympy.Basic, variable: sympy.Symbol, name: str | None = None) -> int:
    """Return the highest derivative of a state, or of any, in `expr`; -1 if it does not occur.

    In x, values at a point and integrals do not count.
    """
    if isinstance(expr, Unknown):
        counts = name in (None, expr.name) and expr.place(variable) == variable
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
    scores = np.where(orders < 0, -1e6, orders + (timed > 0) / (2 * len(names)))
    _, chosen = linear_sum_assignment(scores, maximize=True)
    for name, row, column in zip(names, orders, chosen, strict=True):
        if row[column] < 0:
            raise IllPosedError(f"no equation that holds for all x is left to determine {name}")
    return [(equations[column], int(row[column])) for row, column in zip(orders, chosen, strict=True)]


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
    """

    ends: tuple[sympy.Expr, ...]
    states: dict[str, tuple[sympy.Symbol, ...]]
    interior: tuple[Equation, ...]
    pointwise: tuple[Equation, ...]
    initial: dict[tuple[str, int], sympy.Expr]
    outputs: dict[str, sympy.Expr]
    hidden: dict[str, tuple[str, sympy.Symbol] | None] = attrs.field(factory=dict)
    floored: dict[str, sympy.Expr] = attrs.field(factory=dict)

    @cached_property
    def domain(self) -> tuple[float, float]:
        lower, upper = (float(constant_value(end)) for end in self.ends) if self.ends else (0.0, 1.0)
        return lower, upper

    @cached_property
    def functions(self) -> dict[str, tuple[Equation, int]]:
        """For each state that depends on x, its equation and its order in x."""
        names = [name for name, variables in self.states.items() if x in variables]
        return dict(zip(names, paired(self.interior, names), strict=True))

    @property
    def steady(self) -> bool:
        return not any(t in variables for variables in self.states.values())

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


def reduced(system: System, inputs: Mapping[str, sympy.Expr]) -> ReducedSystem:
    """Return the problem of a system, given a formula for each of its inputs."""
    ends = next(iter(system.space.values()), ())
    problem = ReducedSystem(
        ends, system.states, system.interior, system.pointwise, system.initial, system.outputs
    )
    for name, formula in inputs.items():
        problem = _substituted(problem, name, formula)
    problem = _without_definitions(problem)
    problem = _with_running_integrals(problem.mapped(_with_plain_integrals))
    for name in list(problem.states):
        problem = _lowered(_lowered(problem, name, t), name, x)
    return problem


def taken_at(formula: sympy.Expr, place: sympy.Expr) -> sympy.Expr:
    """Return a formula in x and the unknowns at another place."""
    return expand_partials(formula, by_pieces=True).xreplace({x: place})


def _substituted(problem: ReducedSystem, name: str, formula: sympy.Expr) -> ReducedSystem:
    def meaning(unknown: Unknown) -> sympy.Expr:
        if unknown.name != name:
            return unknown
        value, place = formula, unknown.place(x)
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
            rest = _substituted(rest, name, formula)
            if rest.states and all(order(other.residual, x) <= 2 for other in rest.interior):
                return _without_definitions(rest)
    return problem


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
        if alone and not evolves and (x in state.variables) == residual.has(x):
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
    own = {k: value for (other, k), value in problem.initial.items() if other == name}
    if variable == t:
        initial = {(state.name, k - 1): value for k, value in own.items() if k}
        return _lowered(attrs.evolve(problem, initial=problem.initial | initial), state.name, t)
    return problem


def misfit(system: System) -> str | None:
    """Return why the method cannot take the system, or None if it can."""
    if len(system.space) > 1:
        return "it takes one space variable"
    try:
        for each in system.interior + system.pointwise:
            with naming(each.text):
                _check_terms(each.residual)
        for name, expr in system.outputs.items():
            with naming(f"output {name}"):
                _check_terms(expr)
        # Any formula in the variables of an input shows the structure.
        problem = reduced(system, {name: sympy.exp(sum(each)) for name, each in system.inputs.items()})
        _check_orders(problem)
    except UnsupportedError as error:
        return str(error)
    except IllPosedError:
        return None  # No method mends this; solving says what does.
    if not _is_parabolic(problem) and _is_linear(system):
        return "it is made for diffusion, and this linear system is not of second order in x and first in t"
    return None


def _check_terms(expr: sympy.Expr) -> None:
    for term in expr.atoms(Fractional):
        raise UnsupportedError(f"{term} is a fractional derivative")
    dummies = {variable for integral in expr.atoms(sympy.Integral) for variable in integral.variables}
    for unknown in unknowns(expr):
        if unknown.place(t) not in (None, t):
            raise UnsupportedError(f"{unknown} is a delayed value")
        place = unknown.place(x)
        if place is not None and place not in (x, *dummies) and place.free_symbols & {x, t, *dummies}:
            raise UnsupportedError(f"{unknown} is taken at a point that moves")
    for integral in expr.atoms(sympy.Integral):
        for _, *limits in integral.limits if integral.has(Unknown) else ():
            if any(limit != x and limit.has(x, t, *dummies) for limit in limits):
                raise UnsupportedError(f"a limit of {to_text(integral)} is neither a number nor x")


def _check_orders(problem: ReducedSystem) -> None:
    for text, expr in problem.formulas():
        with naming(text):
            if order(expr, t) > 1:
                raise UnsupportedError("write out the inner of its two derivatives in t, so that u_tt shows")
    for each, own_order in problem.functions.values():
        with naming(each.text):
            if order(each.residual, x) > 2:
                raise UnsupportedError(
                    "it is of too high an order in x; up to the fourth is taken, as u_xxxx or dxx(k*u_xx)"
                )
            for flux in _jumping_fluxes(each.residual):
                nested = any(flux != other and other.has(flux) for other in _jumping_fluxes(each.residual))
                if nested or own_order < 2:
                    raise UnsupportedError(
                        f"the jump in {to_text(flux)} makes the state itself jump; "
                        "make a state of the product that is continuous"
                    )


def _jumping_fluxes(expr: sympy.Expr) -> list[Partial]:
    def jumps_in_x(node: sympy.Basic) -> bool:
        return any(test.has(x) and not test.has(Unknown) for test in jump_tests(node))

    fluxes = [flux for flux in expr.atoms(Partial) if flux.variable == x]
    return [flux for flux in fluxes if any(map(jumps_in_x, flux.atoms(*JUMPS)))]


def _is_linear(system: System) -> bool:
    try:
        linear_form(system)
    except UnsupportedError:
        return False
    return True


def _is_parabolic(problem: ReducedSystem) -> bool:
    lowered = any(parent and x in problem.states[name] for name, parent in problem.hidden.items())
    return not lowered and any(own_order == 2 for _, own_order in problem.functions.values())
