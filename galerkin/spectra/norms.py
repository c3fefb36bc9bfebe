"""The norm and the singular values of an operator, in the inner product of R^n x L2."""

import itertools
import warnings

import numpy as np
import scipy.linalg

from galerkin.arguments import numeric_operator, whole_number
from galerkin.errors import AccuracyWarning
from galerkin.matrices.assembly import kernel_arrays
from galerkin.spectra.multiplier import Multiplier, graded_edges, peaks
from galerkin.spectra.sections import sections
from galerkin.spectra.tensor import tensor_singular_values
from opvar import Opvar
from opvar.tensors.operators import TensorOpvar

MOST_VALUES = 1000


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


def _singular_values(operator: Opvar | TensorOpvar, k: int, caller: str) -> np.ndarray:
    if isinstance(operator, TensorOpvar):
        return tensor_singular_values(operator, k)
    operator = numeric_operator(operator, caller)
    if 0 in operator.shape:
        return np.empty(0)
    multiplier = Multiplier(kernel_arrays(operator).R0[:, 0])
    essential, cuts = 0.0, []
    if not operator.R0.is_zero:
        essential = peaks(multiplier.norms, multiplier.grid)[1]
        if all(getattr(operator, name).is_zero for name in ("P", "Q1", "Q2", "R1", "R2")):
            return np.full(k, essential)
        cuts = graded_edges(multiplier.norms, multiplier.grid, 1e-10)
    found = (np.maximum(scipy.linalg.svdvals(s.matrix)[:k], essential) for s in sections(operator, k, cuts))
    for coarse, fine in itertools.pairwise(found):
        change = np.abs(fine - coarse)
        if np.all(change <= 1e-11 * fine + 2e-15 * fine[0]):
            return fine
    warnings.warn(
        f"The singular values still changed by {change.max() / fine[0]:.0e} of the norm at the largest "
        "degree. They are lower bounds.",
        AccuracyWarning,
        stacklevel=3,
    )
    return fine
