"""LU factors of ``stiffness + shift * mass`` for several shifts at once."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg import get_lapack_funcs

from galerkin.integrators.factorization import SingularMatrixError
from galerkin.methods.elements.semidiscrete import Triplets

# A band is worth storing while it has at most this many places for each entry.
_BAND_WASTE = 12


class Shifted:
    """The matrices stand along the diagonal of one matrix, so that one call of LAPACK serves all.

    It is banded, unless a periodic condition, an integral or an ODE state joins distant nodes.

    Attributes:
        work: the cost of the factorization, in nominal seconds.
    """

    def __init__(self, stiffness: Triplets, mass: Triplets, shifts: np.ndarray, size: int) -> None:
        rows, columns = (np.concatenate(pair) for pair in zip(stiffness[:2], mass[:2], strict=True))
        moduli = np.concatenate([np.abs(stiffness.values), np.abs(shifts).max() * np.abs(mass.values)])
        sums = np.bincount(rows, moduli, size)
        if not (np.isfinite(sums).all() and sums.all()):
            raise SingularMatrixError
        # Pivoting compares rows, so they are brought to one size.
        self._scales = 1 / sums
        scaled = [each._replace(values=each.values * self._scales[each.rows]) for each in (stiffness, mass)]
        below, above = max(int((rows - columns).max()), 0), max(int((columns - rows).max()), 0)
        if (2 * below + above) * size <= _BAND_WASTE * len(rows):
            self._solve = _banded(scaled, shifts, size, below, above)
            self.work = len(shifts) * size * (3e-7 + 6e-10 * below * (below + above))
        else:
            self._solve = _sparse(scaled, shifts, size)
            self.work = 3e-4 + len(shifts) * len(rows) * 5e-8

    def solve(self, wanted: np.ndarray) -> np.ndarray:
        """Return the solutions ``[shift, unknown]``."""
        return self._solve((wanted * self._scales).ravel()).reshape(wanted.shape)


def _banded(parts: list[Triplets], shifts: np.ndarray, size: int, below: int, above: int) -> Callable:
    height = 2 * below + above + 1

    def stored(entries: Triplets) -> np.ndarray:
        places = entries.columns * (height - 1) + entries.rows + below + above
        band = np.bincount(places, entries.values.real, size * height)
        if entries.values.dtype.kind == "c":
            return band + 1j * np.bincount(places, entries.values.imag, size * height)
        return band

    stiffness, mass = map(stored, parts)
    band = np.multiply.outer(shifts, mass.astype(np.result_type(shifts, stiffness, mass), copy=False))
    target = band if stiffness.dtype.kind == "c" else band.real
    target += stiffness
    factor, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
    lu, pivots, info = factor(band.reshape(-1, height).T, below, above, overwrite_ab=True)
    if info:
        raise SingularMatrixError
    return lambda wanted: substitute(lu, below, above, wanted, pivots, overwrite_b=True)[0]


def _sparse(parts: list[Triplets], shifts: np.ndarray, size: int) -> Callable:
    stiffness, mass = (scipy.sparse.csc_array((each.values, each[:2]), (size, size)) for each in parts)
    try:
        factors = [scipy.sparse.linalg.splu(stiffness + shift * mass) for shift in shifts]
    except RuntimeError:
        raise SingularMatrixError from None
    return lambda wanted: np.concatenate(
        [lu.solve(part) for lu, part in zip(factors, wanted.reshape(-1, size), strict=True)]
    )
