"""The states, as they were typed, in the modes of a system."""

import itertools
from functools import partial
from typing import Any

import attrs
import numpy as np

from galerkin.analysis.plant import Plant, coordinate_norms
from galerkin.analysis.survey import Mode
from galerkin.chebyshev_field import ChebyshevField
from galerkin.errors import GalerkinError
from galerkin.fields import Field
from galerkin.plots.panels import plot_fields
from galerkin.spectra.modes import combinations, without_rounding_phase
from galerkin.vectors import VectorField, vectors_of
from opvar.numerics.conversion import legendre_to_chebyshev
from pde.pie_parts import Component


class Eigenfunction(dict[str, Any]):
    """Maps each state's name to a number or a field of x. A vector's name gives all its components."""

    def __missing__(self, name: str) -> Any:
        parts = [self[component] for component in vectors_of(self)[name]]
        if not any(isinstance(part, Field) for part in parts):
            return np.array(parts)
        domain = next(part for part in parts if isinstance(part, Field)).ranges[0]
        constant = partial(ChebyshevField.of_space, domain)
        return VectorField.of(
            name, (p if isinstance(p, Field) else constant(np.full((1, 1), p)) for p in parts)
        )

    def plot(self, **options: Any) -> Any:
        """Draw the states that depend on space, and return the Matplotlib figure."""
        fields = [value for value in self.values() if isinstance(value, Field)]
        if not fields:
            raise GalerkinError("no state depends on x, so there is no curve to draw", "print the numbers")
        return plot_fields(fields, **options)


def eigenfunctions(plant: Plant, modes: list[Mode]) -> list[Eigenfunction]:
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


def _by_name(states: tuple[Component, ...], series: list[np.ndarray]) -> Eigenfunction:
    named = Eigenfunction()
    for name, group in itertools.groupby(zip(states, series, strict=True), key=lambda pair: pair[0].name):
        entries, parts = zip(*group, strict=True)
        if entries[0].piece is None:
            named[name] = parts[0][0]
            continue
        breaks = [float(entry.piece[0]) for entry in entries] + [float(entries[-1].piece[1])]
        field = ChebyshevField.of_space(breaks, legendre_to_chebyshev(np.transpose(parts)).T)
        named[name] = attrs.evolve(field, name=name)
    return named
