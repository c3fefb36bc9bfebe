"""Finite sections of an operator: its matrices in orthonormal bases of piecewise polynomials."""

from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from galerkin.chebyshev_field import ChebyshevField
from galerkin.errors import GalerkinError
from galerkin.matrices.assembly import Assembler, KernelArrays, kernel_arrays
from galerkin.matrices.splitting import padded
from opvar import Opvar
from opvar.numerics.bases import legendre_norms, resized
from opvar.numerics.chebyshev import analysis, chebyshev_points, chebyshev_table
from opvar.numerics.conversion import legendre_to_chebyshev

MOST_SIZE = 2500
_MOST_CELLS = 48


@attrs.frozen(eq=False)
class Section:
    """The matrix for the given degree on each cell between ``edges``, which are points of the domain."""

    matrix: np.ndarray
    edges: np.ndarray
    degrees: np.ndarray
    finite: int

    def components(self, vector: np.ndarray) -> list[Any]:
        """Return the numbers and the fields that a vector stands for."""
        fields = []
        for function in vector[self.finite :].reshape(-1, (self.degrees + 1).sum()):
            cells = zip(
                np.split(function, np.cumsum(self.degrees + 1)[:-1]), np.diff(self.edges), strict=True
            )
            series = [
                resized(c / legendre_norms(len(c) - 1, width), self.degrees.max()) for c, width in cells
            ]
            fields.append(ChebyshevField.of_space(self.edges, legendre_to_chebyshev(np.transpose(series)).T))
        return [*vector[: self.finite], *fields]


def sections(operator: Opvar, wanted: int, cuts: Sequence[float] = ()) -> Iterator[Section]:
    """Yield ever larger sections, at least two, with cells that meet at the cuts (points of [-1, 1])."""
    functions = max(operator.source.functions, operator.range.functions, 1)
    interior = np.unique(cuts)
    edges = np.concatenate([[-1], interior[:: 1 + functions * len(interior) // _MOST_CELLS], [1]])
    kernels = kernel_arrays(operator)
    assembler = Assembler.of_kernels(*_on_cells(kernels, edges, operator.domain.length), length=2)
    # The first section must already see the kernels' finest detail, or two could agree by missing it.
    detail = max(max(kernel.shape[:2]) for kernel in kernels) + wanted / functions
    degrees = np.ceil(11 + detail * np.sqrt(np.diff(edges) / 2)).astype(int)
    if functions * (_finer(degrees) + 1).sum() > 2 * MOST_SIZE:
        raise GalerkinError(
            f"This needs matrices of more than {2 * MOST_SIZE} rows. Ask for fewer values, or pass "
            "discretize(operator, degree, basis='legendre') to scipy.sparse.linalg."
        )
    places = operator.domain.from_reference(edges)
    yield _section(operator, assembler, places, degrees)
    while True:
        degrees = _finer(degrees)
        yield _section(operator, assembler, places, degrees)
        if functions * (_finer(degrees) + 1).sum() > MOST_SIZE:
            return


def _finer(degrees: np.ndarray) -> np.ndarray:
    return degrees + (degrees + 1) // 2


def _section(operator: Opvar, assembler: Assembler, edges: np.ndarray, degrees: np.ndarray) -> Section:
    spaces = operator.source, operator.range
    matrix = assembler.sparse(*(np.tile(degrees, m) for _, m in spaces), basis="legendre").toarray()
    norms = np.concatenate([legendre_norms(degree) for degree in degrees])
    source, target = (np.concatenate([np.ones(n), np.tile(norms, m)]) for n, m in spaces)
    return Section(target[:, None] * matrix / source, edges, degrees, operator.source.finite)


def _on_cells(kernels: KernelArrays, edges: np.ndarray, length: float) -> list[np.ndarray]:
    """Return the kernels of the unitarily equivalent operator on [-1, 1] with a component for each cell."""
    P, Q1, Q2, R0, R1, R2 = kernels
    halves = np.diff(edges) / 2
    roots, cells = np.sqrt(halves * length / 2), np.arange(len(halves))

    def restriction(size: int) -> np.ndarray:
        if len(cells) == 1:
            return np.eye(size)[None]
        points = edges[:-1, None] + halves[:, None] * (1 + chebyshev_points(size))
        return np.triu(analysis(size) @ chebyshev_table(points, size))

    def weighted(size: int) -> np.ndarray:
        return roots[:, None, None] * restriction(size)

    shape = max(len(R1), len(R2)), max(R1.shape[1], R2.shape[1])
    lower, upper = (
        np.einsum("pai,qbj,ijrc->abrpcq", *map(weighted, shape), padded(kernel, *shape), optimize=True)
        for kernel in (R1, R2)
    )
    blocks = [
        np.einsum("qbj,ijrc->ibrcq", weighted(Q1.shape[1]), Q1)[:, :, :, None],
        np.einsum("pai,ijrc->ajrpc", weighted(len(Q2)), Q2)[..., None],
        np.einsum("pai,ijrc,pq->ajrpcq", restriction(len(R0)), R0, np.eye(len(cells))),
        np.where(cells[:, None, None] >= cells, lower, upper),
        np.where(cells[:, None, None] > cells, lower, upper),
    ]
    return [P, *(b.reshape(*b.shape[:2], b.shape[2] * b.shape[3], b.shape[4] * b.shape[5]) for b in blocks)]
