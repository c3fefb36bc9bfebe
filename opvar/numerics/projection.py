"""Orthogonal projection of functions, smooth or not, onto polynomials."""

from collections.abc import Iterable

import numpy as np
import scipy.fft
import scipy.sparse

from opvar.errors import OpvarError
from opvar.numerics.bases import BasisName, basis_named, resized
from opvar.numerics.chebyshev import chebyshev_values
from opvar.numerics.conversion import legendre_moments
from opvar.numerics.gauss import gauss_rule
from opvar.numerics.piecewise import Function, Piecewise, resolve

_NODES, _WEIGHTS = gauss_rule(24)
# The rule above integrates a wave to rounding while its phase advances by no more than this.
_PANEL_PHASE = 28.0
# Up to this degree, cosines are summed directly.
_DIRECT_DEGREE = 64
# On a grid of 4 points for each degree a phase is off by at most π/4, and (π/4)^18 / 18! is below rounding.
_TAYLOR_TERMS = 18


def project(
    function: Function,
    degree: int,
    domain: tuple[float, float] = (-1.0, 1.0),
    *,
    basis: BasisName = "chebyshev",
    breaks: Iterable[float] = (),
    bumps: Iterable[float] = (),
    name: str = "The function",
    error: type[Exception] = OpvarError,
) -> np.ndarray:
    """Return the first coefficients, ``[k, ...]``, of the function's infinite series in the basis.

    They are accurate to rounding even across kinks and jumps, where interpolation is only first or second
    order. The arguments are those of ``resolve``; to project at several degrees, resolve once and call
    ``project_pieces``.

    >>> project(np.sign, 3, basis="legendre").round(12) + 0
    array([ 0.   ,  1.5  ,  0.   , -0.875])
    """
    return project_pieces(
        resolve(function, domain, breaks=breaks, bumps=bumps, name=name, error=error), degree, basis
    )


def project_pieces(pieces: Piecewise, degree: int, basis: BasisName = "chebyshev") -> np.ndarray:
    """Return the coefficients up to the degree of a resolved function, in O(degree log degree)."""
    if len(pieces.series) == 1:
        return resized(basis_named(basis).from_chebyshev(pieces.series[0]), degree)
    angles, weights, values = _quadrature(pieces, degree)
    columns = values.reshape(len(angles), -1)
    k = np.arange(degree + 1)[:, None]
    if basis == "legendre":
        moments = _cosine_sums(angles, (weights * np.sin(angles))[:, None] * columns, degree)
        coefficients = (k + 0.5) * legendre_moments(moments)
    else:
        coefficients = np.where(k, 2, 1) / np.pi * _cosine_sums(angles, weights[:, None] * columns, degree)
    return coefficients.reshape(degree + 1, *values.shape[1:])


def _quadrature(pieces: Piecewise, degree: int) -> tuple[np.ndarray, ...]:
    """Return angles, weights and values of a composite Gauss rule in the angle, where x = cos(angle)."""
    edges = pieces.edges
    corners = 2 * np.arctan2(np.sqrt(edges[-1] - edges), np.sqrt(edges - edges[0]))
    rules = []
    for series, last, first in zip(pieces.series, corners[:-1], corners[1:], strict=True):
        if last <= first:
            continue
        # A polynomial oscillates fastest at the ends of its piece, so the panels crowd there as its zeros do.
        own = (1 - np.cos(np.linspace(0, np.pi, 2 + len(series) // 6))) / 2
        uniform = np.linspace(0, 1, 2 + int((degree + 1) * (last - first) / (_PANEL_PHASE / 2)))
        panels = first + (last - first) * np.union1d(own, uniform)
        halves = np.diff(panels)[:, None] / 2
        angles = (panels[:-1, None] + halves * (1 + _NODES)).ravel()
        place = _cosine_gap(angles, last) / _cosine_gap(first, last)
        rules.append((angles, (halves * _WEIGHTS).ravel(), chebyshev_values(series, 2 * place - 1)))
    return tuple(np.concatenate(part) for part in zip(*rules, strict=True))


def _cosine_gap(angle: np.ndarray, other: float) -> np.ndarray:
    """Return cos(angle) - cos(other) without cancellation."""
    return 2 * np.sin((other + angle) / 2) * np.sin((other - angle) / 2)


def _cosine_sums(angles: np.ndarray, columns: np.ndarray, degree: int) -> np.ndarray:
    """Return ``sum_p columns[p] cos(k angles[p])`` for k up to the degree."""
    k = np.arange(degree + 1)[:, None]
    if degree <= _DIRECT_DEGREE:
        return np.cos(k * angles) @ columns
    if np.iscomplexobj(columns):
        return _cosine_sums(angles, columns.real, degree) + 1j * _cosine_sums(angles, columns.imag, degree)
    # Taylor's series about the nearest point of a uniform grid turns the sum into a few FFTs.
    size = scipy.fft.next_fast_len(4 * degree, real=True)
    nearest = np.rint(angles * size / (2 * np.pi)).astype(int)
    offsets = (angles - 2 * np.pi * nearest / size)[:, None]
    gather = scipy.sparse.csc_array((np.ones(len(angles)), nearest, np.arange(len(angles) + 1)))
    total, factor = np.zeros((degree + 1, columns.shape[1])), np.ones(k.shape, complex)
    for order in range(1, _TAYLOR_TERMS + 1):
        total += (factor * scipy.fft.rfft(gather @ columns, size, axis=0)[: degree + 1]).real
        columns, factor = columns * offsets * degree, factor * (-1j * k / (degree * order))
    return total
