"""Certified upper bounds on operator norms."""

import math

import attrs
import numpy as np

from opvar.lpi.budget import DEFAULT_BUDGET
from opvar.lpi.errors import LpiError
from opvar.lpi.program import Program
from opvar.lpi.solution import Solution
from opvar.operators import Opvar


def norm_bound(
    operator: Opvar,
    *,
    relative_to: Opvar | None = None,
    rtol: float = 1e-6,
    budget: float = DEFAULT_BUDGET,
    solver: str | None = None,
) -> Solution:
    """Return, as ``.value``, a proved c with ``‖operator(u)‖ <= c ‖u‖``, or with ``<= c ‖relative_to(u)‖``.

    >>> round(norm_bound(Opvar(R1=1)).value, 5)
    0.63662
    """
    for given in (operator, operator if relative_to is None else relative_to):
        if not isinstance(given, Opvar):
            raise LpiError(f"norm_bound takes an Opvar, not a {type(given).__name__}")
    if relative_to is None and operator.range[::-1] < operator.source[::-1]:
        operator = operator.H
    program = Program(operator.domain)
    square, known = program.scalar(), program.constant(operator)
    weight = 1 if relative_to is None else program.constant(relative_to).H @ relative_to
    program.require(known.H @ known <= square * weight, square >= 0)
    program.minimize(square)
    found = program.solve(rtol=rtol, budget=budget, solver=solver)
    vanishes = all(kernel.is_zero for kernel in operator._blocks)
    return attrs.evolve(
        found, value=0.0 if vanishes else float(np.nextafter(math.sqrt(found.value or 0), math.inf))
    )
