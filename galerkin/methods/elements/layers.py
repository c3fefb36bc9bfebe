"""The layers that rough data leave at the start, and after each jump in time.

They are infinitely thin at first, so no mesh resolves them at once. But diffusion forgets: the error on an
element of width h has shrunk by a power of ``h/reach`` once the layer has spread to the length `reach`. So
for a short window of time, narrow elements are held to a looser tolerance.
"""

import math

import attrs
import numpy as np

from galerkin.methods.elements.mesh import Mesh
from galerkin.methods.elements.model import Model
from galerkin.methods.elements.nodes import Values

# An element resolves a layer that is this many times thinner than itself.
_SHARPNESS = 3.0
# Looser than this, a diffusivity that depends on the state could swing below zero.
_LOOSEST = 1e-3
# A step from early in the window may last until this many windows have passed.
_OVERHANG = 6.0


@attrs.frozen(eq=False)
class Layers:
    """Narrow elements are excused for the `window` after a restart, which is a `share` of all time."""

    model: Model
    share: float
    window: float
    tol: float

    def reach(self, mesh: Mesh, diffusivities: np.ndarray | None) -> np.ndarray:
        """Return for each element the width from which on errors count in full."""
        length = mesh.edges[-1] - mesh.edges[0]
        spread = np.full(mesh.shape[0], math.sqrt(self.share) * length)
        if diffusivities is not None:
            slowest = np.abs(diffusivities).max(axis=(2, 3)).min(axis=0)
            spread = np.minimum(spread, np.maximum(np.sqrt(slowest * self.window), 1e-9 * length))
        return _SHARPNESS * spread

    @property
    def power(self) -> int:
        """The more moments of an error the equations keep at zero, the faster it fades."""
        return 4 if self.model.semilinear else 2 if self.model.conservative else 1

    def excuse(self, elapsed: float, step: float) -> bool:
        """Whether a step counts as inside the window. A long one has its largest errors at its start."""
        return elapsed + step < self.window * (_OVERHANG if 0 < elapsed < self.window / 2 else 1)

    def weights(self, mesh: Mesh, diffusivities: np.ndarray | None, *, first: bool) -> np.ndarray:
        """Return the share with which an error on each element counts within the window."""
        weights = np.minimum(mesh.widths / self.reach(mesh, diffusivities), 1) ** self.power
        return weights if first or self.model.semilinear else np.maximum(weights, min(self.tol / _LOOSEST, 1))

    def slack(self, elapsed: float, weights: np.ndarray) -> float:
        """Return the factor by which Newton's method may stop early, whose errors are not conserved."""
        return max(1.0, min(math.sqrt(self.window / elapsed), 0.03 / weights.min(), 1e3))


def diffusivities(model: Model, values: Values) -> np.ndarray | None:
    """Return the eigenvalues of the diffusion, if the system is of second order in x and first in t."""
    pencil = model.diffusion
    return pencil.eigenvalues(values) if pencil and pencil.noun == "diffusivity" else None
