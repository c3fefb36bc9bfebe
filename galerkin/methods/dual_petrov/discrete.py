"""A model at one degree: its data at the nodes, and the operators that they make."""

from typing import Any, Literal, get_args

import attrs
import numpy as np

from galerkin.adaptive.data import KnownFunction
from galerkin.errors import GalerkinError
from galerkin.integrators.problem import Matrix, remembering
from galerkin.methods.dual_petrov.model import TransportModel
from galerkin.methods.dual_petrov.readout import Readout
from galerkin.methods.dual_petrov.scheme import Form, Operator, Scheme
from opvar.numerics.bases import BasisName
from opvar.numerics.projection import project_pieces

# The iterations that one step may take.
MOST_ITERATIONS = 100
# Full factors cost as much as one iteration for every so many degrees.
_DEGREES_PER_ITERATION = 10


Solver = Literal["auto", "iterative", "direct"]


def _is_listed(_: Any, field: attrs.Attribute, value: Any) -> None:
    names = get_args(field.type)
    if not isinstance(value, str) or value not in names:
        raise GalerkinError(f"{field.name} must be {' or '.join(map(repr, names))}, not {value!r}")


@attrs.frozen
class SchemeOptions:
    """The weight of the inner product, the form of the scheme, and how its linear systems are solved."""

    weight: BasisName = attrs.field(validator=_is_listed)
    form: Form = attrs.field(validator=_is_listed)
    solver: Solver = attrs.field(validator=_is_listed)

    def __attrs_post_init__(self) -> None:
        if self.solver == "iterative" and self.form == "physical":
            raise GalerkinError(
                "solver='iterative' needs form='frequency': only there is the preconditioner banded"
            )


class TransportMatrices:
    """``d/dt (M z + lift) + operator(z) = load``, for the unknowns z of a scheme.

    Attributes:
        varying: whether the operator depends on time.
        boundary: from times to the values ``[time, end]`` at the inflow ends.
        band: the half-width of the operator's band, or None if its matrix is full.
        iterative: whether to iterate with the paper's banded preconditioner rather than factor the operator.
        setup_work: what building it costs, in operations.
    """

    def __init__(self, model: TransportModel, choices: SchemeOptions, degree: int) -> None:
        self.model = model
        self.scheme = scheme = Scheme(degree, model.inflow, choices.weight, choices.form)
        self.readout = Readout(model, degree, choices.weight)
        self.varying = model.speed.in_time or model.rate.in_time
        self.setup_work = 2e6 + 150.0 * degree**2
        self._points = model.points(scheme.rule.nodes)
        self._operator_at, self.boundary = remembering(self._operator), remembering(self._boundary)
        self._first = self._operator(model.speed.probe_times[:1])
        self.band = self._first.band(model.coefficient_degree)
        self.iterative = self._iteration_pays() if choices.solver == "auto" else choices.solver == "iterative"
        self._lifted_mass = Operator(scheme, 0.0, 1.0).of_boundary(np.eye(sum(model.inflow)))
        self._inflow_nodes = [end for end, enters in zip((0, -1), model.inflow, strict=True) if enters]

    def start(self) -> np.ndarray:
        """Return ``M z + lift`` at t = 0, from a projection of the initial data, which may be rough."""
        model, scheme = self.model, self.scheme
        assert model.initial is not None and model.t_end is not None
        series = model.initial.coefficients(scheme.degree + 1, scheme.weight)(np.zeros(1))[0]
        boundary = self.boundary(np.array([1e-30 * model.t_end]))[0]
        values = (scheme.rule.values[:, : len(series)] @ series).astype(np.result_type(series, boundary))
        values[self._inflow_nodes] = boundary
        return scheme.tested(values)

    def operator(self, times: np.ndarray) -> Operator:
        """Return the operator that acts on one vector for each time, or on any number at a single time."""
        return self._operator_at(times) if self.varying else self._first

    def preconditioner(self, times: np.ndarray) -> Matrix:
        """Return the matrix that stands for the operator during a step."""
        if not self.iterative:
            return self.matrix(float(times[0] + times[-1]) / 2)
        speed, rate = self.typical(times)
        return speed * self.scheme.plain_transport + rate * self.scheme.mass

    def matrix(self, time: float) -> Matrix:
        """Return the operator at one time as a matrix."""
        return self.operator(np.array([time])).matrix(self.band)

    def _boundary(self, times: np.ndarray) -> np.ndarray:
        return np.array([datum(0.0, times) for datum in self.model.boundary]).reshape(-1, len(times)).T

    def lift(self, times: np.ndarray, boundary: np.ndarray) -> np.ndarray:
        """Return what the boundary values add to ``M z``.

        A jump in them is to move the value at the inflow node alone, as in ``start``. If it left the inner
        products with the test functions unchanged, the outflow end would leap by the degree times the jump.
        """
        jumped = self.model.jumps_before(times)
        return boundary @ self._lifted_mass - jumped @ self.scheme.tests[:, self._inflow_nodes].T

    def load(self, times: np.ndarray) -> np.ndarray:
        """Return the tested forcing, less what the operator makes of the boundary values."""
        load, boundary = np.zeros((len(times), self.scheme.size)), self.boundary(times)
        if self.model.forcing.expr != 0:
            load = self.scheme.tested(self._at_nodes(self.model.forcing, times))
        return load - self.operator(times).of_boundary(boundary) if boundary.any() else load

    def rows(self, unknowns: np.ndarray, boundary: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the readout ``[time, row]``."""
        return self.readout(self.scheme.series(np.hstack([unknowns, boundary])), times)

    def typical(self, times: np.ndarray) -> tuple[float, float]:
        """Return the mean size of the speed on [-1, 1], and the mean of the rate if that is positive."""
        speed, rate = self._coefficients(times)
        weights = self.scheme.rule.weights / self.scheme.rule.weights.sum()
        return float(np.mean(np.abs(speed) @ weights)), max(float(np.mean(rate.real @ weights)), 0.0)

    def unseen(self, size: float) -> float:
        """Return the relative error due to features of the data that fall between the nodes.

        Runs at two degrees can both miss a narrow source, and then agree. The first coefficients of each
        datum are therefore compared with their true values.
        """
        model, rule = self.model, self.scheme.rule
        count, worst = min(4, len(rule.nodes) - 1), 0.0
        crossing = 2 / max(self.typical(model.speed.probe_times)[0], 1e-100)
        duration = min(model.t_end or crossing, crossing)
        effects = (model.speed, model.stretch), (model.rate, 1.0), (model.forcing, 1 / max(size, 1e-100))
        for datum, effect in effects:
            if datum.in_space:
                true = project_pieces(datum.shape, count - 1, self.scheme.weight)
                seen = rule.analysis[:count] @ self._at_nodes(datum, datum.probe_times).T
                noise = (1e-12 + 4 * datum.shape.error) * max(
                    np.abs(each).max() for each in datum.shape.series
                )
                worst = max(worst, float(np.abs(true - seen).max() - noise) * effect * duration)
        return min(worst, 1.0)

    def _iteration_pays(self) -> bool:
        # Factors that are banded, or that serve every step, beat any iteration.
        reused = self.model.t_end is not None and not self.varying
        if reused or self.band is not None or self.scheme.form == "physical":
            return False
        speed, _ = self._coefficients(self.model.speed.probe_times)
        speed = speed if self.model.inflow.left else -speed
        if speed.min() <= 0:
            return False
        # The preconditioned spectrum lies between the extreme speeds, which sets the rate of convergence.
        least, most = speed.min(axis=1), speed.max(axis=1)
        expected = 6 + 30 / -np.log(np.clip((most - least) / (most + least), 1e-16, 0.99).max())
        return bool(expected < min(self.scheme.degree / _DEGREES_PER_ITERATION, 0.8 * MOST_ITERATIONS))

    def _operator(self, times: np.ndarray) -> Operator:
        skew = self.scheme.form == "frequency" and self.model.speed.in_space
        return Operator(self.scheme, *self._coefficients(times), skew=skew)

    def _coefficients(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        speed, rate = (self._at_nodes(datum, times) for datum in (self.model.speed, self.model.rate))
        return self.model.stretch * speed.real, rate

    def _at_nodes(self, datum: KnownFunction, times: np.ndarray) -> np.ndarray:
        return datum(self._points, times[:, None])
