"""Count the conditions, and add those that the equations imply."""

import itertools
from collections.abc import Iterable, Iterator

import sympy
from sympy import Expr

from opvar.expressions import s, to_text, x
from opvar.expressions.tokens import quote
from pde.conversion.rewrites.ends import implied_conditions, row_at
from pde.conversion.rows import LinearSystem, Row, merged
from pde.errors import IllPosedError


def completed(system: LinearSystem) -> LinearSystem:
    """Return the problem with one pointwise row for each Taylor constant and finite state, or refuse."""
    needed = sum(state.order if state.distributed else 1 for state in system.states.values())
    missing = needed - len(system.pointwise)
    if not missing:
        _check_origins(system)
        return system
    slack = list(_from_slack(system, system.interior))
    if missing > len(slack):
        slack += _from_slack(system, _smooth_combinations(system))
    regular = list(_from_singular_ends(system)) if missing > len(slack) else []
    if len(slack) <= missing <= len(slack) + len(regular):
        return system.extended({}, [*slack, *regular][:missing])
    raise _miscount(system, needed - len(slack))


def _slack(system: LinearSystem, row: Row) -> int:
    """How many derivatives smoother than square-integrable the whole row is."""
    terms = [term for term in row.terms if term.at in (x, s)]
    return min((system.variable(term.name).order - term.dx + (term.at == s) for term in terms), default=0)


def _from_slack(system: LinearSystem, rows: Iterable[Row]) -> Iterator[Row]:
    """A row free of highest derivatives, as ``r_t + u_x = 0`` beside ``u_xx``, also holds at the ends."""
    for row in rows:
        if any(term.at == x for term in row.terms):
            for index in range(_slack(system, row)):
                if condition := row_at(row, system.domain[index % 2], index // 2):
                    yield condition


def _smooth_combinations(system: LinearSystem) -> Iterator[Row]:
    """Yield the sums of rows in which the highest derivatives cancel, as for a wave of speed zero."""
    rows = [row for row in system.interior if not _slack(system, row)]
    highest = [
        {
            (term.name, term.dt, term.lag): term.coefficient
            for term in row.terms
            if term.at == x and term.dx == system.variable(term.name).order
        }
        for row in rows
    ]
    keys = dict.fromkeys(key for found in highest for key in found)
    if len(rows) < 2 or not keys:
        return
    for weights in sympy.Matrix([[found.get(key, 0) for found in highest] for key in keys]).nullspace():
        parts = [row.times(weight) for row, weight in zip(rows, weights, strict=True) if weight != 0]
        terms = (term for part in parts for term in part.terms)
        lower = [e for e in terms if e.at != x or e.dx < system.variable(e.name).order]
        text = " with ".join(part.text for part in parts)
        yield Row(text, merged(lower), sympy.Add(*(part.known for part in parts)), True)


def _from_singular_ends(system: LinearSystem) -> Iterator[Row]:
    """Where the leading coefficient vanishes, as at the centre of a sphere, smoothness is the condition."""
    found = []
    for name, row in zip(system.functions, system.interior, strict=True):
        for end in system.domain if _slack(system, row) == 0 else ():
            typed, order = _conditions_on(system, name, end), system.states[name].order
            # In time each end takes half of the conditions; a steady problem may have all at one.
            room = (order if system.steady else (order + 1) // 2) - len(typed)
            implied = implied_conditions(system, row, end)
            new = (one for one in implied if not any(_alike(one, other) for other in typed))
            found.append(list(itertools.islice(new, max(room, 0))))
    return (row for group in itertools.zip_longest(*found) for row in group if row)


def _conditions_on(system: LinearSystem, name: str, end: Expr) -> list[Row]:
    return [
        row
        for row in system.pointwise
        if any((term.name, term.at) == (name, end) for term in row.terms)
        and all(term.at == end or (term.at is None and not term.dt) for term in row.terms)
    ]


def _alike(first: Row, second: Row) -> bool:
    shapes = [({(term.probe, term.dt) for term in row.terms}, row.known == 0) for row in (first, second)]
    return shapes[0] == shapes[1]


def _check_origins(system: LinearSystem) -> None:
    """At the axis of a cylinder or the centre of a sphere, only ``u_x = 0`` can be the condition."""
    for name, row in zip(system.functions, system.interior, strict=True):
        own = row.static_coefficients(name)
        if system.states[name].order != 2 or not {1, 2} <= own.keys() or not own[2].has(x):
            continue
        for end in system.domain:
            typed = _conditions_on(system, name, end)
            regular = next(implied_conditions(system, row, end), None) if typed else None
            if regular is None or [(term.probe, term.dt) for term in regular.terms] != [((name, 1, end), 0)]:
                continue
            dimension = ((x - end) * own[1] / own[2]).cancel().subs(x, end)
            if (dimension - 1).is_nonnegative and not any(_alike(regular, one) for one in typed):
                raise IllPosedError(
                    f"{typed[0]} cannot be imposed: x = {to_text(end)} is a singular point of {row}, where a "
                    "bounded solution has no freedom left",
                    f"write {name}_x = 0 there, or no condition",
                )


def _miscount(system: LinearSystem, needed: int) -> IllPosedError:
    orders = [f"{name} is of order {system.states[name].order} in x" for name in system.functions]
    reasons = [*orders, *(f"the state {name} needs an equation" for name in system.finite)]
    given = "; ".join(dict.fromkeys(quote(row.text) for row in system.pointwise)) or "none"
    kind = "boundary conditions" + " and ODEs" * bool(system.finite)
    excess = len(system.pointwise) - needed
    return IllPosedError(
        f"too {'many' if excess > 0 else 'few'} {kind}: {needed} needed ({', '.join(reasons)}), "
        f"but {len(system.pointwise)} given ({given})",
        f"remove {excess}{_reaction_advice(system)}" if excess > 0 else f"add {-excess}",
    )


def _reaction_advice(system: LinearSystem) -> str:
    """A value that is held inside the domain, as at a support, takes an unknown point force."""
    for row in system.pointwise:
        if (
            len(row.terms) == 1
            and (term := row.terms[0]).at_point
            and term.at not in system.domain
            and not term.dx
        ):
            force, constant = ("R", ", and the equation R_x = 0") if system.steady else ("R(t)", "")
            source = f"{force}*delta(x - {to_text(term.at)})"
            return f". Or, to hold {term} fixed, add its reaction {source} to the equation{constant}"
    return ""
