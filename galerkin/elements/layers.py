"""The layers that rough data leave at the start, and after each jump in time.

They are infinitely thin at first, so no mesh resolves them at once. But diffusion forgets: the error on an
element of width h has shrunk by ``(h/reach)^2`` when the layer has spread to the length `reach`. So for a
short window of time, narrow elements are held to a looser tolerance.
"""

import attrs
import numpy as np

from galerkin.elements.mesh import Mesh
from galerkin.elements.model import Model
from galerkin.elements.nodes import Values

# The window, as a share of the whole time; and the least and the greatest reach, as shares of the domain.
WINDOW = 1e-5
_SHORTEST, _LONGEST = 1e-9, 3e-3
# Looser than this, a nonlinear diffusivity could swing below zero.
_LOOSEST = 1e-3


@attrs.frozen(eq=False)
class Layers:
    """`window` is the time after a restart for which narrow elements are excused."""

    model: Model
    window: float
    tol: float

    def reach(self, mesh: Mesh, diffusivities: np.ndarray | None) -> np.ndarray:
        """Return for each element the length over which a layer spreads within the window."""
        length = mesh.edges[-1] - mesh.edges[0]
        if diffusivities is None:
            return np.full(mesh.shape[0], _LONGEST * length)
        slowest = np.abs(diffusivities).max(axis=(2, 3)).min(axis=0)
        return (
            np.clip(np.sqrt(slowest * self.window), _SHORTEST * length, _LONGEST * length) + 0 * mesh.widths
        )

    @property
    def power(self) -> int:
        """An error that is not conserved keeps its integral, and so fades more slowly."""
        return 2 if self.model.conservative else 1

    def weights(self, mesh: Mesh, diffusivities: np.ndarray | None, *, first: bool) -> np.ndarray:
        """Return the share with which an error on each element counts within the window."""
        weights = np.minimum(mesh.widths / self.reach(mesh, diffusivities), 1) ** self.power
        return weights if first else np.maximum(weights, min(self.tol / _LOOSEST, 1))


def diffusivities(model: Model, values: Values) -> np.ndarray | None:
    """Return the eigenvalues of the diffusion, if the system is of second order in x and first in t."""
    pencil = model.diffusion
    return pencil.eigenvalues(values) if pencil and pencil.noun == "diffusivity" else None
