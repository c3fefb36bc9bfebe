"""The length of the next step."""

import numpy as np

# The share with which each of the last coefficients in time counts; one alone may vanish by chance.
LAST = np.array([0.03, 0.2, 1.0])
# In a layer, steps aim at this share of the allowed error, and at less after each that fails.
_AIM, _CAUTION, _LEAST_AIM = 0.15, 30.0, 1e-3


def time_error(spectrum: np.ndarray) -> float:
    """Return a step's error from its Chebyshev coefficients in time, both over the allowed error."""
    return float((spectrum[-3:] * LAST).max())


def _factor(spectrum: np.ndarray) -> float:
    """Return by how much the step could grow to have half the allowed error."""
    order = len(spectrum) - 1
    if spectrum[-2] >= 1e-4:
        return (0.5 / time_error(spectrum)) ** (1 / order)
    # The last coefficients may be lost in rounding; an earlier one that is already small says more.
    return float(((0.5 / np.maximum(spectrum[1:], 1e-4)) ** (1 / np.arange(1, order + 1))).max())


class Pace:
    """Chooses each step from how the ones before it went.

    Attributes:
        step: the one to try next.
        troubled: whether the last try failed, or there was none.
    """

    def __init__(self, step: float) -> None:
        self.step, self.troubled, self._ideal = step, True, 0.0
        self._most_growth, self._after_kink, self._aim = 10.0, np.inf, _AIM

    def restarted(self, hint: float | None) -> None:
        """Kinks in the data tend to be alike, so without a hint start as after the last one."""
        self.step, self._ideal, self._aim = min(self.step, hint or 2 * self._after_kink), 0.0, _AIM

    def passed_kink(self, step: float) -> None:
        self._after_kink = step

    def forget(self) -> None:
        """Drop the trend, when the frame of reference changes."""
        self._ideal = 0.0

    def diverged(self, step: float, *, first: bool) -> None:
        self.step, self.troubled, self._ideal = step / (30 if first else 2.5), True, 0.0
        self._most_growth = 10.0 if first else 1.3
        self._aim /= 1 if first else _CAUTION

    def rejected(self, step: float, spectrum: np.ndarray, missed: float, *, first: bool) -> None:
        """`missed` is by how much a first step misses its start."""
        self.step, self.troubled, error = step, True, time_error(spectrum)
        if max(error, missed) <= 1:
            return
        self._aim /= 1 if first else _CAUTION
        factor = 0.9 * _factor(spectrum) if error > 1 else 0.5
        # At a singularity the coefficients hardly fall, and the error shrinks only like the step.
        if spectrum[-2] > 0.02 * spectrum[len(spectrum) // 2] or missed > 10 * error:
            factor = min(factor, max(max(error, missed) ** -0.7, 1e-3 if first else 0.2))
        self.step *= factor

    def accepted(self, step: float, spectrum: np.ndarray, iterations: int) -> None:
        """Follow the trend of the ideal step, as it grows after rough data and shrinks before a blow-up."""
        factor = _factor(spectrum)
        ideal = step * min(factor, 8.0)
        trend = min(max(ideal / self._ideal, 0.3), 3.0) ** 0.7 if self._ideal else 1.0
        wanted = min(
            ideal * trend, step * min(2.0 if self.troubled and self._ideal else 10.0, self._most_growth)
        )
        wanted = min(wanted, step * max(2 ** ((15 - iterations) / 4), 0.7) * min(max(trend, 1), 1.5))
        self._most_growth = min(1.15 * self._most_growth, 10.0)
        # A step that was cut short for another reason says nothing against the longer one.
        if step < 0.99 * self.step and ideal > step:
            wanted, ideal = max(wanted, min(self.step, 10 * step)), 0.0
        self.step, self.troubled, self._ideal = wanted, False, ideal

    def spread(self, age: float, step: float, spectrum: np.ndarray, iterations: int) -> None:
        """Lengthen the next step, if the last was limited by the start of a layer, `age` before its own.

        Then the rate at which the coefficients fall depends only on the ratio of the ages at a step's ends.
        """
        if step < age / 3 or self._aim < _LEAST_AIM:
            return
        share = growth = 3.0
        if age:
            share, root = step / age, (1 + step / age) ** 0.5
            slack = max(time_error(spectrum) / self._aim, 1e-4) ** (1 / (len(spectrum) - 1))
            decay = max(slack * (root + 1) / (root - 1), 1.8)
            growth = ((decay + 1) / (decay - 1)) ** 2 - 1
        if iterations > 3:
            growth = min(growth, (share if age else 1) * 2 ** ((11 - iterations) / 3))
        self.step = max(self.step, growth * (age + step))
