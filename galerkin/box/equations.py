"""The discrete equations on a box, applied axis by axis and never formed.

A state has a coordinate for each product of the functions of its `AxisBasis`, and as many equations. Its own
equation is tested with the products that meet all conditions. A condition along one axis is tested with all
functions of the later axes, and with those that meet the conditions along the earlier ones.

Arrays are ``[batch, axis 0, axis 1, ...]``, of length 1 along the axes that a function does not have.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
from sympy import Expr, Symbol

from galerkin.box.axes import AxisBasis, AxisMesh, along, contract
from galerkin.box.data import Features, Function, Sampler, formulas_of, grid_arrays, ranges_of
from galerkin.errors import GalerkinError
from opvar.expressions import t
from opvar.expressions.features import PROBE_FRACTIONS
from pde.box.rows import Along, Axes, BoxCondition, BoxRow, BoxSystem, BoxTerm

Meshes = Mapping[Symbol, AxisMesh]
Matrices = Sequence[np.ndarray | None]
# The arrays of the variables, by name, order of the time derivative and lag.
Values = Mapping[tuple[str, int, float], np.ndarray]

# Counted operations for one call of NumPy, and for one multiplication inside a product of matrices.
CALL_WORK, PRODUCT_WORK = 4e3, 0.1


class BoxProblem:
    """A system on a box with all that does not depend on the degree."""

    def __init__(self, box: BoxSystem, t_end: float | None = None) -> None:
        self.box, self.t_end, self.ranges = box, t_end, ranges_of(box)
        self.sampler = Sampler(self.ranges, t_end)
        self.features = Features(formulas_of(box), self.ranges, t_end)
        self.edges = {axis: self.features.edges(axis) for axis in box.space}
        self._crowded = {axis: self.features.crowded(axis, edges) for axis, edges in self.edges.items()}
        terms = [term for row in box.rows for term in row.terms if term.name in box.states]
        self.time_order = max((term.dt for term in terms), default=0)
        self.varying = any(term.coefficient.has(t) for term in terms)
        self.orders = {(name, a): box.order(name, a) for name, axes in box.states.items() for a in axes}
        # The most axes along which one state is differentiated.
        self.dimension = max(sum(self.orders[name, a] > 0 for a in axes) for name, axes in box.states.items())
        # Hermite's functions of a cell need this degree, and two more leave room for a test function.
        self.least_degree = max(2 * max(self.orders.values(), default=0), 2)

    def meshes(self, degree: int) -> dict[Symbol, AxisMesh]:
        """Return the meshes with one degree, which is doubled in the cells of narrow features."""
        degree = max(degree, self.least_degree)
        return {
            axis: AxisMesh(edges, tuple((degree * (1 + self._crowded[axis])).tolist()))
            for axis, edges in self.edges.items()
        }

    def size(self, meshes: Meshes) -> int:
        """Return about how many unknowns there are."""
        counts = {axis: int(mesh.offsets[-1]) for axis, mesh in meshes.items()}
        return sum(math.prod(counts[axis] for axis in axes) for axes in self.box.states.values())

    def traces(self, condition: BoxCondition) -> tuple[list[tuple[complex, Along]], bool]:
        """Return a model of a condition that acts along its axis alone, and whether it is exact.

        The model only chooses the test functions and the preconditioner, so a rough one does no harm.
        """
        axis, terms = condition.axis, [a for a in condition.row.terms if a.name in self.box.states]
        # Test functions that meet an integral condition are not dense in L2, so a model has traces alone.
        own = [
            a for a in terms if a.name == condition.state and not a.lag and not any(b.limits for b in a.along)
        ]
        plain = [a for a in own if all(b.axis == axis or b == Along(b.axis) for b in a.along)] or own
        plain = [a for a in plain if a.dt == max(other.dt for other in plain)]
        places = [lower + (upper - lower) * PROBE_FRACTIONS for lower, upper in self.ranges.values()]
        places.append((self.t_end or 0.0) * PROBE_FRACTIONS)
        model = []
        for term in plain:
            values = np.ravel(self.sampler.products(term)[0][0](places))
            # The mean may vanish, so the mean size is taken, in the direction of the largest value.
            largest = values[np.abs(values).argmax()]
            weight = np.abs(values).mean() * np.sign(largest) if len(values) > 1 else largest
            model.append((weight, next(each for each in term.along if each.axis == axis)))
        exact = plain == terms and not any(
            a.dt or a.coefficient.free_symbols or any(b != Along(b.axis) for b in a.along if b.axis != axis)
            for a in terms
        )
        return model, exact


@attrs.frozen(eq=False)
class DiscreteTerm:
    """``coefficient * (matrices along the axes) @ variable``, on the Gauss points of its row."""

    source: BoxTerm
    key: tuple[str, int, float]
    coefficient: Function
    matrices: Matrices


@attrs.frozen(eq=False)
class DiscreteRow:
    """The terms of a row, and for an equation or a condition its `tests` and its `place` among a state's."""

    source: BoxRow
    terms: list[DiscreteTerm]
    state: str = ""
    place: tuple[slice, ...] = ()
    tests: Matrices = ()


class Sampled(NamedTuple):
    """A row with its coefficients and its known part at some times."""

    row: DiscreteRow
    coefficients: list[np.ndarray]
    known: np.ndarray | None


class BoxEquations:
    """The equations of a problem on given meshes. `sources` are the bases of inputs that stay variables."""

    def __init__(
        self,
        problem: BoxProblem,
        meshes: Meshes,
        sources: Mapping[tuple[str, Symbol], AxisBasis] | None = None,
    ) -> None:
        self.problem, self.box, self.meshes, self.work = problem, problem.box, meshes, 0.0
        self.bases, self.exact_conditions = dict(sources or {}), True
        self._matrices: dict[tuple[str, Along], np.ndarray] = {}
        for name, axes in self.box.states.items():
            self.bases |= {(name, axis): self._basis(name, axis) for axis in axes}
        self.shapes = {
            name: tuple(self.bases[name, axis].size if axis in axes else 1 for axis in meshes)
            for name, axes in self.box.states.items()
        }
        ends = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        self.slices = {name: slice(*ends[k : k + 2]) for k, name in enumerate(self.shapes)}
        self.size: int = ends[-1]
        self.equations = [self._equation(name) for name in self.box.states]
        self.conditions = [row for name in self.box.states for row in self._conditions(name)]
        self._fixed: dict[tuple[int, bool], Sampled] = {}

    def _basis(self, name: str, axis: Symbol) -> AxisBasis:
        mesh, order = self.meshes[axis], self.problem.orders[name, axis]
        conditions = self.box.conditions_of(name, axis)
        models = [self.problem.traces(condition) for condition in conditions]
        self.exact_conditions &= all(exact for _, exact in models)
        # The least contact that keeps the matrices banded is the best conditioned.
        highest = max((along.order + 1 for model, _ in models for _, along in model), default=0)
        contact = order if len(mesh.degrees) > 1 else min(max((order + 1) // 2, highest), max(order, 1))
        plain = AxisBasis(mesh, contact)
        rows = [sum(weight * self._along(plain, axis, a)[0] for weight, a in model) for model, _ in models]
        if all(model for model, _ in models) and (basis := plain.constrained(np.array(rows))) is not None:
            return basis
        # Coupled or integral conditions may give no model of this state. Any that hold its ends will serve.
        self.exact_conditions, rows, taken = False, [], [0, 0]
        for condition in sorted(conditions, key=lambda condition: len(condition.ends)):
            end = min(condition.ends, key=taken.__getitem__)
            rows.append(plain.at(np.array([mesh.edges[-end]]), taken[end])[0])
            taken[end] += 1
        if (basis := plain.constrained(np.array(rows))) is None:
            raise GalerkinError(f"{name} has more conditions along {axis} than coefficients", "raise degree")
        return basis

    def _along(
        self, basis: AxisBasis, axis: Symbol, step: Along, kernel: Function | None = None
    ) -> np.ndarray:
        """Return the matrix of a derivative, a trace or an integral, from coordinates to values."""
        mesh = self.meshes[axis]
        if step.at is not None:
            return basis.at(np.array([float(step.at)]), step.order)
        table = basis.table(step.order) if basis.mesh is mesh else basis.at(mesh.points, step.order)
        if step.limits is None:
            return table
        lower, upper = (self._primitive(axis, limit) for limit in step.limits)
        weights = upper - lower
        if kernel is not None:
            # A kernel need not be defined in the cells that the integral does not reach.
            weights = np.where(weights == 0, 0, weights * kernel([mesh.points[:, None], mesh.points[None]]))
            if not np.isfinite(weights).all():
                raise GalerkinError(
                    f"a kernel is NaN or infinite at or near {axis}' = {axis}",
                    "on a box a kernel must be smooth across the diagonal",
                )
        return weights @ table

    def _primitive(self, axis: Symbol, limit: Expr) -> np.ndarray:
        mesh = self.meshes[axis]
        if limit != axis and float(limit) in (mesh.edges[0], mesh.edges[-1]):
            return mesh.weights[None] * (float(limit) == mesh.edges[-1])
        return mesh.interpolation(mesh.points if limit == axis else np.array([float(limit)]), integrated=True)

    def row(self, row: BoxRow) -> DiscreteRow:
        """Return a row on this grid."""
        terms = []
        for term in row.terms:
            for coefficient, kernels in self.problem.sampler.products(term):
                matrices = {a.axis: self._matrix(term.name, a, kernels.get(a.axis)) for a in term.along}
                key = term.name, term.dt, float(term.lag)
                terms.append(DiscreteTerm(term, key, coefficient, [matrices.get(a) for a in self.meshes]))
        return DiscreteRow(row, terms)

    def _matrix(self, name: str, step: Along, kernel: Function | None) -> np.ndarray:
        if kernel is not None:
            return self._along(self.bases[name, step.axis], step.axis, step, kernel)
        if (name, step) not in self._matrices:
            self._matrices[name, step] = self._along(self.bases[name, step.axis], step.axis, step)
        return self._matrices[name, step]

    def own_bases(self, name: str) -> list[AxisBasis | None]:
        """Return the basis of a variable along each axis of the box."""
        return [self.bases.get((name, axis)) for axis in self.meshes]

    def _equation(self, name: str) -> DiscreteRow:
        bases = self.own_bases(name)
        place = tuple(slice(basis and basis.free) for basis in bases)
        tests = [basis and basis.tests[: basis.free] for basis in bases]
        return attrs.evolve(self.row(self.box.equations[name]), state=name, place=place, tests=tests)

    def _conditions(self, name: str) -> Iterator[DiscreteRow]:
        bases = self.own_bases(name)
        for index, (axis, own) in enumerate(zip(self.meshes, bases, strict=True)):
            for count, condition in enumerate(self.box.conditions_of(name, axis)):
                assert own is not None
                place = [slice(basis.free if basis and k < index else None) for k, basis in enumerate(bases)]
                tests = [basis and basis.tests[part] for basis, part in zip(bases, place, strict=True)]
                place[index] = slice(own.free + count, own.free + count + 1)
                tests[index] = np.array([[1 / own.scales[count]]])
                yield attrs.evolve(self.row(condition.row), state=name, place=tuple(place), tests=tests)

    def sampled(self, row: DiscreteRow, times: np.ndarray, known: bool = True) -> Sampled:
        """Return a row with its formulas evaluated; without its `known` part for the homogeneous problem."""
        source = row.source
        known = known and source.known != 0
        if (fixed := self._fixed.get((id(row), known))) is not None:
            return fixed
        arrays = grid_arrays(self.meshes, source.axes, times)
        coefficients = [term.coefficient(arrays) for term in row.terms]
        values = self.problem.sampler.function(source.known)(arrays) if known else None
        result = Sampled(row, coefficients, values)
        if not any(each.has(t) for each in [*[source.known] * known, *(a.coefficient for a in source.terms)]):
            self._fixed[id(row), known] = result
        self.work += CALL_WORK * 10 + (0 if values is None else 20 * values.size)
        return result

    def on_grid(self, axes: Axes, expr: Expr, times: np.ndarray) -> np.ndarray:
        """Return a formula at the Gauss points of some axes."""
        values = self.problem.sampler.function(expr)(grid_arrays(self.meshes, axes, times))
        return np.broadcast_to(values, (len(times), *self.grid_shape(axes)))

    def grid_shape(self, axes: Axes) -> tuple[int, ...]:
        return tuple(len(mesh.points) if axis in axes else 1 for axis, mesh in self.meshes.items())

    def split(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        """Return views of the states in ``vectors[batch, unknown]``."""
        return {n: vectors[:, part].reshape(len(vectors), *self.shapes[n]) for n, part in self.slices.items()}

    def term_size(self, term: DiscreteTerm, coefficient: np.ndarray) -> float:
        """Return the size of a term for a smooth variable of size 1, by the median of its coefficient."""
        sizes = np.sort(np.abs(coefficient), axis=None)
        powers = (self.meshes[a.axis].length ** (bool(a.limits) - a.order) for a in term.source.along)
        return (sizes[(len(sizes) - 1) // 2] / 2 + sizes[len(sizes) // 2] / 2) * math.prod(powers)

    def evaluate(
        self, sampled: Sampled, values: Values, batch: int, shared: dict | None = None
    ) -> np.ndarray:
        """Return a row at its Gauss points. A variable that `values` lacks is zero."""
        shared, total = {} if shared is None else shared, sampled.known
        for term, coefficient in zip(sampled.row.terms, sampled.coefficients, strict=True):
            if (array := values.get(term.key)) is None:
                continue
            key: tuple = term.key
            # Traces come first, as they shrink the array. Terms share the products that they have in common.
            for _, axis in sorted((len(m) > 1, k) for k, m in enumerate(term.matrices) if m is not None):
                matrix, key = term.matrices[axis], (*key, axis, id(term.matrices[axis]))
                if key not in shared:
                    assert matrix is not None
                    shared[key] = along(array, matrix, axis + 1)
                    self.work += CALL_WORK + shared[key].size * (2 + PRODUCT_WORK * matrix.shape[1])
                array = shared[key]
            total = coefficient * array if total is None else total + coefficient * array
        shape = (batch, *self.grid_shape(sampled.row.source.axes))
        total = np.zeros(()) if total is None else total
        return total if total.shape == shape else np.broadcast_to(total, shape)

    def residual(self, rows: Sequence[Sampled], values: Values, batch: int) -> np.ndarray:
        """Return the tested rows as ``[batch, equation]``, with zeros for those that are not given."""
        shared: dict = {}
        parts = [
            (each.row, contract(self.evaluate(each, values, batch, shared), each.row.tests))
            for each in rows
            if each.known is not None or any(term.key in values for term in each.row.terms)
        ]
        result = np.zeros((batch, self.size), np.result_type(float, *(part for _, part in parts)))
        views = self.split(result)
        for row, part in parts:
            views[row.state][:, *row.place] = part
            self.work += 3 * CALL_WORK + part.size * PRODUCT_WORK * sum(part.shape[1:])
        return result

    def project(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return the coordinates of the L2 projection of values at the Gauss points, without conditions."""
        if name not in self._projections:
            self._projections[name] = [basis and basis.projection() for basis in self.own_bases(name)]
        return contract(values, self._projections[name])

    @cached_property
    def _projections(self) -> dict[str, Matrices]:
        return {}

    def series(self, name: str, coordinates: np.ndarray) -> np.ndarray:
        """Return the Chebyshev series of a state."""
        return contract(coordinates, [basis and basis.to_series for basis in self.own_bases(name)])
