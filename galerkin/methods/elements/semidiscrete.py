"""The residual of a model on a mesh, and its Jacobian."""

import itertools
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from galerkin.errors import GalerkinError
from galerkin.integrators.factorization import Triplets
from galerkin.methods.elements.balance import Balance
from galerkin.methods.elements.graph import Change, Changes, StateLeaf, Values, ancestry, evaluate, spread
from galerkin.methods.elements.mesh import ElementMesh, Frame
from galerkin.methods.elements.model import EquationGraph


class Numbering(NamedTuple):
    """`numbers` gives each nodal value its place in the linear systems; `sources` is the way back."""

    numbers: np.ndarray
    sources: np.ndarray


@attrs.frozen(eq=False)
class ElementDae:
    """A state is an array ``[value, time]``: each function at all nodes, then the finite part."""

    model: EquationGraph
    mesh: ElementMesh

    @cached_property
    def starts(self) -> list[int]:
        """Where each unknown starts in a state, and its length at last."""
        nodes = self.mesh.shape[0] * self.mesh.shape[1]
        return [0, *itertools.accumulate(nodes if leaf.in_space else 1 for leaf in self.model.leaves)]

    @cached_property
    def columns(self) -> Numbering:
        return self._numbering(self._owned, self.model.finite_on_left)

    @cached_property
    def rows(self) -> Numbering:
        owned = self._owned.copy()
        for k, each in enumerate(self.model.balances):
            owned[k, 0, 0], owned[k, -1, -1] = (end.tested for end in each.ends)
        return self._numbering(owned, [each.on_left for each in self.model.conditions])

    @cached_property
    def _owned(self) -> np.ndarray:
        """Which nodal values are not copies: of an element's last node, or of its left neighbour's."""
        owned = np.empty((len(self.model.balances), *self.mesh.shape), bool)
        owned[:] = np.arange(self.mesh.shape[1]) < self.mesh.degrees[:, None]
        owned[:, :, -1] = True
        owned[[each.order > 0 for each in self.model.balances], 1:, 0] = False
        return owned

    def _numbering(self, owned: np.ndarray, first: list[bool]) -> Numbering:
        """Number from left to right, with the finite values before or after all others."""
        along = owned.transpose(1, 2, 0)
        numbers = (np.cumsum(along) - along.ravel() + sum(first)).reshape(along.shape).transpose(2, 0, 1)
        padding = np.arange(self.mesh.shape[1]) >= self.mesh.degrees[:, None]
        numbers = np.where(padding, numbers[:, :, -1:], numbers)
        numbers[:, 1:, 0] = np.where(owned[:, 1:, 0], numbers[:, 1:, 0], numbers[:, :-1, -1])
        early = np.array(first, bool)
        finite = np.where(early, np.cumsum(early), np.cumsum(~early) + early.sum() + owned.sum()) - 1
        everything = np.concatenate([numbers.ravel(), finite])
        kept = np.flatnonzero(np.concatenate([owned.ravel(), np.ones(len(first), bool)]))
        sources = np.empty(len(kept), int)
        sources[everything[kept]] = kept
        return Numbering(np.minimum(everything, len(kept) - 1), sources)

    def functions(self, state: np.ndarray) -> np.ndarray:
        """Return a view ``[function, element, node, time]``."""
        count = len(self.model.balances)
        return state[: self.starts[count]].reshape(count, *self.mesh.shape, state.shape[1])

    def split(self, state: np.ndarray) -> Values:
        """Return the value of each unknown."""
        starts, shape = self.starts, self.mesh.shape
        return {
            leaf: state[starts[k] : starts[k + 1]].reshape(*(shape if leaf.in_space else (1, 1)), -1)
            for k, leaf in enumerate(self.model.leaves)
        }

    def joined(self, state: np.ndarray) -> np.ndarray:
        """Return the state with the same value on both sides of an edge, where a function is continuous."""
        return state[self.columns.sources[self.columns.numbers]]

    def sizes(self, state: np.ndarray) -> np.ndarray:
        """Return the largest modulus of each unknown."""
        return np.maximum.reduceat(np.abs(state).ravel(), [k * state.shape[1] for k in self.starts[:-1]])

    def moved(self, state: np.ndarray, mesh: ElementMesh) -> np.ndarray:
        """Return the state on another mesh."""
        functions = self.mesh.moved(self.functions(state), mesh).reshape(-1, state.shape[1])
        return np.concatenate([functions, state[self.starts[len(self.model.balances)] :]])

    def knowns(self, frame: Frame) -> Values:
        """Return the values of the given functions."""
        return evaluate(self.model.knowns, dict(self._constants) if frame.velocities is None else {}, frame)

    @cached_property
    def _constants(self) -> Values:
        return evaluate(
            (node for node in self.model.knowns if not node.in_time), {}, Frame(self.mesh, np.zeros(1))
        )

    def residual(self, values: Values, frame: Frame) -> np.ndarray:
        """Return the equations as ``[row, time]``, from the values of the model's nodes in a frame."""
        parts = [
            self._tested(each, values, frame).reshape(-1, len(frame.times)) for each in self.model.balances
        ]
        parts += [values[each.residual][0] for each in self.model.conditions]
        return np.concatenate(parts)[self.rows.sources]

    def _tested(self, balance: Balance, values: Values, frame: Frame) -> np.ndarray:
        rows = self.mesh.tests[balance.order] @ frame.times_length(
            self._regular(balance, values[balance.residual])
        )
        if balance.order:
            rows[:-1, -1] += rows[1:, 0]
        for weight, flux in balance.fluxes:
            rows[:-1, -1] -= _mean(values[weight]) * _jump(values[flux])
        for side, end in enumerate(balance.ends):
            if end.correction:
                rows[-side, -side] += values[end.correction][0, 0]
        return rows

    def _regular(self, balance: Balance, residual: np.ndarray) -> np.ndarray:
        for side, end in enumerate(balance.ends):
            if end.singular:
                residual = residual.copy()
                residual[-side, -side] = 0
        return residual

    def jacobians(self, values: Values, frame: Frame, column: int) -> tuple[Triplets, Triplets]:
        """Return the derivatives of the residual at one time, by the unknowns and by their rates."""
        now = {node: v if v.shape[2] == 1 else v[..., column : column + 1] for node, v in values.items()}
        frame = frame.at(column)
        changes: Changes = {}
        for node in self.model.equations:
            changes[node] = node.change(changes, now, frame)
        parts: tuple[list, list] = ([], [])
        numbers = self.rows.numbers
        for k, each in enumerate(self.model.balances):
            rows = numbers[self.starts[k] : self.starts[k + 1]].reshape(*self.mesh.shape, 1)
            for (in_t, leaf), block in self._blocks(each, changes, now, frame).items():
                parts[in_t].append(self._entries(rows, leaf, block))
            for side, end in enumerate(each.ends):
                for (in_t, leaf), block in changes[end.correction].items() if end.correction else ():
                    parts[in_t].append(self._entries(rows[-side, -side], leaf, block))
        for row, condition in zip(numbers[::-1], self.model.conditions[::-1], strict=False):
            for (in_t, leaf), block in changes[condition.residual].items():
                parts[in_t].append(self._entries(row, leaf, block))
        return _collected(parts[0]), _collected(parts[1])

    def _blocks(self, balance: Balance, changes: Changes, values: Values, frame: Frame) -> Change:
        mesh = self.mesh
        blocks = {
            key: frame.times_length(mesh.tests[balance.order]) @ self._regular(balance, spread(block, mesh))
            for key, block in changes[balance.residual].items()
        }
        for weight, flux in balance.fluxes:
            mean, half_jump = _mean(values[weight]), _jump(values[flux]) / 2
            for node, left, right in ((flux, mean, -mean), (weight, half_jump, half_jump)):
                for key, block in changes[node].items():
                    block = spread(block, mesh)
                    blocks.setdefault(key, np.zeros(block.shape, block.dtype))
                    blocks[key][:-1, -1] -= left * block[:-1, -1]
                    blocks[key][1:, 0] -= right * block[1:, 0]
        for side, end in enumerate(balance.ends):
            for block in () if end.tested else blocks.values():
                block[-side, -side] = 0
        return blocks

    def _entries(self, rows: np.ndarray, leaf: StateLeaf, block: np.ndarray) -> Triplets:
        k = self.model.leaves.index(leaf)
        columns = self.columns.numbers[self.starts[k] : self.starts[k + 1]].reshape(
            len(block) if leaf.in_space else 1, 1, -1
        )
        kept, zeros = block != 0, np.zeros(block.shape, int)
        return Triplets((rows + zeros)[kept], (columns + zeros)[kept], block[kept])


def _collected(parts: list[Triplets]) -> Triplets:
    if not parts:
        return Triplets(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    return Triplets(*map(np.concatenate, zip(*parts, strict=True)))


def _mean(values: np.ndarray) -> np.ndarray:
    """Return the mean of the two sides of each inner edge."""
    return values[0] if values.shape[1] == 1 else (values[:-1, -1] + values[1:, 0]) / 2


def _jump(values: np.ndarray) -> np.ndarray:
    return values[:-1, -1] - values[1:, 0]


def initial_state(space: ElementDae, otherwise: float = 0.0) -> np.ndarray:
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


def with_sources(space: ElementDae, state: np.ndarray) -> np.ndarray:
    """Give each unknown that stands for a derivative, a point value or an integral the value of that."""
    values, frame = space.split(state), Frame(space.mesh, np.zeros(1))
    for leaf in space.model.finite:
        if leaf.source is not None:
            value = np.nan_to_num(evaluate(ancestry([leaf.source]), dict(values), frame)[leaf.source])
            values[leaf][...] = value if state.dtype.kind == "c" else value.real
    return state
