"""How the errors in a model's readout are measured."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from galerkin.integrators.control import Gauge
from galerkin.integrators.problem import Matrix
from galerkin.pie.model import Model
from galerkin.pie.pencil import Matrices
from galerkin.pie.readout import Quantity


def gauge_of(model: Model, matrices: Matrices, parts: Sequence[Quantity]) -> Gauge:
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
            # The displacement in a mode is its velocity over its frequency, which grows with the degree.
            shares[index] = (1.0 + np.arange(len(index))) ** (-model.pencil.order / 2)
    # Delays and varying coefficients couple in ways that the constant matrices do not show.
    plain = len(states) > 1 and not model.lags and model.pie.time_invariant
    influence = _influence(matrices, readout, parts) if plain else True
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


def _influence(matrices: Matrices, readout: Matrix, parts: Sequence[Quantity]) -> np.ndarray | bool:
    """Return which quantities act on which, so that a small one is not measured against a large stranger."""
    index = matrices.left.index
    entries = np.zeros((matrices.size, len(index)))
    for k, places in enumerate(index):
        entries[places[:8], k] = 1
    pattern = entries.T @ ((abs(matrices.M) + abs(matrices.A)) @ entries) > 0
    equations = csgraph.maximum_bipartite_matching(scipy.sparse.csr_array(pattern), perm_type="row")
    if (equations < 0).any():
        return True
    needs = np.isfinite(csgraph.floyd_warshall(scipy.sparse.csr_array(pattern[equations]), unweighted=True))
    reads = np.add.reduceat(readout @ entries, [part.rows.start for part in parts]) > 0
    return ~(~(reads @ needs) @ reads.T)
