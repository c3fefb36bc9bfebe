"""The matrix of an operator, as users ask for it."""

from typing import Any

import scipy.sparse

from galerkin.arguments import numeric_operator, whole_number
from galerkin.errors import GalerkinError
from galerkin.matrices.assembly import Assembler
from galerkin.matrices.kronecker import kronecker_matrix
from galerkin.options import MAX_DEGREE
from opvar import Opvar
from opvar.numerics.bases import BASES, BasisName
from opvar.tensors.operators import TensorOpvar

MOST_ENTRIES = 200_000_000


def discretize(
    operator: Opvar | TensorOpvar, degree: Any, out_degree: Any = None, *, basis: BasisName = "chebyshev"
) -> scipy.sparse.csc_array:
    """Return the sparse matrix from coefficients 0 to ``degree`` on the domain to those of the image.

    The image is cut at ``out_degree``, by default the same degree; the entries are exact to rounding. A
    vector holds its finite part first, then the coefficients of each function in turn. On a box a degree may
    be given for each axis, and the last axis varies fastest.

    >>> discretize(Opvar(R1=1, domain=(-1, 1)), degree=1, out_degree=2).toarray()
    array([[ 1.  , -0.25],
           [ 1.  ,  0.  ],
           [ 0.  ,  0.25]])
    """
    if not isinstance(basis, str) or basis not in BASES:
        raise GalerkinError(f"basis must be 'chebyshev' or 'legendre', not {basis!r}.")
    if isinstance(operator, TensorOpvar):
        return kronecker_matrix(operator, degree, out_degree, basis, MOST_ENTRIES)
    degree = whole_number("degree", degree, 0, MAX_DEGREE)
    out_degree = degree if out_degree is None else whole_number("out_degree", out_degree, 0, 2 * MAX_DEGREE)
    assembler = Assembler.of(numeric_operator(operator, "discretize"))
    entries = assembler.entries_at(degree, basis)
    if entries > MOST_ENTRIES:
        raise GalerkinError(
            f"At degree {degree} the matrix would have about {entries:.1e} entries, over the limit of "
            f"{MOST_ENTRIES:.0e}",
            "use a lower degree, or discretize the blocks one at a time",
        )
    return assembler.sparse(degree, out_degree, basis=basis)
