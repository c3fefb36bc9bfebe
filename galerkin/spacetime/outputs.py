"""Declared outputs that are weighted sums of a field's values: probes and integrals."""

from collections.abc import Mapping
from numbers import Complex
from typing import Any

import attrs
import numpy as np
import sympy

from galerkin.errors import GalerkinError
from galerkin.fields import Field
from galerkin.spacetime.box import number
from galerkin.spacetime.quadrature import tanh_sinh
from opvar.expressions import breakpoints, s, t, vectorize
from pde.errors import UnsupportedError
from pde.linear import LinearEquation, LinearTerm
from pde.system import System

_QUADRATURE_DEGREE = 400


@attrs.frozen(eq=False, repr=False, kw_only=True)
class ReadoutField(Field):
    """``offset + sum_k weights[k] * source(*places[k], t)``."""

    source: Field
    places: np.ndarray
    weights: np.ndarray = attrs.field()
    offset: complex

    @weights.validator
    def _check_shapes(self, _: Any, weights: np.ndarray) -> None:
        if weights.ndim != 1 or not (isinstance(self.offset, Complex) and np.isfinite(complex(self.offset))):
            raise GalerkinError("An output needs a vector of weights and a finite number as its offset.")
        if self.places.shape != (len(weights), len(self.source.variables) - len(self.variables)):
            raise GalerkinError("An output needs one place in space for each weight.")

    def _evaluate(self, *points: np.ndarray) -> np.ndarray:
        values = self.source._evaluate(*self.places.T, *(times[..., None] for times in points))
        return (values * self.weights).sum(axis=-1) + self.offset

    def _samples(self, variable: str) -> np.ndarray:
        return self.source._samples(variable)


def check_outputs(system: System) -> None:
    """Raise UnsupportedError naming an output that is not a sum of the state's values and integrals."""
    for name, output in system.linear_form.outputs.items():
        odd = [str(term) for term in output.terms if not _is_plain(term, system)]
        if odd or output.known.free_symbols or not output.terms:
            raise UnsupportedError(
                f"the output {name} holds {odd[0] if odd else output.known}, and outputs are limited to "
                "values of the state at fixed points and its integrals"
            )


def _is_plain(term: LinearTerm, system: System) -> bool:
    unknown = term.unknown
    places = [unknown.place(variable) for variable in unknown.variables if variable != t]
    return (
        unknown.name in system.states
        and not (term.fractional or term.outer or any(unknown.orders))
        and unknown.place(t) in (None, t)
        and sympy.Tuple(term.coefficient, *places, *(term.limits or ())).free_symbols <= {s}
    )


def with_outputs(system: System, name: str, field: Field) -> dict[str, Field]:
    """Return the state's field and those of the system's outputs, by name."""
    outputs: Mapping[str, LinearEquation] = system.linear_form.outputs
    return {name: field} | {key: _readout(output, field) for key, output in outputs.items()}


def _readout(output: LinearEquation, field: Field) -> ReadoutField:
    places, weights = (np.concatenate(part) for part in zip(*map(_rule, output.terms), strict=True))
    count = places.shape[1]
    for variable, interval, column in zip(field.variables, field.ranges, places.T, strict=False):
        column[:] = field._in_range(variable, interval, column)
    return ReadoutField(
        variables=field.variables[count:],
        ranges=field.ranges[count:],
        rough_times=field.rough_times,
        source=field,
        places=places,
        weights=weights,
        offset=number(output.known),
    )


def _rule(term: LinearTerm) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.zeros(1), np.ones(1)
    if term.limits:
        lower, upper = map(float, term.limits)
        edges = np.array([lower, *breakpoints(term.coefficient, s, lower, upper), upper])
        unit, _, masses = tanh_sinh(_QUADRATURE_DEGREE, 1e-15)
        nodes = (edges[:-1, None] + np.outer(np.diff(edges), unit)).ravel()
        weights = np.outer(np.diff(edges), masses).ravel()
    unknown = term.unknown
    places = [vectorize(unknown.place(v), [s])(nodes) for v in unknown.variables if v != t]
    return np.reshape(places, (-1, len(nodes))).T, weights * vectorize(term.coefficient, [s])(nodes)
