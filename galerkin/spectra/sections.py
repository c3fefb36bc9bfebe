"""Finite sections of an operator: its matrices in orthonormal bases of piecewise polynomials."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from galerkin.chebyshev_field import ChebyshevField
from galerkin.errors import GalerkinError
from galerkin.matrices.assembly import Assembler, KernelArrays, kernel_arrays
from opvar import Opvar
from opvar.kernels.series import transform
from opvar.numerics import EPS
from opvar.numerics.bases import legendre_norms, resized
from opvar.numerics.chebyshev import chebyshev_coefficients, chebyshev_points, chebyshev_table
from opvar.numerics.conversion import chebyshev_to_legendre, legendre_to_chebyshev
from opvar.spaces import Space
from opvar.support.progress import report

MOST_SIZE = 2500
_MOST_CELLS = 48
_LEAST_DEGREE = 11


@attrs.frozen(eq=False)
class Section:
    """The matrix for the given degree on each cell between ``edges``, which are points of the domain."""

    matrix: np.ndarray
    edges: np.ndarray
    degrees: np.ndarray

    def element(self, vector: np.ndarray, space: Space) -> Any:
        """Return the field that a vector stands for, or in any other space a list of numbers and fields."""
        fields = []
        for function in vector[space.finite :].reshape(-1, (self.degrees + 1).sum()):
            cells = zip(
                np.split(function, np.cumsum(self.degrees + 1)[:-1]), np.diff(self.edges), strict=True
            )
            series = [
                resized(c / legendre_norms(len(c) - 1, width), self.degrees.max()) for c, width in cells
            ]
            fields.append(ChebyshevField.of_space(self.edges, legendre_to_chebyshev(np.transpose(series)).T))
        return fields[0] if space == (0, 1) else [*vector[: space.finite], *fields]


def sections(operator: Opvar, wanted: int, cuts: Sequence[float] = ()) -> Iterator[Section]:
    """Yield ever larger sections, at least two, with cells that meet at the cuts (points of [-1, 1])."""
    functions = max(operator.source.functions, operator.range.functions, 1)
    interior = np.unique(cuts)
    edges = np.concatenate([[-1], interior[:: 1 + functions * len(interior) // _MOST_CELLS], [1]])
    kernels = kernel_arrays(operator)
    # The first section must already see the kernels' finest detail, or two could agree by missing it.
    detail = max(max(kernel.shape[:2]) for kernel in kernels)
    angles = -np.diff(np.arccos(edges))
    degrees = np.ceil(_LEAST_DEGREE + (detail + wanted / functions) * np.sin(angles / 2)).astype(int)
    if functions * (_finer(degrees) + 1).sum() > 2 * MOST_SIZE:
        raise GalerkinError(
            f"This needs matrices of more than {2 * MOST_SIZE} rows",
            "ask for fewer values, or pass discretize(operator, degree, basis='legendre') to "
            "scipy.sparse.linalg",
        )
    cells = [_Cell.of(kernels, ends, detail, operator.domain.length) for ends in itertools.pairwise(edges)]
    for count in itertools.count():
        if count >= 2 and functions * (degrees + 1).sum() > MOST_SIZE:
            return
        report(note=f"{functions * (degrees + 1).sum()} rows")
        matrix = _matrix(kernels, cells, degrees)
        yield Section(matrix, operator.domain.from_reference(edges), degrees)
        degrees = _finer(degrees)


def _finer(degrees: np.ndarray) -> np.ndarray:
    return degrees + (degrees + 1) // 2


@attrs.frozen(eq=False)
class _Cell:
    """The operator on one cell. Column i of `restriction` holds the cell's Chebyshev series of T_i."""

    assembler: Assembler
    restriction: np.ndarray | None
    length: float

    @classmethod
    def of(cls, kernels: KernelArrays, ends: tuple[float, float], size: int, length: float) -> "_Cell":
        lower, half = ends[0], (ends[1] - ends[0]) / 2
        if half == 1:
            return cls(Assembler.of_kernels(*kernels, length=length), None, length)
        points = lower + half * (1 + chebyshev_points(size))
        restriction = np.triu(chebyshev_coefficients(chebyshev_table(points, size)))
        restriction = restriction[: np.flatnonzero(abs(restriction).max(axis=1) > size * EPS)[-1] + 1]
        own = (transform(*(restriction[:n, :n] for n in k.shape[:2]), k) for k in kernels)  # type: ignore[call-arg]
        return cls(Assembler.of_kernels(*own, length=half * length), restriction, half * length)

    def moments(self, degree: int) -> np.ndarray:
        """Return the integrals of each orthonormal polynomial times each T_i."""
        series = resized(chebyshev_to_legendre(np.asarray(self.restriction)), degree)
        return legendre_norms(degree, self.length)[:, None] * series

    def matrix(self, degree: int) -> np.ndarray:
        norms = legendre_norms(degree, self.length)
        spaces = zip(self.assembler.finite.shape, self.assembler.profiles.shape[1:3], strict=True)
        target, source = (np.concatenate([np.ones(n), np.tile(norms, m)]) for n, m in spaces)
        return target[:, None] * self.assembler.dense(degree, basis="legendre") / source


def _matrix(kernels: KernelArrays, cells: Sequence[_Cell], degrees: np.ndarray) -> np.ndarray:
    if len(cells) == 1:
        return cells[0].matrix(degrees[0])
    # Between two different cells the kernel is all R1 or all R2.
    moments = np.vstack([cell.moments(degree) for cell, degree in zip(cells, degrees, strict=True)])
    owners = np.repeat(np.arange(len(cells)), degrees + 1)
    lower, upper = (
        transform(moments[:, : len(kernel)], moments[:, : kernel.shape[1]], kernel)
        for kernel in (kernels.R1, kernels.R2)
    )
    between = np.where((owners[:, None] > owners)[..., None, None], lower, upper).transpose(2, 0, 3, 1)
    spaces = list(zip(kernels.P.shape[2:], kernels.R0.shape[2:], strict=True))
    shape = [n + m * len(owners) for n, m in spaces]
    matrix = np.zeros(shape, np.result_type(*kernels))
    matrix[spaces[0][0] :, spaces[1][0] :] = between.reshape([m * len(owners) for _, m in spaces])
    for k, cell in enumerate(cells):
        own = (np.concatenate([np.ones(n, bool), np.tile(owners == k, m)]) for n, m in spaces)
        matrix[np.ix_(*own)] = cell.matrix(degrees[k])
    return matrix
