"""The value of a transfer function at one frequency, by raising the degree until it has converged."""

from typing import Protocol

import attrs
import numpy as np

from galerkin.analysis.plant import FIRST_DEGREE, Plant
from galerkin.analysis.ports import PortMatrices, Ports
from galerkin.integrators.factorization import SingularMatrixError

# The most unknowns of a banded pencil: about a second for each frequency.
_MOST_SIZE = 70_000
# Up to this degree of the coefficients, the pencil is banded at the degrees that matter.
_BANDED = 64
# The error of one product, relative to the sizes of its factors.
_ROUNDING = 1e-15
# A state this much larger than its cause is a pole, up to rounding.
_POLE_GROWTH = 1e13
# An error below this that no longer halves with each doubling of the degree is rounding.
_STALLED = 1e-5
# A state is in sight, though not converged, once its highest coefficients are below this share of it.
_TAIL = 0.1


class Response(Protocol):
    """What a `TransferFunction` needs of a discretization."""

    @property
    def inputs(self) -> tuple[str, ...]:
        """A label for each column."""

    @property
    def outputs(self) -> tuple[str, ...]:
        """A label for each row."""

    @property
    def signals(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The names of the inputs and of the outputs. One that depends on space has many labels."""

    @property
    def distributed(self) -> bool:
        """Whether some input or output depends on space."""

    @property
    def poles(self) -> np.ndarray:
        """The slow poles, roughly."""

    @property
    def rate(self) -> float:
        """The size of a slow pole."""

    def at(self, s: complex) -> tuple[np.ndarray, np.ndarray, float]:
        """Return ``G(s)[output, input]``, its level of rounding, and its relative error if that misses tol.

        At an eigenvalue, raise `SingularMatrixError`.
        """


@attrs.frozen(eq=False)
class PencilResponse:
    """The `Response` of a system in one space variable."""

    plant: Plant
    ports: Ports
    tol: float
    most_size: int = _MOST_SIZE
    floor: float | np.ndarray = 0.0  # an absolute error that is good enough
    _matrices: dict[int, PortMatrices] = attrs.field(factory=dict, init=False)

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.ports.labels(self.ports.inputs)

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.ports.labels(self.ports.outputs)

    @property
    def signals(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        ends = self.ports.inputs, self.ports.outputs
        inputs, outputs = (tuple(dict.fromkeys(entry.name for _, entry in end)) for end in ends)
        return inputs, outputs

    @property
    def distributed(self) -> bool:
        return any(entry.piece for _, entry in self.ports.inputs + self.ports.outputs)

    @property
    def poles(self) -> np.ndarray:
        poles = self.plant.rough_eigenvalues
        return poles[np.abs(poles) <= 3 * self.rate] if self.plant.functions else poles

    @property
    def rate(self) -> float:
        return self.plant.rate

    def at(self, s: complex) -> tuple[np.ndarray, np.ndarray, float]:
        degree = max(FIRST_DEGREE, self.plant.detail // 2, self.ports.degree)
        previous, last_error = self._at_degree(s, degree)[0], np.inf
        while True:
            # With long coefficients the matrices are full, and their cost is cubic.
            cautious = self.plant.detail > max(_BANDED, degree / 2)
            degree += degree // 2 if cautious else degree
            value, noise, resolved = self._at_degree(s, degree)
            change = np.abs(value - previous)
            # The coordinates of a function are judged together.
            size = np.abs(value).max() if value.size > self.ports.degree > 0 else np.abs(value)
            if resolved and np.all(change <= self.tol * size + noise):
                return value, noise, 0.0
            error = float(np.max(change / np.maximum(size + noise, np.finfo(float).tiny)))
            stalled = resolved and not cautious and last_error / 2 < error < _STALLED
            if stalled or not self.plant.functions or self.plant.size(2 * degree) > self.most_size:
                return value, noise, error if resolved else 1.0
            previous, last_error = value, error

    def _at_degree(self, s: complex, degree: int) -> tuple[np.ndarray, np.ndarray, bool]:
        level = self.plant.at(degree)
        if degree not in self._matrices:
            self._matrices[degree] = self.ports.matrices(self.plant.matrices(degree))
        ports = self._matrices[degree]
        load = ports.B - s * ports.Mw
        state = level.shifted.factor(s, -1.0)(load.T.copy()).T
        sizes = np.abs(state).max(axis=0)
        if abs(s) < self.plant.rate and not np.all(sizes <= _POLE_GROWTH * np.abs(load).max(axis=0)):
            raise SingularMatrixError
        noise = self.floor + _ROUNDING * (np.abs(ports.C) @ np.abs(state) + np.abs(ports.D))
        resolved = np.all(np.abs(level.tail(state)) <= _TAIL * sizes)
        return ports.C @ state + ports.D, noise, bool(resolved)
