"""The positive operators ``Z* M Z + Z'* x(1 - x) M' Z'``, in coordinates.

At the degree d, ``Z`` stacks ``q(x) z``, ``q(x) u(x)``, ``∫_0^x φ(x, s) u(s) ds`` and the mirror image of
that integral, for orthonormal q up to degree d and φ up to total degree d - 1. ``Z'`` is of one degree less.
Their sums reach every multiplier of degree 2d and every kernel of total degree 2d - 1, so no equality is
dependent.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import attrs
import numpy as np

from opvar.lpi.affine import Affine
from opvar.lpi.kernels import padded_sum, values_at
from opvar.lpi.polynomials import gauss, largest_norm, on_interval, on_triangle, triangle_rule
from opvar.lpi.sdp import MapTerm, MatrixMap, upper_triangle
from opvar.numerics import EPS
from opvar.numerics.chebyshev import analysis, chebyshev_points
from opvar.spaces import Space

Basis = Callable[[np.ndarray, np.ndarray], np.ndarray]
# An allowance for the rounding of the tables, relative to the trace of the Gram matrices.
_GRAM_ROUNDING = 64 * EPS


class Tables(NamedTuple):
    """The coordinates ``[k, α, β]`` of each block of ``Z_α* weight Z_β``, for single components."""

    P: np.ndarray
    Q2: np.ndarray
    R0: np.ndarray
    R1: np.ndarray


@attrs.frozen(slots=False)
class Cone:
    """Coordinates of the self-adjoint operators on a space, and the map to them from ``(M, M')``.

    They are those of P, then Q2, R0 and R1 entry by entry, in orthonormal polynomials.
    """

    space: Space
    degree: int

    @property
    def sizes(self) -> tuple[int, ...]:
        """The orders of M and M'."""
        finite, functions = self.space
        return tuple(finite * n + functions * n**2 for n in (self.degree + 1, self.degree) if n)

    @property
    def count(self) -> int:
        return sum(self._lengths)

    @property
    def _lengths(self) -> tuple[int, ...]:
        (n, m), terms = self.space, 2 * self.degree + 1
        return n * (n + 1) // 2, m * n * terms, m * (m + 1) // 2 * terms, m * m * self.degree * terms

    @cached_property
    def map(self) -> MatrixMap:
        terms = (term for block in range(len(self.sizes)) for term in self._terms(block))
        return MatrixMap(self.sizes, self.count, tuple(term for term in terms if len(term.table)))

    def _terms(self, block: int) -> Iterator[MapTerm]:
        (n, m), tables = self.space, _tables(self.degree, block)
        width = self.degree + 1 - block
        finite = slice(n * width)
        own = [slice(n * width + k * width**2, n * width + (k + 1) * width**2) for k in range(m)]
        entries = [(finite, finite, np.kron(upper_triangle(n), tables.P))]
        entries += [(rows, finite, np.kron(np.eye(n)[:, None], tables.Q2)) for rows in own]
        entries += [(*pair, tables.R0) for pair in itertools.combinations_with_replacement(own, 2)]
        entries += [(*pair, tables.R1) for pair in itertools.product(own, own)]
        start = 0
        for left, right, table in entries:
            yield MapTerm(block, slice(start, start + len(table)), left, right, table)
            start += len(table)

    def coordinates(self, operator: Affine, weights: np.ndarray) -> np.ndarray:
        """Return the nearest polynomial's coordinates at each column of ``weights[variable, column]``."""
        P, _, Q2, R0, R1, _ = operator.blocks
        top, upper = 2 * self.degree, np.triu_indices(self.space.functions)
        parts = [
            np.tensordot(P.coefficients[:, 0, 0], upper_triangle(self.space.finite), ((1, 2), (1, 2))),
            np.tensordot(Q2.coefficients[:, :, 0], _to_legendre(Q2.coefficients.shape[1], top), (1, 0)),
            np.tensordot(
                R0.coefficients[:, :, 0, *upper], _to_legendre(R0.coefficients.shape[1], top), (1, 0)
            ),
            np.tensordot(
                R1.coefficients, _to_dubiner(*R1.coefficients.shape[1:3], top - 1), ((1, 2), (0, 1))
            ),
        ]
        return np.vstack([part.reshape(len(part), -1).T @ weights[: len(part)] for part in parts])

    @cached_property
    def identity(self) -> np.ndarray:
        return self.coordinates(Affine.diagonal(np.ones(sum(self.space)), self.space), np.ones((1, 1)))[:, 0]

    @cached_property
    def least_degrees(self) -> np.ndarray:
        """For each coordinate, the degree of the smallest cone that has it."""
        in_x = (np.arange(2 * self.degree + 1) + 1) // 2
        totals = np.repeat(np.arange(2 * self.degree), np.arange(2 * self.degree) + 1)
        cycles = np.zeros(1, int), in_x, in_x, totals // 2 + 1
        return np.concatenate([np.resize(c, n) for c, n in zip(cycles, self._lengths, strict=True)])

    def root(self, block: int, gram: np.ndarray) -> Affine:
        """Return ``L' Z`` for a Gram matrix ``L L'``. The block 1 still lacks its weight ``4 x (1 - x)``."""
        (n, m), degree = self.space, self.degree - block
        factor, width = _positive_root(gram), degree + 1
        points, half = (chebyshev_points(width) + 1) / 2, degree * width // 2
        x, s = np.meshgrid(points, points, indexing="ij")
        q = (analysis(width) @ on_interval(points, degree))[:, None]
        below, above = (
            np.einsum("ia,jb,abk->ijk", analysis(width), analysis(width), on_triangle(*at, degree - 1))
            for at in ((x, s), (1 - x, 1 - s))
        )
        finite = factor[: n * width].reshape(n, width, len(gram))
        plain, lower, upper = np.split(
            factor[n * width :].reshape(m, width**2, len(gram)), [width, width + half], 1
        )
        parts = {"Q2": (q, finite), "R0": (q, plain), "R1": (below, lower), "R2": (above, upper)}
        arrays = {name: np.einsum("ijk,ckr->ijrc", *pair)[None] for name, pair in parts.items()}
        return Affine.from_arrays(Space(0, len(gram)), self.space, **arrays)

    def blocks(self, coordinates: np.ndarray) -> Tables:
        """Return P, the Chebyshev series of Q2 and R0, and the coefficients ``[k, row, column]`` of R1."""
        (n, m), terms = self.space, 2 * self.degree + 1
        P, Q2, R0, R1 = np.split(coordinates, np.cumsum(self._lengths)[:-1])
        to_series = analysis(terms) @ on_interval((chebyshev_points(terms) + 1) / 2, terms - 1)
        multiplier = np.zeros((m, m, terms))
        rows, columns = np.triu_indices(m)
        multiplier[rows, columns] = multiplier[columns, rows] = R0.reshape(-1, terms)
        return Tables(
            np.tensordot(P, upper_triangle(n), 1),
            np.tensordot(to_series, Q2.reshape(m, n, terms), (1, 2)),
            np.tensordot(to_series, multiplier, (1, 2)),
            R1.reshape(m, m, self.degree * terms).transpose(2, 0, 1),
        )


@lru_cache(maxsize=128)
def _to_legendre(size: int, degree: int) -> np.ndarray:
    points, weights = gauss((size + degree) // 2 + 1)
    return (values_at(points, size).T * weights) @ on_interval(points, degree)


@lru_cache(maxsize=32)
def _to_dubiner(nx: int, ns: int, degree: int) -> np.ndarray:
    x, s, weights = triangle_rule((nx + ns + degree) // 2 + 2)
    inner = values_at(s, ns).swapaxes(1, 2) @ (weights[..., None] * on_triangle(x, s, degree))
    return np.tensordot(values_at(x[:, 0], nx), inner, (0, 0))


@lru_cache(maxsize=32)
def _tables(degree: int, weighted: int) -> Tables:
    """Compose the rows of Z by the rules of the algebra, with Gauss rules that are exact for them."""
    own, top = degree - weighted, 2 * degree
    half, size = own * (own + 1) // 2, (own + 1) ** 2
    plain, lower, upper = slice(own + 1), slice(own + 1, own + 1 + half), slice(own + 1 + half, size)

    def weight(at: np.ndarray) -> np.ndarray:
        return (4 * at * (1 - at))[..., None] ** weighted

    def q(at: np.ndarray, _: object = None) -> np.ndarray:
        return on_interval(at, own)

    def below(at: np.ndarray, s: np.ndarray) -> np.ndarray:
        return on_triangle(at, s, own - 1)

    def above(at: np.ndarray, s: np.ndarray) -> np.ndarray:
        return on_triangle(1 - at, 1 - s, own - 1)

    def integral(left: Basis, x: np.ndarray, right: Basis, s: np.ndarray, a: Any, b: Any) -> np.ndarray:
        points, weights = gauss(degree + 1)
        length = (b - a + 0 * x)[:, None]
        theta = (a + 0 * x)[:, None] + length * points
        first = left(theta, x[:, None]) * weight(theta) * (length * weights)[..., None]
        return first.swapaxes(1, 2) @ right(theta, s[:, None])

    x, weights = gauss(top + 1)
    Q2, R0 = np.zeros((len(x), size, own + 1)), np.zeros((len(x), size, size))
    Q2[:, plain] = R0[:, plain, plain] = (weight(x) * q(x))[:, :, None] * q(x)[:, None]
    Q2[:, lower], Q2[:, upper] = integral(below, x, q, x, x, 1), integral(above, x, q, x, 0, x)
    project = on_interval(x, top).T * weights
    P = np.tensordot(weights, Q2[:, plain], 1)[None]

    x, s, weights = (array.ravel() for array in triangle_rule(top + 1))
    R1 = np.zeros((len(x), size, size))
    R1[:, plain, lower] = (weight(x) * q(x))[:, :, None] * below(x, s)[:, None]
    R1[:, upper, plain] = (weight(s) * above(s, x))[:, :, None] * q(s)[:, None]
    R1[:, lower, lower] = integral(below, x, below, s, x, 1)
    R1[:, upper, lower] = integral(above, x, below, s, s, x)
    R1[:, upper, upper] = integral(above, x, above, s, 0, s)
    on_kernels = on_triangle(x, s, top - 1).T * weights
    return Tables(
        P, np.tensordot(project, Q2, 1), np.tensordot(project, R0, 1), np.tensordot(on_kernels, R1, 1)
    )


@attrs.frozen
class Check:
    """A scaled and reduced inequality, as ``Z* M Z + R + (margin + residual) I`` with ``‖R‖ <= residual``.

    Both are in floating point. The search hands the exact checker only points with a positive margin.
    """

    residual: float
    margin: float


def checked(F: Affine, cone: Cone, grams: Sequence[np.ndarray], margin: float, rounding: float) -> Check:
    """Compare an operator with the positive one that the Gram matrices give, and charge the difference."""
    coordinates = cone.map([root @ root.T for root in map(_positive_root, grams)]) + margin * cone.identity
    residual = _distance(F, cone, coordinates) + rounding + _GRAM_ROUNDING * float(sum(map(np.trace, grams)))
    return Check(residual, margin - residual)


def _positive_root(matrix: np.ndarray) -> np.ndarray:
    """Return L for which ``L L'`` is the nearest positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))


def _distance(F: Affine, cone: Cone, coordinates: np.ndarray) -> float:
    """Bound the norm of the difference: its multiplier at its largest, and its kernels in L2."""
    P, _, Q2, R0, R1, _ = (kernel.coefficients[0] for kernel in F.blocks)
    given = cone.blocks(coordinates)
    column = padded_sum([Q2[:, 0], -given.Q2])
    points, weights = gauss(len(column))
    coupling = weights @ (np.tensordot(values_at(points, len(column)), column, 1) ** 2).sum(axis=(1, 2))
    x, s, weights = triangle_rule(max(sum(R1.shape[:2]), 2 * cone.degree) + 1)
    in_s = np.tensordot(values_at(x[:, 0], len(R1)), R1, 1).reshape(len(x), R1.shape[1], -1)
    kernel = values_at(s, R1.shape[1]) @ in_s
    kernel -= np.tensordot(on_triangle(x, s, 2 * cone.degree - 1), given.R1, 1).reshape(kernel.shape)
    on_functions = largest_norm(padded_sum([R0[:, 0], -given.R0]))
    on_functions += np.sqrt(2 * (weights * (kernel**2).sum(axis=2)).sum())
    return float(max(np.linalg.norm(P[0, 0] - given.P), on_functions) + np.sqrt(coupling))
