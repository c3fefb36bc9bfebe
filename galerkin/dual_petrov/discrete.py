"""A model at one degree: its data at the nodes, and the operators that they make."""

import numpy as np

from galerkin.dual_petrov.choices import Solver
from galerkin.dual_petrov.model import Model
from galerkin.dual_petrov.readout import Readout
from galerkin.dual_petrov.scheme import Form, Operator, Scheme
from galerkin.integrators.problem import Matrix
from galerkin.pie.data import Datum
from galerkin.polynomials.bases import BasisName
from galerkin.polynomials.projection import project_pieces

# The iterations that one step may take, and the degree, per iteration, at which they cost as much as full factors.
MOST_ITERATIONS, _DEGREES_PER_ITERATION = 100, 10


class Discrete:
    """``d/dt (M z + lift) + operator(z) = load``, for the unknowns z of a scheme."""

    def __init__(self, model: Model, degree: int, weight: BasisName, form: Form) -> None:
        self.model = model
        self.scheme = scheme = Scheme(degree, model.inflow, weight, form)
        self.readout = Readout(model, degree, weight)
        self.varying = model.speed.in_time or model.rate.in_time
        self.band = scheme.band(model.coefficient_degree, skew=model.speed.in_space)
        # In the units of the integrators' work.
        self.setup_work = 2e6 + 150.0 * degree**2
        self._points = model.points(scheme.rule.nodes)
        self._lifted_mass = scheme.lifted(scheme.operator(0.0, 1.0))
        self._fixed = None if self.varying else self._operator(np.zeros(1))

    def start(self) -> np.ndarray:
        """Return ``M z + lift`` at t = 0. It comes from a projection, so the initial data may be rough."""
        assert self.model.initial is not None
        rule = self.scheme.rule
        series = self.model.initial.coefficients(len(rule.nodes), self.scheme.weight)(np.zeros(1))
        return self.scheme.tested(series @ rule.values.T)[0]

    def operator(self, times: np.ndarray) -> Operator:
        """Return the operator that acts on one vector for each time, or on any number at a single time."""
        return self._fixed or self._operator(times)

    def matrix(self, time: float) -> Matrix:
        """Return the operator at one time as a matrix."""
        return self.scheme.matrix(self.operator(np.array([time])), self.band)

    def boundary(self, times: np.ndarray) -> np.ndarray:
        """Return the values ``[time, end]`` at the inflow ends."""
        return np.array([datum(0.0, times) for datum in self.model.boundary]).reshape(-1, len(times)).T

    def lift(self, boundary: np.ndarray) -> np.ndarray:
        """Return what the boundary values add to ``M z``."""
        return boundary @ self._lifted_mass

    def load(self, times: np.ndarray, boundary: np.ndarray, operator: Operator) -> np.ndarray:
        """Return the tested forcing, less what the operator makes of the boundary values."""
        load = np.zeros((len(times), self.scheme.size))
        if self.model.forcing.expr != 0:
            load = self.scheme.tested(self._at_nodes(self.model.forcing, times))
        return load - operator(np.hstack([0 * load.real, boundary])) if boundary.any() else load

    def rows(self, unknowns: np.ndarray, boundary: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the readout ``[time, row]``."""
        return self.readout(self.scheme.series(np.hstack([unknowns, boundary])), times)

    def typical(self, times: np.ndarray) -> tuple[float, float]:
        """Return the mean size of the speed on [-1, 1], and the mean of the rate if that is positive."""
        speed, rate = self._coefficients(times)
        weights = self.scheme.rule.weights / self.scheme.rule.weights.sum()
        return float(np.mean(np.abs(speed) @ weights)), max(float(np.mean(rate.real @ weights)), 0.0)

    def iterates(self, solver: Solver) -> bool:
        """Whether to iterate with the paper's banded preconditioner, rather than factor the operator itself."""
        if solver != "auto":
            return solver == "iterative"
        # Factors that are banded, or that serve every step, beat any iteration.
        reused = self.model.t_end is not None and not self.varying
        if reused or self.band is not None or self.scheme.form == "physical":
            return False
        speed, _ = self._coefficients(self.model.speed.probe_times)
        speed = speed if self.model.inflow.left else -speed
        if speed.min() <= 0:
            return False
        # The preconditioned spectrum lies between the extreme speeds, which sets the rate of convergence.
        contrast = speed.max(axis=1) / speed.min(axis=1)
        expected = 6 + 30 / -np.log(np.max((contrast - 1) / (contrast + 1), initial=1e-16))
        return bool(expected < min(self.scheme.degree / _DEGREES_PER_ITERATION, 0.8 * MOST_ITERATIONS))

    def unseen(self, size: float) -> float:
        """Return the relative error due to features of the data that fall between the nodes.

        Runs at two degrees can both miss a narrow source, and then agree. The first coefficients of each datum
        are therefore compared with their true values.
        """
        model, rule = self.model, self.scheme.rule
        count, worst = min(4, len(rule.nodes) - 1), 0.0
        crossing = 2 / max(self.typical(model.speed.probe_times)[0], 1e-300)
        duration = min(model.t_end or crossing, crossing)
        for datum, effect in (
            (model.speed, model.stretch),
            (model.rate, 1.0),
            (model.forcing, 1 / max(size, 1e-150)),
        ):
            if datum.in_space:
                true = project_pieces(datum.shape, count - 1, self.scheme.weight)
                seen = rule.analysis[:count] @ self._at_nodes(datum, datum.probe_times).T
                noise = 1e-12 * max(np.abs(series).max() for series in datum.shape.series)
                worst = max(worst, (np.abs(true - seen).max() - noise) * effect * duration)
        return min(worst, 1.0)

    def _operator(self, times: np.ndarray) -> Operator:
        return self.scheme.operator(*self._coefficients(times), skew=self.model.speed.in_space)

    def _coefficients(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        speed, rate = (self._at_nodes(datum, times) for datum in (self.model.speed, self.model.rate))
        return self.model.stretch * speed.real, rate

    def _at_nodes(self, datum: Datum, times: np.ndarray) -> np.ndarray:
        return datum(self._points, times[:, None])
