"""Count the conditions, and add those that the equations imply."""

import itertools
from collections.abc import Iterable, Iterator

import sympy

from opvar.expressions import s, to_text, x
from opvar.expressions.tokens import quote
from pde.conversion.ends import implied_conditions, row_at
from pde.conversion.problem import Problem, Row, merged
from pde.errors import IllPosedError


def completed(problem: Problem) -> Problem:
    """Return the problem with one pointwise row for each Taylor constant and finite state, or refuse."""
    needed = sum(state.order if state.distributed else 1 for state in problem.states.values())
    missing = needed - len(problem.pointwise)
    _check_origins(problem)
    if not missing:
        return problem
    slack = list(_from_slack(problem, problem.interior))
    if missing > len(slack):
        slack += _from_slack(problem, _smooth_combinations(problem))
    regular = list(_from_singular_ends(problem)) if missing > len(slack) else []
    if len(slack) <= missing <= len(slack) + len(regular):
        return problem.extended({}, [*slack, *regular][:missing])
    raise IllPosedError(_miscount(problem, needed - len(slack)))


def _slack(problem: Problem, row: Row) -> int:
    """How many derivatives smoother than square-integrable the whole row is."""
    terms = [term for term in row.terms if term.at in (x, s)]
    return min((problem.variable(term.name).order - term.dx + (term.at == s) for term in terms), default=0)


def _from_slack(problem: Problem, rows: Iterable[Row]) -> Iterator[Row]:
    """A row free of highest derivatives, as ``r_t + u_x = 0`` beside ``u_xx``, also holds at the ends."""
    for row in rows:
        if any(term.at == x for term in row.terms):
            for index in range(_slack(problem, row)):
                if condition := row_at(row, problem.domain[index % 2], index // 2):
                    yield condition


def _smooth_combinations(problem: Problem) -> Iterator[Row]:
    """Yield the sums of rows in which the highest derivatives cancel, as for a wave of speed zero."""
    rows = [row for row in problem.interior if not _slack(problem, row)]
    highest = [
        {
            (term.name, term.dt, term.lag): term.coefficient
            for term in row.terms
            if term.at == x and term.dx == problem.variable(term.name).order
        }
        for row in rows
    ]
    keys = dict.fromkeys(key for found in highest for key in found)
    if len(rows) < 2 or not keys:
        return
    for weights in sympy.Matrix([[found.get(key, 0) for found in highest] for key in keys]).nullspace():
        parts = [row.times(weight) for row, weight in zip(rows, weights, strict=True) if weight != 0]
        terms = (term for part in parts for term in part.terms)
        lower = [e for e in terms if e.at != x or e.dx < problem.variable(e.name).order]
        text = " with ".join(part.text for part in parts)
        yield Row(text, merged(lower), sympy.Add(*(part.known for part in parts)), True)


def _from_singular_ends(problem: Problem) -> Iterator[Row]:
    """Where the leading coefficient vanishes, as at the centre of a sphere, smoothness is the condition."""
    found = []
    for (name, row), end in itertools.product(
        zip(problem.functions, problem.interior, strict=True), problem.domain
    ):
        if _slack(problem, row) == 0:
            typed = sum(_is_condition_on(condition, name, end) for condition in problem.pointwise)
            room = max((problem.states[name].order + 1) // 2 - typed, 0)
            found.append(list(itertools.islice(implied_conditions(problem, row, end), room)))
    return (row for group in itertools.zip_longest(*found) for row in group if row)


def _is_condition_on(row: Row, name: str, end: object) -> bool:
    return any((term.name, term.at) == (name, end) for term in row.terms) and all(
        term.at == end or (term.at is None and not term.dt) for term in row.terms
    )


def _check_origins(problem: Problem) -> None:
    """At the axis of a cylinder or the centre of a sphere no value can be prescribed."""
    for name, row in zip(problem.functions, problem.interior, strict=True):
        local = {
            term.dx: term.coefficient
            for term in row.terms
            if term.local and term.name == name and not term.dt
        }
        if problem.states[name].order != 2 or not {1, 2} <= local.keys() or not local[2].has(x):
            continue
        for end in problem.domain:
            typed = [condition for condition in problem.pointwise if _is_condition_on(condition, name, end)]
            regular = next(implied_conditions(problem, row, end), None) if typed else None
            if regular is None or [(term.probe, term.dt) for term in regular.terms] != [((name, 1, end), 0)]:
                continue
            dimension = ((x - end) * local[1] / local[2]).cancel().subs(x, end)
            same = [term.probe for term in typed[0].terms] == [(name, 1, end)]
            same = same and (typed[0].known == 0) == (regular.known == 0)
            if dimension.is_number and dimension.is_real and dimension >= 1 and not same:
                raise IllPosedError(
                    f"{typed[0]} cannot be imposed: x = {to_text(end)} is a singular point of {row}, where a "
                    f"bounded solution has no freedom left. Write {name}_x = 0 there, or no condition"
                )


def _miscount(problem: Problem, needed: int) -> str:
    orders = [f"{name} is of order {problem.states[name].order} in x" for name in problem.functions]
    reasons = [*orders, *(f"the state {name} needs an equation" for name in problem.finite)]
    given = "; ".join(quote(row.text) for row in problem.pointwise) or "none"
    kind = "boundary conditions" + " and ODEs" * bool(problem.finite)
    excess = len(problem.pointwise) - needed
    return (
        f"too {'many' if excess > 0 else 'few'} {kind}: {needed} needed ({', '.join(reasons)}), "
        f"but {len(problem.pointwise)} given ({given}). {'Remove' if excess > 0 else 'Add'} {abs(excess)}"
    )
