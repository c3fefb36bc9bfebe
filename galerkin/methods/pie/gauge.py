"""How the errors in a model's readout are measured."""

from collections.abc import Sequence

import numpy as np

from galerkin.adaptive.data import SCATTER
from galerkin.integrators.control import Gauge
from galerkin.integrators.problem import Matrix, Problem, Side
from galerkin.matrices.pencil import Matrices
from galerkin.methods.pie.model import Model
from galerkin.methods.pie.readout import Quantity


def gauge_of(model: Model, matrices: Matrices, problem: Problem, parts: Sequence[Quantity]) -> Gauge:
    """Return the gauge with one group for each state and output."""
    layout = model.pie.layout
    groups = np.array([part.rows.start for part in parts])
    readout = abs(matrices.readout.matrix[:, : matrices.size])
    smooth = min(matrices.size, len(layout.fundamental) + 3 * model.pencil.functions)
    norms = np.maximum.reduceat(readout[:, :smooth].sum(axis=1), groups)
    states = {entry.name for entry in layout.states}
    gains = np.array([1 if part.name in states else min(matrices.degree + 1, 100) ** 2 for part in parts])
    shares = np.ones(matrices.size)
    for entry, index in zip(layout.fundamental, matrices.left.index, strict=True):
        if entry.name not in states:
            # A derivative or a momentum reaches the states divided by a frequency that grows with the degree.
            shares[index] = (1.0 + np.arange(len(index))) ** (-model.pencil.order / 2)
    influence = _influence(model, matrices, problem, groups) if len(states) > 1 else 1.0
    return Gauge(groups, _tails(model, matrices, readout), norms, gains, shares=shares, influence=influence)


def _tails(model: Model, matrices: Matrices, readout: Matrix) -> np.ndarray:
    """Return the rows of the last two coefficients of each distributed state."""
    used, top = readout.sum(axis=1) > 0, matrices.degree + model.pencil.order + 1
    functions = [
        index[:top] for index in matrices.readout.index[: len(model.pie.layout.states)] if len(index) > 1
    ]
    # A state of fixed low degree, such as a profile times an ODE state, has no tail.
    ends = [index[used[index]][-2:] for index in functions if used[index[matrices.degree :]].any()]
    return np.concatenate([np.zeros(0, int), *ends])


def _influence(model: Model, matrices: Matrices, problem: Problem, groups: np.ndarray) -> np.ndarray:
    """Return how strongly quantities act on one another, so that none is measured against a stranger."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and needed for coupled states only

    index, size = matrices.left.index, problem.size
    entries = np.zeros((size, len(index)))
    for k, places in enumerate(index):
        entries[places[:4], k] = 1
    read = abs(problem.readout.matrix[:, :size]) @ entries
    columns = np.vstack([entries, *(read[delay.rows] for delay in problem.delays)])
    times = (model.t_end or 0.0) * SCATTER[::4]

    def blocks(side: Side) -> np.ndarray:
        sizes = entries.T @ sum(abs(side.frozen(time)) @ columns for time in (times if side.parts else [0.0]))
        return sizes / np.exp(np.log(sizes[sizes > 0]).mean()) if sizes.any() else sizes

    couplings = _by_largest(blocks(problem.left) + blocks(problem.right))
    # Each unknown is given the equation that determines it; chains of couplings then multiply.
    _, equations = linear_sum_assignment(-np.log(couplings.T + 1e-300))
    acts = np.maximum(couplings[equations], np.eye(len(index)))
    for k in range(len(index)):
        acts = np.maximum(acts, acts[:, k, None] * acts[k])
    reads = _by_largest(np.maximum.reduceat(read, groups))
    return _strongest(_strongest(reads, acts), reads.T)


def _by_largest(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.maximum(matrix.max(axis=1, keepdims=True), 1e-300)


def _strongest(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the matrix product with maxima in place of sums."""
    return (first[:, :, None] * second).max(axis=1)
