"""The linear equalities on the decision variables, and the values that meet them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from opvar.lpi.affine import Affine
from opvar.lpi.conic import full_svd
from opvar.lpi.kernels import AffineKernel

ROUNDING = 1e-12
"""What is this small beside the terms that it was summed from counts as an exact zero."""


class Admissible(NamedTuple):
    """Columns that span the solutions y, and columns that show how far errors in the equalities move them."""

    basis: np.ndarray
    spread: np.ndarray


class Equalities:
    """Rows E with ``E y = 0``, and the size of each variable's terms, which sets the level of rounding."""

    def __init__(self, count: int) -> None:
        self._rows = [scipy.sparse.csr_array((0, count))]
        self._sizes = np.zeros(count)

    @property
    def sizes(self) -> np.ndarray:
        return np.where(self._sizes > 0, self._sizes, 1.0)

    def note(self, operator: Affine) -> None:
        """Take account of the size of an operator's terms."""
        sizes = operator.variable_sizes(len(self._sizes))
        self._sizes = np.maximum(self._sizes, sizes)

    def add(self, kernels: Iterable[AffineKernel]) -> None:
        """Require that the kernels vanish."""
        for kernel in kernels:
            rows = kernel.coefficients.reshape(len(kernel.coefficients), -1).T
            sparse = scipy.sparse.csr_array(rows[rows.any(axis=1)])
            sparse.resize(sparse.shape[0], len(self._sizes))
            self._rows.append(sparse)

    def admissible(self) -> Admissible:
        """Solve all rows anew, so that errors do not compound; each coupled set apart, so zeros stay."""
        sizes = self.sizes
        rows = (scipy.sparse.vstack(self._rows) @ scipy.sparse.diags_array(1 / sizes)).tocsc()
        labels = connected_components(abs(rows).T @ abs(rows), directed=False)[1]
        vectors, values = np.eye(len(sizes)), np.zeros(len(sizes))
        for label in np.unique(labels[np.diff(rows.indptr) > 0]):
            members = np.flatnonzero(labels == label)
            part = rows[:, members]
            dense = part.tocsr()[np.unique(part.indices)].toarray()
            _, found, right = full_svd(dense, len(dense) < len(members))
            vectors[np.ix_(members, members)], values[members[: len(found)]] = right.T, found
        vectors, free = vectors / sizes[:, None], values < ROUNDING
        return Admissible(vectors[:, free], vectors[:, ~free] / values[~free])
