"""The norm and the singular values of an operator, in the inner product of R^n x L2."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from galerkin.arguments import numeric_operator, whole_number
from galerkin.matrices.assembly import kernel_arrays
from galerkin.spectra.comparison import warn_unsettled
from galerkin.spectra.modes import leading_phases
from galerkin.spectra.multiplier import Multiplier, graded_edges, peaks
from galerkin.spectra.sections import Section, sections
from galerkin.spectra.tensor import tensor_singular_values
from opvar import Opvar
from opvar.support.progress import progress
from opvar.tensors.operators import TensorOpvar

MOST_VALUES = 1000
_CHEAP_ROWS = 800
# Two sections agree if a value moves by no more than these shares of itself and of the norm.
_TOLERANCE, _ROUNDING = 1e-11, 2e-15


def norm(operator: Opvar | TensorOpvar) -> float:
    """Return the operator's norm, induced by that of ``R^n × L2``.

    >>> round(norm(Opvar(R1=1)) * np.pi, 12), norm(Opvar(R0="x"))
    (2.0, 1.0)
    """
    return float(_singular_values(operator, 1, "norm").max(initial=0))


def singular_values(operator: Opvar | TensorOpvar, k: int = 6) -> np.ndarray:
    """Return the k largest singular values: value i is the distance to the operators of rank i.

    They never fall below the largest norm of the multiplier ``R0(x)``, and end in repeats of it where fewer
    than k lie above it. There are fewer than k only if the source or the range has a lower dimension.
    """
    return _singular_values(operator, whole_number("k", k, 1, MOST_VALUES), "singular_values")


def svd(operator: Opvar, k: int = 6) -> tuple[list[Any], np.ndarray, list[Any]]:
    """Return ``(left, values, right)`` for the k largest values, with ``op(right[i]) = values[i] left[i]``.

    The functions are orthonormal, and in the form that ``eigenpairs`` gives. Values that only repeat the
    largest norm of the multiplier ``R0(x)`` have no functions in general, and are left out.

    >>> left, values, right = svd(Opvar(R1=1), k=1)  # sqrt(2) sin(pi x/2), 2/pi, sqrt(2) cos(pi x/2)
    >>> np.round([left[0](1.0) ** 2, values[0] * np.pi, right[0](0.0) ** 2], 12)
    array([2., 2., 2.])
    """
    operator, k = numeric_operator(operator, "svd"), whole_number("k", k, 1, MOST_VALUES)
    if 0 in operator.shape:
        return [], np.empty(0), []
    with progress("svd"):
        essential, found = _essential_norm_and_sections(operator, k)
        section = _converged(found, essential, k)[1]
        # A value converges twice as fast as its functions, so they are taken from one section more.
        # A section that is large for its kernels' sake has resolved them already.
        section = next(found, section) if max(section.matrix.shape) < _CHEAP_ROWS else section
        left, values, right = scipy.linalg.svd(section.matrix, full_matrices=False)
    count = np.count_nonzero(values[:k] > essential * (1 + 100 * _ROUNDING)) if essential else k
    left, right = left[:, :count], right[:count].conj().T
    phases = leading_phases(right)
    left, right = (
        [section.element(vector, space) for vector in (vectors * phases).T]
        for vectors, space in ((left, operator.range), (right, operator.source))
    )
    return left, values[:count], right


def _singular_values(operator: Opvar | TensorOpvar, k: int, caller: str) -> np.ndarray:
    with progress(caller):
        if isinstance(operator, TensorOpvar):
            return tensor_singular_values(operator, k)
        operator = numeric_operator(operator, caller)
        if 0 in operator.shape:
            return np.empty(0)
        essential, found = _essential_norm_and_sections(operator, k)
        if essential and all(getattr(operator, name).is_zero for name in ("P", "Q1", "Q2", "R1", "R2")):
            return np.full(k, essential)
        return _converged(found, essential, k, depth=1)[0]


def _essential_norm_and_sections(operator: Opvar, k: int) -> tuple[float, Iterator[Section]]:
    if operator.R0.is_zero:
        return 0.0, sections(operator, k)
    multiplier = Multiplier(kernel_arrays(operator).R0[:, 0])

    def graded() -> Iterator[Section]:
        yield from sections(operator, k, graded_edges(multiplier.norms, multiplier.grid, 1e-10))

    return peaks(multiplier.norms, multiplier.grid)[1], graded()


def _converged(
    found: Iterator[Section], essential: float, k: int, depth: int = 0
) -> tuple[np.ndarray, Section]:
    """Return the values of the first section that agrees with the one before, and that section."""
    coarse = np.maximum(scipy.linalg.svdvals(next(found).matrix)[:k], essential)
    for section in found:
        fine = np.maximum(scipy.linalg.svdvals(section.matrix)[:k], essential)
        change, coarse = np.abs(fine - coarse), fine
        if np.all(change <= _TOLERANCE * fine + _ROUNDING * fine[0]):
            return fine, section
    warn_unsettled(change, fine, stacklevel=3 + depth)
    return fine, section
