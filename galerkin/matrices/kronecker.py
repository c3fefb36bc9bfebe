"""The matrix of an operator on a box: a sum of Kronecker products of the matrices along its axes."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import scipy.sparse

from galerkin.arguments import whole_number
from galerkin.errors import GalerkinError
from galerkin.matrices.assembly import Assembler
from galerkin.options import MAX_DEGREE
from opvar.numerics.bases import BasisName
from opvar.tensors.operators import TensorOpvar


def _degrees(name: str, value: Any, operator: TensorOpvar) -> dict[str, int]:
    """Read one degree for all axes, a sequence in their order, or a mapping by their names."""
    axes = list(operator.domain)
    if isinstance(value, Mapping) and sorted(map(str, value)) == sorted(axes):
        axes, value = list(map(str, value)), list(value.values())
    elif not isinstance(value, Mapping | list | tuple):
        value = [value] * len(axes)
    if isinstance(value, Mapping) or len(value) != len(axes):
        raise GalerkinError(f"{name} must be one number, or one for each of {', '.join(axes)}, not {value!r}")
    return {axis: whole_number(name, own, 0, MAX_DEGREE) for axis, own in zip(axes, value, strict=True)}


def kronecker_matrix(
    operator: TensorOpvar, degree: Any, out_degree: Any, basis: BasisName, most: int
) -> scipy.sparse.csc_array:
    """Return the sparse matrix, unless it would have more than `most` entries.

    A vector holds each component in turn, its coefficients in C order: the last axis varies fastest.
    """
    degrees = _degrees("degree", degree, operator)
    out_degrees = degrees if out_degree is None else _degrees("out_degree", out_degree, operator)
    heights = [math.prod(out_degrees[axis] + 1 for axis in axes) for axes in operator.range]
    widths = [math.prod(degrees[axis] + 1 for axis in axes) for axes in operator.source]
    assemblers = {
        index: [dict(zip(operator.domain, map(Assembler.of, product), strict=True)) for product in products]
        for index, products in operator.numeric().entries.items()
    }
    count = sum(heights) + sum(widths)
    for product in (product for products in assemblers.values() for product in products):
        count += math.prod(own.entries_at(degrees[axis], basis) for axis, own in product.items())
    if count > most:
        raise GalerkinError(
            f"the matrix would have about {count:.1e} entries, over the limit of {most:.0e}",
            "use a lower degree, or discretize the factors in operator.entries and apply them axis by axis",
        )
    if not (heights and widths):
        return scipy.sparse.csc_array((sum(heights), sum(widths)))
    blocks = [[scipy.sparse.csc_array((height, width)) for width in widths] for height in heights]
    for (i, j), products in assemblers.items():
        for product in products:
            factors = (
                own.sparse(degrees[axis], out_degrees[axis], basis=basis) for axis, own in product.items()
            )
            blocks[i][j] = blocks[i][j] + reduce(lambda a, b: scipy.sparse.kron(a, b, "csc"), factors)
    return scipy.sparse.block_array(blocks, format="csc")
