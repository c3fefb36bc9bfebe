"""One column of the kernels of ``f(A)``, such as the inverse: the image of a point mass at s.

A maps the mass to ``R0(s)`` times itself, plus a function that is smooth on each side of s, and it keeps such
functions so. On the mass and on collocation points of the two sides, A is therefore a block triangular
matrix, and f of that matrix holds the column. For the inverse this is as well conditioned as the operator,
however the solutions of its differential equation may grow.
All points here are on [-1, 1], and values are arrays ``[point, row, column]``.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.fractions import SingularError
from opvar.kernels.interpolate import UnresolvedError
from opvar.kernels.series import transform
from opvar.numerics import EPS
from opvar.numerics.chebyshev import analysis, chebyshev_points, chebyshev_table, integration
from opvar.rules import Blocks

SIZES = (12, 18, 26, 36, 50, 70, 100, 140, 200, 280, 400)
MAX_UNKNOWNS = 3000
_OFF_CENTRE = 0.04
SINGULAR = "the operator is singular to working precision: it maps some input almost to zero"


Rule = Callable[[np.ndarray, np.ndarray, np.ndarray, int], tuple[np.ndarray, float]]
"""For ``[[A, B], [0, C]]`` given as A, B, C, and a count n: the block of f in the place of B, beside it the
first n columns of ``f(A)``, and their relative rounding error if that is known."""


def by_solving(
    matrix: np.ndarray, source: np.ndarray, multiplier: np.ndarray, n: int
) -> tuple[np.ndarray, float]:
    """The `Rule` of the inverse."""
    return solve_refined(matrix, np.hstack([-source @ np.linalg.inv(multiplier), np.eye(len(matrix), n)]))


def by_matrix_function(
    function: Callable[[np.ndarray], np.ndarray],
    matrix: np.ndarray,
    source: np.ndarray,
    multiplier: np.ndarray,
    n: int,
) -> tuple[np.ndarray, float]:
    """The `Rule` of any function of matrices."""
    size, unit = len(matrix), np.abs(source).max() * len(matrix) or 1.0
    image = function(np.block([[matrix, source / unit], [np.zeros(source.shape[::-1]), multiplier]]))
    return np.hstack([unit * image[:size, size:], image[:size, :n]]), EPS * np.abs(matrix).sum(axis=1).max()


class Piece(NamedTuple):
    """A Chebyshev series ``[degree, row, column]`` from ``start`` to ``stop``, which may run backwards."""

    start: float
    stop: float
    series: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the values, and zero outside the piece."""
        local = (2 * points - self.start - self.stop) / (self.stop - self.start)
        basis = chebyshev_table(local.clip(-1, 1), len(self.series)) * (np.abs(local) <= 1 + 1e-9)[:, None]
        return np.tensordot(basis, self.series, 1)


class Column(NamedTuple):
    """The solution for a mass at s, and beside it (as further columns) for each unit of the finite part."""

    finite: np.ndarray
    before: Piece
    after: Piece


class ColumnSolver:
    """Solves for one s after another, and keeps the number of points that the last one needed."""

    def __init__(self, blocks: Blocks, rule: Rule = by_solving) -> None:
        self.blocks, self.rule = blocks, rule
        self.difference = blocks.R1 - blocks.R2
        self.terms = max(max(kernel.coefficients.shape[:2]) for kernel in blocks)
        self.half = blocks.P.domain.length / 2
        self.noise = 4 * EPS
        """The relative size of the rounding errors met so far."""
        self.size = 0.0
        """The largest value met so far in the columns for a mass."""
        self.column, self.jump = cache(self._column), cache(self._jump)
        self._first = {"column": 0, "jump": 0}

    def eigenvalues(self) -> np.ndarray:
        """Return those of the operator on points that resolve a column. The extreme ones are accurate."""
        self.column(_OFF_CENTRE)
        return np.linalg.eigvals(self._system(_OFF_CENTRE, SIZES[self._first["column"]])[0])

    def _column(self, s: float) -> Column:
        n, m = self.blocks.range
        for level, size in self._sizes("column", 2 * m):
            solution, noise = self.rule(*self._system(s, size), n)
            sides = solution[n:].reshape(2, size, m, -1)
            series = np.tensordot(analysis(size), sides, (1, 1))
            if noise > 1e-3 and _tail(series) < 1e-8:
                raise SingularError(SINGULAR)
            if _has_converged(series, noise):
                self._first["column"], self.noise = level, max(self.noise, noise, _tail(series))
                self.size = max(self.size, np.abs(sides[..., :m]).max())
                return Column(solution[:n], Piece(-1, s, series[:, 0]), Piece(s, 1, series[:, 1]))
        raise UnresolvedError(f"its kernels need more than {size} points on a side of the diagonal")

    def _jump(self, s: float, stop: float) -> Piece:
        """Return the result's ``R1 - R2`` from s to ``stop``. It is f of the Volterra part of A."""
        m, at_s = self.blocks.range.functions, chebyshev_table([s], self.terms)
        for level, size in self._sizes("jump", m):
            x = chebyshev_table(s + (stop - s) * (chebyshev_points(size) + 1) / 2, self.terms)
            weights = integration(size)[0] * (self.half * (stop - s) / 2)
            matrix = _matrix(
                _values(self.difference, x, x) * weights[..., None, None], _along(self.blocks.R0, x)
            )
            source = _values(self.difference, x, at_s).reshape(-1, m)
            solution, noise = self.rule(matrix, source, _along(self.blocks.R0, at_s)[0], 0)
            series = np.tensordot(analysis(size), solution.reshape(size, m, m), 1)
            if noise < 1e-6 and _has_converged(series, max(noise, self.noise), self.size):
                self._first["jump"] = level
                return Piece(s, stop, series)
        raise UnresolvedError("its kernels grow too fast across the diagonal")

    def _sizes(self, task: str, per_point: int) -> list[tuple[int, int]]:
        allowed = [(k, size) for k, size in enumerate(SIZES) if k == 0 or size * per_point <= MAX_UNKNOWNS]
        return allowed[self._first[task] :]

    def _system(self, s: float, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        P, Q1, Q2, R0, R1, R2 = self.blocks
        (n, m), at_s = self.blocks.range, chebyshev_table([s], self.terms)
        before, after = (s + 1) / 2, (1 - s) / 2
        shares = chebyshev_points(size) + 1
        x = chebyshev_table(np.concatenate([-1 + before * shares, s + after * shares]), self.terms)
        partial, whole = (self.half * weights for weights in integration(size))
        everywhere = np.concatenate([before * whole, after * whole])
        # Each side takes the kernel that holds on the other side, and a Volterra term corrects its own.
        first, second = x[:size], x[size:]
        integrals = np.empty((2 * size, 2 * size, m, m), np.result_type(R1.coefficients, R2.coefficients))
        integrals[:size], integrals[size:] = _values(R2, first, x), _values(R1, second, x)
        integrals *= everywhere[:, None, None]
        integrals[:size, :size] += (
            _values(self.difference, first, first) * (before * partial)[..., None, None]
        )
        integrals[size:, size:] -= (
            _values(self.difference, second, second) * (after * (whole - partial))[..., None, None]
        )
        row = (
            (_values(Q1, at_s, x)[0] * everywhere[:, None, None]).transpose(1, 0, 2).reshape(n, 2 * size * m)
        )
        matrix = np.block(
            [[P(), row], [_along(Q2, x).reshape(2 * size * m, n), _matrix(integrals, _along(R0, x))]]
        )
        kernel = np.concatenate([_values(R2, x[:size], at_s), _values(R1, x[size:], at_s)]).reshape(-1, m)
        return matrix, np.vstack([_values(Q1, at_s, at_s)[0, 0], kernel]), _along(R0, at_s)[0]


def _values(kernel: ChebyshevKernel, x: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Sum a kernel's series from the tables of T_j at the points."""
    nx, ns = kernel.coefficients.shape[:2]
    if len(s) < len(x):
        return transform(s[:, :ns], x[:, :nx], kernel.coefficients.swapaxes(0, 1)).swapaxes(0, 1)
    return transform(x[:, :nx], s[:, :ns], kernel.coefficients)


def _along(kernel: ChebyshevKernel, x: np.ndarray) -> np.ndarray:
    return np.tensordot(x[:, : len(kernel.coefficients)], kernel.coefficients[:, 0], 1)


def _matrix(integrals: np.ndarray, multiplier: np.ndarray) -> np.ndarray:
    count, _, m, _ = integrals.shape
    blocks = integrals.astype(np.result_type(integrals, multiplier))
    blocks[np.arange(count), np.arange(count)] += multiplier
    return blocks.transpose(0, 2, 1, 3).reshape(count * m, count * m)


def solve_refined(matrix: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the solution, and its relative rounding error as one step of refinement measures it."""
    scales = np.abs(matrix).max(axis=1, keepdims=True).clip(min=1e-300)
    matrix, known = matrix / scales, known / scales
    factor, solve = linalg.get_lapack_funcs(("getrf", "getrs"), (matrix, known))
    factors = factor(matrix)[:2]
    with np.errstate(all="ignore"):
        solution = solve(*factors, known)[0]
        correction = solve(*factors, known - matrix @ solution)[0]
    if not np.isfinite(correction).all():
        raise SingularError(SINGULAR)
    errors = np.abs(correction).max(axis=0) / np.abs(solution).max(axis=0).clip(min=1e-300)
    return solution + correction, float(errors.max())


def _has_converged(series: np.ndarray, noise: float, least: float = 0.0) -> bool:
    """Tell whether the coefficients have fallen to rounding, or have levelled off at the noise."""
    tail, earlier = _tail(series, least), _tail(series[: 3 * len(series) // 4], least)
    return tail <= 4 * EPS or (tail <= max(2e-12, 10 * min(noise, 1e-9)) and earlier <= 30 * tail)


def _tail(series: np.ndarray, least: float = 0.0) -> float:
    """Return the size of the last coefficients, relative to the largest in their column or to ``least``."""
    sizes = np.abs(series).reshape(len(series), -1, series.shape[-1]).max(axis=1)
    return float((sizes[-3:].max(axis=0) / sizes.max(axis=0).clip(min=least + 1e-300)).max())
