"""The lengths of the steps within one segment, and how many to try at once."""

import math

from galerkin.integrators.control import Verdict
from galerkin.integrators.problem import Segment

_MOST_AT_ONCE = 4096


class Pace:
    """Has taken ``done`` of ``count`` equal steps. Steps only halve or double, so few matrices are factored.

    Errors at rounding level do not tell whether a longer step would do, so one is simply tried. Each failure
    multiplies the wait until the next trial.
    """

    def __init__(self, segment: Segment, first_step: float) -> None:
        self._segment, self._length = segment, segment.stop - segment.start
        parts = self._length / segment.steps / max(first_step, 1e-9 * segment.start)
        self.count, self.done = segment.steps << math.ceil(math.log2(max(parts, 1.0)) - 1e-9), 0
        self._batch, self._patience, self._waited, self._trying = 1, 1, 0, False

    @property
    def step(self) -> float:
        """The present length of a step."""
        return self._length / self.count

    def wanted(self, most: int) -> int:
        """Return how many steps to try next. They end where a step of twice the length could begin."""
        odd = self.done > 0 and (self.done + self._batch) % 2
        return min(self._batch + odd, most, self.count - self.done)

    def failed(self, taken: int, excess: float, stages: int) -> None:
        """Shorten the steps, as the one after ``taken`` good ones erred by ``excess`` times too much."""
        self.done += taken
        # The error falls at most like the power of the number of stages; in a layer, far more slowly.
        halvings = 1 if self._trying else math.ceil(math.log2(2 * min(excess, 1e30)) / stages)
        halvings += 2 * (self.done == 0 and self.count >= 16 * self._segment.steps)
        self.count, self.done = self.count << halvings, self.done << halvings
        self._patience = min(8 * self._patience, _MOST_AT_ONCE) if self._trying else 1
        self._batch, self._waited, self._trying = self._patience, 0, False

    def passed(self, taken: int, verdict: Verdict) -> None:
        """Go on after steps that were all good, with longer ones if that seems worth a trial."""
        if self._trying or not self.done:
            self._patience, self._waited = 1, 0
        self.done, self._waited = self.done + taken, self._waited + taken
        leaving_layer = self.done <= 4 and self.count >= 256
        due = self._waited >= self._patience and (
            verdict.ratios[-1] < 1e-2 or verdict.at_floor or leaving_layer
        )
        self._trying = due and self.done % 2 == 0 and self.count > self._segment.steps
        if self._trying:
            self.count, self.done = self.count // 2, self.done // 2
        self._batch = 1 if due else min(8 * max(self._batch, 2), _MOST_AT_ONCE)
