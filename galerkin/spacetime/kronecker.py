"""Solve ``(K_1 ⊕ ... ⊕ K_d + shift) u = f`` axis by axis, in O(n^(d+1)), without forming the sum.

Each axis is given by its Green's matrix ``G = K⁻¹``. The K of a graded grid spans many orders of magnitude,
and a factorization of it loses the small eigenvalues, which matter most; one of G loses at worst the large
ones. Eigenvectors are used while they are well conditioned, and else Schur vectors (Bartels and Stewart).
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import attrs
import numpy as np
import scipy.linalg

from opvar.numerics import EPS

# Eigenvalues of G below this share of its norm are rounding noise of either sign, so they are lifted to it.
_FLOOR = 8 * EPS
# Eigenvalues within this factor of each other may stand in any order.
_DISORDER = 4


@attrs.frozen(eq=False)
class SimilarityForm:
    """``G = backward @ reduced @ forward``, with `reduced` upper triangular or a diagonal as a vector."""

    forward: np.ndarray
    reduced: np.ndarray
    backward: np.ndarray

    @property
    def spectrum(self) -> np.ndarray:
        """The eigenvalues of K."""
        return 1 / (self.reduced if self.reduced.ndim == 1 else np.diagonal(self.reduced))

    def divide(self, columns: np.ndarray) -> np.ndarray:
        if self.reduced.ndim == 1:
            return columns / self.reduced[:, None]
        return scipy.linalg.solve_triangular(self.reduced, columns, check_finite=False)


@attrs.frozen(eq=False)
class GreenMatrix:
    """The inverse of one axis's operator.

    If it is block lower triangular, `blocks` has the sizes. It is `scaled` if it is a well-conditioned matrix
    between two diagonal ones; then every entry keeps its digits, and loads are taken as they are.
    """

    matrix: np.ndarray
    blocks: tuple[int, ...] = ()
    scaled: bool = False

    @cached_property
    def triangular(self) -> SimilarityForm:
        if self.scaled:
            return _scaled_form(self.matrix)
        if len(self.blocks) > 1:
            # Reducing each block alone keeps the relative accuracy of the smallest.
            parts = np.split(np.arange(len(self.matrix)), np.cumsum(self.blocks)[:-1])
            vectors = [_rising_schur(self.matrix[np.ix_(part, part)])[1][:, ::-1] for part in parts]
            backward = scipy.linalg.block_diag(*vectors)[:, ::-1].copy()
            return SimilarityForm(
                backward.conj().T, np.triu(backward.conj().T @ self.matrix @ backward), backward
            )
        reduced, backward = _rising_schur(self._lifted)
        return SimilarityForm(backward.conj().T, reduced, backward)

    @cached_property
    def diagonal(self) -> tuple[SimilarityForm | None, float]:
        """The form in eigenvectors and their condition number."""
        if self.scaled or len(self.blocks) > 1:
            return None, math.inf
        values, vectors = np.linalg.eig(self._lifted)
        condition = float(np.linalg.cond(vectors))
        if not condition < 1 / math.sqrt(EPS):
            return None, math.inf
        return SimilarityForm(np.linalg.inv(vectors), values, vectors), condition

    @property
    def _lifted(self) -> np.ndarray:
        trace = np.trace(self.matrix)
        floor = _FLOOR * np.linalg.norm(self.matrix, np.inf) * (trace / abs(trace) if trace else 1)
        return self.matrix + floor * np.eye(len(self.matrix))


def _schur(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    reduced, vectors = scipy.linalg.schur(matrix)
    if np.diagonal(reduced, -1).any():
        reduced, vectors = scipy.linalg.rsf2csf(reduced, vectors)
    return np.triu(reduced), vectors


def _scaled_form(matrix: np.ndarray) -> SimilarityForm:
    """Balanced, and with its largest entries first, a graded matrix keeps its digits in the QR algorithm."""
    sizes = np.abs(matrix)
    scales = np.sqrt(sizes.max(axis=1) / sizes.max(axis=0))
    order = np.argsort(-np.diagonal(sizes), kind="stable")
    reduced, vectors = _schur((matrix / scales[:, None] * scales)[np.ix_(order, order)])
    vectors = vectors[np.argsort(order)]
    return SimilarityForm(vectors.conj().T / scales, reduced, scales[:, None] * vectors)


def _rising_schur(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a Schur form with rising eigenvalues, so that the columns of small ones are small."""
    # LAPACK tends to give them in falling order, which the transpose turns round.
    reduced, vectors = _schur(matrix.T)
    reduced, vectors = (
        np.asfortranarray(reduced.T[::-1, ::-1]),
        np.asfortranarray(vectors.conj()[:, ::-1]),
    )
    move = scipy.linalg.get_lapack_funcs("trexc", (reduced,))
    for place in range(len(matrix)):
        sizes = np.abs(np.diagonal(reduced)[place:])
        if sizes[0] > _DISORDER * sizes.min():
            reduced, vectors, _ = move(
                reduced, vectors, place + 1 + sizes.argmin(), place + 1, overwrite_a=1, overwrite_q=1
            )
    return reduced, vectors


# A sum of eigenvalues below this share of their moduli is zero.
_RESONANCE = 1e-11
# Two triangles are summed while the result has up to this size.
_MOST_JOINED = 200
# Only eigenvalues up to this multiple of the least sum of moduli can cancel to zero.
_REACH = 10
# With this many shifts a call of BLAS has enough work as it is.
_MANY_SHIFTS = 8


class ResonanceError(ArithmeticError):
    """The sum has an eigenvalue that is zero to rounding."""


@attrs.frozen(eq=False)
class LoadAxis:
    """How one axis of an array enters a load.

    `matrix`, if any, takes the samples to the axis's coordinates. If `integrated`, these are then of ``G f``
    and not of f: that is bounded where f is infinite, and is all that is known of a boundary value's load.
    """

    axis: int
    matrix: np.ndarray | None = None
    integrated: bool = False


# A load is an outer product of arrays that between them cover each axis once, each in rising order.
Part = tuple[np.ndarray, tuple[LoadAxis, ...]]
Load = Sequence[Part]


def solve_kronecker(
    greens: Sequence[GreenMatrix],
    shift: complex,
    loads: Sequence[Load],
    *,
    rounding: float = 1e-12,
    check_resonance: bool = False,
) -> np.ndarray:
    """Return u for the sum of the loads. `rounding` is the error that eigenvectors may cost.

    >>> halves = GreenMatrix(np.diag([1.0, 0.5]))
    >>> axes = LoadAxis(0), LoadAxis(1)
    >>> solve_kronecker([halves, halves], 2, [[(np.full((2, 2), 60.0), axes)]]).round(9)
    array([[15., 12.],
           [12., 10.]])
    """
    forms = _chosen_forms(greens, rounding)
    # Triangular axes come first, the longest of them last, so that Python loops over the short ones.
    order = sorted(range(len(forms)), key=lambda j: (-forms[j].reduced.ndim, len(forms[j].reduced)))
    shift = shift if np.imag(shift) else np.real(shift)
    if check_resonance:
        _check_resonance(forms, shift)
    values = _assembled(forms, order, loads)
    values = values.astype(np.result_type(values, shift, *(form.reduced for form in forms)), copy=False)
    spectra = [forms[j].spectrum for j in order if forms[j].reduced.ndim == 1]
    shifts = reduce(np.add.outer, spectra, np.asarray(shift)).ravel()
    triangles = [forms[j].reduced.astype(values.dtype, "C") for j in order if forms[j].reduced.ndim == 2]
    triangles = _joined(triangles, len(shifts))
    with np.errstate(all="ignore"):
        _substitute(triangles, shifts, values.reshape(*map(len, triangles), -1))
        for j in order:
            # Each product moves the first axis to the end, so that no step needs a copy.
            values = values.reshape(len(forms[j].backward), -1).T @ forms[j].backward.T
    values = values.reshape([len(forms[j].backward) for j in order]).transpose(np.argsort(order))
    return np.ascontiguousarray(values.real if _is_real(greens, shift, loads) else values)


def _chosen_forms(greens: Sequence[GreenMatrix], rounding: float) -> list[SimilarityForm]:
    chosen: dict[int, SimilarityForm] = {}
    if len(greens) > 2:  # with two axes the substitution is quick anyway
        # The condition numbers do not multiply in full: no load is at its worst along every axis at once.
        loss = EPS
        for j in sorted(range(len(greens)), key=lambda j: greens[j].diagonal[1]):
            form, condition = greens[j].diagonal
            if form is not None and loss * condition <= rounding:
                chosen[j] = form
            loss *= math.sqrt(condition)
    return [chosen.get(j) or green.triangular for j, green in enumerate(greens)]


def _check_resonance(forms: Sequence[SimilarityForm], shift: complex) -> None:
    spectra = [form.spectrum for form in forms]
    reach = _REACH * (abs(shift) + sum(np.abs(values).min() for values in spectra))
    sums = reduce(np.add.outer, [values[np.abs(values) <= reach] for values in spectra], np.asarray(shift))
    if np.abs(sums).min() <= _RESONANCE * reach / _REACH:
        raise ResonanceError


def _is_real(greens: Sequence[GreenMatrix], shift: complex, loads: Sequence[Load]) -> bool:
    parts = [part for load in loads for part in load]
    matrices = [entry.matrix for _, entries in parts for entry in entries]
    arrays: list[Any] = [
        shift,
        *(green.matrix for green in greens),
        *(values for values, _ in parts),
        *matrices,
    ]
    return not any(map(np.iscomplexobj, arrays))


def _assembled(forms: Sequence[SimilarityForm], order: list[int], loads: Sequence[Load]) -> np.ndarray:
    """Return the sum of the loads in the reduced coordinates, with its axes in the given order."""
    shape = [len(forms[j].reduced) for j in order]
    half = len(order) // 2
    firsts, seconds, others = [], [], []
    for load in loads:
        arrays = [_reduced(part, forms, order) for part in load]
        first = [array for array in arrays if math.prod(array.shape[half:]) == 1]
        second = [array for array in arrays if math.prod(array.shape[half:]) > 1]
        if all(math.prod(array.shape[:half]) == 1 for array in second):
            firsts.append(reduce(np.multiply, first, np.ones(1)).ravel())
            seconds.append(reduce(np.multiply, second, np.ones(1)).ravel())
        else:
            others.append(arrays)
    # One matrix product adds up all the loads that split in the middle.
    total = (np.transpose(firsts) @ np.array(seconds)).reshape(shape) if firsts else np.zeros(shape)
    for arrays in others:
        total = total + reduce(np.multiply, sorted(arrays, key=np.size))
    return np.ascontiguousarray(total)


def _reduced(part: Part, forms: Sequence[SimilarityForm], order: list[int]) -> np.ndarray:
    values, entries = part
    for entry in entries:
        form, rest = forms[entry.axis], values.shape[1:]
        columns = values.reshape(len(values), -1)
        columns = form.forward @ (columns if entry.matrix is None else entry.matrix @ columns)
        values = (form.divide(columns) if entry.integrated else columns).T.reshape(*rest, -1)
    absent = sorted(set(order) - {entry.axis for entry in entries})
    return np.expand_dims(values, absent).transpose(order)


def _joined(triangles: list[np.ndarray], shifts: int) -> list[np.ndarray]:
    """Sum the last few triangles if they are tiny, so that each call of BLAS has work to do."""
    while (
        len(triangles) > 2
        and shifts < _MANY_SHIFTS
        and len(triangles[-2]) * len(triangles[-1]) <= _MOST_JOINED
    ):
        *rest, outer, inner = triangles
        both = np.kron(outer, np.eye(len(inner))) + np.kron(np.eye(len(outer)), inner)
        triangles = [*rest, scipy.linalg.solve_triangular(both, np.kron(outer, inner))]
    return triangles


def _substitute(triangles: list[np.ndarray], shifts: np.ndarray, values: np.ndarray) -> None:
    """Solve in place. `values` has an axis for each triangular G and a last one for the shifts."""
    if not triangles:
        values /= shifts
        return
    first, size = triangles[0], len(triangles[0])
    if len(triangles) == 1 and len(shifts) < size:
        _substitute_columns(first, shifts, values)
        return
    # K u is carried along by substitution too: a computed inverse of G would lose up to ten digits.
    rows = values.reshape(size, -1)
    images = np.empty_like(rows)
    for i in reversed(range(size)):
        pivot = 1 / first[i, i]
        known = (pivot * first[i, i + 1 :]) @ images[i + 1 :]
        rows[i] += known
        _substitute(triangles[1:], shifts + pivot, values[i])
        np.subtract(pivot * rows[i], known, out=images[i])


def _substitute_columns(triangle: np.ndarray, shifts: np.ndarray, values: np.ndarray) -> None:
    """Solve ``(G + 1/shift) u = G f / shift`` for each shift, which changes the diagonal alone."""
    # LAPACK's Sylvester solver would perturb every pivot that is small beside the largest entry.
    solve = scipy.linalg.blas.ztrsv if np.iscomplexobj(triangle) else scipy.linalg.blas.dtrsv
    reciprocals = 1 / np.where(shifts == 0, 1e-100, shifts)
    loads = triangle @ values * reciprocals
    diagonal = np.einsum("ii->i", triangle)
    original = diagonal.copy()
    for k, reciprocal in enumerate(reciprocals):
        diagonal[:] = original + reciprocal
        values[:, k] = solve(triangle.T, loads[:, k], lower=1, trans=1)
    diagonal[:] = original
