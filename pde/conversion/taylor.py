"""Taylor's formula, and the elimination of its constants by the boundary conditions.

A state of order n is ``u(x) = sum_j c_j (x - a)^j / j! + int_a^x (x - s)^(n-1) / (n-1)! v(s) ds``, where
``c_j`` is its j-th derivative at a and ``v`` its n-th. Every quantity in the equations is then an Opvar on
``(c, v)``. So are the conditions, which are solved for c.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import attrs
from sympy import Expr

from opvar.expressions import s, x
from opvar.operators import Opvar
from pde.conversion.operators import Axis, Table, on_probes
from pde.conversion.rows import ONE, Interval, Probe, Term


@attrs.frozen
class Shift:
    """The constant also stands for ``-factor (x - a)^degree / degree!`` in the state `name`."""

    constant: Probe
    name: str
    degree: int
    factor: Expr

    def weight(self, order: int, a: Expr) -> Expr:
        """Return the factor with which the constant enters v, the derivative of this order."""
        return self.factor * _monomial(x, a, self.degree - order)


@attrs.frozen(cache_hash=True)
class TaylorBasis:
    """All that the map from the fundamental state depends on.

    ``groups`` lists the entries of v, w and h, and ``solved`` what the ``conditions`` eliminate.
    """

    domain: Interval
    groups: tuple[tuple[Probe, ...], ...]
    solved: tuple[Probe, ...]
    conditions: tuple[tuple[Term, ...], ...]
    shifts: tuple[Shift, ...]
    probes: tuple[Probe, ...]

    @property
    def free(self) -> tuple[Probe, ...]:
        return tuple(probe for group in self.groups for probe in group)

    @cached_property
    def probe_axis(self) -> Axis:
        return Axis.of_probes(self.probes)


@lru_cache(maxsize=256)
def _monomial(upper: Expr, lower: Expr, degree: int) -> Expr:
    return (upper - lower) ** degree / math.factorial(degree)


def taylor(basis: TaylorBasis, columns: Sequence[Probe]) -> Opvar:
    """Return the operator from the given constants and highest derivatives to the probes."""
    a = basis.domain[0]
    table = Table(basis.probe_axis, Axis.of_probes(columns), basis.domain)
    owned: dict[str, list[Probe]] = {}
    for column in columns:
        owned.setdefault(column[0], []).append(column)
    for probe in basis.probes:
        name, dx, at = probe
        for column in owned.get(name, ()):
            degree = column[1] - dx
            if column == probe:
                table.add(probe, column, ONE)
            elif degree >= 0 and at != a and column[2] == x:
                table.add(probe, column, _monomial(at, s, degree - 1), (a, at))
            elif degree >= 0 and at != a:
                table.add(probe, column, _monomial(at, a, degree))
        for shift in basis.shifts:
            if shift.name == name and shift.constant in columns:
                table.add(probe, shift.constant, -shift.factor * _monomial(at, a, shift.degree - dx))
    return table.operator()


@attrs.frozen(eq=False)
class Elimination:
    """The conditions ``B_T c + Q e = 0`` on e = (v, w, h), and the constants c and probes that e gives."""

    B_T: Opvar
    Q: Opvar
    constants: Opvar
    probes: Opvar


def eliminate(basis: TaylorBasis) -> Elimination:
    K, G = taylor(basis, basis.solved), taylor(basis, basis.free)
    B = on_probes(basis.conditions, len(basis.conditions), basis.probe_axis, basis.domain)
    B_T, Q = B @ K, B @ G
    constants = -(B_T.inverse() @ Q) if basis.solved else Q
    return Elimination(B_T, Q, constants, G + K @ constants)
