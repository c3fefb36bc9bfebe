"""The matrix of an operator, with a degree for each component, sparse or dense, in either basis."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import scipy.sparse

from galerkin.matrices.bands import band_rows, combine, elementary, is_dense, product_bands, widened
from galerkin.matrices.splitting import side_by_side, split_volterra, trimmed
from opvar import Opvar
from opvar.numerics.bases import BasisName, basis_named, resized
from opvar.numerics.conversion import chebyshev_to_legendre

Degrees = int | Sequence[int] | np.ndarray

# Columns are assembled in groups of about this many entries, which stay in the processor's cache.
_GROUP_ENTRIES = 1 << 16


class KernelArrays(NamedTuple):
    """The Chebyshev coefficients ``[i, j, row, column]`` of an operator's blocks."""

    P: np.ndarray
    Q1: np.ndarray
    Q2: np.ndarray
    R0: np.ndarray
    R1: np.ndarray
    R2: np.ndarray


def kernel_arrays(operator: Opvar) -> KernelArrays:
    """Return the coefficients of an operator that has no symbolic parameter left."""
    numeric = operator.numeric()
    return KernelArrays(*(getattr(numeric, name).coefficients for name in KernelArrays._fields))


@attrs.frozen(eq=False, slots=False)
class Assembler:
    """An operator prepared for assembly at any degree: ``Assembler.of(op).dense(32, basis="legendre")``.

    A vector holds its finite part, then the coefficients of each function in turn. Degrees are one number, or
    one for each function; ``out_degrees`` defaults to ``degrees``.

    Attributes:
        finite, finite_to_function, function_to_finite: P, and the series of Q2 and Q1.
        entries: the row and the column of each entry that has a banded part.
        multipliers: the series ``[i, entry, j]`` that multiply the elementary bands.
        volterra: the series ``[i, entry, j]`` that multiply the products ``J T_j``.
        profiles: the series ``[i, row, column, j]`` that multiply the elementary functionals.
        counts: how many elementary operators of each kind there are.
    """

    finite: np.ndarray
    finite_to_function: np.ndarray
    function_to_finite: np.ndarray
    entries: tuple[np.ndarray, ...]
    multipliers: np.ndarray
    volterra: np.ndarray
    profiles: np.ndarray
    counts: tuple[int, int, int]

    @classmethod
    def of(cls, operator: Opvar) -> Assembler:
        """Prepare an operator that has no symbolic parameter left."""
        return cls.of_kernels(*kernel_arrays(operator), length=operator.domain.length)

    @classmethod
    def of_kernels(cls, *kernels: np.ndarray, length: float) -> Assembler:
        """Prepare the operator whose P, Q1, Q2, R0, R1, R2 have the coefficients ``[i, j, row, column]``."""
        P, Q1, Q2, R0, R1, R2 = kernels
        Q1, R1, R2 = (length / 2 * kernel for kernel in (Q1, R1, R2))
        taylor, corrections, rest = split_volterra(R1, R2)
        Q1, fredholm = Q1[:, : trimmed(Q1).shape[1]], trimmed(R2)
        integrals = max(Q1.shape[1], fredholm.shape[1])
        multipliers = side_by_side(R0, taylor)
        entries = np.nonzero(multipliers.any(axis=(0, 1)) | (rest.size > 0 and rest.any(axis=(0, 1))))
        return cls(
            finite=P[0, 0],
            finite_to_function=Q2[:, 0],
            function_to_finite=Q1[0],
            entries=entries,
            multipliers=multipliers[:, :, entries[0], entries[1]].transpose(0, 2, 1).copy(),
            volterra=rest[:, :, entries[0], entries[1]].transpose(0, 2, 1),
            profiles=side_by_side(corrections, -rest, fredholm).transpose(0, 2, 3, 1).copy(),
            counts=(taylor.shape[1], rest.shape[1], integrals),
        )

    @cached_property
    def reach(self) -> int:
        """How far the band extends to either side of the diagonal."""
        return max(len(self.multipliers) + self.counts[0], len(self.volterra) + self.counts[1]) - 1

    def image_degree(self, degree: int) -> int:
        """Return an output degree that cuts nothing from the image of polynomials of the given degree."""
        return max(degree + self.reach, len(self.profiles) - 1, len(self.finite_to_function) - 1)

    def entries_at(self, degree: int, basis: BasisName) -> int:
        """Return about how many entries assembly at this degree computes."""
        dense_rows = self.profiles.any(axis=3).sum() if basis == "chebyshev" else 0
        return (degree + 1) * int(dense_rows + len(self.entries[0]) * (2 * self.reach + 1))

    def dense(
        self, degrees: Degrees, out_degrees: Degrees | None = None, *, basis: BasisName = "chebyshev"
    ) -> np.ndarray:
        """Return the matrix as a NumPy array."""
        source, target = self._layouts(degrees, out_degrees)
        (n_out, n_in), (m_out, m_in) = self.finite.shape, self.profiles.shape[1:3]
        height, width = target.longest, source.longest
        matrix = np.zeros((n_out + m_out * height, n_in + m_in * width), self._dtype)
        matrix[:n_out, :n_in] = self.finite
        if n_in:
            lifted = resized(basis_named(basis).from_chebyshev(self.finite_to_function), height - 1)
            matrix[n_out:, :n_in] = lifted.transpose(1, 0, 2).reshape(m_out * height, n_in)
        # Splitting an axis never copies, so these are views of the matrix.
        to_finite = matrix[:n_out, n_in:].reshape(n_out, m_in, width)
        to_function = matrix[n_out:, n_in:].reshape(m_out, height, m_in, width)
        for columns, moments, top, bands in self._groups(width, basis):
            chosen = slice(columns[0], columns[-1] + 1)
            to_finite[..., chosen] = moments
            to_function[:, : len(top), :, chosen] = top[:height].transpose(1, 0, 2, 3)
            rows = band_rows(columns, self.reach)
            offset, k = ((rows >= 0) & (rows < height)).nonzero()
            row, column = (index[:, None] for index in self.entries)
            to_function[row, rows[offset, k], column, columns[k]] += bands[:, offset, k]
        if (target.size, source.size) == matrix.shape:
            return matrix
        return matrix[np.ix_(target.among_longest(), source.among_longest())]

    def sparse(
        self, degrees: Degrees, out_degrees: Degrees | None = None, *, basis: BasisName = "chebyshev"
    ) -> scipy.sparse.csc_array:
        """Return the matrix as a SciPy sparse array, in time and memory proportional to the degree."""
        source, target = self._layouts(degrees, out_degrees)
        parts = zip(*self._triplets(source, target, basis), strict=True)
        values, rows, columns = (np.concatenate(part) for part in parts)
        index = np.int32 if max(len(values), source.size, target.size) < 2**31 else np.int64
        where = rows.astype(index), columns.astype(index)
        matrix = scipy.sparse.csc_array((values, where), shape=(target.size, source.size), dtype=self._dtype)
        matrix.eliminate_zeros()
        return matrix

    @property
    def _dtype(self) -> np.dtype:
        arrays = (
            self.finite,
            self.finite_to_function,
            self.function_to_finite,
            self.multipliers,
            self.profiles,
        )
        return np.result_type(*arrays, float)

    @cached_property
    def _legendre_profiles(self) -> np.ndarray:
        if self.profiles.size <= _GROUP_ENTRIES:
            return chebyshev_to_legendre(self.profiles)
        used = self.profiles.any(axis=0)
        converted = np.zeros_like(self.profiles)
        converted[:, used] = chebyshev_to_legendre(self.profiles[:, used])
        return converted

    def _layouts(self, degrees: Degrees, out_degrees: Degrees | None) -> tuple[Layout, Layout]:
        (n_out, n_in), (m_out, m_in) = self.finite.shape, self.profiles.shape[1:3]
        out_degrees = degrees if out_degrees is None else out_degrees
        return Layout.of(n_in, m_in, degrees), Layout.of(n_out, m_out, out_degrees)

    def _groups(self, width: int, basis: str) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield groups of columns k, with the images of p_k: finite, of finite rank, and banded."""
        profiles = self._legendre_profiles if basis == "legendre" else self.profiles
        moments, (height, rows, functions, terms) = self.function_to_finite, profiles.shape
        first_moment = sum(self.counts[:2])
        size = max(64, self.reach, _GROUP_ENTRIES // ((2 * self.reach + 1) * max(1, len(self.entries[0]))))
        if basis == "legendre" and is_dense(self.volterra, width):
            size = width
        for start in range(0, width, size):
            columns = np.arange(start, min(start + size, width))
            parts = elementary(basis, start, start + len(columns), self.counts)
            yield (
                columns,
                moments.transpose(1, 2, 0) @ parts.functionals[first_moment:][: len(moments)],
                (profiles.reshape(height * rows * functions, terms) @ parts.functionals[:terms]).reshape(
                    height, rows, functions, len(columns)
                ),
                self._bands(parts.bands, basis, columns),
            )

    def _bands(self, powers: np.ndarray, basis: str, columns: np.ndarray) -> np.ndarray:
        bands = widened(combine(self.multipliers, powers, basis, columns), self.reach)
        if self.volterra.size:
            bands = bands.astype(self._dtype, copy=False)
            used = self.volterra.any(axis=(0, 2))
            bands[used] += widened(product_bands(self.volterra[:, used], basis, columns), self.reach)
        return bands

    def _triplets(self, source: Layout, target: Layout, basis: str) -> Iterator[tuple[np.ndarray, ...]]:
        row, column = self.finite.nonzero()
        yield self.finite[row, column], row, column
        lifted = basis_named(basis).from_chebyshev(self.finite_to_function)
        i, row, column = lifted.nonzero()
        yield _kept(lifted[i, row, column], target.place(row, i), column)
        for columns, moments, top, bands in self._groups(source.longest, basis):
            row, column, k = moments.nonzero()
            yield _kept(moments[row, column, k], row, source.place(column, columns[k]))
            i, row, column, k = top.nonzero()
            yield _kept(top[i, row, column, k], target.place(row, i), source.place(column, columns[k]))
            entry, offset, k = bands.nonzero()
            rows = target.place(self.entries[0][entry], columns[k] + offset - self.reach)
            yield _kept(bands[entry, offset, k], rows, source.place(self.entries[1][entry], columns[k]))


def _kept(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    inside = (rows >= 0) & (columns >= 0)
    return values[inside], rows[inside], columns[inside]


@attrs.frozen(eq=False)
class Layout:
    """Where the finite part and the coefficients of each function lie in a vector."""

    finite: int
    lengths: np.ndarray
    starts: np.ndarray
    size: int
    longest: int

    @classmethod
    def of(cls, finite: int, functions: int, degrees: Degrees) -> Layout:
        """Return the layout for one degree, or one for each function."""
        lengths = np.full(functions, degrees, int) + 1
        starts = finite + lengths.cumsum() - lengths
        return cls(finite, lengths, starts, finite + int(lengths.sum()), int(lengths.max(initial=0)))

    def place(self, function: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Return the index of coefficient k of a function, or -1 beyond its degree."""
        return np.where(k < self.lengths[function], self.starts[function] + k, -1)

    def among_longest(self) -> np.ndarray:
        """Return the indices of this layout's entries in the one that has the highest degree throughout."""
        kept = np.arange(self.longest) < self.lengths[:, None]
        return np.concatenate([np.arange(self.finite), self.finite + np.flatnonzero(kept)])
