"""How far a parameter may move with stability still proved."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import attrs
import numpy as np
from sympy import Rational

from opvar.support.budget import Budget, OverBudget
from opvar.support.progress import progress
from pde.conversion.reading import AdvanceInTimeError
from pde.errors import EquationError, IllPosedError, PdeError
from pde.proofs import box
from pde.proofs.analysis import certified
from pde.proofs.cells import Split
from pde.proofs.certificates import Certificate
from pde.proofs.claims import Claim, Kind, NoProof
from pde.proofs.forms import decimal
from pde.proofs.options import DEFAULT_BUDGET, check_work, limits, parameter_name, positive
from pde.proofs.realizations import Subject
from pde.proofs.results import Margin, claim_fields
from pde.proofs.search.approach import approach
from pde.proofs.search.covering import Covering, Lost
from pde.proofs.search.driver import Search
from pde.proofs.search.work import advice, share
from pde.system import System

# Points of the first scan, and the most of the finer one over a stretch that cannot be proved.
_SCAN_POINTS, _FINE_POINTS = 17, 400
# A system has no meaning at some values of its parameters. That ends a stretch, and is no mistake.
MEANINGLESS = IllPosedError, AdvanceInTimeError


@progress("finding the stability margin")
def stability_margin(
    system: System,
    parameter: str,
    interval: Sequence[float],
    *,
    rtol: float = 1e-4,
    dual: bool = False,
    budget: float = 2 * DEFAULT_BUDGET,
    solver: str | None = None,
) -> Margin:
    """Return, as ``.value``, the certified value of the parameter that is nearest to where stability is lost.

    That is the upper end of the first stable stretch of the interval. If only the stretch at the top of the
    interval is stable, it is the lower end of that. If ``.covered``, every value from ``.start`` to
    ``.value`` is proved; if not, only those two are, and the reason says why.
    """
    check_work(budget, solver)
    name, ends = parameter_name(system, parameter, "stability_margin"), limits(interval, "the interval")
    claim, work = Claim(Kind.EXPONENTIAL, bool(dual)), Budget(float(budget))
    try:
        return _Sweep(system, name, ends, claim, positive("rtol", rtol, 1), work, solver).margin()
    except NoProof as error:
        reason = str(error)
    except OverBudget as error:
        reason = advice(work, error.needed, len(system.states))
    return Margin(parameter=name, value=math.nan, start=math.nan, reason=reason)


def system_at(system: System, values: Mapping[str, Any]) -> System:
    """Return the system at some values of its parameters, or raise `NoProof` if it has no meaning there."""
    try:
        changed = system.subs(values)
        changed.model  # noqa: B018
    except EquationError as error:
        raise NoProof(str(error)) from None
    return changed


@attrs.define
class _Sweep:
    system: System
    name: str
    ends: tuple[Rational, Rational]
    claim: Claim
    rtol: float
    budget: Budget
    solver: str | None
    failure: str = ""
    _abscissas: dict[Rational, float] = attrs.field(factory=dict)

    def exact(self, value: float) -> Rational:
        return next((end for end in self.ends if float(end) == value), None) or decimal(value, 12)

    def certify(self, value: float) -> Certificate | None:
        try:
            with share(self.budget, 0.4) as budget:
                system = system_at(self.system, {self.name: self.exact(value)})
                return certified(system, self.claim, "stability_margin", budget, self.solver)[0]
        except (NoProof, *MEANINGLESS) as error:
            self.failure = str(error)
        except OverBudget as error:
            self.failure = advice(self.budget, error.needed, len(self.system.states))
        return None

    def abscissa(self, value: float) -> float:
        """Return that of a discretization; infinite where a mode lasts, or the system has no meaning."""
        if (point := self.exact(value)) not in self._abscissas:
            self._abscissas[point] = math.inf
            with suppress(NoProof, *MEANINGLESS):
                system = system_at(self.system, {self.name: point})
                if box.applies(system):
                    self._abscissas[point] = -math.inf if self.certify(value) else math.inf
                else:
                    search = Search(Subject(system, self.claim, "stability_margin"), self.budget)
                    self._abscissas[point] = math.inf if search.mode(self.claim) else search.estimate.abscissa
        return self._abscissas[point]

    def looks_stable(self, value: float) -> bool:
        return self.abscissa(value) < math.inf

    def margin(self) -> Margin:
        stretch, beyond = self._stable_stretch(
            np.linspace(float(self.ends[0]), float(self.ends[1]), _SCAN_POINTS).tolist()
        )
        for start in dict.fromkeys(stretch[:1] + stretch[len(stretch) // 2 :][:1] or [float(self.ends[0])]):
            if opening := self.certify(start):
                break
        else:
            raise NoProof(
                f"at {self.name} = {start:g} {self.failure}"
                + ", and no other value looks better" * (not stretch)
            )
        value, proof, reason = self._farthest(start, opening, stretch[-1], beyond)
        reached, obstacle = start, ""
        try:
            covering = self._covering(start, value)
            while (lost := self._covered_up_to(covering, reached, value)) is not None:
                # The scan has stepped over a window, or the cells have met a value without a proof.
                reached = self._reached(covering, start, value)
                if lost == reached:
                    raise NoProof("no family of operators holds beyond")
                value, proof, reason = self._farthest(
                    reached, self.certify(reached) or opening, reached, lost
                )
            if value != start:
                proof = self._joined(covering, start, value)
            return self._result(proof, None, start, value, reason, True)
        except OverBudget as error:
            obstacle = advice(self.budget, error.needed, len(self.system.states))
        except (NoProof, PdeError) as error:
            obstacle = str(error)
        # The scan is as much a part of the answer as the two proofs, so it has a budget of its own.
        self.budget = Budget(self.budget.limit) if self.budget.left < self.budget.limit / 4 else self.budget
        if window := self._first_window(reached, value):
            value, proof, reason = self._farthest(start, opening, *window)
        reason += f"; the values between are only sampled, as {obstacle}"
        return self._result(proof, opening, start, value, reason, value == start)

    def _result(
        self,
        proof: Certificate,
        opening: Certificate | None,
        start: float,
        value: float,
        reason: str,
        covered: bool,
    ) -> Margin:
        ends: dict[str, Any] = {"start": float(self.exact(start)), "value": float(self.exact(value))}
        return Margin(
            parameter=self.name,
            covered=covered,
            opening=opening,
            reason=reason,
            **ends,
            **claim_fields(proof),
        )

    def _farthest(
        self, start: float, proof: Certificate, good: float, bad: float | None
    ) -> tuple[float, Certificate, str]:
        """Return the certified value nearest to the edge that lies between a `good` and a `bad` one."""
        if bad is None and (last := self.certify(good)):
            return good, last, "that is the end of the interval"
        width = float(self.ends[1] - self.ends[0])
        while bad is not None and abs(bad - good) > self.rtol / 4 * _size(bad, width):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if self.looks_stable(middle) else (good, middle)
        edge = good if bad is None else bad
        value, proof, refused = approach(self.certify, start, proof, edge, self.rtol * _size(edge, width))
        return value, proof, f"it is not certified at {refused:.8g}"

    def _covering(self, start: float, value: float) -> Covering | None:
        if value == start:
            return None
        if box.applies(self.system):
            raise NoProof("ranges of parameters are proved only for systems on an interval")
        lower, upper = sorted(map(self.exact, (start, value)))
        claim = attrs.evolve(self.claim, over=((self.name, lower, upper),))
        return Covering(Subject(self.system, claim, "stability_margin"), self.budget, self.solver)

    def _covered_up_to(self, covering: Covering | None, reached: float, value: float) -> float | None:
        """Extend the cover to a value. If that fails, return where."""
        if covering is None or reached == value:
            return None
        try:
            with share(self.budget, 0.8) as covering.budget:
                covering.cover((tuple(sorted(map(self.exact, (reached, value)))),), value < reached)
        except Lost as error:
            if self.looks_stable(lost := float(error.point[0])):
                raise
            return lost
        finally:
            covering.budget = self.budget
        return None

    def _reached(self, covering: Covering | None, start: float, value: float) -> float:
        return float(covering.cells[-1][0][0][value > start]) if covering and covering.cells else start

    def _joined(self, covering: Covering | None, start: float, value: float) -> Certificate:
        assert covering is not None
        boxes, cells = zip(*sorted(covering.cells, key=lambda each: each[0]), strict=True)
        edges = [boxes[0][0][0], *(each[0][1] for each in boxes)]
        if [each[0][0] for each in boxes] != edges[:-1] or {edges[0], edges[-1]} != {
            self.exact(start),
            self.exact(value),
        }:
            raise NoProof("the cells do not fill the stretch")
        return covering.certificate(
            ((edges[0], edges[-1]),), Split(0, tuple(edges[1:-1]), cells), value < start
        )

    def _first_window(self, start: float, end: float) -> tuple[float, float] | None:
        """Scan in steps that shrink as the abscissa nears zero. Return the last stable value and the next."""
        longest, here, slope = abs(end - start) / 64, start, 0.0
        step = longest / 256
        with suppress(OverBudget):
            for _ in range(_FINE_POINTS * (not box.applies(self.system))):
                if abs(end - here) <= step:
                    break
                there = here + math.copysign(step, end - start)
                if not self.looks_stable(there):
                    return here, there
                change = abs(self.abscissa(there) - self.abscissa(here)) / step
                slope, here = max(slope / 2, change if math.isfinite(change) else 0), there
                step = min(
                    2 * step,
                    longest,
                    max(-self.abscissa(here) / slope / 2 if slope else longest, longest / 64),
                )
        return None

    def _stable_stretch(self, grid: list[float]) -> tuple[list[float], float | None]:
        """Return the first points that look stable, in the direction of the search, and the next one."""
        stretch: list[float] = []
        for value in grid:
            if self.looks_stable(value):
                stretch.append(value)
            elif stretch:
                return stretch, value
        if stretch and len(stretch) < len(grid):
            return stretch[::-1], grid[-len(stretch) - 1]
        return (stretch, None) if stretch else self._near_the_start(grid)

    def _near_the_start(self, grid: list[float]) -> tuple[list[float], float | None]:
        """A stretch may be short beside a generous interval, and begin just above its lower end."""
        points = [grid[0] + (grid[1] - grid[0]) / 4**k for k in range(8)]
        found = next((k for k in range(1, len(points)) if self.looks_stable(points[k])), None)
        return ([], None) if found is None else ([points[found]], points[found - 1])


def _size(value: float, width: float) -> float:
    return max(abs(value), 1e-4 * width)
