"""The state from which a march starts, and starts again after a jump in the data."""

import numpy as np

from galerkin.errors import GalerkinError
from galerkin.methods.elements.adapt import GRADING, Freedom, Resolution
from galerkin.methods.elements.frame import Frame
from galerkin.methods.elements.layers import Layers, diffusivities
from galerkin.methods.elements.mesh import Mesh
from galerkin.methods.elements.model import Model
from galerkin.methods.elements.nodes import Changes, Leaf, Node, Rate, Slope, Total, ancestry, evaluate
from galerkin.methods.elements.semidiscrete import Semidiscrete
from opvar.kernels.series import EPS

MOST_ELEMENTS = 5000


def initial_state(space: Semidiscrete, otherwise: float = 0.0) -> np.ndarray:
    """Return the initial data at the nodes, where they may jump across an edge."""
    model, frame = space.model, Frame(space.mesh, np.zeros(1))
    given = {leaf: node.value({}, frame) for leaf, node in model.initial.items()}
    state = np.full((space.starts[-1], 1), otherwise, np.result_type(float, *given.values()))
    values = space.split(state)
    for leaf, value in given.items():
        if not np.isfinite(value).all():
            place = f" at x = {space.mesh.points.ravel()[np.isfinite(value).argmin()]:.6g}" * leaf.in_space
            raise GalerkinError(f"The initial value of {leaf.name} is NaN or infinite{place}.")
        values[leaf][...] = value
    return with_sources(space, state)


def with_sources(space: Semidiscrete, state: np.ndarray) -> np.ndarray:
    """Give each unknown that stands for a derivative, a point value or an integral the value of that."""
    values, frame = space.split(state), Frame(space.mesh, np.zeros(1))
    for leaf in space.model.finite:
        if leaf.source is not None:
            value = np.nan_to_num(evaluate(ancestry([leaf.source]), dict(values), frame)[leaf.source])
            values[leaf][...] = value if state.dtype.kind == "c" else value.real
    return state


def resolving(model: Model, mesh: Mesh, freedom: Freedom, tol: float) -> Mesh:
    """Return the mesh, refined until it resolves the initial data."""
    for _ in range(200):
        space = Semidiscrete(model, mesh)
        functions = space.functions(initial_state(space))
        allowed = tol * np.maximum(np.abs(functions).max(axis=(1, 2, 3), keepdims=True, initial=0), 1e-290)
        # Only the integral of an error matters on a very narrow element, as at the end of sqrt(x).
        weights = np.minimum(1e6 * mesh.widths / np.ptp(mesh.edges), 1) + np.zeros((len(functions), 1))
        noise = np.full(weights.shape, 4 * EPS / tol)
        better = Resolution(mesh, functions / allowed, weights, noise).better(
            freedom, ahead=False, tidy=False
        )
        if better is None or better.shape[0] > MOST_ELEMENTS:
            break
        mesh = better
    return mesh


class Jumps:
    """The jumps of the diffusing states: across fixed edges, and between the ends and their conditions.

    The mesh is graded towards each. A polynomial rings at a jump, which can take a diffusivity that depends
    on the state out of its range; then the jump is replaced by a ramp that is narrow enough to be forgotten.
    """

    def __init__(self, space: Semidiscrete, state: np.ndarray, time: float, layers: Layers) -> None:
        self._space, self._state, self._layers = space, state, layers
        self._frame = Frame(space.mesh, np.array([time]))
        model = space.model
        self._diffusing = [
            k for k, each in enumerate(model.balances) if each.order == 2 and each.state in model.evolving
        ]
        target = self._with_conditions_met(self._with_edges_joined())
        self._gaps = space.functions(target - state)[:, :, [0, -1], 0]
        sizes = np.maximum(space.sizes(state), space.sizes(target))[: len(self._gaps), None, None]
        self._relative = np.abs(self._gaps) / np.maximum(sizes, 1e-290)
        both = evaluate(model.readout, space.split(np.hstack([state, target])), self._frame)
        self.diffusivities = diffusivities(model, both)

    def graded(self, highest: int) -> tuple[Mesh, np.ndarray, float] | None:
        """Return the graded mesh, the state on it and a first step; None if nothing jumps."""
        mesh, layers = self._space.mesh, self._layers
        jumps = self._relative.max(axis=0, initial=0)
        if not (jumps > 30 * layers.tol).any():
            return None
        speeds = self.diffusivities
        reach = layers.reach(mesh, speeds)
        cuts, ramps = [], []
        for k, side in zip(*np.nonzero(jumps > 30 * layers.tol), strict=True):
            beside = slice(max(k + side - 1, 0), k + side + 1)
            power = layers.power if 0 < k + side < len(jumps) else max(layers.power, 2)
            share = (10 * layers.tol / jumps.max()) ** (1 / power)
            width = min(reach[beside].min() * share, mesh.widths[beside].min() / GRADING)
            width = max(width, GRADING * mesh.narrowest[k + side], 1e-15 * np.ptp(mesh.edges))
            widths = width * GRADING ** np.arange(np.log(mesh.widths[k] / 2.5 / width) / np.log(GRADING))
            cuts += list(mesh.edges[k + side] + widths * (1 - 2 * side))
            ramps.append((k, side, width))
        graded = mesh.cut(np.array(cuts), highest)
        state = self._space.moved(self._state, graded).astype(self._gaps.dtype)
        functions = Semidiscrete(self._space.model, graded).functions(state)
        for k, side, _ in () if layers.model.semilinear else ramps:
            own = np.searchsorted(graded.edges, mesh.edges[k + side]) - side
            places = graded.reference.places[own]
            functions[:, own, :, 0] += self._gaps[:, k, side, None] * (places if side else 1 - places) ** 4
        narrowest, fastest = (
            min(width for *_, width in ramps),
            0.0 if speeds is None else np.abs(speeds).max(),
        )
        step = (5.0 if layers.model.semilinear else 0.03) * narrowest**2 / fastest if fastest else np.inf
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
                capacity = np.nan_to_num(np.abs(capacity * values[pencil.capacity[place]][..., 0])) + 1e-290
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
        for _ in range(30 if conditions and leaves else 0):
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
            if np.abs(moves).max() <= 1e-14 * np.abs(space.functions(target)[self._diffusing]).max():
                return target
            target = target.astype(np.result_type(target, moves))
            for side in (0, 1):
                space.functions(target)[self._diffusing, -side, -side, 0] -= moves[:, side]
        return state

    def _holds_values(self, condition: Node) -> bool:
        nodes = ancestry([condition])
        unknown = (isinstance(node, Leaf) and node not in self._space.model.evolving for node in nodes)
        return not any(unknown) and not any(isinstance(node, Slope | Rate | Total) for node in nodes)


def _at_ends(row: np.ndarray | None) -> tuple[complex, complex]:
    return (0.0, 0.0) if row is None else (row[0, 0, 0], row[-1, 0, -1])
