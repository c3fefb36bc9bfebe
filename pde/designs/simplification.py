"""From the law of a model to a simple one: few moments, or few states."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from opvar.numerics.gramians import balanced_bases, gramian_factor
from pde.designs.models import GeneralizedPlant, StateSpace

# Singular values below this share of the largest are left out of a fit or a truncation.
_NEGLIGIBLE = 1e-9
# An entry of a gain with less than this share of the effect of the largest is dropped.
_ROUNDING = 1e-7
# States that no disturbance reaches keep this weight in a fit, as they must stay stable too.
_UNREACHED = 1e-3
# Modal coordinates are used only if they magnify the rounding of the controller by less than this.
_MODAL_CONDITION = 1e3


def excited_states(plant: GeneralizedPlant, gain: np.ndarray) -> np.ndarray:
    """Return columns that span the states, weighted as the disturbances excite them in the loop."""
    reached = gramian_factor(plant.A + plant.B2 @ gain, plant.B1)
    return np.hstack([reached, _UNREACHED * np.abs(reached).max(initial=0) * np.eye(len(plant.A))])


def fitted_gain(wanted: np.ndarray, readings: np.ndarray) -> StateSpace:
    """Return the K with ``K readings`` nearest to `wanted`, without the entries that are mere rounding."""
    sizes = np.maximum(np.linalg.norm(readings, axis=1), np.finfo(float).tiny)
    fit = scipy.linalg.lstsq(readings.T / sizes, wanted.T, cond=_NEGLIGIBLE)[0].T
    return StateSpace.static(fit * (np.abs(fit) > _ROUNDING * np.abs(fit).max(axis=1, keepdims=True)) / sizes)


def reduced_controllers(plant: GeneralizedPlant, controller: StateSpace, order: int) -> Iterator[StateSpace]:
    """Yield balanced truncations: weighted by the closed loop, and of the controller alone."""
    A, B, C, D = controller
    if order >= len(A):
        yield controller
        return
    if order == 0:
        yield StateSpace.static(controller.response(np.zeros(1))[0])
        return
    # The controller's blocks of the loop's Gramians (Ceton, Wortelboer and Bosgra, 1993).
    loop, own = plant.closed(controller), slice(len(plant.A), None)
    reached, seen = gramian_factor(loop.A, loop.B)[own], gramian_factor(loop.A.conj().T, loop.C.conj().T)[own]
    left, sizes, right = np.linalg.svd(seen.conj().T @ reached)
    size = min(order, int(np.sum(sizes > _NEGLIGIBLE * sizes[0])))
    weighted = (seen @ left[:, :size], reached @ right[:size].conj().T) / np.sqrt(sizes[:size])
    for W, V in (weighted, balanced_bases(A, B, C, order)[:2]):
        if W.shape[1] <= order:
            yield StateSpace(W.conj().T @ A @ V, W.conj().T @ B, C @ V, D)


def in_modal_form(controller: StateSpace) -> StateSpace:
    """Return the controller with a block-diagonal A, the slowest pole first, and B as large as C."""
    A, B, C, D = controller
    if not len(A):
        return controller
    poles, vectors = np.linalg.eig(A)
    ranks = np.argsort(np.abs(poles), kind="stable")
    poles, vectors = poles[ranks], vectors[:, ranks]
    if np.linalg.cond(vectors) > _MODAL_CONDITION:
        return controller
    entering, leaving = (
        np.linalg.norm(np.linalg.solve(vectors, B), axis=1),
        np.linalg.norm(C @ vectors, axis=0),
    )
    vectors = vectors * np.sqrt(np.where(entering * leaving > 0, entering / np.maximum(leaving, 1e-300), 1))
    # The sign of an eigenvector is arbitrary. This one makes the largest entry of its row of B positive.
    entering = np.linalg.solve(vectors, B)
    largest = entering[np.arange(len(A)), np.abs(entering).argmax(axis=1)]
    blocks, vectors = (
        np.diag(poles),
        vectors * np.divide(largest, np.abs(largest), out=np.ones_like(largest), where=largest != 0),
    )
    if not np.iscomplexobj(controller.joined):
        blocks, vectors = scipy.linalg.cdf2rdf(poles, vectors)
    B, C = (
        part * (np.abs(part) > _NEGLIGIBLE * np.abs(part).max())
        for part in (np.linalg.solve(vectors, B), C @ vectors)
    )
    return StateSpace(blocks, B, C, D)
