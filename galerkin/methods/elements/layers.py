"""Initial layers, which rough data leave at the start and after each jump in time.

A layer is infinitely thin at first, so no mesh resolves it at once. Diffusion damps the error on an element
of width h by a power of ``h/reach`` once the layer has spread to the length `reach`. So for a short window of
time, narrow elements have a looser tolerance.
"""

import math

import attrs
import numpy as np

from galerkin.methods.elements.adapt import GRADING
from galerkin.methods.elements.graph import (
    Changes,
    DefiniteIntegral,
    Operation,
    Rate,
    Slope,
    StateLeaf,
    Values,
    ancestry,
    evaluate,
)
from galerkin.methods.elements.mesh import TINY, ElementMesh, Frame
from galerkin.methods.elements.model import EquationGraph, SymbolKind
from galerkin.methods.elements.semidiscrete import ElementDae

# An element resolves a layer that is this many times thinner than itself.
_SHARPNESS = 3.0
# Looser than this, a diffusivity that depends on the state could swing below zero.
_LOOSEST = 1e-3
# A step from early in the window may last until this many windows have passed.
_OVERHANG = 6.0
# A jump below this many tolerances needs no grading.
_LEAST_JUMP = 30
# The first step, in diffusion times of the narrowest element: across a jump, and across a ramp.
_STEP_AT_JUMP, _STEP_AT_RAMP = 5.0, 0.03
# As shares of the domain: the least reach of a layer, where nothing diffuses, and the narrowest first
# element.
_LEAST_REACH, _NARROWEST = 1e-9, 1e-15
# Newton's method is looser in a layer by this share of what the steps are, and by the second at most.
_NEWTON_SLACK, _MOST_NEWTON_SLACK = 0.03, 1e3
# The narrowest element leaves an error of this many tolerances after the window. The widest of a grading is
# below the second share of its parent.
_JUMP_ERROR, _WIDEST_SHARE = 10, 0.4
# Newton's method on the conditions at the ends: its iterations, and the relative change at which it ends.
_MOST_ITERATIONS, _CONVERGED = 30, 1e-14


@attrs.frozen(eq=False)
class LayerWindow:
    """The `window` after a restart, a `share` of all time, in which narrow elements count less."""

    model: EquationGraph
    share: float
    window: float
    tol: float

    def reach(self, mesh: ElementMesh, diffusivities: np.ndarray | None) -> np.ndarray:
        """Return for each element the width from which on errors count in full."""
        length = mesh.edges[-1] - mesh.edges[0]
        spread = np.full(mesh.shape[0], math.sqrt(self.share) * length)
        if diffusivities is not None:
            slowest = np.abs(diffusivities).max(axis=(2, 3)).min(axis=0)
            spread = np.minimum(spread, np.maximum(np.sqrt(slowest * self.window), _LEAST_REACH * length))
        return _SHARPNESS * spread

    @property
    def power(self) -> int:
        """The more moments of an error the equations keep at zero, the faster it decays."""
        return 4 if self.model.semilinear else 2 if self.model.conservative else 1

    def covers(self, elapsed: float, step: float) -> bool:
        """Whether a step counts as inside the window. A long one has its largest errors at its start."""
        return elapsed + step < self.window * (_OVERHANG if 0 < elapsed < self.window / 2 else 1)

    def weights(self, mesh: ElementMesh, diffusivities: np.ndarray | None, *, first: bool) -> np.ndarray:
        """Return the share with which an error on each element counts within the window."""
        weights = np.minimum(mesh.widths / self.reach(mesh, diffusivities), 1) ** self.power
        return weights if first or self.model.semilinear else np.maximum(weights, min(self.tol / _LOOSEST, 1))

    def slack(self, elapsed: float, weights: np.ndarray) -> float:
        """Return the factor by which Newton's method may stop early, whose errors are not conserved."""
        return max(
            1.0, min(math.sqrt(self.window / elapsed), _NEWTON_SLACK / weights.min(), _MOST_NEWTON_SLACK)
        )


def diffusivities(model: EquationGraph, values: Values) -> np.ndarray | None:
    """Return the eigenvalues of the diffusion, if the system is of second order in x and first in t."""
    pencil = model.diffusion
    return pencil.eigenvalues(values) if pencil and pencil.kind is SymbolKind.DIFFUSIVITY else None


# A fixed edge, and the direction in which a layer spreads from it: 1 or -1.
LayerSource = tuple[float, int]

# The least and the largest ratio of the distances of an element's two ends from a source.
_LEAST_RATIO, _MOST_RATIO = 1.6, 2.3
_MOST_RUNGS, _MOST_EXPECTED = 3, 8
# An element that shrinks below this share was graded, not halved. Cuts within the second share of their
# distance to a fixed edge are one.
_GRADED, _SLIVER = 0.3, 0.05


class LayerGrading:
    """Edges placed ahead of the layers of one run, at the distance that diffusion will cover.

    Beyond a few diffusion lengths a layer is below any tolerance, so the local error of one step does not
    show that the next will take the layer into a wide element.
    """

    def __init__(self, tol: float, sources: frozenset[LayerSource]) -> None:
        self.sources = set(sources)
        # At this many diffusion lengths, erfc is below the tolerance.
        self._lengths = 2 * math.sqrt(-math.log(tol))
        self._seen: tuple[ElementMesh, np.ndarray] | None = None

    def observe(self, mesh: ElementMesh, diffusivities: np.ndarray | None) -> None:
        """Note the largest diffusivity of each state on each element."""
        if diffusivities is not None:
            self._seen = mesh, np.abs(diffusivities).max(axis=(2, 3)) + np.zeros(mesh.shape[0])

    def learn(self, mesh: ElementMesh, finer: ElementMesh) -> None:
        """Expect a layer wherever a mesh was graded towards a fixed edge."""
        for direction, edges in ((1, mesh.fixed[:-1]), (-1, mesh.fixed[1:])):
            old, new = (each.widths[_beside(each, edges, direction)] for each in (mesh, finer))
            self.sources.update((edge, direction) for edge in edges[new < _GRADED * old].tolist())

    def expect(self, places: np.ndarray) -> None:
        """Expect layers on both sides of some inner edges, unless so many would be costly to grade."""
        if len(places) <= _MOST_EXPECTED:
            self.sources.update((place, direction) for place in places.tolist() for direction in (1, -1))

    def cuts(self, mesh: ElementMesh, age: float) -> list[float]:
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
                if reach > GRADING**2 * mesh.narrowest[own] and k < len(distances):
                    rungs = _ladder(distances[k - 1], reach, distances[k])
                    cuts += [source + direction * rung for rung in rungs]
                    distances = np.concatenate([distances[:k], rungs, distances[k:]])
        return _apart(cuts, mesh)


def _beside(mesh: ElementMesh, edges: np.ndarray | float, direction: int) -> np.ndarray:
    return np.asarray(mesh.edges.searchsorted(edges) - (direction < 0))


def _ladder(near: float, reach: float, far: float) -> list[float]:
    """Return cuts for an element between two distances, so that a layer crosses no wide one up to `reach`."""
    last = max(reach, _LEAST_RATIO * near)
    last = last if _LEAST_RATIO * last < far else far
    count = math.ceil(math.log(last / near, _MOST_RATIO)) if near else 1
    rungs = [last * (near / last) ** (k / count) for k in reversed(range(min(count, _MOST_RUNGS)))]
    return [rung for rung in rungs if rung < far]


def _apart(cuts: list[float], mesh: ElementMesh) -> list[float]:
    """Drop cuts that nearly coincide, as where two layers meet: they would leave a sliver."""
    kept: list[float] = []
    for cut in sorted(cuts):
        if not kept or cut - kept[-1] > _SLIVER * np.abs(mesh.fixed - cut).min():
            kept.append(cut)
    return kept


class InitialJumps:
    """The jumps of the diffusing states: across fixed edges, and between the ends and their conditions.

    The mesh is graded towards each. A polynomial rings at a jump, which can take a diffusivity that depends
    on the state out of its range; then the jump is replaced by a ramp, narrow enough for its error to decay.
    """

    def __init__(self, space: ElementDae, state: np.ndarray, frame: Frame, layers: LayerWindow) -> None:
        self._space, self._state, self._layers = space, state, layers
        self._frame = frame
        model = space.model
        self._diffusing = [
            k for k, each in enumerate(model.balances) if each.order == 2 and each.state in model.evolving
        ]
        target = self._with_conditions_met(self._with_edges_joined())
        self._gaps = space.functions(target - state)[:, :, [0, -1], 0]
        sizes = np.maximum(space.sizes(state), space.sizes(target))[: len(self._gaps), None, None]
        self._relative = np.abs(self._gaps) / np.maximum(sizes, TINY)
        both = evaluate(model.readout, space.split(np.hstack([state, target])), self._frame)
        self.diffusivities = diffusivities(model, both)

    def graded(self, highest: int) -> tuple[ElementMesh, np.ndarray, float] | None:
        """Return the graded mesh, the state on it and a first step; None if nothing jumps."""
        mesh, layers = self._space.mesh, self._layers
        jumps = self._relative.max(axis=0, initial=0)
        if not (jumps > _LEAST_JUMP * layers.tol).any():
            return None
        speeds = self.diffusivities
        reach = layers.reach(mesh, speeds)
        cuts, ramps = [], []
        for k, side in zip(*np.nonzero(jumps > _LEAST_JUMP * layers.tol), strict=True):
            beside = slice(max(k + side - 1, 0), k + side + 1)
            power = layers.power if 0 < k + side < len(jumps) else max(layers.power, 2)
            share = (_JUMP_ERROR * layers.tol / jumps.max()) ** (1 / power)
            width = min(reach[beside].min() * share, mesh.widths[beside].min() / GRADING)
            width = max(width, GRADING * mesh.narrowest[k + side], _NARROWEST * np.ptp(mesh.edges))
            widths = width * GRADING ** np.arange(
                np.log(_WIDEST_SHARE * mesh.widths[k] / width) / np.log(GRADING)
            )
            cuts += list(mesh.edges[k + side] + widths * (1 - 2 * side))
            ramps.append((k, side, width))
        graded = mesh.cut(np.array(cuts), highest)
        state = self._space.moved(self._state, graded).astype(self._gaps.dtype)
        functions = ElementDae(self._space.model, graded).functions(state)
        for k, side, _ in () if layers.model.semilinear else ramps:
            own = np.searchsorted(graded.edges, mesh.edges[k + side]) - side
            places = graded.reference.places[own]
            functions[:, own, :, 0] += self._gaps[:, k, side, None] * (places if side else 1 - places) ** 4
        narrowest, fastest = (
            min(width for *_, width in ramps),
            0.0 if speeds is None else np.abs(speeds).max(),
        )
        step = (
            (_STEP_AT_JUMP if layers.model.semilinear else _STEP_AT_RAMP) * narrowest**2 / fastest
            if fastest
            else np.inf
        )
        return graded, state, step if 0 < step < np.inf else layers.window * layers.tol

    def _with_edges_joined(self) -> np.ndarray:
        """Give both sides of an edge the mean that is weighted by their capacities, which conserves heat."""
        space, pencil = self._space, self._space.model.diffusion
        state = self._state.copy()
        values = evaluate(space.model.readout, space.split(state), self._frame)
        for k in self._diffusing:
            name, capacity = space.model.balances[k].state.name, np.ones(space.mesh.shape)
            own = pencil.names.index(name) if pencil and name in pencil.names else -1
            place = own, own
            if pencil and place in pencil.capacity:
                capacity = np.nan_to_num(np.abs(capacity * values[pencil.capacity[place]][..., 0])) + TINY
            function = space.functions(state)[k, ..., 0]
            share = capacity[1:, 0] / (capacity[1:, 0] + capacity[:-1, -1])
            function[:-1, -1] = function[1:, 0] = function[:-1, -1] + share * (
                function[1:, 0] - function[:-1, -1]
            )
        return state

    def _with_conditions_met(self, state: np.ndarray) -> np.ndarray:
        """Move the end values as little as possible to meet the conditions that hold nothing but values."""
        space = self._space
        conditions = [each.residual for each in space.model.conditions if self._holds_values(each.residual)]
        leaves = [space.model.balances[k].state for k in self._diffusing]
        nodes, target = ancestry(conditions), state
        for _ in range(_MOST_ITERATIONS if conditions and leaves else 0):
            values = evaluate(nodes, space.split(target), self._frame)
            changes: Changes = {}
            for node in nodes:
                changes[node] = node.change(changes, values, self._frame)
            residual = np.array([values[node].item() for node in conditions])
            rows = np.array(
                [[_at_ends(changes[node].get((0, leaf))) for leaf in leaves] for node in conditions]
            )
            if not np.isfinite(residual).all():
                break
            moves = np.linalg.lstsq(rows.reshape(len(conditions), -1), residual)[0].reshape(-1, 2)
            if np.abs(moves).max() <= _CONVERGED * np.abs(space.functions(target)[self._diffusing]).max():
                return target
            target = target.astype(np.result_type(target, moves))
            for side in (0, 1):
                space.functions(target)[self._diffusing, -side, -side, 0] -= moves[:, side]
        return state

    def _holds_values(self, condition: Operation) -> bool:
        nodes = ancestry([condition])
        unknown = (isinstance(node, StateLeaf) and node not in self._space.model.evolving for node in nodes)
        return not any(unknown) and not any(
            isinstance(node, Slope | Rate | DefiniteIntegral) for node in nodes
        )


def _at_ends(row: np.ndarray | None) -> tuple[complex, complex]:
    return (0.0, 0.0) if row is None else (row[0, 0, 0], row[-1, 0, -1])
