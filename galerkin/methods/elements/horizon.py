"""Edges that wait for a spreading layer.

Beyond a few diffusion lengths a layer is below any tolerance, so nothing in a step shows that the next will
push it into a wide element. But how far it gets is known beforehand.
"""

import math

import numpy as np

from galerkin.methods.elements.mesh import Mesh

# A fixed edge, and the direction in which a layer spreads from it: 1 or -1.
Source = tuple[float, int]

# The least and the largest ratio of the distances of an element's two ends from a source.
_LEAST_RATIO, _MOST_RATIO = 1.6, 2.3
_MOST_RUNGS, _MOST_EXPECTED = 3, 8


class Horizons:
    """The layers of one run, and how far they reach."""

    def __init__(self, tol: float, sources: frozenset[Source]) -> None:
        self.sources = set(sources)
        # At this many diffusion lengths, erfc is below the tolerance.
        self._lengths = 2 * math.sqrt(-math.log(tol))
        self._seen: tuple[Mesh, np.ndarray] | None = None

    def observe(self, mesh: Mesh, diffusivities: np.ndarray | None) -> None:
        """Note the largest diffusivity of each state on each element."""
        if diffusivities is not None:
            self._seen = mesh, np.abs(diffusivities).max(axis=(2, 3)) + np.zeros(mesh.shape[0])

    def learn(self, mesh: Mesh, finer: Mesh) -> None:
        """Expect a layer wherever a mesh was graded towards a fixed edge."""
        for direction, edges in ((1, mesh.fixed[:-1]), (-1, mesh.fixed[1:])):
            old, new = (each.widths[_beside(each, edges, direction)] for each in (mesh, finer))
            self.sources.update((edge, direction) for edge in edges[new < 0.3 * old].tolist())

    def expect(self, places: np.ndarray) -> None:
        """Expect layers on both sides of some inner edges, unless guessing wrong would be dear."""
        if len(places) <= _MOST_EXPECTED:
            self.sources.update((place, direction) for place in places.tolist() for direction in (1, -1))

    def cuts(self, mesh: Mesh, age: float) -> list[float]:
        """Return the edges that the mesh lacks for layers of this age."""
        if self._seen is None:
            return []
        (seen, diffusivities), cuts = self._seen, []
        for source, direction in self.sources:
            own = mesh.edges.searchsorted(source)
            stop = mesh.edges.searchsorted(mesh.fixed[mesh.fixed.searchsorted(source) + direction])
            distances = np.abs(mesh.edges[min(own, stop) : max(own, stop) + 1][::direction] - source)
            for diffusivity in sorted(diffusivities[:, _beside(seen, source, direction)].tolist()):
                reach = self._lengths * math.sqrt(diffusivity * age)
                k = int(distances.searchsorted(reach))
                if reach > 16 * mesh.narrowest[own] and k < len(distances):
                    rungs = _ladder(distances[k - 1], reach, distances[k])
                    cuts += [source + direction * rung for rung in rungs]
                    distances = np.concatenate([distances[:k], rungs, distances[k:]])
        return _apart(cuts, mesh)


def _beside(mesh: Mesh, edges: np.ndarray | float, direction: int) -> np.ndarray:
    return np.asarray(mesh.edges.searchsorted(edges) - (direction < 0))


def _ladder(near: float, reach: float, far: float) -> list[float]:
    """Return cuts for an element between two distances, so that a layer crosses no wide one up to `reach`."""
    last = max(reach, _LEAST_RATIO * near)
    last = last if _LEAST_RATIO * last < far else far
    count = math.ceil(math.log(last / near, _MOST_RATIO)) if near else 1
    rungs = [last * (near / last) ** (k / count) for k in reversed(range(min(count, _MOST_RUNGS)))]
    return [rung for rung in rungs if rung < far]


def _apart(cuts: list[float], mesh: Mesh) -> list[float]:
    """Layers that meet may ask for nearly the same edge, which would leave a sliver."""
    kept: list[float] = []
    for cut in sorted(cuts):
        if not kept or cut - kept[-1] > 0.05 * np.abs(mesh.fixed - cut).min():
            kept.append(cut)
    return kept
