"""Pictures of a discretization: the pattern of its matrix, and its convergence."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from galerkin.errors import GalerkinError, inaccuracy_expected
from galerkin.matrices.discretize import discretize
from galerkin.plots.canvas import canvas
from opvar import Opvar
from opvar.support.extras import require

# A larger matrix is drawn in tiles, each in the colour of its largest entry.
_MOST_TILES = 400


def plot_sparsity(matrix: Any, *, degree: int = 32, ax: Any = None) -> Any:
    """Draw the nonzero entries of a matrix, coloured by size, and return the Matplotlib figure.

    An Opvar is discretized at ``degree`` first.
    """
    entries = _entries(discretize(matrix, degree) if isinstance(matrix, Opvar) else matrix)
    rows, columns = entries.shape
    tile = -(-max(rows, columns) // _MOST_TILES)
    sizes = np.zeros((-(-rows // tile), -(-columns // tile)))
    np.maximum.at(sizes, (entries.row // tile, entries.col // tile), np.abs(entries.data))
    figure, (axis,) = canvas(1, ax)
    scale = require("matplotlib.colors", "plot").LogNorm() if entries.nnz else None
    extent = (-0.5, sizes.shape[1] * tile - 0.5, sizes.shape[0] * tile - 0.5, -0.5)
    image = axis.imshow(np.ma.masked_equal(sizes, 0), norm=scale, extent=extent, interpolation="nearest")
    figure.colorbar(image, ax=axis, label="size of entry")
    axis.set(xlabel="column", ylabel="row", title=f"{rows} × {columns}, {entries.nnz} nonzero")
    return figure


def _entries(matrix: Any) -> scipy.sparse.coo_array:
    if not scipy.sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.ndim != 2 or 0 in matrix.shape or matrix.dtype.kind not in "biufc":
        raise GalerkinError("plot_sparsity takes an Opvar, or a matrix of numbers that is not empty.")
    entries = scipy.sparse.coo_array(matrix, copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    return entries


def plot_convergence(
    quantity: Callable[[int], ArrayLike] | Mapping[str, Callable[[int], ArrayLike]],
    degrees: Iterable[int],
    *,
    exact: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """Draw the relative error of ``quantity(degree)`` against the degree, and return the Matplotlib figure.

    The quantity is a number or an array, such as a solution's values on a grid; a mapping from labels to such
    functions gives one curve each. Without ``exact``, the value at the highest degree stands in for it.
    """
    ladder = sorted(set(degrees))
    curves = dict(quantity) if isinstance(quantity, Mapping) else {"": quantity}
    if len(ladder) < 2 or not all(map(callable, curves.values())):
        raise GalerkinError("plot_convergence takes a function of the degree, and at least two degrees.")
    errors = {label: _errors(function, ladder, exact) for label, function in curves.items()}
    figure, (axis,) = canvas(1, ax)
    for label, curve in errors.items():
        axis.semilogy(ladder[: len(curve)], curve, "o-", label=label)
    axis.set(xlabel="degree", ylabel=f"difference from degree {ladder[-1]}" if exact is None else "error")
    axis.xaxis.get_major_locator().set_params(integer=True)
    axis.grid(alpha=0.3)
    if any(curves):
        axis.legend()
    return figure


def _errors(quantity: Callable[[int], ArrayLike], degrees: list[int], exact: ArrayLike | None) -> list[float]:
    with inaccuracy_expected():  # at the low degrees
        results = [quantity(degree) for degree in degrees]
    try:
        values = np.asarray(results, complex)
        values, truth = (values[:-1], values[-1]) if exact is None else (values, np.asarray(exact, complex))
        truth = np.broadcast_to(truth, values.shape[1:])
    except (TypeError, ValueError):
        raise GalerkinError(
            "The quantity must give numbers of one shape at every degree, the shape of exact if that is "
            "given. For a solution, return its values on a fixed grid."
        ) from None
    size = np.abs(truth).max() or 1.0
    # An error of exactly zero has no place on a logarithmic axis.
    return [max(np.abs(value - truth).max() / size, 1e-17) for value in values]
