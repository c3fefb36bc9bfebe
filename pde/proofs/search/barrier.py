"""Small homogeneous matrix inequalities, by a primal-dual interior-point method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from opvar.support.budget import Budget
from pde.proofs.search.sections import cholesky
from pde.proofs.search.work import spend_on_floats

Blocks = Sequence[np.ndarray]
"""Arrays ``[block, member, row, column]`` of Hermitian matrices, whose weighted sums are to be positive."""

# The shift falls by this factor in each stage, and below the least one the margin is lost in rounding.
_STAGE, _LEAST_SHIFT = 20.0, 1e-12
_MOST_STEPS = 80
# A stage is centred well enough after a step this short, and a step goes this share of the way to the
# boundary.
_CENTRED, _TO_BOUNDARY = 2.0, 0.9
_SWEEPS = 4


def sums(blocks: Blocks, weights: np.ndarray) -> list[np.ndarray]:
    return [np.tensordot(weights, group, (0, 1)) for group in blocks]


def holds(blocks: Blocks, weights: np.ndarray) -> bool:
    return all(cholesky(matrices) is not None for matrices in sums(blocks, weights))


def sizes_of(blocks: Blocks) -> tuple[list[np.ndarray], np.ndarray]:
    """Return factors for the rows of each block, and for the members, that bring all of them to one size."""
    squares = [np.abs(group) ** 2 for group in blocks]
    rows, members = [np.ones((len(group), group.shape[2])) for group in blocks], np.ones(blocks[0].shape[1])
    for _ in range(_SWEEPS):
        totals = sum(
            np.einsum("bjik,bi,bk->j", *parts, parts[1]) for parts in zip(squares, rows, strict=True)
        )
        members = 1 / np.where(totals > 0, totals, 1)
        for own, square in zip(rows, squares, strict=True):
            total = (np.tensordot(members, square, (0, 1)) @ own[:, :, None])[:, :, 0] * own
            own /= np.sqrt(np.where(total > 0, total, 1))
    return [np.sqrt(own) for own in rows], np.sqrt(members)


def centre(
    blocks: Blocks, budget: Budget, first: bool = False, least: float = _LEAST_SHIFT
) -> np.ndarray | None:
    """Return weights near the analytic centre, or the `first` that will do; or None if there seem to be none.

    It minimizes ``Σ (trace B - log det(B + τ)) - log τ + price τ``, with a rising price. The minimum starts
    at zero weights and ``τ = 1``. If every ``B + τ`` is below the identity there, no weights are feasible.
    A margin below the `least` shift is not looked for.
    """
    blocks = [group + _adjoint(group) for group in blocks if group.size]
    if not all(np.isfinite(group).all() for group in blocks):
        return None
    rows, members = sizes_of(blocks)
    blocks = [
        g * members[:, None, None] * (r[:, :, None] * r[:, None])[:, None]
        for g, r in zip(blocks, rows, strict=True)
    ]
    values, vectors = np.linalg.eigh(sum(map(_gram, blocks)))
    kept = values > 1e-14 * values[-1]
    whitening = vectors[:, kept] / np.sqrt(values[kept])
    if not kept.any():
        return None
    blocks = [_with_shift(np.tensordot(whitening, group, (0, 1)).swapaxes(0, 1)) for group in blocks]
    point = np.eye(1, kept.sum() + 1, kept.sum())[0]
    blocks.append(point[None, :, None, None])
    cost: Any = sum(np.einsum("bjii->j", group).real for group in blocks)
    work = sum(g.size * (4 * g.shape[2] + g.shape[1]) * (1 + 3 * np.iscomplexobj(g)) for g in blocks)
    cost[-1] *= _STAGE
    duals = sums(blocks, point)
    duals[-1] = duals[-1] + (_STAGE - 1) / _STAGE * cost[-1]
    for _ in range(_MOST_STEPS):
        spend_on_floats(budget, work)
        if (step := _newton_step(blocks, point, duals, cost)) is None:
            return None
        point, duals, decrement = step
        if decrement < _CENTRED or first:
            spectrum = np.concatenate([np.linalg.eigvalsh(m).ravel() for m in sums(blocks[:-1], point)])
            if spectrum.min() > (1.1 if first else 3) * point[-1]:
                return members * (whitening @ point[:-1])
        if decrement < _CENTRED:
            if spectrum.max() < 0.3 or point[-1] < least:
                return None
            cost[-1] *= _STAGE
    return None


def _with_shift(group: np.ndarray) -> np.ndarray:
    count, _, size, _ = group.shape
    return np.concatenate([group, np.broadcast_to(np.eye(size), (count, 1, size, size))], 1)


def _gram(group: np.ndarray) -> np.ndarray:
    lines = group.swapaxes(0, 1).reshape(group.shape[1], -1)
    return (lines @ lines.conj().T).real


def _newton_step(
    blocks: Blocks, point: np.ndarray, duals: list[np.ndarray], cost: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], float] | None:
    """Take a primal-dual step toward ``Z S = I`` and ``trace(Z B_j) = cost_j``, where S is the weighted sum.

    Return the point, the duals Z, and the length of the step in the norm of the barrier.
    """
    factors: list[Any] = [cholesky(matrices) for matrices in (*sums(blocks, point), *duals)]
    if any(factor is None for factor in factors):
        return None
    inverses = [np.linalg.inv(factor) for factor in factors]
    whiteners, slacks = inverses[: len(blocks)], [_adjoint(each) @ each for each in inverses[: len(blocks)]]
    parts = zip(whiteners, blocks, factors[len(blocks) :], strict=True)
    hessian = np.sum([_gram(own[:, None] @ group @ dual[:, None]) for own, group, dual in parts], axis=0)
    residual = sum(np.einsum("bjik,bki->j", *pair).real for pair in zip(blocks, slacks, strict=True)) - cost
    scales = 1 / np.sqrt(hessian.diagonal())
    direction = (
        scales * np.linalg.lstsq(hessian * scales * scales[:, None], scales * residual, rcond=1e-15)[0]
    )
    changes = sums(blocks, direction)
    products = [dual @ change @ slack for dual, change, slack in zip(duals, changes, slacks, strict=True)]
    moves = [S - Z - (M + _adjoint(M)) / 2 for S, Z, M in zip(slacks, duals, products, strict=True)]
    slopes = [
        np.linalg.eigvalsh(W @ M @ _adjoint(W)).ravel()
        for W, M in zip(inverses, changes + moves, strict=True)
    ]
    primal, dual = np.concatenate(slopes[: len(blocks)]), np.concatenate(slopes[len(blocks) :])
    first, second = (_TO_BOUNDARY / max(-each.min(), _TO_BOUNDARY) for each in (primal, dual))
    size = max(np.linalg.norm(primal), np.linalg.norm(dual))
    return point + first * direction, [Z + second * M for Z, M in zip(duals, moves, strict=True)], float(size)


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)
