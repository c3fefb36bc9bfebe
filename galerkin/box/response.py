"""The transfer function of a system on a box at one frequency, by raising the degree until it converges."""

import itertools
import math
from collections.abc import Mapping
from functools import cached_property

import attrs
import numpy as np

from galerkin.analysis.ports import Names, chosen_names
from galerkin.box.axes import AxisBasis, AxisMesh, contract
from galerkin.box.equations import BoxEquations, BoxProblem, Sampled
from galerkin.box.modes import Pencil, believed, survey_meshes
from galerkin.box.solver import NotConverged, Rate
from galerkin.box.systems import homogeneous, require_time_invariance, rows_of, without_windows
from galerkin.errors import GalerkinError
from galerkin.integrators.factorization import SingularMatrixError
from galerkin.vectors import vectors_of
from opvar.numerics.bases import legendre_norms
from opvar.support.budget import OPERATIONS_PER_SECOND
from pde.box.assembly import BoxPie
from pde.box.rows import Axes
from pde.system import System

_FIRST_DEGREE, _MOST_DEGREE = 12, 400
# The most unknowns, over all columns, and the seconds of work after which a frequency gets no finer grid.
_MOST_ENTRIES, _BUDGET = 3e6, 2.0
# Columns are solved together, up to this many unknowns.
_BATCH_ENTRIES = 1e5
# The rounding of an output, relative to the sum of the sizes of its terms.
_ROUNDING = 1e-14
# The unknowns of the grid whose eigenvalues choose the frequencies of a Bode plot, and how many it takes.
_SURVEY, _SLOW_POLES = 200, 6


class BoxResponse:
    """The `Response` of a system on a box.

    A signal that depends on space counts as its coordinates in the products of orthonormal Legendre
    polynomials up to `degree` along each of its axes, the last axis varying fastest.
    """

    def __init__(
        self, system: System | BoxPie, inputs: Names, outputs: Names, tol: float, degree: int
    ) -> None:
        box = homogeneous(rows_of(system), inputs=True)
        require_time_invariance(box, "transfer_function")
        self._inputs = _chosen(box.inputs, inputs, "input")
        self._outputs = _chosen({name: row.axes for name, row in box.outputs.items()}, outputs, "output")
        if not (self._inputs and self._outputs):
            raise GalerkinError(
                "a transfer function needs an input and an output",
                'declare them in the System, as in inputs=["w"], outputs={"y": "u(0.5, 0.5, t)"}',
            )
        box = attrs.evolve(box, outputs={name: box.outputs[name] for name in self._outputs}, velocities={})
        self._problem, self._tol, self._degree = BoxProblem(without_windows(box)), tol, degree
        self._levels: dict[int, tuple[Pencil, list[Sampled]]] = {}
        self._signal_bases = {
            axis: AxisBasis(
                AxisMesh(ends, (degree,)), 0, np.diag(1 / legendre_norms(degree, ends[1] - ends[0]))
            )
            for axis, ends in self._problem.ranges.items()
        }

    def _labels(self, signals: Mapping[str, Axes]) -> tuple[str, ...]:
        return tuple(
            name + f"[{', '.join(map(str, index))}]" * bool(axes)
            for name, axes in signals.items()
            for index in itertools.product(range(self._degree + 1), repeat=len(axes))
        )

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        return self._labels(self._inputs)

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return self._labels(self._outputs)

    @property
    def signals(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return tuple(self._inputs), tuple(self._outputs)

    @property
    def distributed(self) -> bool:
        return any([*self._inputs.values(), *self._outputs.values()])

    @cached_property
    def poles(self) -> np.ndarray:
        problem = BoxProblem(homogeneous(self._problem.box))
        fine, coarse = (Pencil(BoxEquations(problem, each)) for each in survey_meshes(problem, _SURVEY))
        if fine.separable or fine.equations.size > 10 * _SURVEY:
            values = fine.solver.modal.roots()[0]
        else:
            values = fine.all_modes().values
            values = values[believed(values, coarse.all_modes().values, fine.rate)]
        return values[np.argsort(np.abs(values))[:_SLOW_POLES]]

    @cached_property
    def rate(self) -> float:
        return float(np.abs(self.poles).max(initial=0)) or 1.0

    def at(self, s: complex) -> tuple[np.ndarray, np.ndarray, float]:
        rate = complex(s) if s.imag else float(s.real)
        degree = max(_FIRST_DEGREE, self._degree * self.distributed)
        before, error = self._at_degree(rate, degree)[0], math.inf
        while True:
            degree += max(6, degree // 2)
            try:
                value, noise, work = self._at_degree(rate, degree)
            except NotConverged:
                return before, np.zeros(before.shape), min(error, 1.0)
            # The coordinates of a function are judged together.
            size = np.abs(value).max() if self.distributed else np.abs(value)
            change = np.abs(value - before)
            unseen = self._problem.features.unseen(self._levels[degree][0].equations.meshes)
            if np.all(change <= self._tol * size + noise) and unseen <= self._tol:
                return value, noise, 0.0
            before, error = value, max(float(np.max(change / np.maximum(size + noise, 1e-300))), unseen)
            entries = self._problem.size(self._problem.meshes(3 * degree // 2)) * value.shape[1]
            if work > _BUDGET or entries > _MOST_ENTRIES or 3 * degree > 2 * _MOST_DEGREE:
                return value, noise, error

    def _level(self, degree: int) -> tuple[Pencil, list[Sampled]]:
        if degree not in self._levels:
            box = self._problem.box
            sources = {(name, a): self._signal_bases[a] for name, axes in box.inputs.items() for a in axes}
            equations = BoxEquations(self._problem, self._problem.meshes(degree), sources)
            rows = [equations.sampled(equations.row(row), np.zeros(1)) for row in box.outputs.values()]
            self._levels[degree] = Pencil(equations), rows
        return self._levels[degree]

    def _at_degree(self, rate: complex, degree: int) -> tuple[np.ndarray, np.ndarray, float]:
        pencil, outputs = self._level(degree)
        equations, solver, start = pencil.equations, pencil.solver, pencil.equations.work
        if solver.modal.is_singular(rate):
            solver.require_regular(rate, pencil.rows)
        terms = [term for sampled in (*pencil.rows, *outputs) for term in sampled.row.terms]
        columns = []
        for name, axes in self._inputs.items():
            shape = [self._degree + 1 if axis in axes else 1 for axis in equations.meshes]
            units, count = np.eye(math.prod(shape)), max(1, int(_BATCH_ENTRIES // equations.size))
            for part in np.split(units.reshape(-1, *shape), range(count, len(units), count)):
                keys = {term.key for term in terms if term.key[0] == name}
                given = {key: rate ** key[1] * np.exp(-rate * key[2]) * part for key in keys}
                loads = -equations.residual(pencil.rows, given, len(part))
                states = solver.solve_load(rate, pencil.rows, loads)
                read = [self._read(pencil, sampled, Rate(rate), states, given) for sampled in outputs]
                columns.append(np.concatenate(read, axis=2))
        value, noise = np.concatenate(columns, axis=1).swapaxes(1, 2)
        if not np.isfinite(value).all():
            raise SingularMatrixError
        return value, noise.real, (equations.work - start) / OPERATIONS_PER_SECOND

    def _read(
        self, pencil: Pencil, output: Sampled, rate: Rate, states: np.ndarray, given: dict
    ) -> np.ndarray:
        """Return ``[value or rounding, column, coordinate]`` of one output."""
        equations, axes = pencil.equations, output.row.source.axes
        values = {**pencil.solver.values(rate, states, output.row), **given}
        tests = [
            self._signal_bases[axis].at(mesh.points).T * mesh.weights if axis in axes else None
            for axis, mesh in equations.meshes.items()
        ]
        value = contract(equations.evaluate(output, values, len(states)), tests).reshape(len(states), -1)
        noise = np.zeros((len(states), 1))
        for term, coefficient in zip(output.row.terms, output.coefficients, strict=True):
            if term.key in values:
                gain = math.prod(np.abs(m).max() for m in term.matrices if m is not None)
                sizes = np.abs(values[term.key]).reshape(len(states), -1).max(axis=1, keepdims=True)
                noise = noise + _ROUNDING * gain * np.abs(coefficient).max() * sizes
        return np.array(np.broadcast_arrays(value, noise))


def _chosen(signals: Mapping[str, Axes], names: Names, kind: str) -> dict[str, Axes]:
    return {name: signals[name] for name in chosen_names(list(signals), vectors_of(signals), names, kind)}
