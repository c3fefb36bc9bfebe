"""How far a parameter may move with stability still proved."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from opvar.expressions.tokens import normalize
from opvar.lpi.budget import DEFAULT_BUDGET, Budget
from pde.errors import EquationError, IllPosedError, PdeError, UnsupportedError
from pde.proofs import lyapunov
from pde.proofs.approach import approach
from pde.proofs.options import check_work, positive
from pde.proofs.results import Margin, Stability
from pde.proofs.subject import Subject
from pde.system import System

_SCAN_POINTS = 17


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
    interval is stable, it is the lower end of that. Values between ``.start`` and ``.value`` are not proved.
    """
    check_work(budget, solver)
    name, (lower, upper) = parameter_name(system, parameter, "stability_margin"), _ends(interval)
    sweep, rtol = _Sweep(system, name, bool(dual), Budget(budget), solver), positive("rtol", rtol, 1)
    stretch, beyond = sweep.stable_stretch(np.linspace(lower, upper, _SCAN_POINTS).tolist())
    starts = dict.fromkeys(stretch[:1] + stretch[len(stretch) // 2 :][:1] or [lower])
    for start in starts:
        if proof := sweep.certify(start):
            break
    else:
        reason = f"at {name} = {start:g} {proof.reason}" + ", and no other value looks better" * (not stretch)
        return Margin(parameter=name, value=math.nan, start=math.nan, reason=reason)
    if beyond is None and (last := sweep.certify(stretch[-1])):
        return _margin(last, name, stretch[-1], start, "that is the end of the interval")
    edge = stretch[-1] if beyond is None else sweep.edge(stretch[-1], beyond, rtol / 4)
    value, proof, refused = approach(sweep.certify, start, proof, edge, rtol * _size(edge, upper - lower))
    return _margin(proof, name, value, start, f"it is not certified at {refused:.8g}")


class _Sweep:
    def __init__(self, system: System, name: str, dual: bool, budget: Budget, solver: str | None) -> None:
        self.system, self.name, self.dual, self.budget, self.solver = system, name, dual, budget, solver

    def _subject(self, value: float) -> Subject | str:
        return subject_at(self.system, {self.name: float(f"{value:.12g}")}, "stability_margin")

    def certify(self, value: float) -> Stability:
        subject = self._subject(value)
        if isinstance(subject, str):
            return Stability(reason=subject)
        return lyapunov.prove(subject, self.dual, None, self.budget.share(0.4), self.solver)

    def looks_stable(self, value: float) -> bool:
        subject = self._subject(value)
        return not (isinstance(subject, str) or subject.obstacle())

    def stable_stretch(self, grid: list[float]) -> tuple[list[float], float | None]:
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

    def edge(self, good: float, bad: float, rtol: float) -> float:
        """Return a value just past the one at which the estimated spectrum crosses."""
        width = abs(bad - good) * (_SCAN_POINTS - 1)
        while abs(bad - good) > rtol * _size(bad, width):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if self.looks_stable(middle) else (good, middle)
        return bad


def subject_at(system: System, values: Mapping[str, Any], caller: str) -> Subject | str:
    """Return the system at some values of its parameters, or why it has no meaning there."""
    try:
        changed = system.subs(values)
    except EquationError as error:
        return str(error)
    try:
        return Subject(changed, caller)
    except IllPosedError as error:
        return str(error)
    except UnsupportedError as error:
        if "advance in time" in str(error):
            return str(error)
        raise


def parameter_name(system: Any, parameter: Any, caller: str) -> str:
    if not isinstance(system, System):
        raise EquationError(f"{caller} takes a pde.System, not a {type(system).__name__}")
    name = normalize(str(parameter))
    if name not in system.parameters:
        raise EquationError(
            f"{name} is not a constant parameter; those are: {', '.join(system.parameters) or 'none'}. "
            f'Declare it with parameters={{"{name}": None}}'
        )
    return name


def _ends(interval: Any) -> tuple[float, float]:
    ends = list(interval) if isinstance(interval, Sequence | np.ndarray) else []
    finite = len(ends) == 2 and all(isinstance(end, numbers.Real) and math.isfinite(end) for end in ends)
    if not finite or ends[0] >= ends[1]:
        raise PdeError(f"the interval must be two finite numbers, the lower one first, not {interval!r}")
    return float(ends[0]), float(ends[1])


def _size(value: float, width: float) -> float:
    return max(abs(value), 1e-4 * width)


def _margin(proof: Stability, name: str, value: float, start: float, reason: str) -> Margin:
    claim: dict[str, Any] = {"certificate": proof.certificate, "notion": proof.notion, "norm": proof.norm}
    return Margin(parameter=name, value=float(f"{value:.12g}"), start=start, reason=reason, **claim)
