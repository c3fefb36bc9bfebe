"""The transfer function of a system, converged at each frequency."""

from typing import Any, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from galerkin.analysis.plant import MARGINAL, RIGID, Plant
from galerkin.analysis.ports import Names, Ports
from galerkin.analysis.response import PencilResponse, Response
from galerkin.arguments import positive_number, whole_number
from galerkin.box.response import BoxResponse
from galerkin.box.systems import is_on_box
from galerkin.errors import GalerkinError, warn_inaccurate
from galerkin.integrators.factorization import SingularMatrixError
from galerkin.plots.bode import draw_bode
from opvar.support.progress import progress, report
from pde.pie import Pie
from pde.system import System

_MOST_SIGNAL_DEGREE = 1000
# A Bode plot has this many points, from this far below the slowest pole to this far above the slow ones.
_BODE_POINTS, _BELOW, _ABOVE = 600, 30, 10
# A peak with less damping than this is narrower than that grid, and gets points of its own.
_SHARP = 0.05
# A value is drawn if it is this many times its rounding.
_CLEAR = 10
# At an eigenvalue the Laurent series is found from so many points, on a circle of this relative radius.
_CIRCLE_POINTS, _RADIUS = 8, 1e-3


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
    tol, degree = (
        positive_number("tol", tol),
        whole_number("signal_degree", signal_degree, 0, _MOST_SIGNAL_DEGREE),
    )
    with progress("transfer function"):
        if is_on_box(system):
            return TransferFunction(BoxResponse(cast("Any", system), inputs, outputs, tol, degree))
        plant = Plant.of(system, "transfer_function")
    ports = Ports.of(plant, inputs, outputs, degree)
    if not (ports.inputs and ports.outputs):
        raise GalerkinError(
            "a transfer function needs an input and an output",
            'declare them in the System, as in inputs=["w"], outputs={"y": "u(1, t)"}',
        )
    return TransferFunction(PencilResponse(plant, ports, tol))


@attrs.frozen(eq=False, repr=False)
class TransferFunction:
    """The response ``G(s)`` to inputs ``exp(s t)``, made by ``transfer_function``."""

    _response: Response

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the columns."""
        return self._response.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the rows."""
        return self._response.outputs

    def __repr__(self) -> str:
        return "<TransferFunction from {} to {}>".format(*map(", ".join, self._response.signals))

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
            raise GalerkinError("frequencies must be a sequence of positive angular frequencies")
        omega = np.sort(omega.real)
        values, noise = self._values(1j * omega)
        if self._response.distributed:
            finite = np.isfinite(values).all(axis=(1, 2))
            return draw_bode(omega[finite], {"largest gain": np.linalg.norm(values[finite], 2, (1, 2))}, ax)
        values[(np.abs(values) <= _CLEAR * noise) | np.isinf(values)] = np.nan
        pairs = ((i, j, y, w) for i, y in enumerate(self.outputs) for j, w in enumerate(self.inputs))
        return draw_bode(omega, {f"{w} → {y}": values[:, i, j] for i, j, y, w in pairs}, ax)

    def _frequencies(self) -> np.ndarray:
        poles, rate = self._response.poles, self._response.rate
        slowest = np.abs(poles[np.abs(poles) > RIGID * rate]).min(initial=rate)
        fastest = _ABOVE * np.abs(poles).max(initial=rate)
        grid = np.geomspace(slowest / _BELOW, fastest, _BODE_POINTS)
        sharp = poles[
            (np.abs(poles.real) < _SHARP * poles.imag) & (np.abs(poles.real) > MARGINAL * poles.imag)
        ]
        peaks = (sharp.imag[:, None] + sharp.real[:, None] * [-3, -1, 0, 1, 3]).ravel()
        return np.union1d(grid, peaks[(peaks > grid[0]) & (peaks < grid[-1])])

    @progress("transfer function")
    def _values(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and their levels of rounding, and warn of those that are poles or inaccurate."""
        shape = (len(points), len(self.outputs), len(self.inputs))
        values, noise, errors = np.empty(shape, complex), np.zeros(shape), np.zeros(len(points))
        for index, s in enumerate(points):
            report(share=index / len(points))
            try:
                values[index], noise[index], errors[index] = self._response.at(s)
            except SingularMatrixError:
                values[index] = self._limit(s)
        if np.isinf(values).any():
            pole = points[np.isinf(values).any(axis=(1, 2))][0]
            warn_inaccurate(f"s = {pole:g} is a pole: the value there is inf.", stacklevel=4)
        if errors.any():
            warn_inaccurate(
                f"The transfer function has a relative error near {errors.max():.0e} at s = "
                f"{points[errors.argmax()]:g}, and misses tol at {np.count_nonzero(errors)} point(s) in all. "
                "The frequency is too high, or too close to the spectrum.",
                stacklevel=4,
            )
        return values, noise

    def _limit(self, s: complex) -> np.ndarray:
        """Return the value at an eigenvalue: finite if it is hidden from the inputs or the outputs."""
        angles = 2 * np.pi * (np.arange(_CIRCLE_POINTS) + 0.5) / _CIRCLE_POINTS
        circle = s + _RADIUS * (abs(s) + 10 * _RADIUS * self._response.rate) * np.exp(1j * angles)
        try:
            laurent = np.fft.fft([self._response.at(point)[0] for point in circle], axis=0, norm="forward")
        except SingularMatrixError:
            raise GalerkinError(f"the equations do not determine the states near s = {s:g}") from None
        # The last coefficients are those of the negative powers, up to the third.
        has_pole = np.abs(laurent[-3:]).max(axis=0) > _RADIUS**2 * np.abs(laurent).max(axis=0)
        return np.where(has_pole, np.inf, laurent[0])


def _finite_numbers(given: ArrayLike, name: str) -> np.ndarray:
    try:
        points = np.asarray(given, complex)
    except (TypeError, ValueError):
        points = np.array(np.nan)
    if not np.isfinite(points).all():
        raise GalerkinError(f"{name} must hold finite numbers, not {given!r:.60}")
    return points
