"""A model at one degree, as the problem that the integrators take."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.sparse

from galerkin.adaptive.data import KnownFunction, placed
from galerkin.adaptive.lines import Semidiscrete
from galerkin.integrators.factorization import dense
from galerkin.integrators.problem import Delay, Driven, Matrix, OfTime, SemidiscreteDae, Side, remembering
from galerkin.matrices.assembly import Assembler
from galerkin.matrices.pencil import Matrices, Rows
from galerkin.methods.pie.model import PieModel
from galerkin.methods.pie.readout import error_scales, quantities
from opvar.numerics import EPS
from opvar.numerics.bases import BasisName, resized

# The pattern of an error in the first coefficients of a function, with no symmetry.
_DITHER = np.array([1.0, -0.8, 0.3, 0.6, -0.4, 0.2])
# Up to this many columns of inputs are stored as a full matrix.
_FEW_COLUMNS = 16


def semidiscrete(model: PieModel, matrices: Matrices, dither: int = 0) -> Semidiscrete:
    """Join the matrices with the known functions, projected to their degree.

    ``dither``, 1 or -1, moves the projections by their noise. Where the dynamics magnify rounding, as an
    unstable mode that the data only seem not to excite does, two runs then differ by as much.
    """
    weight, size = model.pencil.weight, matrices.size
    names = [entry.name for entry in model.pie.layout.inputs] + [None] * len(model.pie.h)
    entries = list(zip(names, matrices.inputs, model.inputs, strict=True))
    delayed = [(name, index, datum) for name, index, datum in entries if name in model.lags]
    given = [(index, datum) for name, index, datum in entries if name not in model.lags and datum]
    unknown = (
        np.concatenate([np.arange(size), *(index for _, index, _ in delayed)]) if delayed else slice(size)
    )
    columns = [column for index, _ in given for column in index.tolist()]
    series = [datum.coefficients(len(index), weight) for index, datum in given]
    # The last signal is 1, for the known terms that are constant in time.
    signals = remembering(
        lambda times: np.concatenate([*(each(times) for each in series), np.ones((len(times), 1))], 1)
    )

    def side(
        rows: Rows, known: Sequence[KnownFunction | None], coefficients: Sequence[KnownFunction]
    ) -> Side:
        parts, weights = (
            _varying(rows, coefficients, matrices.out_degree, weight) if coefficients else ((), None)
        )
        terms: list[OfTime] = []
        driven, constant = rows.matrix[:, columns], np.zeros((len(rows.scales), 1))
        if any(datum and datum.in_time for datum in known):
            terms.append(_projected(rows, known, weight, dither))
        elif any(known):
            constant = _projected(rows, known, weight, dither)(np.zeros(1)).T
        if len(columns) <= _FEW_COLUMNS or isinstance(driven, np.ndarray):
            driven = np.concatenate([dense(driven), constant], axis=1)
        else:
            driven = scipy.sparse.hstack([driven, constant], format="csr")
        if abs(driven).sum():
            terms.append(Driven(driven, signals))
        if any(abs(part[:, columns]).sum() for part in parts):
            varying = Side(
                0 * rows.matrix[:, columns], None, tuple(part[:, columns] for part in parts), weights
            )
            terms.append(lambda times: varying.linear_at(times)(signals(times)[:, :-1]))
        total = terms[0] if len(terms) == 1 else lambda times: reduce(np.add, (term(times) for term in terms))
        parts = tuple(part[:, unknown] for part in parts)
        return Side(rows.matrix[:, unknown], total if terms else None, parts, weights)

    all_rows = (matrices.left, matrices.right, matrices.readout)
    left, right, readout = (side(*each) for each in zip(all_rows, model.known, model.weights, strict=True))
    start = _projected(matrices.left, model.start, weight, dither)(np.zeros(1))[0]
    energy = matrices.left.scales**-2.0
    for index in matrices.left.index:
        energy[index] /= 2 * np.arange(len(index)) + 1
    dae = SemidiscreteDae(
        left, right, readout, start, _delays(model, matrices, delayed), model.pencil.functions, energy
    )
    parts = quantities(model, matrices)
    return Semidiscrete(dae, parts, error_scales(model, matrices, dae, parts))


def _projected(rows: Rows, data: Sequence[KnownFunction | None], weight: BasisName, dither: int) -> OfTime:
    def series(datum: KnownFunction, count: int) -> OfTime:
        exact = datum.coefficients(count, weight)
        if not dither or (datum.in_time and not datum.in_space):
            return exact
        shift = dither * max(EPS, datum.noise) * resized(_DITHER, count - 1)
        return lambda times: (c := exact(times)) + abs(c).max(1, keepdims=True) * shift

    pairs = zip(rows.index, data, strict=False)
    vector = placed(len(rows.scales), [(index, series(datum, len(index))) for index, datum in pairs if datum])
    return lambda times: vector(times) * rows.scales


def _delays(model: PieModel, matrices: Matrices, delayed: Sequence[tuple]) -> tuple[Delay, ...]:
    sources: dict[str, list[np.ndarray]] = {name: [] for name in model.lags}
    first = len(model.pie.layout.states)
    for entry, index in zip(model.entries[first:], matrices.readout.index[first:], strict=False):
        sources.get(entry.name, []).append(index)
    delays = []
    for name, index, datum in delayed:
        history = datum.coefficients(len(index), model.pencil.weight) if datum else placed(len(index), [])
        delays.append(Delay(float(model.lags[name].delay), sources[name].pop(0)[: len(index)], history))
    return tuple(delays)


def _varying(
    rows: Rows, coefficients: Sequence[KnownFunction], out_degree: int, weight: BasisName
) -> tuple[tuple[Matrix, ...], OfTime | None]:
    """Expand each coefficient as ``sum_j g_j(t) T_j(x)``; return the matrices that the ``g_j`` multiply."""
    parts, series = [], []
    for (first, part), coefficient in zip(rows.parts, coefficients, strict=True):
        count = 1
        if coefficient.in_space:
            # The margin grows with the degree, so that two runs do not share one truncation.
            resolved = coefficient.degree(1e-15)
            count = out_degree if resolved is None else resolved + 1 + min(out_degree // 12, 6)
        series.append(coefficient.coefficients(count, "chebyshev"))
        for j in range(count):
            product = _multiplier(rows, first, part.shape[0], _times_chebyshev(j, out_degree, weight)) @ part
            parts.append(product)
    return tuple(parts), (lambda times: np.hstack([each(times) for each in series])) if parts else None


def _times_chebyshev(j: int, degree: int, weight: BasisName) -> scipy.sparse.coo_array:
    """Return the matrix of multiplication by ``T_j``."""
    kernels = [np.zeros((1, 1, *shape)) for shape in ((0, 0), (0, 1), (1, 0), (1, 1), (1, 1), (1, 1))]
    kernels[3] = np.eye(j + 1)[j].reshape(-1, 1, 1, 1)
    return Assembler.of_kernels(*kernels, length=2.0).sparse(degree, basis=weight).tocoo()


def _multiplier(rows: Rows, first: int, width: int, matrix: scipy.sparse.coo_array) -> scipy.sparse.csr_array:
    """Return the map that multiplies each function of a part, and cuts, places and scales it as ``rows``."""
    triplets, offset = [], 0
    for index in rows.index[first:]:
        if offset == width:
            break
        kept = matrix.row < len(index)
        if len(index) == 1:
            triplets.append((np.ones(1), index, np.array([offset])))
        else:
            triplets.append((matrix.data[kept], index[matrix.row[kept]], offset + matrix.col[kept]))
        offset += 1 if len(index) == 1 else matrix.shape[1]
    values, row, column = (np.concatenate(each) for each in zip(*triplets, strict=True))
    return scipy.sparse.csr_array((values * rows.scales[row], (row, column)), shape=(len(rows.scales), width))
