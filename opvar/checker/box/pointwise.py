"""Constants λ with ``f' R(x) f >= Σ λ_r f_r²`` on the box, for a symmetric matrix of Chebyshev series.

Floats propose λ. The values of R are convex combinations of its Bernstein coefficients, so it is enough that
each of those, less λ, is definite. That is decided in integers.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from flint import fmpq, fmpq_poly

from opvar.checker.formulas import rounded_up
from opvar.checker.polynomials import chebyshev
from opvar.checker.rationals import Rationals
from opvar.checker.verdicts import Negative, Unproved
from opvar.numerics.exact import to_fmpq

# The box is cut into as many cells as give about this many Bernstein coefficients.
_COEFFICIENTS, _MAX_CELLS = 2000, 32
# The elimination of this many integers takes some seconds.
_MAX_ENTRIES = 1_000_000
# The share of the leading terms that λ keeps. The rest pays for their coupling to the others.
_COUPLED_SHARE, _UNCOUPLED_SHARE = 0.5, 0.9
# The others' λ is lowered by this share of itself, and by this share of the leading terms.
_OWN_SLACK, _SLACK = 1 / 16, 1e-4


def bernstein(series: Rationals) -> Rationals:
    """Return the Bernstein coefficients ``[point, row, column]`` on a grid of cells."""
    degrees = [size - 1 for size in series.shape[:-2]]
    varying = [degree for degree in degrees if degree]
    if series.numerators.size > _MAX_ENTRIES:
        raise Unproved(f"its coefficients have more than {_MAX_ENTRIES:,} terms")
    cells = (_COEFFICIENTS / math.prod(varying)) ** (1 / len(varying)) if varying else 1
    for axis, degree in enumerate(degrees):
        series = (
            series.along(axis, _to_bernstein(degree, min(max(int(cells), 1), _MAX_CELLS)))
            if degree
            else series
        )
    return series.reshape(-1, *series.shape[-2:])


@lru_cache(maxsize=64)
def _to_bernstein(degree: int, cells: int) -> Rationals:
    """``x^j = Σ_k C(k, j)/C(n, j) B_k`` on each cell."""
    count, columns = degree + 1, []
    weights = [[fmpq(math.comb(k, j), math.comb(degree, j)) for j in range(count)] for k in range(count)]
    for cell in range(cells):
        place = fmpq_poly([cell, 1]) / cells
        powers = [(place**j).coeffs() + [0] * (degree - j) for j in range(count)]
        columns.append((Rationals.of(weights) @ Rationals.of(powers).transpose())[bool(cell) :])
    return (Rationals.joined(columns, 0) @ chebyshev(count)).in_lowest_terms()


def floors(
    points: Rationals, leading: np.ndarray, scales: Sequence[float], names: Sequence[str]
) -> list[fmpq]:
    """Return λ, positive where `leading`. `scales` are the sizes to measure the other rows by."""
    R = points.floats()
    least = R.diagonal(axis1=1, axis2=2).min(axis=0)
    if (weak := leading & (least <= 0)).any():
        raise Negative(f"no positive term outweighs {names[weak.argmax()]} at short wavelengths")
    sizes = np.where(leading, least, scales)
    R = R / np.sqrt(np.outer(sizes, sizes))
    top, coupling, rest = (
        R[:, leading][..., leading],
        R[:, leading][..., ~leading],
        R[:, ~leading][..., ~leading],
    )
    lowest = np.linalg.eigvalsh(top).min(initial=1.0)
    if lowest <= 0:
        raise Negative(
            f"its terms in {', '.join(np.array(names)[leading])} are not positive at short wavelengths"
        )
    kept = lowest * (_COUPLED_SHARE if coupling.any() else _UNCOUPLED_SHARE)
    complement = rest - coupling.swapaxes(1, 2) @ np.linalg.solve(top - kept * np.eye(top.shape[1]), coupling)
    other = np.linalg.eigvalsh(complement).min(initial=math.inf)
    other = other - _OWN_SLACK * abs(other) - _SLACK * lowest if not leading.all() else 0.0
    return [-rounded_up(to_fmpq(-value)) for value in np.where(leading, kept, other) * sizes]


def require_definite(points: Rationals, lowered: Sequence[fmpq]) -> None:
    """Bareiss's elimination, at all points at once: each pivot is a leading principal minor."""
    diagonal = Rationals.of(lowered).rearranged(
        lambda entries: np.repeat(np.diag(entries)[None], len(points.numerators), 0)
    )
    matrices, previous = (points - diagonal).numerators, np.ones((1, 1, 1), object)
    while matrices.shape[1]:
        pivots = matrices[:, :1, :1]
        if not (pivots > 0).all():
            raise Unproved("its terms are too nearly singular at some point")
        matrices = (pivots * matrices[:, 1:, 1:] - matrices[:, 1:, :1] * matrices[:, :1, 1:]) // previous
        previous = pivots
