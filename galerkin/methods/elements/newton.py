"""Newton's method: simplified for a step that starts from a good guess, and damped for a poor guess."""

from collections.abc import Callable

import numpy as np

from galerkin.integrators.factorization import SingularMatrixError
from galerkin.methods.elements.collocation import Collocation

# Takes the size of each unknown to the scale of its errors, which is infinite for one that does not count.
Scales = Callable[[np.ndarray], np.ndarray]

_MOST_ITERATIONS = 22
# Corrections that stop falling below this share of the scale are rounding noise.
_NOISE = 1e-8
# After a correction below this share, the scales no longer change.
_SETTLED = 0.05


class Diverged(Exception):
    """The argument is the cause: "undefined", "singular" or "diverged"."""


class Stalls:
    """Tells rounding noise from the chatter at a switch, which shrinks with the step."""

    def __init__(self) -> None:
        self._last, self._known = np.inf, 1e-13

    def is_noise(self, norm: float) -> bool:
        if norm > self._known and 0.6 * self._last < norm < 1e3 * self._last:
            self._known = 30 * norm
        self._last = norm
        return norm <= self._known


class Newton:
    """The iteration on one set of equations.

    Attributes:
        state: the last iterate.
        noise: for each unknown, the size of the corrections at which rounding stalled them, or zero.
    """

    def __init__(self, equations: Collocation, guess: np.ndarray, scales: Scales, tol: float) -> None:
        self._equations, self._scales, self._tol = equations, scales, tol
        self.state, self.iterations = equations.space.joined(guess), 0
        self.noise = np.zeros(len(equations.space.model.leaves))

    def simplified(self, stalls: Stalls) -> None:
        """Iterate with one Jacobian, and with another only if that is too slow."""
        renewals, previous, renew = 2, np.inf, True
        for self.iterations in range(1, _MOST_ITERATIONS):
            correction = self._correction(self.state, renew)
            self.state = self.state - correction
            if previous > _SETTLED:
                scales = self._scales(self._sizes(self.state))
            sizes = self._sizes(correction)
            norm = float((sizes / scales).max())
            rate = norm / previous
            if norm <= self._tol * (1 if 0 < rate < 0.1 else 0.1):
                return
            if rate > 0.7 and norm < _NOISE:
                if not stalls.is_noise(norm):
                    break
                self.noise = sizes
                return
            renew, previous = rate > 0.3 and norm > _NOISE and not renew, norm
            renewals -= renew
            if rate > 2 or renewals < 0:
                break
        raise Diverged("diverged")

    def damped(self) -> None:
        """Shorten each correction until the next one is smaller (the test of natural monotonicity)."""
        share = 1.0
        for self.iterations in range(1, 4 * _MOST_ITERATIONS):
            correction = self._correction(self.state, True)
            scales = self._scales(self._sizes(self.state) + self._sizes(correction))
            norm = (self._sizes(correction) / scales).max()
            if norm <= 0.1 * self._tol:
                self.state = self.state - correction
                return
            share = min(1.0, 4 * share)
            while self._next_norm(self.state - share * correction, scales) > (1 - share / 4) * norm:
                if norm < _NOISE:
                    self.noise = self._sizes(correction)
                    return
                share /= 2
                if share < 1e-5:
                    raise Diverged("diverged")
            self.state = self.state - share * correction
        raise Diverged("diverged")

    def _next_norm(self, state: np.ndarray, scales: np.ndarray) -> float:
        try:
            return (self._sizes(self._correction(state, False)) / scales).max()
        except Diverged:
            return np.inf

    def _sizes(self, state: np.ndarray) -> np.ndarray:
        return self._equations.space.sizes(state)

    def _correction(self, state: np.ndarray, renew: bool) -> np.ndarray:
        equations = self._equations
        values = equations.values(state)
        residual = equations.residual(values)
        if not np.isfinite(residual).all():
            raise Diverged("undefined")
        if renew:
            try:
                equations.linearize(values, real=residual.dtype.kind != "c")
            except SingularMatrixError:
                raise Diverged("singular") from None
        correction = equations.correction(residual)
        if not np.isfinite(correction).all():
            raise Diverged("singular")
        return correction
