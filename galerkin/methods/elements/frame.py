"""The places and times at which the equations are evaluated."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from galerkin.methods.elements.mesh import Mesh


@attrs.frozen(eq=False)
class Frame:
    """Where and when values are wanted.

    The rates of a node at the `times` are ``(value - before[node]) @ rates``; without `rates` they are zero.
    If the edges move, they do so with the given `velocities`, and have done so for the `delays`.
    """

    mesh: Mesh
    times: np.ndarray
    rates: np.ndarray | None = None
    before: dict[Any, np.ndarray] = attrs.field(factory=dict)
    velocities: np.ndarray | None = None
    delays: np.ndarray = attrs.field(factory=lambda: np.zeros(1))

    @cached_property
    def speeds(self) -> np.ndarray:
        """The velocities of the nodes."""
        assert self.velocities is not None
        rises = np.diff(self.velocities)[:, None] * self.mesh.reference.places
        return (self.velocities[:-1, None] + rises)[..., None]

    @cached_property
    def points(self) -> np.ndarray:
        return self.mesh.points if self.velocities is None else self.mesh.points + self.speeds * self.delays

    @cached_property
    def _stretch(self) -> np.ndarray:
        assert self.velocities is not None
        return 1 + (np.diff(self.velocities) / self.mesh.widths)[:, None, None] * self.delays

    def per_length(self, values: np.ndarray) -> np.ndarray:
        """Turn derivatives on the mesh into those on the moved one."""
        return values if self.velocities is None else values / self._stretch

    def times_length(self, values: np.ndarray) -> np.ndarray:
        """Turn integrands on the moved mesh into those on the mesh."""
        return values if self.velocities is None else values * self._stretch

    def slope(self, values: np.ndarray) -> np.ndarray:
        return self.per_length(self.mesh.differentiate(values))

    def rate(self, values: np.ndarray, before: np.ndarray | None) -> np.ndarray:
        """Return the derivative in time at a fixed place."""
        if self.rates is None:
            return np.zeros_like(values)
        seen = (
            values + np.zeros(len(self.times)) - (values[..., :1] if before is None else before)
        ) @ self.rates
        return (
            seen
            if self.velocities is None or values.shape[1] == 1
            else seen - self.speeds * self.slope(values)
        )

    def at(self, column: int) -> "Frame":
        """Return the frame of one of the times, without rates."""
        if self.velocities is None:
            return self
        return Frame(
            self.mesh, self.times[[column]], velocities=self.velocities, delays=self.delays[[column]]
        )
