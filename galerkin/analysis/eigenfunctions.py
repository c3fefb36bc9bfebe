"""The states, as they were typed, in the modes of a system."""

import itertools
from typing import Any

import attrs
import numpy as np

from galerkin.analysis.plant import Plant, coordinate_norms
from galerkin.analysis.survey import Mode
from galerkin.chebyshev_field import ChebyshevField
from galerkin.spectra.modes import combinations, without_rounding_phase
from opvar.numerics.conversion import legendre_to_chebyshev
from pde.pie_parts import Component


def eigenfunctions(plant: Plant, modes: list[Mode]) -> list[dict[str, Any]]:
    """Return for each mode its states by name, numbers or fields of x, with a joint norm of 1."""
    if not modes:
        return []
    matrices, states = plant.matrices(modes[0].degree), plant.pie.layout.states
    readout = matrices.readout
    rows = readout.index[: len(states)]
    norms = [coordinate_norms(state, len(index) - 1) for state, index in zip(states, rows, strict=True)]
    vectors = np.column_stack([mode.vector for mode in modes])
    series = (readout.matrix[:, : matrices.size] @ vectors)[np.concatenate(rows)]
    coordinates = np.concatenate(norms)[:, None] * series
    real = np.isrealobj(matrices.M) and np.isrealobj(matrices.A)
    series = series @ combinations(np.array([mode.value for mode in modes]), coordinates, real=real)
    cuts = np.cumsum([len(index) for index in rows[:-1]], dtype=int)
    return [_by_name(states, np.split(without_rounding_phase(column), cuts)) for column in series.T]


def _by_name(states: tuple[Component, ...], series: list[np.ndarray]) -> dict[str, Any]:
    named = {}
    for name, group in itertools.groupby(zip(states, series, strict=True), key=lambda pair: pair[0].name):
        entries, parts = zip(*group, strict=True)
        if entries[0].piece is None:
            named[name] = parts[0][0]
            continue
        breaks = [float(entry.piece[0]) for entry in entries] + [float(entries[-1].piece[1])]
        field = ChebyshevField.of_space(breaks, legendre_to_chebyshev(np.transpose(parts)).T)
        named[name] = attrs.evolve(field, name=name)
    return named
