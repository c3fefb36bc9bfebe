"""Find the directions in which small matrices must vanish if they are all to be positive semidefinite.

A family is an array ``[parameter, row, column]``, and all families share their parameters. A wrong direction
costs only generality: it is imposed as an equality, and checked as one.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from opvar.lpi.conic import full_svd, maximize_margin
from opvar.lpi.errors import Unsolved
from opvar.lpi.sdp import MapTerm, MatrixMap, upper_triangle
from opvar.lpi.solvers import Solver

# Sizes in a family scaled to 1: one that counts as zero, a margin that is more than the solver's error, and
# the accuracy of a polished direction.
NEGLIGIBLE, _CLEAR_MARGIN, _EXACT = 1e-10, 1e-6, 1e-13
# Only the sign of the margin matters, so a wide gap will do.
_GAP = 1e-2
# The rank of the dual solution is guessed by each of these shares of its largest eigenvalue in turn.
_RANK_SHARES = 1e-4, 1e-2, 1e-6
# The Jacobian is singular along the solutions; smaller singular values than this belong to those directions.
_NEWTON_STEPS, _NEWTON_CUTOFF = 30, 1e-7


def forced_directions(families: Sequence[np.ndarray], solver: Solver) -> list[np.ndarray]:
    """Return a basis of such directions for each family; the plainest kind first, as it is exact."""
    for finder in (_zero_diagonal, _common_kernel):
        found = [finder(family) for family in families]
        if any(directions.size for directions in found):
            return found
    return _exposed(families, solver) or found


def echelon(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the basis of the same span that is the identity in some rows, and those rows."""
    pivots = np.sort(scipy.linalg.qr(directions.T, mode="r", pivoting=True)[1][: directions.shape[1]])
    basis = directions @ np.linalg.inv(directions[pivots])
    basis[pivots] = np.eye(len(pivots))
    return basis * (np.abs(basis) > _EXACT), pivots


def _zero_diagonal(family: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(np.diagonal(family, axis1=1, axis2=2), axis=0)
    return np.eye(len(sizes))[:, sizes < NEGLIGIBLE]


def _common_kernel(family: np.ndarray) -> np.ndarray:
    _, sizes, right = full_svd(family.reshape(-1, family.shape[2]), False)
    return right[sizes < NEGLIGIBLE].T


def _exposed(families: Sequence[np.ndarray], solver: Solver) -> list[np.ndarray] | None:
    """Look for a matrix ``V V^T`` orthogonal to every member: the dual solution, if no member is definite."""
    tables = [upper_triangle(family.shape[1]) for family in families]
    packed = np.hstack([np.tensordot(f, t, ((1, 2), (1, 2))) for f, t in zip(families, tables, strict=True)])
    mixing, sizes, span = full_svd(packed, False)
    rank = int((sizes > NEGLIGIBLE).sum())
    if rank == packed.shape[1]:
        return None
    every = slice(None)
    maps = [MatrixMap(t.shape[1:2], len(t), (MapTerm(0, slice(0, len(t)), every, every, t),)) for t in tables]
    whole = MatrixMap.side_by_side(maps)
    try:
        point = maximize_margin(whole, span[:rank].T, whole([np.eye(n) for n in whole.sizes]), solver, _GAP)
    except Unsolved:
        return None
    if abs(point.y[-1]) > _CLEAR_MARGIN:
        return None if point.y[-1] > 0 else [np.eye(n) for n in whole.sizes]
    members = [np.tensordot(mixing[:, :rank], family, (0, 0)) for family in families]
    spectra = [np.linalg.eigh(matrix) for matrix in point.answer.dual]
    largest = max(values[-1] for values, _ in spectra)
    for share in _RANK_SHARES:
        kept = [values > share * largest for values, _ in spectra]
        roots = [
            vectors[:, k] * np.sqrt(values[k]) for (values, vectors), k in zip(spectra, kept, strict=True)
        ]
        if polished := _polished(members, roots, point.y[:-1] / sizes[:rank]):
            return polished
    return None


def _polished(members: list[np.ndarray], roots: list[np.ndarray], y: np.ndarray) -> list[np.ndarray] | None:
    """Sharpen the solver's eight digits by Newton's method on ``trace(V^T S_k V) = 0`` and ``S(y) V = 0``."""
    y, first, best = y / max(np.linalg.norm(y), 1.0), roots, np.inf
    for _ in range(_NEWTON_STEPS):
        images = np.hstack([(S @ V).reshape(len(y), -1) for S, V in zip(members, roots, strict=True)])
        flat = np.concatenate([V.ravel() for V in roots])
        residual = np.concatenate([images @ flat, y @ images])
        size = float(np.linalg.norm(residual))
        if size > best / 2 or size < _EXACT / 1000:
            shrunk = any(
                np.linalg.norm(V - W) > np.linalg.norm(W) / 2 for V, W in zip(roots, first, strict=True)
            )
            return roots if size < _EXACT * 10 and not shrunk else None
        at_y = [
            np.kron(np.tensordot(y, S, 1), np.eye(V.shape[1])) for S, V in zip(members, roots, strict=True)
        ]
        jacobian = np.block(
            [[2 * images, np.zeros((len(y),) * 2)], [scipy.linalg.block_diag(*at_y), images.T]]
        )
        step = scipy.linalg.lstsq(jacobian, -residual, cond=_NEWTON_CUTOFF, lapack_driver="gelsy")[0]
        *changes, change = np.split(step, np.cumsum([V.size for V in roots]))
        roots, y, best = (
            [V + d.reshape(V.shape) for V, d in zip(roots, changes, strict=True)],
            y + change,
            size,
        )
    return None
