"""Errors that a reaction multiplies.

Ahead of a front that runs into an unstable state, as in Fisher's equation, an error far below the tolerance
grows until it ignites a front of its own. So there the solution's tail is followed to relative accuracy.
"""

import numpy as np

from galerkin.methods.elements.mesh import Mesh
from galerkin.methods.elements.model import Model
from galerkin.methods.elements.nodes import Node, Values

# Growth by fewer e-folds than the first is left to the comparison of runs; more than the second overflows.
_HARMLESS, _MOST = 3.0, 500.0


def amplifications(model: Model, values: Values, mesh: Mesh, remaining: float) -> dict[Node, np.ndarray]:
    """Return for each state that has one the factor, on each element, by which an error there will grow."""
    found = {}
    for state, (rate, diffusivity) in model.reactions.items():
        rates, sizes = values[rate][..., -1].real, np.abs(values[state][..., -1])
        if rates.max() * remaining < _HARMLESS or sizes.min() >= 1e-2 * sizes.max():
            continue
        rates = np.maximum(np.nan_to_num(rates, posinf=0), 0) + np.zeros(mesh.shape)
        decay = np.minimum(np.sqrt(rates / (np.abs(values[diffusivity][..., -1]) + 1e-300)), 1e30)
        depths = _below_cone(-np.log(sizes / sizes.max() + 1e-290), decay, mesh)
        folds = np.minimum(np.minimum(depths, rates * remaining), _MOST)
        mean = (folds * mesh.reference.quadrature).sum(axis=1) / 2
        found[state] = np.exp(np.maximum(mean - _HARMLESS, 0))
    return found


def _below_cone(depths: np.ndarray, decay: np.ndarray, mesh: Mesh) -> np.ndarray:
    """Return the depths, limited to rise in x no faster than in the tail of the slowest front.

    Deeper than that nothing matters, as that front arrives before an error there has grown.
    """
    gaps = np.diff(mesh.points.ravel(), prepend=mesh.edges[0])
    distances, flat = np.cumsum(np.minimum(decay.ravel() * gaps, _MOST)), depths.ravel()
    from_left = np.minimum.accumulate(flat - distances) + distances
    from_right = np.minimum.accumulate((flat + distances)[::-1])[::-1] - distances
    return np.minimum(from_left, from_right).reshape(depths.shape)
