"""Certified upper bounds on operator norms."""

import math

import attrs
import numpy as np
import scipy.linalg

from opvar.building import identity
from opvar.lpi.affine import Affine
from opvar.lpi.budget import DEFAULT_BUDGET
from opvar.lpi.errors import LpiError
from opvar.lpi.polynomials import section
from opvar.lpi.program import Program
from opvar.lpi.solution import Solution
from opvar.operators import Opvar

_COUNT = 14


def norm_bound(
    operator: Opvar,
    *,
    relative_to: Opvar | None = None,
    rtol: float = 1e-6,
    budget: float = DEFAULT_BUDGET,
    solver: str | None = None,
) -> Solution:
    """Return, as ``.value``, a proved c with ``‖operator(u)‖ <= c ‖u‖``, or ``<= c ‖relative_to(u)‖``.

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
    reference = relative_to or identity(operator.source, domain=operator.domain)
    program.require(known.H @ known <= square * (program.constant(reference).H @ reference), square >= 0)
    program.minimize(square)
    attained = _attained(operator, reference)
    target = attained * (1 + rtol) if attained and isinstance(rtol, float) else None
    found = program.solve(rtol=rtol, target=target, budget=budget, solver=solver)
    if all(kernel.is_zero for kernel in operator._blocks):
        return attrs.evolve(found, value=0.0)
    return attrs.evolve(found, value=math.nextafter(math.sqrt(found.value or 0), math.inf))


def _attained(operator: Opvar, reference: Opvar) -> float | None:
    """Return the largest squared ratio on polynomials of low degree: a bound that near is good enough."""
    top, bottom = (section(part.H @ part, _COUNT)[0] for part in map(Affine.of, (operator, reference)))
    try:
        return float(scipy.linalg.eigvalsh(top, bottom).max(initial=0))
    except np.linalg.LinAlgError:
        return None
