"""The equations of one Radau IIA step, or of a steady state."""

from functools import cache, cached_property
from typing import NamedTuple

import attrs
import numpy as np

from galerkin.integrators.tableau import tableau
from galerkin.methods.elements.element import polynomials
from galerkin.methods.elements.frame import Frame
from galerkin.methods.elements.mesh import Mesh
from galerkin.methods.elements.nodes import Values, evaluate
from galerkin.methods.elements.semidiscrete import Semidiscrete
from galerkin.methods.elements.shifted import Shifted


class Stages(NamedTuple):
    """Collocation on [0, 1], as matrices that act from the right on values ``[..., stage]``.

    Attributes:
        rates: takes the values less the start to the derivatives; it is ``forth @ diag(shifts) @ back``.
        to_start: takes the values to that of their interpolant at 0.
        to_series: takes the start and the values to Chebyshev coefficients.
    """

    nodes: np.ndarray
    rates: np.ndarray
    to_start: np.ndarray
    to_series: np.ndarray
    forth: np.ndarray
    shifts: np.ndarray
    back: np.ndarray


@cache
def stages(count: int) -> Stages:
    """Return the method of order ``2 * count - 1``; with one stage it is the implicit Euler method."""
    nodes, rates, to_start = np.ones(1), np.ones((1, 1)), np.ones(1)
    if count > 1:
        method = tableau(count)
        nodes, rates, to_start = method.nodes, np.linalg.inv(method.integral).T, method.to_start
    to_series = np.linalg.inv(polynomials(np.append(0, nodes), count + 1)).T
    # The eigenvectors are ill-conditioned, but they only steer Newton's method and never enter the residual.
    shifts, forth = np.linalg.eig(rates)
    return Stages(nodes, rates, to_start[:, None], to_series, forth, shifts, np.linalg.inv(forth))


class Collocation:
    """The equations for the state at the `times`, from `start` at the time `since`; steady without `step`.

    Attributes:
        work: what has been spent on them, in nominal seconds.
    """

    def __init__(
        self,
        space: Semidiscrete,
        times: np.ndarray,
        start: np.ndarray,
        since: float = 0.0,
        step: float = 0.0,
        velocities: np.ndarray | None = None,
    ) -> None:
        self.space, self.start, self.work = space, start, 0.0
        self._stages, self._since, self.step, self._velocities = stages(len(times)), since, step, velocities
        self._factors: Shifted | None = None
        self.frame = self.frame_from(start, times)
        self._knowns = space.knowns(self.frame)

    def frame_from(self, start: np.ndarray, times: np.ndarray) -> Frame:
        mesh = self.space.mesh
        if not self.step:
            return Frame(mesh, times)
        before = evaluate(
            self.space.model.stored, self.space.split(start), Frame(mesh, np.array([self._since]))
        )
        return Frame(
            mesh,
            times,
            self._stages.rates / self.step,
            before,
            self._velocities,
            self.step * self._stages.nodes,
        )

    def given(self, state: np.ndarray) -> Values:
        """Return the values of the unknowns and of the known functions."""
        return self._knowns | self.space.split(state)

    def values(self, state: np.ndarray, frame: Frame | None = None) -> Values:
        self.work += len(self.space.model.equations) * (
            1e-5 + 3e-9 * state.size / len(self.space.model.leaves)
        )
        return evaluate(self.space.model.equations, self.given(state), frame or self.frame)

    def residual(self, values: Values) -> np.ndarray:
        return self.space.residual(values, self.frame)

    def readout(self, state: np.ndarray, *, with_rates: bool = True) -> Values:
        """Return the values of the quantities. Their rates leave out the start, which may jump."""
        frame = self.frame
        if frame.rates is not None and self.space.model.reads_rates:
            rates = frame.rates - self._stages.to_start * frame.rates.sum(axis=0)
            frame = attrs.evolve(frame, rates=rates if with_rates else None, before={})
        return evaluate(self.space.model.readout, self.given(state), frame)

    @cached_property
    def last_mesh(self) -> Mesh:
        """The mesh at the end of the step."""
        mesh = self.space.mesh
        return (
            mesh
            if self._velocities is None
            else attrs.evolve(mesh, edges=mesh.edges + self.step * self._velocities)
        )

    def final_derivatives(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return those in x and in t at the end of the step, as ``[function, element, node]``."""
        pairs = list(zip(self.space.functions(state), self.space.functions(self.start), strict=True))
        slopes = np.array([self.frame.slope(values)[..., -1] for values, _ in pairs])
        return slopes, np.array([self.frame.rate(values, start)[..., -1] for values, start in pairs])

    @property
    def linearized(self) -> bool:
        return self._factors is not None

    def linearize(self, values: Values, *, real: bool) -> None:
        """Factor the Jacobian at the middle of the step. For real equations half of the shifts suffice."""
        method = self._stages
        stiffness, mass = self.space.jacobians(values, self.frame, len(method.nodes) // 2)
        self._halved = real and len(method.nodes) > 1
        kept = method.shifts.imag > 0 if self._halved else slice(None)
        self._forth, self._back = method.forth[:, kept].T, method.back[kept] * (1 + self._halved)
        shifts = method.shifts[kept] / (self.step or np.inf) * (1 if real else 1 + 0j)
        self._factors = None
        self._factors = Shifted(stiffness, mass, shifts, len(self.space.rows.sources))
        self.work += 3e-4 + 4e-8 * len(stiffness.values) + self._factors.work

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """Return what Newton's method takes off the state."""
        assert self._factors is not None
        self.work += 5e-5 + 0.15 * self._factors.work
        found = self._factors.solve(self._forth @ residual.T).T @ self._back
        return (found.real if self._halved else found)[self.space.columns.numbers]
