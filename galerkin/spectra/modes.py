"""One definite choice of eigenfunctions, out of all their multiples and combinations."""

import numpy as np

from galerkin.spectra.comparison import cluster_of

# A share of the largest coordinate that no simple ratio of coordinates equals.
_LARGE = 0.43


def combinations(values: np.ndarray, coordinates: np.ndarray, *, real: bool) -> np.ndarray:
    """Return W such that the columns of ``coordinates @ W`` are the eigenvectors to hand out.

    The coordinates are orthonormal ones. The results have norm 1, are orthogonal within a multiple eigenvalue
    that has enough of them, and are real where the problem and the eigenvalue are.
    """
    lengths = np.linalg.norm(coordinates, axis=0)
    lengths[lengths == 0] = 1
    units, mixing = coordinates / lengths, np.eye(len(values), dtype=complex)
    floor = 1e-13 * np.abs(values).max(initial=0)
    for group in {tuple(cluster_of(values, i, 1e-11 * abs(v) + floor)) for i, v in enumerate(values)}:
        block = units[:, group]
        span = np.hstack([block.real, block.imag]) if real and not values[group[0]].imag else block
        if np.linalg.svd(block, compute_uv=False)[-1] > 1e-4:
            basis = np.linalg.svd(span, full_matrices=False)[0][:, : len(group)]
            mixing[np.ix_(group, group)] = np.linalg.lstsq(block, basis)[0]
    return mixing / lengths[:, None] * leading_phases(units @ mixing)


def leading_phases(vectors: np.ndarray) -> np.ndarray:
    """Return the factors of size 1 that make the first large coordinate of each column positive.

    The largest coordinate would not do, as rounding decides where two tie.
    """
    leading = np.argmax(np.abs(vectors) >= _LARGE * np.abs(vectors).max(axis=0), axis=0)
    chosen = vectors[leading, np.arange(vectors.shape[1])]
    return np.exp(-1j * np.angle(chosen)) if np.iscomplexobj(chosen) else np.where(chosen < 0, -1.0, 1.0)


def without_rounding_phase(vector: np.ndarray) -> np.ndarray:
    """Return a real vector if the imaginary part is only rounding."""
    return vector.real if np.linalg.norm(vector.imag) <= 1e-11 * np.linalg.norm(vector) else vector
