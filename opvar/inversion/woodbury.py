"""Inverses in floating point from one large linear system, where columns would need too many points.

An operator is a Volterra operator ``R0 + N``, with ``N = R1 - R2``, plus a part of finite rank. The first is
inverted by a fundamental matrix, and the second by Woodbury's identity. That loses digits if the solutions of
the Volterra equation grow, so the caller checks the result.
"""

from __future__ import annotations

import numpy as np
import scipy.fft

from opvar import engines, rules
from opvar.inversion.columns import MAX_UNKNOWNS, solve_refined
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.series import placed_sum, sample_series, trim
from opvar.numerics import EPS
from opvar.numerics.chebyshev import chebyshev_coefficients, inner_products, integration, synthesis
from opvar.rules import Blocks

# A fundamental matrix has a row for each independent term of N, and is inverted at every point.
_MOST_RANK = 64


def woodbury_inverse(blocks: Blocks, multiplier: ChebyshevKernel) -> Blocks | None:
    """Return the inverse, whose multiplier is given, or None if the series are too long."""
    unit = engines.convert(engines.identity_blocks(blocks.range, blocks.P.domain), ChebyshevKernel)
    base = unit._replace(R0=multiplier)
    if not blocks.R1.is_identical(blocks.R2):
        kernel = _volterra_kernel(blocks.R0, multiplier, blocks.R1 - blocks.R2)
        if kernel is None:
            return None
        base = base._replace(R1=kernel)
    rest = rules.compose(base, blocks._replace(R0=blocks.R0.scale(0), R1=blocks.R2))
    core = _finite_rank_inverse(rest, unit.R0)
    return core and rules.compose(core, base)


def _volterra_kernel(
    multiplier: ChebyshevKernel, reciprocal: ChebyshevKernel, kernel: ChebyshevKernel
) -> ChebyshevKernel | None:
    """Return the kernel of the inverse of ``R0 + ∫_a^x U(x) V(s)``.

    It is ``-Y(x) Φ(s)^-1 V(s) R0(s)^-1``, where the operator maps Y to U, and ``Φ = 1 - ∫_a^x V Y``.
    """
    nx, ns, m, _ = kernel.coefficients.shape
    left, values, right = np.linalg.svd(kernel.coefficients.swapaxes(1, 2).reshape(nx * m, ns * m), False)
    rank = int(np.count_nonzero(values > EPS * values[0]))
    terms = max(len(multiplier.coefficients), len(reciprocal.coefficients)) + nx + ns
    size = scipy.fft.next_fast_len(3 * terms // 2)
    if rank > _MOST_RANK or size * m > MAX_UNKNOWNS:
        return None
    U = np.tensordot(synthesis(size)[:, :nx], (left * values)[:, :rank].reshape(nx, m, rank), 1)
    V = np.tensordot(synthesis(size)[:, :ns], right[:rank].reshape(rank, ns, m), (1, 1))
    running = integration(size)[0] * kernel.domain.length / 2
    R0, inverse = (sample_series(k.coefficients, (size, 1))[:, 0] for k in (multiplier, reciprocal))
    matrix = (np.tensordot(U, V, (2, 1)) * running[:, None, :, None]).astype(np.result_type(U, R0))
    matrix[np.arange(size), :, np.arange(size)] += R0
    Y = solve_refined(matrix.reshape(size * m, -1), U.reshape(size * m, rank))[0].reshape(size, m, rank)
    Z = -np.linalg.pinv(np.eye(rank) - np.tensordot(running, V @ Y, 1), 0) @ V @ inverse
    series = np.tensordot(chebyshev_coefficients(Y), chebyshev_coefficients(Z), (2, 1)).swapaxes(1, 2)
    return ChebyshevKernel(trim(series, EPS * np.abs(series).max(axis=(0, 1))), kernel.domain)


def _finite_rank_inverse(rest: Blocks, one: ChebyshevKernel) -> Blocks | None:
    """Invert the operator that has these blocks, one kernel on both triangles, and the multiplier 1.

    With M the inner products of the polynomials, ``[[P, Q1 M], [Q2, 1 + R1 M]] X = [[1, -Q1], [0, -R1]]``
    gives the inverse's four blocks X.
    """
    (n, m), domain = rest.range, rest.P.domain
    P, Q1, Q2, _, R1, _ = (kernel.coefficients for kernel in rest)
    nx, ns = max(len(Q2), len(R1)), max(Q1.shape[1], R1.shape[1])
    if m * nx > MAX_UNKNOWNS:
        return None
    column, row, kernel = (
        placed_sum(a.shape[2:], [(0, 0, a), (0, 0, np.zeros((i, j, 0, 0)))]).transpose(2, 0, 3, 1)
        for a, i, j in ((Q2, nx, 1), (Q1, 1, ns), (R1, nx, ns))
    )
    right = np.vstack([row.reshape(n, m * ns), kernel.reshape(m * nx, m * ns)])
    matrix = (right.reshape(-1, ns) @ (inner_products(ns, nx) * domain.length / 2)).reshape(-1, m * nx)
    matrix = np.hstack([np.vstack([P[0, 0], column.reshape(m * nx, n)]), matrix])
    matrix[n:, n:] += np.eye(m * nx)
    solution, _ = solve_refined(matrix, np.hstack([np.eye(len(matrix), n), -right]))

    def part(rows: slice, columns: slice, *shape: int) -> ChebyshevKernel:
        series = solution[rows, columns].reshape(shape).transpose(1, 3, 0, 2)
        return ChebyshevKernel(trim(series, EPS / 4 * np.abs(series).max(axis=(0, 1))), domain)

    head, tail = slice(n), slice(n, None)
    resolvent = part(tail, tail, m, nx, m, ns)
    finite = part(head, head, n, 1, n, 1), part(head, tail, n, 1, m, ns), part(tail, head, m, nx, n, 1)
    return Blocks(*finite, one, resolvent, resolvent)
