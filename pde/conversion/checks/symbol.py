"""The fast modes ``exp(lambda t + kappa x)`` of equations with frozen coefficients.

As lambda grows, each unbounded root is ``kappa ~ k lambda**(1/q)``. The orders q come from the Newton polygon
of the determinant, found by pairing rows with columns. The principal determinant is then formed in exact
arithmetic, so that no scale of the coefficients can hide a root or invent one.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly

from opvar.numerics import EPS
from pde.conversion.matching import best_matching, linked_groups

# A root whose damping is within this angle of zero neither grows nor decays.
NEUTRAL = 1e-6


class Entry(NamedTuple):
    """``(real + 1j*imag) * lambda**dt * kappa**dx`` in one row and column of the symbol."""

    row: int
    column: int
    dt: int
    dx: int
    real: fmpq
    imag: fmpq


class Root(NamedTuple):
    """``kappa = factor * lambda**(1/order)``, in the given rows. Unless `exact`, it may be conjugated."""

    order: Fraction
    factor: complex
    rows: tuple[int, ...]
    exact: bool

    @property
    def damping(self) -> float:
        """The least angle from kappa to the imaginary axis for growing lambda; negative if it crosses it."""
        return math.atan2(abs(self.factor.real), abs(self.factor.imag)) - math.pi / (2 * self.order)


# Orders q lie between 1/_STEEP and _STEEP, as a system has far fewer derivatives than that.
_STEEP = 10**4


def fast_roots(entries: Sequence[Entry], size: int) -> list[Root]:
    """Return the unbounded roots; fewer where leading terms cancel, and never a false one."""
    low, high = (_heaviest(entries, size, order) for order in (Fraction(1, _STEEP), Fraction(_STEEP)))
    if low is None or high is None:
        return []
    orders = _corners(entries, size, _degrees(low), _degrees(high))
    return [root for order in orders for root in _roots(entries, size, order)]


def _weight(entry: Entry, order: Fraction) -> int:
    return order.numerator * entry.dt + order.denominator * entry.dx


def _degrees(chosen: Sequence[Entry]) -> tuple[int, int]:
    return sum(entry.dt for entry in chosen), sum(entry.dx for entry in chosen)


def _weights(entries: Sequence[Entry], size: int, order: Fraction) -> tuple[np.ndarray, dict]:
    weights, best = np.full((size, size), -np.inf), {}
    for entry in sorted(entries, key=lambda entry: _weight(entry, order)):
        best[entry.row, entry.column] = entry
    for place, entry in best.items():
        weights[place] = _weight(entry, order)
    return weights, best


def _heaviest(entries: Sequence[Entry], size: int, order: Fraction) -> list[Entry] | None:
    """Return the factors of a leading product of the determinant when ``lambda ~ kappa**order``."""
    if size == 1:
        return [max(entries, key=lambda entry: _weight(entry, order))] if entries else None
    weights, best = _weights(entries, size, order)
    columns = best_matching(weights)
    return None if columns is None else [best[place] for place in enumerate(columns)]


def _corners(
    entries: Sequence[Entry], size: int, low: tuple[int, int], high: tuple[int, int]
) -> list[Fraction]:
    if low == high:
        return []
    order = Fraction(low[1] - high[1], high[0] - low[0])
    middle = _degrees(_heaviest(entries, size, order) or [])
    if order * middle[0] + middle[1] == order * low[0] + low[1]:
        return [order]
    return _corners(entries, size, low, middle) + _corners(entries, size, middle, high)


def _principal_blocks(entries: Sequence[Entry], size: int, order: Fraction) -> Iterator[list[Entry]]:
    """Yield the diagonal blocks of the entries that take part in a leading product."""
    weights, _ = _weights(entries, size, order)
    leading = [entry for entry in entries if _weight(entry, order) == weights[entry.row, entry.column]]
    if size == 1:
        yield leading
        return
    columns = best_matching(weights) or []
    owner = {column: row for row, column in enumerate(columns)}
    paired = weights[:, columns]
    loss = paired.diagonal() - paired  # of giving row j's column to row i
    distance = loss.copy()
    for via in range(size):
        distance = np.minimum(distance, distance[:, via, None] + distance[via])
    tight = loss + distance.T == 0
    leading = [entry for entry in leading if tight[entry.row, owner[entry.column]]]
    for rows in linked_groups(range(size), ((entry.row, owner[entry.column]) for entry in leading)):
        yield [entry._replace(column=owner[entry.column]) for entry in leading if entry.row in rows]


def _roots(entries: Sequence[Entry], size: int, order: Fraction) -> Iterator[Root]:
    for block in _principal_blocks(entries, size, order):
        rows = tuple(sorted({entry.row for entry in block}))
        real = not any(entry.imag for entry in block)
        # The determinant is a polynomial in a power of kappa, as in kappa^2 for diffusion.
        step = math.gcd(*(entry.dx for entry in block)) or 1
        powers: list = _determinant(block, rows, real, step).complex_roots()
        turns = [complex(1j ** (4 * k / step)) for k in range(step)]
        roots = [
            _on_axes(complex(power.root(step)) * turn)
            for power, count in powers
            for turn in (turns * count if power != 0 else ())
        ]
        # The real form of a complex matrix has each root together with its conjugate.
        for root in roots if real else sorted(roots, key=lambda root: root.real)[::2]:
            yield Root(order, root, rows, real)


def _on_axes(root: complex) -> complex:
    """Drop a real or imaginary part that is only the rounding of a root of unity."""
    return complex(*(part if abs(part) > 4 * EPS * abs(root) else 0 for part in (root.real, root.imag)))


def _determinant(block: Sequence[Entry], rows: tuple[int, ...], real: bool, step: int) -> fmpq_poly:
    """Return the determinant in ``kappa**step``, by Newton's interpolation. If it is zero, return 1."""
    count, index = len(rows), {row: position for position, row in enumerate(rows)}
    size = count if real else 2 * count
    coefficients = [fmpq_mat(size, size) for _ in range(max(entry.dx for entry in block) // step + 1)]
    for entry in block:
        i, j, matrix = index[entry.row], index[entry.column], coefficients[entry.dx // step]
        matrix[i, j] += entry.real
        if not real:
            matrix[i + count, j + count] += entry.real
            matrix[i + count, j] += entry.imag
            matrix[i, j + count] -= entry.imag
    result, nodal = fmpq_poly(), fmpq_poly([1])
    for point in range(size * (len(coefficients) - 1) + 1):
        value = reduce(lambda total, matrix: total * point + matrix, coefficients[::-1]).det()
        result += (value - result(point)) / nodal(point) * nodal
        nodal *= fmpq_poly([-point, 1])
    return result or fmpq_poly([1])
