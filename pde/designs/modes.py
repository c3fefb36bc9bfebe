"""The modes of a plant that a law on moments cannot move: those out of reach, and the infinitely many."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from pde.designs.models import Coordinates, Descriptor, GeneralizedPlant, moment_matrix
from pde.pie import Pie
from pde.pie_parts import Component

# Eigenvalues this close, relative to their size and the rate, are the same one.
_SAME = 1e-6
# A mode that decays slower than this share of the rate is undamped.
UNDAMPED = 1e-4
# These shares of the undamped modes, by size, bound those that are high in frequency and still resolved.
_BAND = (0.15, 0.45)
# Terms are added to a direct gain until this share of the wanted damping is left.
_LEFT = 0.3
# The gain is corrected this often, as the eigenvalues are not linear in it.
_CORRECTIONS = 4


def slow_rate(plant: GeneralizedPlant, functions: int) -> float:
    """Return the size of the eigenvalue of a slow mode, but not of the slowest, which may be near zero."""
    sizes = np.sort(np.abs(plant.poles))
    sizes = sizes[sizes > 1e-7 * sizes[len(sizes) // 2]] if len(sizes) else sizes
    return float(sizes[min(functions or len(sizes) // 2, len(sizes) - 1)]) if len(sizes) else 1.0


class HiddenMode(NamedTuple):
    """An eigenvalue, and how strongly the controls reach it, from 0 to 1."""

    value: complex
    reach: float


def least_reached(plant: GeneralizedPlant, resolved: np.ndarray, rate: float) -> HiddenMode | None:
    """Apply Hautus's test to the modes that do not decay, and that are among the `resolved` poles too."""
    values, vectors = scipy.linalg.eig(plant.A.conj().T)
    values, B = values.conj(), plant.B2 / np.maximum(np.linalg.norm(plant.B2, axis=0), np.finfo(float).tiny)
    found = []
    for value in values[values.real >= -_SAME * rate]:
        tolerance = _SAME * (abs(value) + rate)
        if np.abs(resolved - value).min(initial=np.inf) <= tolerance:
            # The eigenvectors of a Jordan block are parallel, and count once.
            space = scipy.linalg.orth(vectors[:, np.abs(values - value) <= tolerance], rcond=_SAME**0.5)
            sizes = np.linalg.svd(space.conj().T @ B, compute_uv=False)
            found.append(
                HiddenMode(complex(value), float(sizes[-1]) if len(sizes) == space.shape[1] else 0.0)
            )
    return min(
        found, key=lambda mode: (round(mode.reach, 9), -mode.value.real, -mode.value.imag), default=None
    )


def main_state(pie: Pie, descriptor: Descriptor, value: complex) -> str:
    """Return the name of the state in which the eigenfunction of an eigenvalue is largest."""
    vector, count = np.linalg.svd(descriptor.A - value * descriptor.T)[2][-1].conj(), descriptor.f.count
    sizes = np.abs(moment_matrix(pie.primary.state, count) @ vector)
    return str(Coordinates(pie.layout.states, count).names[np.argmax(sizes)])


def undamped_count(plant: GeneralizedPlant, rate: float) -> int:
    return int(np.sum(plant.poles.real > -UNDAMPED * rate))


class DirectGain(NamedTuple):
    """A control that is a multiple of a reading: both numbers, or both functions at the same x."""

    control: Component
    reading: Component
    factor: complex


def gain_matrix(terms: list[DirectGain], f: Coordinates, y: Coordinates) -> np.ndarray:
    """Return direct gains as a matrix on the moments."""
    same = f.degrees[:, None] == y.degrees
    parts = (factor * (np.outer(f.of(control), y.of(reading)) & same) for control, reading, factor in terms)
    return sum(parts, np.zeros(same.shape))


def damping_gains(descriptor: Descriptor, rate: float, decay: float) -> list[DirectGain]:
    """Return a few direct gains under which the high frequencies decay at about the rate `decay`.

    A gain K moves the eigenvalue of the eigenvectors l and r by ``l* B K C r``, to first order.
    """
    f, y = descriptor.f, descriptor.y
    units = (1, 1j) if np.iscomplexobj(descriptor.A) or np.iscomplexobj(descriptor.T) else (1,)
    pairs = [
        DirectGain(a, b, unit) for a in f.entries for b in y.entries for unit in units if a.piece == b.piece
    ]
    shapes = [gain_matrix([pair], f, y) for pair in pairs]
    factors, chosen, band = np.zeros(len(pairs)), None, None
    for _ in range(_CORRECTIONS if pairs else 0):
        plant = descriptor.with_feedback(np.tensordot(factors, shapes, 1)).plant()
        values, vectors = np.linalg.eig(plant.A)
        if band is None:
            lasting = np.flatnonzero(values.real > -UNDAMPED * rate)
            lasting = lasting[np.argsort(np.abs(values[lasting]))]
            first, last = (round(share * len(lasting)) for share in _BAND)
            band = values[lasting[first : last + 1]].imag
        # A mode keeps about its frequency, and of several with one frequency the slowest counts.
        near = np.abs(values.imag[:, None] - band).min(axis=1) <= np.ptp(band) / len(band) + _SAME * rate
        modes = np.flatnonzero(near & (values.real > -decay / 2))
        if not len(modes):
            break
        reach, sight = np.linalg.solve(vectors, plant.B2)[modes], (plant.C2 @ vectors[:, modes]).T
        shifts = np.array([np.sum(reach @ shape * sight, axis=1).real for shape in shapes]).T
        wanted = -decay - values[modes].real
        chosen = chosen or _few_columns(shifts, wanted)
        factors[chosen] += np.linalg.lstsq(shifts[:, chosen], wanted, rcond=None)[0]
    return [
        DirectGain(a, b, unit * float(f"{k:.2g}"))
        for (a, b, unit), k in zip(pairs, factors, strict=True)
        if k
    ]


def _few_columns(matrix: np.ndarray, wanted: np.ndarray) -> list[int]:
    """Choose columns by orthogonal matching pursuit, while each takes a good part of what is left."""
    sizes = np.linalg.norm(matrix, axis=0)
    units = matrix / np.where(sizes > 1e-9 * sizes.max(), sizes, np.inf)
    chosen: list[int] = []
    left = wanted
    while np.linalg.norm(left) > _LEFT * np.linalg.norm(wanted):
        matches = np.abs(left @ units)
        if matches.max() < _LEFT * np.linalg.norm(left):
            break
        chosen.append(int(np.argmax(matches)))
        left = wanted - units[:, chosen] @ np.linalg.lstsq(units[:, chosen], wanted, rcond=None)[0]
    return chosen
