"""Solve ``(K_1 ⊕ ... ⊕ K_d + shift) u = f`` axis by axis, in O(n^(d+1)), without forming the sum.

Eigenvectors are used only while they are well conditioned, and else Schur vectors, after Bartels and Stewart.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import attrs
import numpy as np
import scipy.linalg

from galerkin.spacetime.green import Form, Green
from opvar.kernels.series import EPS

_RESONANCE = 1e-11
_MOST_JOINED = 200


class ResonanceError(ArithmeticError):
    """The sum has an eigenvalue that is zero to rounding."""


@attrs.frozen(eq=False)
class Entry:
    """How one axis of an array enters a load.

    `matrix`, if any, takes the samples to the axis's coordinates. If `integrated`, these are then of ``G f``
    and not of f: that is bounded where f is infinite, and is all that is known of a boundary value's load.
    """

    axis: int
    matrix: np.ndarray | None = None
    integrated: bool = False


# A load is an outer product of arrays that between them cover each axis once, each in rising order.
Part = tuple[np.ndarray, tuple[Entry, ...]]
Load = Sequence[Part]


def solve_kronecker(
    greens: Sequence[Green],
    shift: complex,
    loads: Sequence[Load],
    *,
    rounding: float = 1e-12,
    check_resonance: bool = False,
) -> np.ndarray:
    """Return u for the sum of the loads. `rounding` is the error that eigenvectors may cost.

    >>> halves = Green(np.diag([1.0, 0.5]))
    >>> solve_kronecker([halves, halves], 2, [[(np.full((2, 2), 60.0), (Entry(0), Entry(1)))]]).round(9)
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


def _chosen_forms(greens: Sequence[Green], rounding: float) -> list[Form]:
    chosen: dict[int, Form] = {}
    if len(greens) > 2:  # with two axes the substitution is quick anyway
        # The condition numbers do not multiply in full: no load is at its worst along every axis at once.
        loss = EPS
        for j in sorted(range(len(greens)), key=lambda j: greens[j].diagonal[1]):
            form, condition = greens[j].diagonal
            if form is not None and loss * condition <= rounding:
                chosen[j] = form
            loss *= math.sqrt(condition)
    return [chosen.get(j) or green.triangular for j, green in enumerate(greens)]


def _check_resonance(forms: Sequence[Form], shift: complex) -> None:
    spectra = [form.spectrum for form in forms]
    reach = 10 * (abs(shift) + sum(np.abs(values).min() for values in spectra))
    sums = reduce(np.add.outer, [values[np.abs(values) <= reach] for values in spectra], np.asarray(shift))
    if np.abs(sums).min() <= _RESONANCE * reach / 10:
        raise ResonanceError


def _is_real(greens: Sequence[Green], shift: complex, loads: Sequence[Load]) -> bool:
    parts = [part for load in loads for part in load]
    matrices = [entry.matrix for _, entries in parts for entry in entries]
    arrays: list[Any] = [
        shift,
        *(green.matrix for green in greens),
        *(values for values, _ in parts),
        *matrices,
    ]
    return not any(map(np.iscomplexobj, arrays))


def _assembled(forms: Sequence[Form], order: list[int], loads: Sequence[Load]) -> np.ndarray:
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


def _reduced(part: Part, forms: Sequence[Form], order: list[int]) -> np.ndarray:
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
    while len(triangles) > 2 and shifts < 8 and len(triangles[-2]) * len(triangles[-1]) <= _MOST_JOINED:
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
