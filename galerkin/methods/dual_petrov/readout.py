"""The state and the outputs, as rows of one array, from the coefficients of the state."""

import itertools
from collections.abc import Callable

import numpy as np
import scipy.fft
import sympy
from numpy.polynomial import chebyshev

from galerkin.adaptive.data import KnownFunction
from galerkin.adaptive.series import Quantity
from galerkin.fields import Interval
from galerkin.integrators.control import ErrorScales
from galerkin.methods.dual_petrov.model import TransportModel
from galerkin.methods.dual_petrov.reading import Probe, TransportOutput
from galerkin.methods.dual_petrov.signs import inside
from opvar.expressions import x
from opvar.expressions.features import PROBE_FRACTIONS
from opvar.expressions.numeric import constant_value
from opvar.numerics.bases import BasisName, basis_named
from opvar.numerics.chebyshev import (
    chebyshev_coefficients,
    chebyshev_points,
    chebyshev_table,
    chebyshev_values,
)

# From the state's Chebyshev coefficients [k, time] and the times to values [point, time].
_Reader = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Readout:
    """Rows that hold the state's coefficients, then each output's value or Chebyshev coefficients."""

    def __init__(self, model: TransportModel, degree: int, weight: BasisName) -> None:
        self._model, self._degree, self._weight = model, degree, weight
        self.quantities = [Quantity(model.transport.state, slice(0, degree + 1), model.domain, weight)]
        self._readers = []
        for output in model.transport.outputs:
            count, start = (
                (degree + degree // 4 + 4 if output.distributed else 1),
                self.quantities[-1].rows.stop,
            )
            breaks = model.domain if output.distributed else None
            self.quantities.append(Quantity(output.name, slice(start, start + count), breaks, "chebyshev"))
            self._readers.append(self._output(output, chebyshev_points(count)))

    def __call__(self, series: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return ``[time, row]`` from the state's coefficients ``[time, k]``."""
        if not self._readers:
            return series
        state = basis_named(self._weight).to_chebyshev(series.T)
        return np.hstack([series, *(chebyshev_coefficients(read(state, times)).T for read in self._readers)])

    def scales(self) -> ErrorScales:
        """Return how errors in the rows are to be measured."""
        degree, times = self._degree, (self._model.t_end or 0.0) * PROBE_FRACTIONS[::3]
        groups = np.array([part.rows.start for part in self.quantities])
        nothing = self(np.zeros((len(times), degree + 1)), times)
        units = (np.tile(unit, (len(times), 1)) for unit in np.eye(min(3, degree + 1), degree + 1))
        responses = np.max([np.abs(self(unit, times) - nothing) for unit in units], axis=(0, 1))
        gains = np.where(groups > 0, min(degree + 1, 100) ** 2, 1)
        return ErrorScales(
            groups,
            np.arange(degree + 1 - max(2, degree // 10), degree + 1),
            np.maximum.reduceat(responses, groups),
            gains,
        )

    def _output(self, output: TransportOutput, nodes: np.ndarray) -> _Reader:
        points = self._model.points(nodes)[:, None]
        known = self._model.datum("", output.known)
        terms = [(self._model.datum("", probe.factor), self._probe(probe, nodes)) for probe in output.probes]
        return lambda state, times: sum(
            (factor(points, times) * read(state, times) for factor, read in terms), known(points, times)
        )

    def _probe(self, probe: Probe, nodes: np.ndarray) -> _Reader:
        model = self._model

        def slope(state: np.ndarray) -> np.ndarray:
            return chebyshev.chebder(state, probe.order, model.stretch)

        def placed(place: sympy.Expr) -> np.ndarray:
            if place == x:
                return nodes
            return np.clip([(constant_value(place).real - model.domain[0]) * model.stretch - 1], -1, 1)

        if probe.limits is None:
            at = placed(probe.place)
            return lambda state, times: chebyshev_values(slope(state), at)
        kernel = model.datum("", probe.kernel, probe.limits)
        integrate = _integration(kernel, model.domain, self._degree, *map(placed, probe.limits))
        return lambda state, times: integrate(slope(state), times) / model.stretch


def _integration(kernel: KnownFunction, domain: Interval, degree: int, *limits: np.ndarray) -> _Reader:
    """Return the integrals of the kernel times a series, in the variable and between limits in [-1, 1]."""
    a, b = domain
    edges, nodes, weights = 2 * (kernel.shape.edges - a) / (b - a) - 1, [], []
    for (start, stop), series in zip(itertools.pairwise(edges), kernel.shape.series, strict=True):
        half = (stop - start) / 2
        # On a short piece the state is close to a polynomial of lower degree.
        count = len(series) + min(degree, int(3 * np.sqrt(half) * degree) + 16) + degree // 16 + 2
        local = ((limit - start) / max(half, 1e-300) - 1 for limit in limits)
        lower, upper = (
            chebyshev_values(chebyshev.chebint(np.eye(count)), each.clip(-1, 1)) for each in local
        )
        nodes.append(start + half * (chebyshev_points(count) + 1))
        weights.append(scipy.fft.dct(upper - lower, 3, axis=1)[:, ::-1] * half / count)
    places, rule = np.concatenate(nodes), np.hstack(weights)
    assert kernel.domain is not None
    points = inside(a + (b - a) * (places + 1) / 2, kernel.domain)[:, None]
    values = chebyshev_table(places, degree + 1)
    return lambda state, times: rule @ (kernel(points, times) * (values[:, : len(state)] @ state))
