"""A transport problem with its known functions and boundary case, ready to be discretized at any degree."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import sympy

from galerkin.adaptive.data import KnownFunction
from galerkin.adaptive.timeline import Timeline, probe_segments, survey, timeline
from galerkin.fields import Interval
from galerkin.methods.dual_petrov.ends import inflow_ends, require_factors, steady_direction
from galerkin.methods.dual_petrov.reading import Transport, read_transport
from galerkin.methods.dual_petrov.signs import inside, require_regular
from galerkin.signals import Signal, bind_inputs
from opvar.expressions import s, t, x
from opvar.expressions.callables import Call
from opvar.expressions.features import PROBE_FRACTIONS
from opvar.expressions.numeric import constant_value
from opvar.expressions.trees import nodes
from pde.errors import EquationError
from pde.system import System

# The transforms between nodes and coefficients are full matrices, so memory and work grow like its square.
MOST_DEGREE = 4096
# The degree to begin with: the least, that for data with a corner, and the most.
_LOW_DEGREE, _ROUGH_DEGREE, _HIGH_DEGREE = 12, 48, 1024


def prepare(system: System) -> tuple[System, Transport, Interval]:
    """Return the system, its reading as a transport problem and its domain, or raise `UnsupportedError`."""
    transport = read_transport(system)
    lower, upper = (float(constant_value(end).real) for end in system.space[x])
    require_regular(transport, (lower, upper))
    return system, transport, (lower, upper)


class TransportModel:
    """Holds ``u_t + speed u_x + rate u = forcing``, with ``boundary`` values at the inflow ends in order."""

    def __init__(
        self,
        system: System,
        transport: Transport,
        domain: Interval,
        signals: Mapping[str, Signal],
        t_end: float | None,
    ) -> None:
        self.transport, self.domain = transport, domain
        self.t_end, self._signals, self._data = t_end, signals, dict[tuple, KnownFunction]()
        speed, rate, forcing = transport.speed, transport.rate, transport.forcing
        if t_end is None:
            given = KnownFunction("The speed", speed, domain), KnownFunction("The coefficient", rate, domain)
            direction = steady_direction(transport.conditions, *given)
            speed, rate, forcing = direction * speed, direction * rate, direction * forcing
        else:
            require_factors(transport, domain, t_end)
        self.speed, self.rate = self.datum("The speed", speed), self.datum("The coefficient", rate)
        self.inflow = inflow_ends(transport, self.speed, domain, t_end or 0.0)
        self.forcing = self.datum("The forcing", forcing)
        conditions = sorted(transport.conditions, key=lambda each: each.end)
        self.boundary = [self.datum("The boundary value", each.value / each.factor) for each in conditions]
        self.initial = None if t_end is None else self.datum("The initial value", _initial(system, transport))
        for output in transport.outputs:
            name = f"In the output {output.name}, the term"
            for part in (output.known, *(probe.factor for probe in output.probes)):
                self.datum(name, part)
            for probe in output.probes:
                self.datum(name, probe.kernel, probe.limits)
        self._place_probes()

    def datum(
        self, name: str, expr: sympy.Expr, limits: tuple[sympy.Expr, ...] | None = None
    ) -> KnownFunction:
        """Return a known function, with the inputs filled in. It counts among the ``data`` from then on.

        The kernel of an integral is a function of s, and need have no value beyond its ``limits``.
        """
        if (expr, limits) not in self._data:
            span = self.domain
            if limits and x not in limits and limits[0] != limits[1]:
                lower, upper = sorted(float(constant_value(limit).real) for limit in limits)
                span = lower, upper
            filled = bind_inputs(expr, self._signals)
            self._data[expr, limits] = KnownFunction(name, filled, span, s if limits else x)
        return self._data[expr, limits]

    @property
    def data(self) -> list[KnownFunction]:
        """All known functions."""
        return list(self._data.values())

    @property
    def stretch(self) -> float:
        """The factor that a derivative gains when the domain is mapped to [-1, 1]."""
        return 2 / (self.domain[1] - self.domain[0])

    def points(self, nodes: np.ndarray) -> np.ndarray:
        """Return the places in the domain of nodes in [-1, 1]."""
        return inside(self.domain[0] + (nodes + 1) / self.stretch, self.domain)

    @cached_property
    def timeline(self) -> Timeline:
        """The times at which to restart, and the stretches between them."""
        assert self.t_end is not None
        given = [time for signal in self._signals.values() for time in signal.breaks(self.t_end)]
        return timeline(*survey(self.data, given, 0.0, self.t_end), self.t_end)

    @cached_property
    def coefficient_degree(self) -> int | None:
        """The degree in x that gives speed and rate to rounding, if there is one."""
        speed, rate = (self._degree(datum, 4e-16) for datum in (self.speed, self.rate))
        return None if speed is None or rate is None else max(speed, rate)

    @cached_property
    def point_work(self) -> float:
        """Roughly the operations that the equation's coefficients and forcing take at one place and time."""
        exprs = [datum.expr for datum in (self.speed, self.rate, self.forcing) if datum.in_time]
        # The derivative of a callable is found from dozens of its values.
        return sum(1500 if isinstance(node, Call) else 2 for node in nodes(*exprs))

    def rate_samples(self, time: float) -> np.ndarray:
        """Return the rate at one time, at enough places to show its extremes."""
        edges = self.rate.shape.edges if self.rate.in_space else np.array(self.domain)
        points = edges[:-1, None] + np.diff(edges)[:, None] * PROBE_FRACTIONS
        return self.rate(points.ravel(), time)

    def jumps_before(self, times: np.ndarray) -> np.ndarray:
        """Return the sum ``[time, end]`` of the jumps that the boundary values have made since the start."""
        return self._summed_jumps[np.searchsorted(self.timeline.restarts[1:], times)]

    @cached_property
    def _summed_jumps(self) -> np.ndarray:
        assert self.t_end is not None
        restarts, near = self.timeline.restarts[1:], 1e-13 * self.t_end
        columns = [np.zeros((len(restarts) + 1, 0))]
        for datum in self.boundary:
            before, after = (datum(0.0, (restarts + side).clip(0, self.t_end)) for side in (-near, near))
            jumps = (after - before) * (
                np.abs(after - before) > 1e-7 * np.abs([before, after]).max(initial=0.0)
            )
            columns.append(np.cumsum(np.append(0.0, jumps))[:, None])
        return np.hstack(columns)

    def first_degree(self, tol: float) -> int:
        """Return a degree at which the data are resolved, where they are smooth."""
        degrees = [datum.degree(0.1 * tol) for datum in self.data if datum.variable == x]
        wanted = max(_ROUGH_DEGREE if degree is None else degree for degree in degrees)
        return min(max(wanted, _LOW_DEGREE), _HIGH_DEGREE)

    @staticmethod
    def _degree(datum: KnownFunction, tol: float) -> int | None:
        return datum.degree(tol) if not datum.in_space or len(datum.shape.series) == 1 else None

    def _place_probes(self) -> None:
        moving = [datum for datum in self.data if datum.in_space and datum.in_time]
        if moving and self.t_end is not None:
            for datum in moving:
                datum.search(0.0, self.t_end)
            probe_segments(moving, self.timeline)


def _initial(system: System, transport: Transport) -> sympy.Expr:
    name = transport.state
    if any(order for _, order in system.initial):
        raise EquationError(
            f"the equation is of order 1 in time, so it fixes {name}_t(x, 0) itself; leave it out"
        )
    if (name, 0) in system.initial:
        return system.initial[name, 0]
    if name in system.history:
        return system.history[name].xreplace({t: sympy.S.Zero})
    raise EquationError(f"initial data is missing: add an equation {name}(x, 0) = ...")
