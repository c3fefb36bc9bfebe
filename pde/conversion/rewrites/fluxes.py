"""Where a coefficient jumps under dx(...), or a point term stands, the flux becomes a state of its own."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import sympy
from sympy import Expr

from opvar.expressions import t, to_text, x
from opvar.expressions.pieces import holds_jump
from opvar.expressions.tokens import quote
from pde.conversion.reading import Declarations, read_problem
from pde.conversion.rewrites.piecewise_callables import piecewise_callables
from pde.conversion.rows import ZERO, Interval, LinearSystem, Role, Row
from pde.errors import UnsupportedError
from pde.linear import LinearEquation, LinearForm, linear_equation, linear_form
from pde.terms import Partial, Unknown, rewrite


def read_system(system: Any) -> LinearSystem:
    if system.space.keys() - {x}:
        raise UnsupportedError(f"a PIE has the one space variable x, not {', '.join(map(str, system.space))}")
    declared = Declarations(system.space.get(x), system.states, system.inputs, system.initial, system.history)
    formulas = [
        *(equation.residual for equation in system.interior + system.pointwise),
        *system.outputs.values(),
    ]
    if tables := piecewise_callables(formulas, declared.domain):
        return _with_fluxes(system, declared, tables)
    try:
        return read_problem(linear_form(system), declared)
    except UnsupportedError:
        residuals = (with_points_in_flux(equation.residual, declared.domain) for equation in system.interior)
        if not any(_jumps(node) for residual in residuals for node in residual.atoms(Partial)):
            raise
    return _with_fluxes(system, declared, {})


def _jumps(node: Partial) -> bool:
    return node.variable == x and node.has(Unknown) and holds_jump(node, x)


def _with_fluxes(system: Any, declared: Declarations, tables: Mapping[Expr, Expr]) -> LinearSystem:
    variables = (x,) if system.steady else (x, t)
    fluxes: dict[Expr, Unknown] = {}

    def continuous(node: Partial) -> Expr:
        if not _jumps(node):
            return node
        return fluxes.setdefault(node.expr, Unknown.of(f"flux {len(fluxes) + 1}", variables)).diff(x)

    interior = []
    for equation in system.interior:
        residual = with_points_in_flux(equation.residual.xreplace(tables), declared.domain)
        residual = rewrite(residual, Partial, continuous)
        if sum(residual.has(flux.args[0]) for flux in fluxes.values()) > 1:
            raise _not_one_flux(quote(equation.text))
        interior.append(linear_equation(equation.text, residual))
    interior += [linear_equation(f"dx({to_text(expr)})", flux - expr) for expr, flux in fluxes.items()]
    form = LinearForm(
        tuple(interior),
        tuple(
            linear_equation(equation.text, equation.residual.xreplace(tables))
            for equation in system.pointwise
        ),
        {
            name: linear_equation(f"output {name}", (sympy.S.One * expr).xreplace(tables))
            for name, expr in system.outputs.items()
        },
    )
    names = [flux.name for flux in fluxes.values()]
    problem = read_problem(
        form, attrs.evolve(declared, states={**declared.states, **dict.fromkeys(names, variables)})
    )
    definitions = form.interior[len(system.interior) :]
    for flux in definitions:
        # Without a highest derivative in it, the flux jumps with its coefficient.
        unknowns = [term.unknown for term in flux.terms if term.unknown.name in problem.states]
        if all(unknown.order(x) < problem.states[unknown.name].order for unknown in unknowns):
            raise _not_one_flux(quote(flux.text))
    hidden = {name: attrs.evolve(problem.states[name], parent=name, kind=Role.AUXILIARY) for name in names}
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
    places = {node: place for node in residual.atoms(Partial) if (place := _place(node, domain)) is not None}
    if not places:
        return residual
    marks = {node: sympy.Dummy() for node in places}
    marked = residual.xreplace(marks)
    if any(node.has(*marks.values()) for node in marked.atoms(Partial, sympy.Integral)):
        return residual
    rest = marked.xreplace(dict.fromkeys(marks.values(), ZERO))
    summands = sympy.Add.make_args(sympy.expand_mul(rest, deep=False))
    top = max(map(_order, summands))
    leading = [summand for summand in summands if _order(summand) == top]
    primitives = [_primitive(summand) for summand in leading]
    weights = {node: marked.diff(mark) for node, mark in marks.items()}
    if not top or None in primitives or not all(_is_continuous(g, top) for g in weights.values()):
        return residual
    steps = (g.xreplace({x: places[node]}) * node.expr for node, g in weights.items())
    others = (summand for summand in summands if summand not in leading)
    return sympy.Add(*others, Partial(sympy.Add(*primitives, *steps), x))


def _place(node: Partial, domain: Interval | None) -> Expr | None:
    """Return c if the node is ``dx(heaviside(x - c))`` with c inside the domain."""
    if domain is None or node.variable != x or not isinstance(node.expr, sympy.Heaviside):
        return None
    place = x - node.expr.args[0]
    inside = all(value.is_number for value in (place, *domain)) and domain[0] < place < domain[1]
    return place if inside else None


def _order(expr: Expr) -> int:
    """Return the highest derivative in x that the expression takes of a state at x."""
    if isinstance(expr, Unknown):
        return expr.order(x) if x in expr.point else 0
    return max(map(_order, expr.args), default=0) + (isinstance(expr, Partial) and expr.variable == x)


def _primitive(summand: Expr) -> Expr | None:
    factor, rest = summand.as_independent(x, as_Add=False)
    if isinstance(rest, Partial) and rest.variable == x:
        return factor * rest.expr
    if isinstance(rest, Unknown):
        orders = (
            order - (variable == x) for variable, order in zip(rest.variables, rest.orders, strict=True)
        )
        return factor * Unknown.of(rest.name, rest.variables, rest.point, tuple(orders))
    return None


def _is_continuous(weight: Expr, top: int) -> bool:
    """Whether the factor of a point term has one value there, although the flux jumps."""
    if weight.has(Partial, sympy.Dummy) or holds_jump(weight, x):
        return False
    return all(_order(unknown) < top - 1 for unknown in weight.atoms(Unknown) if x in unknown.point)
