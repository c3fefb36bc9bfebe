"""The transfer function of a system, converged at each frequency."""

import warnings
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from galerkin.analysis.plant import Plant
from galerkin.analysis.ports import Names, PortMatrices, Ports
from galerkin.arguments import positive_number, whole_number
from galerkin.errors import AccuracyWarning, GalerkinError
from galerkin.integrators.factorization import SingularMatrixError
from galerkin.plots.bode import draw_bode
from pde.pie import Pie
from pde.system import System

_MOST_SIZE = 70_000
_ROUNDING = 1e-15
# A state this much larger than its cause is rounding's version of a pole.
_POLE_GROWTH = 1e13


def transfer_function(
    system: System | Pie,
    *,
    inputs: Names = None,
    outputs: Names = None,
    tol: float = 1e-10,
    signal_degree: int = 16,
) -> "TransferFunction":
    """Return the transfer function G from the inputs to the outputs: ``G(2j)``, ``G.bode()``.

    Args:
        inputs, outputs: the names to keep, in order; all by default.
        tol: the relative accuracy of each value.
        signal_degree: an input or output that depends on x counts as its coordinates in the orthonormal
            Legendre polynomials up to this degree.
    """
    plant = Plant(system, "transfer_function")
    ports = Ports.of(plant, inputs, outputs, whole_number("signal_degree", signal_degree, 0, 1000))
    if not (ports.inputs and ports.outputs):
        raise GalerkinError(
            "A transfer function needs an input and an output. Declare them in the System, as in "
            'inputs=["w"], outputs={"y": "u(1, t)"}.'
        )
    return TransferFunction(plant, ports, positive_number("tol", tol))


@attrs.frozen(eq=False, repr=False)
class TransferFunction:
    """The response ``G(s)`` to inputs ``exp(s t)``, made by ``transfer_function``."""

    _plant: Plant
    _ports: Ports
    _tol: float
    _matrices: dict[int, PortMatrices] = attrs.field(factory=dict, init=False)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the columns."""
        return self._ports.labels(self._ports.inputs)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the rows."""
        return self._ports.labels(self._ports.outputs)

    def __repr__(self) -> str:
        ends = (self._ports.inputs, self._ports.outputs)
        source, target = (", ".join(dict.fromkeys(entry.name for _, entry in end)) for end in ends)
        return f"<TransferFunction from {source} to {target}>"

    def __call__(self, s: ArrayLike) -> Any:
        """Return G at complex frequencies: ``[..., output, input]``, or ``[...]`` for one of each."""
        points = _finite_numbers(s, "s")
        values = self._values(points.ravel())[0]
        shape = values.shape[1:] if values.shape[1:] != (1, 1) else ()
        return values.reshape(points.shape + shape)[()]

    def bode(self, frequencies: ArrayLike | None = None, *, ax: Any = None) -> Any:
        """Draw gain and phase at angular frequencies, and return the Matplotlib figure.

        By default they span the slow modes. With a signal that depends on x, the largest gain is drawn.
        """
        omega = self._frequencies() if frequencies is None else _finite_numbers(frequencies, "frequencies")
        if omega.ndim != 1 or len(omega) < 2 or omega.imag.any() or np.any(omega.real <= 0):
            raise GalerkinError("frequencies must be a sequence of positive angular frequencies.")
        omega = np.sort(omega.real)
        values, noise = self._values(1j * omega)
        if any(entry.piece for _, entry in self._ports.inputs + self._ports.outputs):
            finite = np.isfinite(values).all(axis=(1, 2))
            return draw_bode(omega[finite], {"largest gain": np.linalg.norm(values[finite], 2, (1, 2))}, ax)
        values[(np.abs(values) <= 10 * noise) | np.isinf(values)] = np.nan
        pairs = ((i, j, y, w) for i, y in enumerate(self.outputs) for j, w in enumerate(self.inputs))
        return draw_bode(omega, {f"{w} → {y}": values[:, i, j] for i, j, y, w in pairs}, ax)

    def _frequencies(self) -> np.ndarray:
        poles, rate = self._plant.rough_eigenvalues, self._plant.rate
        slowest = np.abs(poles[np.abs(poles) > 1e-6 * rate]).min(initial=rate)
        fastest = 10 * (rate if self._plant.functions else np.abs(poles).max(initial=rate))
        grid = np.geomspace(slowest / 30, fastest, 600)
        # A lightly damped peak is narrower than the grid.
        sharp = poles[(np.abs(poles.real) < 0.05 * poles.imag) & (np.abs(poles.real) > 1e-8 * poles.imag)]
        peaks = (sharp.imag[:, None] + sharp.real[:, None] * [-3, -1, 0, 1, 3]).ravel()
        return np.union1d(grid, peaks[(peaks > grid[0]) & (peaks < grid[-1])])

    def _values(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and their levels of rounding, and warn of those that are poles or inaccurate."""
        shape = (len(points), len(self.outputs), len(self.inputs))
        values, noise, errors = np.empty(shape, complex), np.zeros(shape), np.zeros(len(points))
        for index, s in enumerate(points):
            try:
                values[index], noise[index], errors[index] = self._converged(s)
            except SingularMatrixError:
                values[index] = self._limit(s)
        if np.isinf(values).any():
            pole = points[np.isinf(values).any(axis=(1, 2))][0]
            warnings.warn(f"s = {pole:g} is a pole: the value there is inf.", AccuracyWarning, stacklevel=3)
        if errors.any():
            warnings.warn(
                f"The transfer function has a relative error near {errors.max():.0e} at s = "
                f"{points[errors.argmax()]:g}, and misses tol at {np.count_nonzero(errors)} point(s) in all. "
                "The frequency is too high, or too close to the spectrum.",
                AccuracyWarning,
                stacklevel=3,
            )
        return values, noise

    def _converged(self, s: complex) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the value, its level of rounding, and its relative error if that misses the tolerance."""
        degree = max(16, self._plant.detail // 2, self._ports.degree)
        previous, last_error = self._at(s, degree)[0], np.inf
        while True:
            degree *= 2
            value, noise, resolved = self._at(s, degree)
            change = np.abs(value - previous)
            # The coordinates of a function are judged together.
            size = np.abs(value).max() if value.size > self._ports.degree > 0 else np.abs(value)
            if resolved and np.all(change <= self._tol * size + noise):
                return value, noise, 0.0
            error = float(np.max(change / np.maximum(size + noise, 1e-300)))
            stalled = resolved and last_error / 2 < error < 1e-5
            if stalled or not self._plant.functions or self._plant.size(2 * degree) > _MOST_SIZE:
                return value, noise, error if resolved else 1.0
            previous, last_error = value, error

    def _at(self, s: complex, degree: int) -> tuple[np.ndarray, np.ndarray, bool]:
        level = self._plant.at(degree)
        if degree not in self._matrices:
            self._matrices[degree] = self._ports.matrices(self._plant.matrices(degree))
        ports = self._matrices[degree]
        load = ports.B - s * ports.Mw
        state = level.shifted.factor(s, -1.0)(load.T.copy()).T
        sizes = np.abs(state).max(axis=0)
        if abs(s) < self._plant.rate and not np.all(sizes <= _POLE_GROWTH * np.abs(load).max(axis=0)):
            raise SingularMatrixError
        noise = _ROUNDING * (np.abs(ports.C) @ np.abs(state) + np.abs(ports.D))
        resolved = np.all(np.abs(level.tail(state)) <= 0.1 * sizes)
        return ports.C @ state + ports.D, noise, bool(resolved)

    def _limit(self, s: complex) -> np.ndarray:
        """Return the value at an eigenvalue: finite if it is hidden from the inputs or the outputs."""
        circle = s + 1e-3 * (abs(s) + self._plant.rate / 100) * np.exp(2j * np.pi * (np.arange(8) + 0.5) / 8)
        try:
            laurent = np.fft.fft([self._converged(point)[0] for point in circle], axis=0) / 8
        except SingularMatrixError:
            raise GalerkinError(f"The equations do not determine the states near s = {s:g}.") from None
        has_pole = np.abs(laurent[5:]).max(axis=0) > 1e-6 * np.abs(laurent).max(axis=0)
        return np.where(has_pole, np.inf, laurent[0])


def _finite_numbers(given: ArrayLike, name: str) -> np.ndarray:
    try:
        points = np.asarray(given, complex)
    except (TypeError, ValueError):
        points = np.array(np.nan)
    if not np.isfinite(points).all():
        raise GalerkinError(f"{name} must hold finite numbers, not {given!r:.60}.")
    return points
