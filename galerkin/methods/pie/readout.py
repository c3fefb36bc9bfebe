"""The states and outputs within the readout of a PIE, and the sizes against which their errors count."""

from collections.abc import Sequence

import numpy as np

from galerkin.adaptive.series import Quantity
from galerkin.integrators.control import ErrorScales
from galerkin.integrators.problem import Matrix, SemidiscreteDae, Side
from galerkin.matrices.pencil import Matrices
from galerkin.methods.pie.model import PieModel, piece_of
from opvar.expressions.features import PROBE_FRACTIONS

# The fundamental state is a derivative of the states, and so magnifies rounding. It may err this much more.
FUNDAMENTAL_SLACK = 100
# An output may magnify errors like a derivative, by the square of the degree, up to this degree.
_MOST_GAIN_DEGREE = 100


def quantities(model: PieModel, matrices: Matrices) -> list[Quantity]:
    """Return the parts of the readout in their order, with the sources of delayed values among them."""
    named = [(entry.name, float(entry.name not in model.lags), entry) for entry in model.entries]
    if model.pencil.read_state:
        named += [(name, 1 / FUNDAMENTAL_SLACK, e) for name, e in fundamental_names(model)]
    found: list[Quantity] = []
    for (name, importance, entry), index in zip(named, matrices.readout.index, strict=True):
        breaks: tuple[float, ...] | None
        first, breaks = int(index[0]), piece_of(entry)
        if breaks and found and found[-1].name == name:
            earlier = found.pop()
            first, breaks = earlier.rows.start, (*(earlier.breaks or ()), breaks[1])
        rows = slice(first, int(index[-1]) + 1)
        found.append(Quantity(name, rows, breaks, model.pencil.weight, importance, importance > 0))
    return found


def fundamental_names(model: PieModel) -> list:
    """Pair each entry of the fundamental state with its name as a field: v, or v[0], v[1] and so on."""
    entries, letter = model.pie.layout.fundamental, "v"
    while any(entry.name.partition("[")[0] == letter for entry in model.entries):
        letter += "f"
    names = list(dict.fromkeys(entry.name for entry in entries))
    return [(letter if len(names) == 1 else f"{letter}[{names.index(e.name)}]", e) for e in entries]


def error_scales(
    model: PieModel, matrices: Matrices, dae: SemidiscreteDae, parts: Sequence[Quantity]
) -> ErrorScales:
    """Return the scales with one group for each state and output."""
    layout, functions = model.pie.layout, model.pencil.functions
    groups = np.array([part.rows.start for part in parts])
    readout = abs(dae.readout.matrix[:, : matrices.size] if dae.delays else dae.readout.matrix)
    smooth = min(matrices.size, len(layout.fundamental) + 3 * functions)
    norms = np.maximum.reduceat(readout[:, :smooth].sum(axis=1), groups)
    states = {entry.name for entry in layout.states}
    gain = min(matrices.degree + 1, _MOST_GAIN_DEGREE) ** 2
    gains = np.array([1 if part.name in states else gain for part in parts])
    shares = np.ones(matrices.size)
    for entry, index in zip(layout.fundamental, matrices.left.index, strict=True):
        if entry.name not in states:
            # A derivative or a momentum reaches the states divided by a frequency that grows with the degree.
            shares[index] = (1.0 + np.arange(len(index))) ** (-model.pencil.order / 2)
    start = np.abs(dae.start) * shares
    return ErrorScales(
        groups,
        _tails(model, matrices, readout),
        norms,
        gains,
        shares=shares,
        roughness=start[matrices.size - 2 * functions :].max(initial=0.0) / max(start.max(), 1e-300),
        influence=_influence(model, matrices, dae, groups) if len(states) > 1 else 1.0,
    )


def _tails(model: PieModel, matrices: Matrices, readout: Matrix) -> np.ndarray:
    """Return the rows of the last two coefficients of each distributed state."""
    used, top = readout.sum(axis=1) > 0, matrices.degree + model.pencil.order + 1
    functions = [
        index[:top] for index in matrices.readout.index[: len(model.pie.layout.states)] if len(index) > 1
    ]
    # A state of fixed low degree, such as a profile times an ODE state, has no tail.
    ends = [index[used[index]][-2:] for index in functions if used[index[matrices.degree :]].any()]
    return np.concatenate([np.zeros(0, int), *ends])


def _influence(
    model: PieModel, matrices: Matrices, problem: SemidiscreteDae, groups: np.ndarray
) -> np.ndarray:
    """Return how strongly quantities act on one another, so that unrelated ones set no scale."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and needed for coupled states only

    index, size = matrices.left.index, problem.size
    entries = np.zeros((size, len(index)))
    for k, places in enumerate(index):
        entries[places[:4], k] = 1
    read = abs(problem.readout.matrix[:, :size]) @ entries
    columns = np.vstack([entries, *(read[delay.rows] for delay in problem.delays)])
    times = (model.t_end or 0.0) * PROBE_FRACTIONS[::4, None]

    def blocks(side: Side) -> np.ndarray:
        sizes = entries.T @ sum(
            abs(side.frozen(time)) @ columns for time in times[: None if side.parts else 1]
        )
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
