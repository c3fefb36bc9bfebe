"""The proof that a reduced form is coercive: a finite section, its coupling to the rest, and a bound on that.

Component r lives in L2 with the weight ``x^a[r]``, where a is the order to which its multiplier vanishes at
0, nearly always 0. Write ``v = p + q``, with p of degree below N and q orthogonal to those polynomials. Then

    F(v) = F(p) + 2 F(p, q) + F(q)

The operator maps p to the weight times a polynomial, so ``F(p, q)`` holds finitely many coefficients of q.
And ``F(q) >= Σ floor[r] |q_r|²`` by `TailBound`. What is left is one finite matrix.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import attrs
import numpy as np
from flint import fmpq
from numpy.polynomial import chebyshev as float_chebyshev

from opvar.checker.forms import Form, block_matrix
from opvar.checker.matrices import definiteness, equilibrated, matrix_work
from opvar.checker.polynomials import (
    chebyshev,
    derivative,
    diagonal,
    hilbert,
    jacobi,
    mirrored,
    product,
    sup_bound,
    times_powers,
    trimmed,
    values_at,
)
from opvar.checker.rationals import Rationals
from opvar.checker.verdicts import Negative, NegativeMultiplier, NotPosed, Unproved, Unresolved
from opvar.support.budget import Budget

# The multiplier may differ from the identity by the first share, and the tail lose the second in all. The
# section can be definite only while that loss, which also couples p to q, is below one half.
_MULTIPLIER_SHARE, _TAIL_SHARE = fmpq(1, 8), fmpq(2, 5)
# The degrees that are tried for the inverse root of the multiplier.
_CONGRUENCE_DEGREES = 0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64
# A section that does not decide is followed by one of about this many times the degree.
_GROWTH = 1.5


def prove_coercive(F: Form, strict: bool, max_degree: int, budget: Budget) -> int:
    """Return the N at which the section is definite, or raise. With `strict` no weights are allowed."""
    if not F.functions:
        budget.spend(matrix_work(F.finite))
        _require_definite(definiteness(F.P[0, 0]), "its matrix")
        return 0
    if not _orders(F.R).any() and _orders((other := F.reflected()).R).any():
        F = other
    weights = _orders(F.R)
    if strict and weights.any():
        raise Unproved("its multiplier vanishes at an end")
    _require_banded(F, weights)
    F = F.congruent(_inverse_root(F.R, weights))
    tail = TailBound.of(F, weights)
    count = max(*F.W.shape[:2], F.Q2.shape[0], len(tail.kernel) + 1)
    while count <= max_degree and max(tail.loss(count)) > _TAIL_SHARE:
        count += 1 + count // 8
    while count <= max_degree:
        size = F.finite + F.functions * (count + max(sum(F.S.shape[:2]), F.R.shape[0]))
        budget.spend(matrix_work(size, count))
        matrix = _section(F, weights, count, [1 - loss for loss in tail.loss(count)])
        if definiteness(matrix) > 0:
            return count
        exact = F.finite + F.functions * count
        _require_definite(definiteness(matrix[:exact, :exact]), f"its section of degree {count - 1}")
        count = min(math.ceil(_GROWTH * count) + 2, max(max_degree, count + 1))
    raise Unresolved(f"polynomials of degree {max_degree} do not resolve it")


def _require_definite(sign: int, what: str) -> None:
    if sign < 0:
        raise Negative(f"{what} has a negative eigenvalue")
    if not sign:
        raise Unproved(f"{what} is singular to 50 digits")


def _orders(R: Rationals) -> np.ndarray:
    """Return the order to which each diagonal entry vanishes at 0."""
    return R.nonzero[:, 0].diagonal(axis1=1, axis2=2).argmax(axis=0)


def _require_banded(F: Form, weights: np.ndarray) -> None:
    """Require that row r of the image of every polynomial be divisible by ``x^a[r]``."""
    if not weights.any():
        return
    for block, gain in ((F.Q2, 0), (F.R, 0), (F.W - F.S, 0), (F.S, 1)):
        i, j, row, _ = block.nonzero.nonzero()
        if (i + gain * (j + 1) < weights[row]).any():
            raise NotPosed("its multiplier vanishes at an end faster than its other terms")


def _inverse_root(R: Rationals, weights: np.ndarray) -> Rationals:
    """Return a polynomial g with ``g' R g`` near the weights, from floats. `TailBound` measures how near."""
    same = weights[:, None] == weights
    own = trimmed(times_powers(R.where(same), -weights[:, None]))
    _, scales = equilibrated(values_at(own, np.array([0.5]))[0])
    own = own * scales * scales[:, None]
    for degree in _CONGRUENCE_DEGREES:
        count = 2 * (degree + own.shape[0]) if own.shape[0] > 1 else 1
        points = np.round((1 - np.cos(np.linspace(0, np.pi, count))) * 2**15) / 2**16
        samples = values_at(own, points).floats()
        values, vectors = np.linalg.eigh(samples)
        if (values[:, 0] < -1e-12 * np.abs(values).max(axis=1)).any():
            raise NegativeMultiplier
        if (values[:, 0] <= 1e-15 * values[:, -1]).any():
            break
        roots = (vectors / np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2)
        table = float_chebyshev.chebvander(2 * points - 1, degree)
        # Least squares in the relative error.
        relative = np.sqrt(values[:, :1])
        fit = np.linalg.lstsq(relative * table, relative * roots.reshape(count, -1), rcond=1e-15)[0]
        fit = fit.reshape(-1, *same.shape) * same
        fitted = np.tensordot(table, fit, 1)
        if np.abs(fitted @ samples @ fitted - np.eye(len(same))).sum(axis=2).max() > float(_MULTIPLIER_SHARE):
            continue
        bits = 10 + math.ceil(math.log2((degree + 1) * len(same)) + math.log2(values.max()) / 2)
        g = (chebyshev(degree + 1) @ Rationals.rounded(fit, bits))[:, None] * scales[:, None]
        whitened = product(g.transpose(0, 1, 3, 2), product(g.transpose(0, 1, 3, 2), R).transpose(0, 1, 3, 2))
        if max(_deviation(whitened.where(same), weights)) <= _MULTIPLIER_SHARE:
            return g
        if count == 1:
            break
    raise NotPosed("its leading term, a multiplier, is singular or nearly so somewhere")


def _deviation(R: Rationals, weights: np.ndarray) -> list[fmpq]:
    """Return d with ``v' R v >= Σ (1 - d[r]) x^a[r] v_r²`` on [0, 1], by Gershgorin's theorem."""
    unweighted = times_powers(R, -(weights[:, None] + weights) // 2)
    return _row_sums(sup_bound(unweighted - Rationals.identity(len(weights))[None, None]))


def _row_sums(bounds: Rationals) -> list[fmpq]:
    return [fmpq(total, bounds.denominator) for total in bounds.numerators.sum(axis=1)]


@attrs.frozen
class TailBound:
    """``F(q) >= Σ (1 - loss[r]) |q_r|²`` for q orthogonal to the polynomials of degree below N.

    Terms of finite rank vanish on q. What is left of the kernel gives ``2 ∫ q' Σ J_k(x) V^(k+1) (x^a q)``, by
    Taylor's formula about the diagonal, where V integrates from 0. The Jacobi polynomials' equation gives

        ∫ |V^k (x^a q)|² / (x^a (x (1 - x))^k) <= |q|² / Π_{j<k} (N - j)(N + j + 1)

    `kernel[k]` has the sums, over a row and a column, of ``sup |J_k| (x (1 - x))^((k + 1)/2)``.
    """

    multiplier: list[fmpq]
    kernel: list[list[fmpq]]

    @classmethod
    def of(cls, F: Form, weights: np.ndarray) -> TailBound:
        i, j = (np.arange(size)[:, None, None] for size in F.W.shape[:2])
        unweighted = (i < weights[:, None])[:, None] | (j < weights)
        lower = trimmed(F.S + F.W.where(unweighted))
        # The mirror image, so that derivatives in s are along the first axis. Rows and columns swap too.
        kernel = times_powers(mirrored(lower), -weights[:, None])
        bounds: list[list[fmpq]] = []
        while not kernel.is_zero:
            power = len(bounds) + 1
            of_x = power + weights[:, None] - weights
            entries = sup_bound(trimmed(times_powers(diagonal(kernel), of_x // 2 - power // 2)), power // 2)
            # Roots that are left over: sqrt(x (1 - x)) <= 1/2, and either root alone is at most 1.
            entries = entries * Rationals(np.where(of_x % 2 & power % 2, 1, 2).astype(object), 2)
            bounds.append(_row_sums(entries + entries.transpose()))
            kernel = derivative(kernel)
        return cls(_deviation(F.R, weights), bounds)

    def loss(self, count: int) -> list[fmpq]:
        losses, square = self.multiplier, 1
        for j, bounds in enumerate(self.kernel):
            square *= (count - j) * (count + j + 1)
            losses = [loss + bound / math.isqrt(square) for loss, bound in zip(losses, bounds, strict=True)]
        return [fmpq((loss * 1024).ceil(), 1024) for loss in losses]


def _section(F: Form, weights: np.ndarray, count: int, floors: list[fmpq]) -> Rationals:
    """Return the matrix of the lower bound, in the coefficients of p and those of q that p is coupled to."""
    if min(floors) <= 0:
        raise Unproved("its components of different weights are coupled too strongly")
    function = F.images(count)[1]
    total = max(function.shape[0], count)

    def tested(block: Rationals, axis: int, table: Callable[[int], Rationals]) -> Rationals:
        masks = {int(a): (weights == a).reshape((-1, 1) if axis == 0 else -1) for a in np.unique(weights)}
        first, *more = (block.where(mask).along(axis, table(a)) for a, mask in masks.items())
        return sum(more, first)

    def moments(block: Rationals) -> Rationals:
        return tested(
            block, 0, lambda a: (jacobi(total, a) @ hilbert(total, block.shape[0])).in_lowest_terms()
        )

    Q2, columns = moments(F.Q2), moments(tested(function, 1, lambda a: jacobi(count, a)))
    size, exact = F.finite + F.functions * total, F.finite + F.functions * count
    left = block_matrix(F.P, mirrored(Q2[:count]), Q2, columns)
    norms = [
        f / (2 * n + int(a) + 1) for n in range(count, total) for f, a in zip(floors, weights, strict=True)
    ]
    corner = Rationals.of(norms).rearranged(np.diag).reshape(size - exact, size - exact)
    return Rationals.joined([left, Rationals.joined([left[exact:].transpose(), corner], 0)], 1)
