"""The conditions along one axis of a box, eliminated as those of a system in one variable are."""

from collections.abc import Mapping, Sequence

import attrs
from sympy import Expr

from opvar.expressions import x
from opvar.operators import Opvar
from pde.conversion.pivots import plan_elimination
from pde.conversion.rows import ONE, Interval, Term
from pde.conversion.taylor import Shift, TaylorBasis, eliminate
from pde.errors import IllPosedError


@attrs.frozen
class AxisElimination:
    """``states = G v + K h``, where ``h`` holds the value of each condition.

    An entry of ``v`` is the highest derivative of its state, plus ``weight(x) * (d^k other)(a)`` for each
    ``(name, other, k, weight)`` among the ``shifts``.
    """

    G: Opvar
    K: Opvar
    shifts: tuple[tuple[str, str, int, Expr], ...]


def eliminate_axis(
    orders: Mapping[str, int], conditions: Sequence[Sequence[Term]], domain: Interval
) -> AxisElimination:
    """Solve the conditions, each a sum of terms at the ends or under integrals, for Taylor's constants."""
    a, b = domain
    if len(conditions) != sum(orders.values()):
        raise IllPosedError(f"{sum(orders.values())} conditions are needed, but {len(conditions)} are given")
    plan = plan_elimination(conditions, orders, (), domain)
    if len(plan.absorbed) < len(conditions):
        raise IllPosedError(
            "the conditions are dependent", "replace one by a condition that says something new"
        )
    data = [Term(-ONE, f"h {index}") for index in range(len(conditions))]
    rows = tuple((*terms, value) for terms, value in zip(conditions, data, strict=True))
    states = [(name, 0, x) for name in orders]
    basis = TaylorBasis(
        domain,
        (tuple((name, order, x) for name, order in orders.items()), tuple(value.probe for value in data)),
        tuple((*constant, a) for constant in plan.solved),
        rows,
        tuple(
            Shift((*constant, a), name, degree, (b - a) ** (constant[1] - degree))
            for constant, (name, degree) in plan.shifts
        ),
        tuple(dict.fromkeys([*states, *(term.probe for row in rows for term in row)])),
    )
    whole = eliminate(basis).probes[basis.probe_axis.indices(states), :]
    shifts = tuple(
        (shift.name, shift.constant[0], shift.constant[1], shift.weight(orders[shift.name], a))
        for shift in basis.shifts
    )
    return AxisElimination(whole[:, len(data) :], whole[:, : len(data)], shifts)
