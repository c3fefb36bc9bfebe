"""Count the conditions, and add those that the equations imply."""

import itertools
from collections.abc import Callable, Iterable, Iterator

import attrs
import sympy
from sympy import Expr

from opvar.expressions import s, to_text, x
from opvar.expressions.tokens import quote
from pde.conversion.reading import MAX_ORDER
from pde.conversion.rewrites.ends import implied_conditions, row_at
from pde.conversion.rows import LinearSystem, Row, merged
from pde.errors import IllPosedError

# Sets of rows that are tried in naming the surplus ones.
_MOST_TRIES = 50


def completed(system: LinearSystem, well_placed: Callable[[LinearSystem], bool]) -> LinearSystem:
    """Return the problem with one pointwise row for each Taylor constant and finite state, or refuse.

    Of too many rows, the refusal names one without which the rest are `well_placed`.
    """
    needed = sum(state.order if state.distributed else 1 for state in system.states.values())
    missing = needed - len(system.pointwise)
    if not missing:
        _check_origins(system)
        return system
    slack = list(_from_slack(system, system.equations))
    if missing > len(slack):
        slack += _from_slack(system, _smooth_combinations(system))
    regular = list(_from_singular_ends(system)) if missing > len(slack) else []
    if len(slack) <= missing <= len(slack) + len(regular):
        return system.extended({}, [*slack, *regular][:missing])
    raise _miscount(system, needed - len(slack), well_placed)


def _slack(system: LinearSystem, row: Row) -> int:
    """How many derivatives smoother than square-integrable the whole row is."""
    terms = [term for term in row.terms if term.at in (x, s)]
    return min((system.variable(term.name).order - term.dx + (term.at == s) for term in terms), default=0)


def _from_slack(system: LinearSystem, rows: Iterable[tuple[str, Row]]) -> Iterator[Row]:
    """A row free of highest derivatives, as ``r_t + u_x = 0`` beside ``u_xx``, also holds at the ends."""
    for name, row in rows:
        if any(term.at == x for term in row.terms):
            for index in range(_slack(system, row)):
                if condition := row_at(row, system.interval(name)[index % 2], index // 2):
                    yield condition


def _smooth_combinations(system: LinearSystem) -> Iterator[tuple[str, Row]]:
    """Yield the sums of rows in which the highest derivatives cancel, as for a wave of speed zero."""
    rows = {name: row for name, row in system.equations if not _slack(system, row)}
    highest = [
        {
            (term.name, term.dt, term.lag): term.coefficient
            for term in row.terms
            if term.at == x and term.dx == system.variable(term.name).order
        }
        for row in rows.values()
    ]
    keys = dict.fromkeys(key for found in highest for key in found)
    if len(rows) < 2 or not keys:
        return
    for weights in sympy.Matrix([[found.get(key, 0) for found in highest] for key in keys]).nullspace():
        used = {name: weight for name, weight in zip(rows, weights, strict=True) if weight != 0}
        parts = [rows[name].times(weight) for name, weight in used.items()]
        terms = (term for part in parts for term in part.terms)
        lower = [e for e in terms if e.at != x or e.dx < system.variable(e.name).order]
        text = " with ".join(part.text for part in parts)
        if len(set(map(system.interval, used))) == 1:
            yield next(iter(used)), Row(text, merged(lower), sympy.Add(*(part.known for part in parts)), True)


def _from_singular_ends(system: LinearSystem) -> Iterator[Row]:
    """Where the leading coefficient vanishes, as at the centre of a sphere, smoothness is the condition."""
    found = []
    for name, row in system.equations:
        for end in system.interval(name) if _slack(system, row) == 0 else ():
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
    for name, row in system.equations:
        own = row.static_coefficients(name)
        if system.states[name].order != 2 or not {1, 2} <= own.keys() or not own[2].has(x):
            continue
        for end in system.interval(name):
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


def _miscount(
    system: LinearSystem, needed: int, well_placed: Callable[[LinearSystem], bool]
) -> IllPosedError:
    orders = [f"{name} is of order {system.states[name].order} in x" for name in system.functions]
    reasons = [*orders, *(f"the state {name} needs an equation" for name in system.finite)]
    given = "; ".join(dict.fromkeys(quote(row.text) for row in system.pointwise)) or "none"
    kind = "boundary conditions" + " and ODEs" * bool(system.finite)
    excess = len(system.pointwise) - needed
    count = f"{needed} needed ({', '.join(reasons)}), but {len(system.pointwise)} given ({given})"
    if excess < 0:
        return IllPosedError(f"too few {kind}: {count}", interval_advice(system) or f"add {-excess}")
    blame = ""
    if surplus := _surplus(system, excess, well_placed):
        blame = f", and {' and '.join(map(str, surplus))} do{'es' * (excess == 1)} not follow from the others"
    return IllPosedError(
        f"too many {kind}: {count}{blame}",
        interval_advice(system) or f"remove {excess}{_reaction_advice(system)}",
    )


def _surplus(
    system: LinearSystem, excess: int, well_placed: Callable[[LinearSystem], bool]
) -> tuple[Row, ...]:
    """Return rows without which the rest will do: at inner points, or with high derivatives, if possible."""

    def suspicion(row: Row) -> tuple[bool, int]:
        points = [term for term in row.terms if term.at_point]
        inner = any(term.at not in system.interval(term.name) for term in points)
        return inner, max((term.dx - system.variable(term.name).order for term in points), default=-MAX_ORDER)

    ranked = sorted(system.pointwise, key=suspicion)[::-1]
    for rows in itertools.islice(itertools.combinations(ranked, excess), _MOST_TRIES):
        rest = tuple(row for row in system.pointwise if not any(row is other for other in rows))
        if well_placed(attrs.evolve(system, pointwise=rest)):
            return rows
    return ()


def interval_advice(system: LinearSystem) -> str:
    """Two states that are tied at an inner point most likely live on its two sides."""
    for row in system.pointwise:
        inner = {e.name: e.at for e in row.terms if e.at_point and e.at not in system.interval(e.name)}
        if len(inner) == 2 and len(set(inner.values())) == 1:
            (a, b), point = map(to_text, system.domain), to_text(next(iter(inner.values())))
            left, right = sorted(inner, key=lambda name: not _conditions_on(system, name, system.domain[0]))
            return (
                "every state lives on the whole domain unless it is given a part, as in "
                f'intervals={{"{left}": ({a}, {point}), "{right}": ({point}, {b})}}'
            )
    return ""


def _reaction_advice(system: LinearSystem) -> str:
    """A value that is held inside the domain, as at a support, takes an unknown point force."""
    for row in system.pointwise:
        if (
            len(row.terms) == 1
            and (term := row.terms[0]).at_point
            and term.at not in system.interval(term.name)
            and not term.dx
        ):
            force, constant = ("R", ", and the equation R_x = 0") if system.steady else ("R(t)", "")
            source = f"{force}*delta(x - {to_text(term.at)})"
            return f". Or, to hold {term} fixed, add its reaction {source} to the equation{constant}"
    return ""
