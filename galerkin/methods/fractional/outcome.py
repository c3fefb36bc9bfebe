"""A solution with its estimated error."""

from collections.abc import Sequence

import attrs
import numpy as np

from galerkin.methods.fractional.field import TensorField
from galerkin.methods.fractional.integrals import Grid
from galerkin.spacetime.convergence import ROUNDING, size

# The inside of the box leaves out this share at each end of each axis.
_RIM = 0.05


@attrs.frozen(eq=False)
class Outcome:
    """`inside` is the error away from the faces and from t = 0; `degrees` counts each axis's functions."""

    field: TensorField
    basis: str
    degrees: tuple[int, ...]
    error: float
    inside: float
    at_rounding: bool = False


def is_inside(near: np.ndarray, variable: str) -> np.ndarray:
    return (near >= _RIM) & ((near <= 1 - _RIM) | (variable == "t"))


def compared(
    coarse: TensorField, fine: TensorField, grids: Sequence[Grid], tol: float, layer: float
) -> Outcome:
    """Return the finer solution with the coarser one's error, leaving out layers after rough data."""
    places = [_places(grid) for grid in grids]
    values = fine.on_grid(places)
    errors = np.abs(coarse.on_grid(places) - values) / size(values)
    inner = np.ix_(
        *(is_inside(near, variable) for near, variable in zip(places, fine.variables, strict=True))
    )
    error = errors.max()
    if fine.variables[-1] == "t":
        error, windows = _outside_layers(
            errors.reshape(-1, len(places[-1])).max(axis=0), grids[-1], tol, layer
        )
        fine = attrs.evolve(fine, rough_times=np.multiply(windows, fine.ranges[-1][1]))
    degree = tuple(len(grid.near) for grid in grids)
    return Outcome(fine, "graded", degree, max(float(error), ROUNDING), float(errors[inner].max(initial=0)))


def _places(grid: Grid) -> np.ndarray:
    """Return the start, the nodes and the end. Gauss nodes miss the cells' edges, where errors peak."""
    edges = np.cumsum(grid.widths)[: 0 if grid.radau else -1]
    return np.concatenate([[0.0], grid.near, edges * (1 - 1e-14), edges * (1 + 1e-14), [1.0]])


def _outside_layers(errors: np.ndarray, grid: Grid, tol: float, layer: float) -> tuple[float, list]:
    """Return the error at later times, and the windows in which it is larger. `errors` begins at t = 0."""
    at_zero, errors = errors[0], errors[1:-1]
    level = max(tol, errors[grid.progress >= layer].max(initial=0))
    origins = np.array([cell.origin for cell in grid.mesh])[grid.owner]
    windows, is_out = [], np.zeros(len(errors), bool)
    for origin in np.unique(origins[errors > level]):
        piece = origins == origin
        # The cell of the last bad node is bad as a whole.
        last = grid.owner[piece & (errors > level)].max()
        end = min(grid.progress[grid.owner == last].max(), layer)
        windows.append((origin, origin + end * grid.mesh[last].length))
        is_out |= piece & (grid.progress <= end)
    if at_zero > level:
        windows.append((-1.0, 1e-300))
    return max(errors[~is_out].max(initial=0), min(at_zero, level)), windows
