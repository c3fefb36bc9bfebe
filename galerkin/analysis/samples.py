"""A system's frequency response far past the reach of a model, to correct the model and bound its error."""

import attrs
import numpy as np

from galerkin.analysis.plant import FIRST_DEGREE, MARGINAL, RIGID, Plant
from galerkin.analysis.ports import Ports
from galerkin.analysis.response import PencilResponse
from galerkin.integrators.factorization import SingularMatrixError
from opvar.support.progress import report

# The system's response is taken at up to this multiple of the model's degree,
_FINER = 16
# and from this far below the model's slowest pole to this far above its fastest.
_BEYOND = 100
# Its accuracy, relative to the gain at slow frequencies.
ACCURACY = 1e-11
# The samples end at the first with this relative error.
_USELESS = 1e-3
# Samples in each decade of frequency. Between two, a damping ratio of 1/24 changes the gain by under 2.
_PER_DECADE = 24


@attrs.frozen(eq=False)
class ResponseSamples:
    """``values[k] = G(1j*omega[k])``, by rising ``|omega|``, as far as the values could be resolved.

    ``beyond`` holds the frequencies that could not.
    """

    omega: np.ndarray
    values: np.ndarray
    beyond: np.ndarray

    def last(self, low: float, high: float = 1) -> np.ndarray:
        """Return the values between two fractions of the highest frequency."""
        share = np.abs(self.omega) / abs(self.omega[-1])
        return self.values[(low <= share) & (share <= high)]

    @property
    def last_decades(self) -> tuple[np.ndarray, np.ndarray]:
        """The values in the highest decade of frequency, and in the one before."""
        return self.last(0.1), self.last(0.01, 0.1)


def frequency_grid(plant: Plant, poles: np.ndarray) -> np.ndarray:
    """Return angular frequencies that span the poles, with those of each sharp resonance among them."""
    sizes = np.abs(poles)
    sizes = np.append(sizes[sizes > RIGID * plant.rate], plant.rate)
    low, high = sizes.min() / _BEYOND, sizes.max() * _BEYOND
    grid = np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low)))
    sharp = poles[np.abs(poles.real) * _PER_DECADE < np.abs(poles.imag)]
    damped = sharp[np.abs(sharp.real) > MARGINAL * np.abs(sharp)]
    omega = np.concatenate([grid, -grid, damped.imag])
    omega = omega[omega > 0] if np.isrealobj(plant.at(1).A) and np.isrealobj(plant.at(1).M) else omega
    return omega[np.argsort(np.abs(omega))]


def sampled_response(
    plant: Plant, ports: Ports, degree: int, omega: np.ndarray, gain: np.ndarray
) -> ResponseSamples:
    """Return the response at the frequencies. `gain` is its size at slow ones, for each pair of signals."""
    most = plant.size(_FINER * max(degree, FIRST_DEGREE, plant.detail // 2))
    response = PencilResponse(plant, ports, ACCURACY, most, floor=ACCURACY * gain)
    kept: list[float] = []
    values: list[np.ndarray] = []
    for index, frequency in enumerate(omega):
        report(share=index / len(omega), note=f"degree {degree}")
        try:
            value, _, error = response.at(1j * frequency)
        except SingularMatrixError:
            continue
        if error > _USELESS and kept:
            return ResponseSamples(np.array(kept), np.array(values), omega[index:])
        kept.append(frequency)
        values.append(value)
    return ResponseSamples(np.array(kept), np.array(values), omega[:0])
