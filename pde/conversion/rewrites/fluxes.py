"""Where a coefficient jumps under dx(...), or a point term stands, the flux becomes a state of its own."""

import itertools
from collections.abc import Mapping, Sequence

import attrs
import sympy
from sympy import Expr

from opvar.expressions import t, to_text, x
from opvar.expressions.features import breakpoints
from opvar.expressions.pieces import holds_jump, jump_tests, jumps_in
from opvar.expressions.tokens import quote
from pde.conversion.branches import on_region
from pde.conversion.checks.redundancy import independent_conditions
from pde.conversion.reading import DeclaredVariables, read_problem
from pde.conversion.rewrites.pieces import exact_point
from pde.conversion.rewrites.piecewise_callables import piecewise_callables
from pde.conversion.rows import ONE, ZERO, Interval, LinearSystem, Role, Row, fresh_name
from pde.errors import UnsupportedError
from pde.linear import HasModel, LinearEquation, LinearForm, linear_equation
from pde.model import Model
from pde.terms import Partial, Unknown, differentiate, rewrite, unknowns


def read_system(system: HasModel) -> LinearSystem:
    """Return the rows of a System, without the conditions that only repeat others."""
    model = system.model
    if model.space.keys() - {x}:
        raise UnsupportedError(f"a PIE has the one space variable x, not {', '.join(map(str, model.space))}")
    declared = DeclaredVariables(
        model.space.get(x),
        model.states,
        model.inputs,
        model.initial,
        model.history,
        model.intervals,
        model.vectors,
    )
    kept = independent_conditions(model)
    indices = [index for index, one in enumerate(model.pointwise) if any(one is other for other in kept)]
    model = attrs.evolve(model, pointwise=kept)
    formulas = [
        *(side for each in model.interior + kept for side in (each.lhs, each.rhs)),
        *model.outputs.values(),
    ]
    if tables := piecewise_callables(formulas, declared.domain):
        return _with_fluxes(model, declared, tables)
    try:
        form = system.linear_form
        return read_problem(attrs.evolve(form, pointwise=tuple(form.pointwise[i] for i in indices)), declared)
    except UnsupportedError:
        residuals = (with_points_in_flux(equation.residual, declared.domain) for equation in model.interior)
        if not any(_jumps(node) for residual in residuals for node in residual.atoms(Partial)):
            raise
    return _with_fluxes(model, declared, {})


def _jumps(node: Partial) -> bool:
    return node.variable == x and node.has(Unknown) and holds_jump(node, x)


def _with_fluxes(model: Model, declared: DeclaredVariables, tables: Mapping[Expr, Expr]) -> LinearSystem:
    variables = (x,) if model.steady else (x, t)
    fluxes: dict[Expr, Unknown] = {}

    def continuous(node: Partial) -> Expr:
        if not _jumps(node):
            return node
        name = fresh_name("flux", model.states, model.inputs, [flux.name for flux in fluxes.values()])
        return fluxes.setdefault(node.expr, Unknown.of(name, variables)).diff(x)

    interior = []
    for equation in model.interior:
        residual = with_points_in_flux(equation.residual.xreplace(tables), declared.domain)
        residual = rewrite(residual, Partial, continuous)
        if sum(residual.has(flux.args[0]) for flux in fluxes.values()) > 1:
            raise _not_one_flux(quote(equation.text))
        interior.append(linear_equation(equation.text, residual))
    interior += [linear_equation(f"dx({to_text(expr)})", flux - expr) for expr, flux in fluxes.items()]
    form = LinearForm(
        tuple(interior),
        tuple(
            linear_equation(equation.text, equation.residual.xreplace(tables)) for equation in model.pointwise
        ),
        {
            name: linear_equation(f"output {name}", (sympy.S.One * expr).xreplace(tables))
            for name, expr in model.outputs.items()
        },
    )
    names = [flux.name for flux in fluxes.values()]
    intervals = dict(declared.intervals)
    for expr, flux in fluxes.items():
        # The flux lives where the highest derivative in it does.
        if (owner := max(unknowns(expr), key=_order).name) in intervals:
            intervals[flux.name] = intervals[owner]
    states = {**declared.states, **dict.fromkeys(names, variables)}
    problem = read_problem(form, attrs.evolve(declared, states=states, intervals=intervals))
    definitions = form.interior[len(model.interior) :]
    for definition in definitions:
        # Without a highest derivative in it, the flux jumps with its coefficient.
        found = [term.unknown for term in definition.terms if term.name in problem.states]
        if all(unknown.order(x) < problem.states[unknown.name].order for unknown in found):
            raise _not_one_flux(quote(definition.text))
    hidden = {}
    for name, definition in zip(names, definitions, strict=True):
        row = next(row for row in problem.interior if row.text == definition.text)
        meaning = tuple(term.times(-ONE) for term in row.terms if term.name != name and row.known == 0)
        hidden[name] = attrs.evolve(problem.states[name], parent=name, kind=Role.AUXILIARY, meaning=meaning)
    pointwise = tuple(row for row in problem.pointwise if not _is_regularity(row, definitions))
    return attrs.evolve(problem, states={**problem.states, **hidden}, pointwise=pointwise)


def _is_regularity(row: Row, fluxes: Sequence[LinearEquation]) -> bool:
    """Whether it is ``u_x = 0`` where the flux has the factor x. Left out, it comes back as zero flux."""
    if len(row.terms) != 1 or row.known != 0 or (row.terms[0].dx, row.terms[0].dt) != (1, 0):
        return False
    slope = row.terms[0]
    return any(
        term.unknown.name == slope.name and term.unknown.order(x) and term.coefficient.subs(x, slope.at) == 0
        for flux in fluxes
        for term in flux.terms
    )


def _not_one_flux(text: str) -> UnsupportedError:
    return UnsupportedError(
        f"in {text}: a coefficient jumps, and it is not plain what stays continuous there",
        "gather the whole flux under one dx, as in dx(k*u_x - b*u)",
    )


def with_points_in_flux(residual: Expr, domain: Interval | None) -> Expr:
    """Rewrite ``u_xx + g*dx(H)`` as ``dx(u_x + g(c)*H)``. What has no such form is left as it is."""
    if domain is None or not all(end.is_number for end in domain):
        return residual
    stepped = rewrite(residual, Partial, lambda node: _as_steps(node, domain))
    places = {node: place for node in stepped.atoms(Partial) if (place := _place(node, domain)) is not None}
    marks = {node: sympy.Dummy() for node in places}
    marked = stepped.xreplace(marks)
    weights = {node: marked.diff(mark) for node, mark in marks.items() if marked.has(mark)}
    if not weights or any(node.has(*marks.values()) for node in marked.atoms(Partial, sympy.Integral)):
        return residual
    rest = marked.xreplace(dict.fromkeys(marks.values(), ZERO))
    summands = sympy.Add.make_args(sympy.expand_mul(rest, deep=False))
    top = max(map(_order, summands))
    primitives = [_primitive(summand) for summand in summands if _order(summand) == top]
    if not all(primitives) or not all(_is_continuous(g, node, top) for node, g in weights.items()):
        return residual
    steps = [g.xreplace({x: places[node]}) * node.expr for node, g in weights.items()]
    others = [summand for summand in summands if _order(summand) < top]
    fluxes, remainders = zip(*filter(None, primitives), strict=True)
    # A derivative of a delta is a delta in the flux.
    return sympy.Add(
        *others, *remainders, Partial(with_points_in_flux(sympy.Add(*fluxes, *steps), domain), x)
    )


def _as_steps(node: Partial, domain: Interval) -> Expr:
    """Write the derivative of a known function with jumps by those of unit steps, and a bounded rest."""
    if node.variable != x or node.has(Unknown) or _place(node, domain) is not None:
        return node
    summands = [summand.as_independent(x, as_Add=False) for summand in sympy.Add.make_args(node.expr)]
    if node.expr.has(Partial):  # the inner derivative has been rewritten already
        if summands == [(1, node.expr)]:
            return node
        return sympy.Add(*(factor * _as_steps(Partial(part, x), domain) for factor, part in summands))
    jumps = jumps_in(node.expr, x)
    if not jumps or any(test.free_symbols - {x} for jump in jumps for test in jump_tests(jump)):
        return node
    edges = [float(domain[0]), *breakpoints(node.expr, x, *domain), float(domain[1])]
    branches = [on_region(node.expr, {x: ends}) for ends in itertools.pairwise(edges)]
    total = differentiate(node.expr, x, by_pieces=True)
    for edge, (before, after) in zip(edges[1:], itertools.pairwise(branches), strict=False):
        place = exact_point(edge, domain)
        total += (after - before).subs(x, place) * Partial(sympy.Heaviside(x - place), x)
    return total


def _place(node: Partial, domain: Interval) -> Expr | None:
    """Return c if the node is a derivative of any order of ``heaviside(x - c)``, with c inside the domain."""
    if node.variable != x:
        return None
    if not isinstance(node.expr, sympy.Heaviside):
        return _place(node.expr, domain) if isinstance(node.expr, Partial) else None
    place = x - node.expr.args[0]
    return place if place.is_number and domain[0] < place < domain[1] else None


def _order(expr: Expr) -> int:
    """Return the highest derivative in x that the expression takes of a state at x."""
    if isinstance(expr, Unknown):
        return expr.order(x) if x in expr.point else 0
    return max(map(_order, expr.args), default=0) + (isinstance(expr, Partial) and expr.variable == x)


def _primitive(summand: Expr) -> tuple[Expr, Expr] | None:
    """Return F and R with ``summand = dx(F) + R``, where R is of lower order."""
    factor, rest = summand.as_independent(Unknown, as_Add=False)
    if isinstance(rest, Partial) and rest.variable == x:
        lower = rest.expr
    elif isinstance(rest, Unknown) and rest.order(x):
        orders = [
            order - (variable == x) for variable, order in zip(rest.variables, rest.orders, strict=True)
        ]
        lower = Unknown.of(rest.name, rest.variables, rest.point, orders)
    else:
        return None
    return None if holds_jump(factor, x) else (factor * lower, -differentiate(factor, x) * lower)


def _is_continuous(weight: Expr, node: Partial, top: int) -> bool:
    """Whether the factor of a point term has one value there, although the flux jumps."""
    if weight.has(Partial, sympy.Dummy) or holds_jump(weight, x) or (_order(node) > 1 and weight.has(x)):
        return False
    taken = (unknown for unknown in weight.atoms(Unknown) if x in unknown.point)
    return _order(node) <= top and all(_order(unknown) < top - 1 for unknown in taken)
