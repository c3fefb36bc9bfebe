"""Find the optimum of a design, and simple laws that come near it. Nothing here is a proof."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import attrs
import numpy as np

from opvar.errors import ExplainedError
from opvar.support.budget import Budget, OverBudget
from pde.designs.ladder import Costs, Goal, Ladder
from pde.designs.models import Coordinates, GeneralizedPlant, Ports, StateSpace
from pde.designs.modes import DirectGain, HiddenMode, damping_gains, least_reached, main_state, undamped_count
from pde.designs.riccati import output_feedback, saddle_point
from pde.designs.simplification import excited_states, fitted_gain, in_modal_form, reduced_controllers
from pde.designs.tuning import tuned

# The weights tried on free controls. Those past `_USABLE` only locate the optimum: their gains are too large.
_WEIGHTS = (1.0, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-5)
_USABLE = 6
# If the least norm still falls by this factor with the last weight, it tends to zero.
_FALLING = 1.5
# Two degrees, or two weights, agree if their optima differ by this share of the slack, or by `_CLOSE`.
_SHARE, _CLOSE = 0.1, 5e-4
# No closer agreement is asked of two degrees, as it is slow to come for data that are not smooth.
_SETTLED = 1e-5
# The decay rates of high frequencies to try, as shares of the slow rate.
_DECAYS = (0.2, 0.05, 0.6, 0.01)
# A mode is out of reach below the first of these, and is blamed for a failure below the second.
_HIDDEN, _FAINT = 1e-9, 1e-4
# The numbers of moments for a gain, and the orders for a controller, in the order in which they are tried.
_MOMENTS, _MODEST_MOMENTS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16), 6
_ORDERS, _MODEST_ORDER = (1, 2, 3, 4, 5, 6, 9, 12, 16), 6
# An H2 norm hardly shows the error of a kernel, so that is held below this many roots of the slack.
_KERNEL_ERROR = 5
# A controller takes this many moments of a function.
_CONTROLLER_MOMENTS = 6
# With fewer moments than this for each of its states, a controller would adapt to the model's own errors.
_MOMENTS_PER_STATE = 1.4
# A controller loses less by truncation the farther it is from the optimum. These levels are in slacks.
_OTHER_LEVELS = (0.4, 5)
# At a modest order, a controller is tuned only from within this factor of the target.
_TUNABLE = 1.6
# So many controllers of a high order are tuned, and so many of the simplest gains.
_TUNED_STARTS, _TUNED_MOMENTS = 2, 4
# A tuning costs about this many Riccati equations.
_TUNING_WORK = 40
# If a law cannot be proved, easier ones are designed with this slack, and so many times the added costs.
_RETREATS = ((0.3, 10), (1.5, 100))


class NoDesign(ExplainedError):
    """No law exists, or none was found."""


class Law(NamedTuple):
    """Matrices on the first moments of the controls and readings, the direct gains, and the loop's norm."""

    matrices: StateSpace
    f: Coordinates
    y: Coordinates
    direct: list[DirectGain]
    norm: float


@attrs.frozen
class DesignPoint:
    """The least norm; the degree and the added costs at which to design; and the least norm with those."""

    ladder: Ladder
    value: float
    count: int
    costs: Costs
    floor: float


class LawSearch:
    """`ports(True)` has the readings or corrections at the ends too, which only waves need."""

    def __init__(self, ports: Callable[[bool], Ports], goal: Goal, budget: Budget) -> None:
        self.goal = goal
        ladder = Ladder(ports(False), goal, budget)
        if _has_waves(ladder):
            self.optima = [_optimum(each) for each in _damped(Ladder(ports(True), goal, budget))]
        else:
            self.optima = [_optimum(_without_feedthrough(ladder))]
        self.optimum = min(each.value for each in self.optima)

    def laws(self) -> Iterator[Law]:
        """Yield the law that was asked for, then one from a finer model, then ones easier to prove."""
        wanted = self.goal.slack
        attempts = [
            (wanted, 1, False),
            (wanted, 1, True),
            *((s, k, False) for s, k in _RETREATS if s > wanted),
        ]
        for slack, factor, finer in attempts:
            if finer and self.goal.measured:  # A controller is designed on a finer model already.
                continue
            best = None
            for optimum in self.optima:
                ladder, least = optimum.ladder, self.optimum or optimum.floor
                if factor > 1 and ladder.singular:
                    costs = Costs(*(factor * cost for cost in optimum.costs))
                    with suppress(OverBudget):
                        optimum = attrs.evolve(optimum, costs=costs, floor=ladder.least(optimum.count, costs))
                        least = optimum.floor
                count = ladder.after(optimum.count) if finer else optimum.count
                law = _Designer(optimum, count, slack, (1 + slack) * least).law()
                best = law if law and (best is None or law.norm < best.norm) else best
                if best and best.norm <= (1 + _SHARE * slack) * (1 + slack) * least:
                    break
            if best:
                yield best


def _has_waves(ladder: Ladder) -> bool:
    """Whether the modes that do not decay grow in number with the degree."""
    return bool(ladder.functions) and all(
        undamped_count(ladder.plant(fine), ladder.rate) - undamped_count(ladder.plant(coarse), ladder.rate)
        >= (fine - coarse) / 2
        for coarse, fine in zip(ladder.counts[:3], ladder.counts[1:4], strict=True)
    )


def _damped(ladder: Ladder) -> list[Ladder]:
    """Return ladders with direct gains that damp the high frequencies, which no law on moments can."""
    count = ladder.counts[3]
    _refuse_hidden_mode(ladder, count, _HIDDEN)
    gains = (damping_gains(ladder.descriptor(count), ladder.rate, share * ladder.rate) for share in _DECAYS)
    ladders = [each for own in gains if own and not _has_waves(each := ladder.with_direct(own, damped=True))]
    if not ladders:
        raise NoDesign(
            "infinitely many modes do not decay, and no direct feedback was found that damps them",
            "add damping to the plant, or act and measure a velocity at the same place",
        )
    return ladders


def _without_feedthrough(ladder: Ladder) -> Ladder:
    """Let a controller cancel what it can of D11, which its states cannot do at high frequencies."""
    D11, D12, D21, D22 = ladder.feedthrough
    if not (ladder.goal.measured and D11.any()):
        return ladder
    passed = -np.linalg.pinv(D12) @ D11 @ np.linalg.pinv(D21)
    loop = np.eye(len(D22)) + D22 @ passed
    if np.linalg.norm(D11 + D12 @ passed @ D21, 2) >= np.linalg.norm(D11, 2) or not np.linalg.det(loop):
        return ladder
    _, f, _, y = ladder.signals(ladder.counts[0])
    return ladder.with_direct(
        [
            DirectGain(f.entries[i], y.entries[j], factor)
            for (i, j), factor in np.ndenumerate(passed @ np.linalg.inv(loop))
            if factor and f.entries[i].piece == y.entries[j].piece
        ]
    )


def _optimum(ladder: Ladder) -> DesignPoint:
    goal, start = ladder.goal, ladder.counts[0]
    if (
        goal.h2
        and np.abs(ladder.feedthrough.A).max()
        > _HIDDEN * np.abs(np.concatenate(ladder.feedthrough, None)).max()
    ):
        raise NoDesign(
            "the H2 norm is infinite, as a disturbance reaches an output directly",
            "filter that disturbance, or use an H-infinity design",
        )
    tolerance = min(max(_SHARE * goal.slack, _SETTLED), _CLOSE) if goal.h2 else _CLOSE
    for count in ladder.counts:
        if found := _added_costs(ladder, count):
            break
        _refuse_hidden_mode(ladder, count, _HIDDEN)
    else:
        _refuse_hidden_mode(ladder, count, _FAINT)
        raise NoDesign(
            "the design inequality has no solution that rounding errors let be found", "rescale the plant"
        )
    costs, floor, share = found
    with suppress(OverBudget):
        while (finer := ladder.after(count)) > count:
            _refuse_hidden_mode(ladder, finer, _HIDDEN)
            if (value := ladder.least(finer, costs)) == math.inf:
                break
            count, floor, before = finer, value, floor
            if abs(floor - before) <= tolerance * floor:
                break
    if count == start:
        _refuse_hidden_mode(ladder, count, _HIDDEN)
    return DesignPoint(ladder, share * floor, count, costs, floor)


def _added_costs(ladder: Ladder, count: int) -> tuple[Costs, float, float] | None:
    """Return the costs to design with, the least norm under them, and the optimum as a share of that."""
    # Without a cost on the rest of the control, the law would undo the direct gains that damp.
    if not (ladder.singular or ladder.damped) and 0 < (value := ladder.least(count, Costs())) < math.inf:
        return Costs(), value, 1.0
    for states in (0, 1):
        values: list[float] = []
        for weight in _WEIGHTS:
            if not 0 < (value := ladder.least(count, Costs(weight, states * weight))) < math.inf:
                break
            values.append(value)
            if len(values) > 1 and values[-2] - value <= _SHARE * ladder.goal.slack * value:
                break
        if values:
            least = 0.0 if len(values) > 1 and values[-2] > _FALLING * values[-1] else min(values)
            near = [
                k for k, value in enumerate(values[:_USABLE]) if value <= (1 + ladder.goal.slack / 2) * least
            ]
            k = near[0] if near else min(len(values), _USABLE) - 1 if least else 0
            if ladder.damped and not ladder.singular:
                k = min(k, 1)
            return Costs(_WEIGHTS[k], states * _WEIGHTS[k]), values[k], least / values[k]
    return None


def _refuse_hidden_mode(ladder: Ladder, count: int, reach: float) -> None:
    plant, resolved = ladder.plant(count), ladder.plant(count + 2).poles
    _, f, _, y = ladder.signals(count)
    sides = [(plant, f, ladder.goal.dual), (plant.dual(), y, True)][: 1 + ladder.goal.measured]
    for side, signals, seen in sides:
        mode = least_reached(side, np.append(resolved, resolved.conj()), ladder.rate)
        if mode and mode.reach <= reach:
            names = ", ".join(dict.fromkeys(entry.name for entry in signals.entries))
            can = "cannot" if mode.reach <= _HIDDEN else "can hardly"
            raise NoDesign(
                f"the design inequality has no solution: the mode {_described(mode, seen, ladder, count)} "
                f"does not decay, and {can} be {'seen in' if seen else 'reached from'} {names}",
                f"move or add a {'sensor' if seen else 'control'}",
            )


def _described(mode: HiddenMode, conjugate: bool, ladder: Ladder, count: int) -> str:
    value = mode.value.conjugate() if conjugate else mode.value
    real, imaginary = (
        part if abs(part) > _FAINT**2 * (abs(value) + ladder.rate) else 0 for part in (value.real, value.imag)
    )
    pair = "" if np.iscomplexobj(ladder.plant(count).A) else "+/- "
    shown = f"{real:.6g}" + (f" {pair}{abs(imaginary):.6g}j" if pair else f"{imaginary:+.6g}j") * bool(
        imaginary
    )
    return f"of {main_state(ladder.ports.pie, ladder.descriptor(count), value)} with the eigenvalue {shown}"


def _unstable_poles(controller: StateSpace) -> int:
    return int(np.sum(np.linalg.eigvals(controller.A).real >= 0))


class _Designer:
    """Finds the simplest law whose norm is at most `target`, or else the best."""

    def __init__(self, optimum: DesignPoint, count: int, slack: float, target: float) -> None:
        self.ladder, self.goal = optimum.ladder, optimum.ladder.goal
        # A controller makes use of higher frequencies than the optimum depends on.
        self.count = self.ladder.after(count) if self.goal.measured else count
        self.costs, self.target, self.slack = optimum.costs, target, slack
        level = max(target, (1 + slack / 2) * optimum.floor)
        others = [optimum.floor * (1 + share * slack) for share in _OTHER_LEVELS]
        self.levels = [math.inf] if self.goal.h2 else [level, *others, math.inf]
        self.best: Law | None = None

    @property
    def plant(self) -> GeneralizedPlant:
        return self.ladder.weighted(self.count, self.costs)

    @property
    def _near_enough(self) -> bool:
        """Past a modest size, a law may be twice as far from the optimum."""
        return self.best is not None and self.best.norm <= (1 + max(self.slack, _CLOSE)) * self.target

    def law(self) -> Law | None:
        with suppress(OverBudget):
            for matrices, moments in self._controllers() if self.goal.measured else self._gains():
                law = self._judged(matrices, moments)
                if law.norm <= (1 + _SHARE * self.slack) * self.target:
                    return law
                # A law that is more complicated must be clearly better.
                if law.norm * (1 + _SHARE * self.slack) < (self.best.norm if self.best else math.inf):
                    self.best = law
        return self.best

    def _judged(self, matrices: StateSpace, moments: int) -> Law:
        """Return the law with its norm on a finer model, where spillover shows."""
        ladder, own = self.ladder, self.ladder.descriptor(self.count)
        norm = ladder.norm(matrices, moments, ladder.after(self.count))
        if self.goal.dual:
            matrices = StateSpace.static(matrices.D.conj().T)
        f, y = (
            Coordinates(tuple(e for e in side.entries if e.name not in ladder.ports.ends), moments)
            for side in (own.f, own.y)
        )
        return Law(matrices, f, y, ladder.direct, norm)

    def _gains(self) -> Iterator[tuple[StateSpace, int]]:
        plant, ladder = self.plant, self.ladder
        ladder.spend(self.count, 2)
        if (saddle := saddle_point(plant, self.levels[0])) is None:
            return
        readings = plant.C2 + plant.D22 @ saddle.control
        weights: list[np.ndarray] = [np.eye(len(plant.A))]
        # An H2 gain is best for any disturbance, and a fit for all states alike keeps it so.
        if not self.goal.h2:
            weights.append(excited_states(plant, saddle.control))
        fits = []
        _, f, _, y = ladder.signals(self.count)
        for moments in (each for each in _MOMENTS if each <= max(*f.degrees, *y.degrees) + 1):
            if moments > _MODEST_MOMENTS and self._near_enough:
                return
            rows, columns = ladder.low(self.count, moments)
            for weight in weights:
                wanted, offered = saddle.control[rows] @ weight, readings[columns] @ weight
                gain = fitted_gain(wanted, offered)
                error = np.linalg.norm(wanted - gain.D @ offered) / (np.linalg.norm(wanted) or 1)
                if not self.goal.h2 or moments >= _MODEST_MOMENTS or error <= _KERNEL_ERROR * self.slack**0.5:
                    yield gain, moments
            fits.append((gain, moments))
        for gain, moments in fits[:_TUNED_MOMENTS]:
            yield self._tuned(gain, moments), moments

    def _controllers(self) -> Iterator[tuple[StateSpace, int]]:
        moments, ladder, given = min(_CONTROLLER_MOMENTS, self.count), self.ladder, self.goal.order
        full: list[StateSpace] = []
        for order in _ORDERS if given is None else [given]:
            if order > _MODEST_ORDER and self._near_enough:
                return
            while _MOMENTS_PER_STATE * order > self.count < ladder.after(self.count):
                self.count, full = ladder.after(self.count), []
            plant = self.plant.restricted(*ladder.low(self.count, moments))
            ladder.spend(self.count, 2 * len(self.levels) * (1 if full else 2))
            full = full or [each for level in self.levels if (each := output_feedback(plant, level))]
            reduced = [each for controller in full for each in reduced_controllers(plant, controller, order)]
            # Among equals, as among unstable ones, the farthest from the optimum is the best to tune.
            ranked = sorted((ladder.norm(each, moments, self.count), -k) for k, each in enumerate(reduced))
            insist = given is not None or order > _MODEST_ORDER
            for norm, k in ranked[: _TUNED_STARTS if insist else 1]:
                yield in_modal_form(reduced[-k]), moments
                if insist or norm <= _TUNABLE * self.target:
                    better = self._tuned(reduced[-k], moments)
                    # One more state is better than a controller that is unstable without need.
                    if insist or _unstable_poles(better) <= _unstable_poles(full[0]):
                        yield in_modal_form(better), moments

        # A feedthrough can save a state, but passes on all noise, and is harder to prove at an end.
        for _, k in ranked[:_TUNED_STARTS] if given and not self.goal.h2 else ():
            yield in_modal_form(self._tuned(reduced[-k], moments, feedthrough=True)), moments

    def _tuned(self, law: StateSpace, moments: int, feedthrough: bool = False) -> StateSpace:
        self.ladder.spend(self.count, _TUNING_WORK)
        # The added costs are needed only where gains would grow without bound.
        plant = self.plant if self.ladder.singular else self.ladder.plant(self.count)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            return tuned(
                plant.restricted(*self.ladder.low(self.count, moments)),
                law,
                self.goal.h2,
                self.ladder.rate,
                feedthrough or not len(law.A),
            )
        return law
