"""The sign of a symmetric matrix of rationals, or of polynomials."""

import flint
import numpy as np

from opvar.checker.rationals import Rationals, powers_of_two
from opvar.checker.verdicts import Unproved

# Eigenvalues of a matrix with a unit diagonal: below the first size floats cannot tell their sign, and
# above the second the few bits suffice.
_NOISE, _CLEAR = 1e-14, 1e-9
_FEW_BITS, _MANY_BITS = 60, 200
# Each round of `definiteness` resolves more digits, and these pass what the many bits hold.
_ROUNDS = 6
# Enough to tell a few pairs of roots from the real axis when they are 1e-30 off it.
_MAX_BISECTIONS = 1000
# Rows of a matrix whose exact entries take about 2 GB.
MAX_SIZE = 2000


def matrix_work(size: int, degree: int = 0) -> float:
    """Return the seconds to form and decide a matrix. Its integers lengthen with the polynomials' degree."""
    if size > MAX_SIZE:
        raise Unproved(f"its check needs a matrix of {size} rows, and the limit is {MAX_SIZE}")
    return (2e-6 * size**2 + 4e-9 * size**3) * (1 + degree / 32)


def definiteness(matrix: Rationals) -> int:
    """Return 1 if the matrix is proved positive definite, -1 if it has a negative direction, or else 0.

    Floats propose Z, and ``Z' M Z`` is formed in integers. If that is strictly diagonally dominant it is
    definite, so Z is invertible and M is definite. Each round resolves 14 more digits of the spectrum.
    """
    if not matrix.shape[0]:
        return 1
    if any(entry < 0 for entry in matrix.numerators.diagonal()):
        return -1
    matrix, _ = equilibrated(matrix)
    current = _lower_bound(matrix, _FEW_BITS)
    for attempt in range(_ROUNDS):
        try:
            values, vectors = np.linalg.eigh(current.floats())
        except OverflowError:
            return -1
        if values[0] < -_CLEAR * max(values[-1], 1):
            return -1
        if not attempt and values[0] < _CLEAR:
            current = _lower_bound(matrix, _MANY_BITS)
        sizes = np.maximum(np.abs(values), _NOISE * max(values[-1], 1))
        Z = Rationals.rounded(vectors / np.sqrt(sizes), 20 + len(values).bit_length())
        current = Z.transpose() @ current @ Z
        entries = current.numerators
        if (2 * entries.diagonal() > np.abs(entries).sum(axis=1)).all():
            return 1
        if values[0] > _CLEAR and attempt > 1:
            break
    return 0


def equilibrated(matrix: Rationals) -> tuple[Rationals, Rationals]:
    """Scale the rows and columns by powers of two, so that the diagonal is near one. Return those too."""
    scales = powers_of_two(-matrix.rearranged(np.diagonal).exponents() // 2)
    return matrix * scales * scales[:, None], scales


def _lower_bound(matrix: Rationals, bits: int) -> Rationals:
    """Round down to multiples of ``2^-bits``. The error has a norm below the size times that unit."""
    size = matrix.shape[0]
    whole = (matrix * 2**bits).numerators // np.array([flint.fmpz(matrix.denominator)], object)
    whole[np.diag_indices(size)] -= size
    return Rationals(whole, 2**bits)


def is_pointwise_positive(R: Rationals) -> bool:
    """Tell whether a symmetric matrix of polynomials is semidefinite at every point of [0, 1].

    Bareiss's elimination gives its nested principal minors. None may be negative, and what remains when no
    pivot is left must be zero.
    """
    size = R.shape[2]
    rows = [[flint.fmpz_poly(list(R.numerators[:, 0, i, j])) for j in range(size)] for i in range(size)]
    left, previous = list(range(size)), flint.fmpz_poly([1])
    while (k := next((i for i in left if rows[i][i] != 0), None)) is not None:
        if not _is_nonnegative(rows[k][k]):
            return False
        left.remove(k)
        for i in left:
            for j in left:
                rows[i][j] = (rows[k][k] * rows[i][j] - rows[i][k] * rows[k][j]) // previous
        previous = rows[k][k]
    return all(rows[i][j] == 0 for i in left for j in left)


def _is_nonnegative(polynomial: flint.fmpz_poly) -> bool:
    """It changes sign only at roots of odd order, and has near 0 the sign of its lowest term."""
    odd = (factor for factor, order in polynomial.factor_squarefree()[1] if order % 2)
    return bool(next(c for c in polynomial.coeffs() if c) > 0) and not any(map(_may_have_root, odd))


def _may_have_root(polynomial: flint.fmpz_poly) -> bool:
    """Bisect (0, 1) until Descartes's rule of signs decides: ``x = 1/(1 + y)`` maps ``y > 0`` onto it."""
    waiting, shift = [polynomial], flint.fmpz_poly([1, 1])
    for _ in range(_MAX_BISECTIONS):
        if not waiting:
            return False
        coefficients = waiting.pop().coeffs()
        signs = [c > 0 for c in flint.fmpz_poly(coefficients[::-1])(shift).coeffs() if c]
        if len(set(signs)) > 1:
            left = flint.fmpz_poly([c << (len(coefficients) - k) for k, c in enumerate(coefficients)])
            if signs[0] != signs[-1] or left(1) == 0:
                return True
            waiting += [left, left(shift)]
    return True
