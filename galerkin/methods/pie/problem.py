"""What the method solves: the PIE of a system, or a PIE that the user has built."""

import itertools
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import attrs
import numpy as np
import sympy

from galerkin.adaptive.data import KnownFunction
from galerkin.errors import GalerkinError
from galerkin.fields import Interval
from galerkin.matrices.pencil import Pencil
from galerkin.signals import Signal, read_function
from opvar.expressions import x
from opvar.expressions.callables import Call
from opvar.expressions.trees import holds
from opvar.numerics.bases import BasisName
from pde.conversion.family import PieFamily, pie_family
from pde.conversion.pipeline import to_pie
from pde.pie import Pie
from pde.system import System


@attrs.frozen(eq=False)
class PieProblem:
    """A PIE with the `system` that it came from, or else with the user's `initial` value of ``T v``."""

    pie: Pie
    system: System | None = None
    initial: tuple[sympy.Expr, ...] | None = None

    @property
    def steepness(self) -> float:
        """See `Pie.steepness`."""
        return self.pie.steepness

    def pencil(self, weight: BasisName) -> Pencil:
        """Return its matrices. Without a system, the fundamental state is read out too."""
        return Pencil(self.pie, weight, read_state=self.system is None)

    def known(self, name: str, expr: sympy.Expr, domain: Interval | None) -> KnownFunction:
        """Return one of the PIE's own formulas as a function."""
        return KnownFunction(name, expr, domain)

    def start(self, signals: Mapping[str, Signal]) -> tuple[sympy.Expr, ...]:
        """Return the differentiated quantity at t = 0, row by row."""
        return self.pie.start(signals) if self.initial is None else self.initial

    def converted(self, t_end: float | None, cuts: Sequence[float] = ()) -> "PieProblem":
        """Return it with the domain cut at more points, and with coefficients in t checked up to `t_end`."""
        if self.system is None or (self.pie.time_invariant and not cuts):
            return self
        return PieProblem(to_pie(self.system, simulation=True, cuts=cuts, t_end=t_end), self.system)


@attrs.frozen(eq=False, kw_only=True)
class SweptProblem(PieProblem):
    """One point of a sweep. The formulas of `pie` hold the parameters, and are read once for all points."""

    family: PieFamily
    values: Mapping[sympy.Symbol, complex]
    weights: np.ndarray

    @property
    def steepness(self) -> float:
        return self.family.steepness(self.values)

    def pencil(self, weight: BasisName) -> Pencil:
        return Pencil.of_family(self.family, self.weights, weight)

    def known(self, name: str, expr: sympy.Expr, domain: Interval | None) -> KnownFunction:
        if expr not in (functions := _functions(self.family, name, domain)):
            function = KnownFunction(name, expr, domain, parameters=self.values)
            if function.opaque:  # from an input, whose callable may change
                return function
            functions[expr] = function
        return functions[expr].at(self.values)

    def start(self, signals: Mapping[str, Signal]) -> tuple[sympy.Expr, ...]:
        start = _start(self.family)
        return self.pie.start(signals) if start is None else start


@lru_cache(maxsize=256)
def _functions(family: PieFamily, name: str, domain: Interval | None) -> dict[sympy.Expr, KnownFunction]:
    return {}


@lru_cache(maxsize=16)
def _start(family: PieFamily) -> tuple[sympy.Expr, ...] | None:
    """Return the start, or None if it depends on the inputs."""
    start = family.pie.start({entry.name: np.cos for entry in family.pie.layout.inputs})
    return None if any(holds(row, Call) for row in start) else start


def prepare(system: System) -> PieProblem:
    """Convert the system, or raise `UnsupportedError`."""
    if (sweep := system.sweep) and (family := pie_family(sweep.generic, simulation=True)):
        weights = family.weights(sweep.values)
        if weights is not None:
            return SweptProblem(family.pie, system, family=family, values=sweep.values, weights=weights)
    return PieProblem(to_pie(system, simulation=True), system)


def prepare_pie(pie: Pie, initial: Any) -> PieProblem:
    """Read `initial`: a number, a formula in x or a callable for each entry of ``T v``, or one for all."""
    if initial is None:
        return PieProblem(pie)
    if pie.steady:
        raise GalerkinError("this PIE is steady, as it has no t", "leave initial out")
    entries = [list(group) for _, group in itertools.groupby(pie.layout.fundamental, lambda each: each.name)]
    is_list = isinstance(initial, list | tuple) or getattr(initial, "ndim", 0) > 0
    given = list(initial) if is_list else [initial] * len(entries)
    if len(given) != len(entries) or (len(entries) > 1 and not is_list and initial != 0):
        finite = pie.T.range.finite
        raise GalerkinError(
            f"initial has {len(given) if is_list else 1} of the {len(entries)} entries of T v",
            f"give a list of {finite} number(s) and then {len(entries) - finite} function(s) of x",
        )
    lower, upper = pie.T.domain.lower, pie.T.domain.upper
    rows = []
    for pieces, value in zip(entries, given, strict=True):
        expr = read_function("initial", value, (x,) if pieces[0].piece else ())
        for entry in pieces:
            a, b = entry.piece or (lower, upper)
            place = x if (a, b) == (lower, upper) else a + (b - a) * (x - lower) / (upper - lower)
            rows.append(expr.xreplace({x: place}))
    return PieProblem(pie, initial=tuple(rows))
