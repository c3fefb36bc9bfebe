"""The known functions of a problem: initial and boundary data, forcing, inputs and varying coefficients."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import sympy

from galerkin.errors import GalerkinError
from galerkin.integrators.problem import OfTime
from opvar.bumps import bump_points
from opvar.expressions import breakpoints, t, vectorize, x
from opvar.expressions.callables import Call
from opvar.expressions.functions import ENTIRE
from opvar.expressions.trees import holds, nodes
from opvar.numerics.bases import BasisName, basis_named, resized
from opvar.numerics.cosines import interpolant
from opvar.numerics.piecewise import Piecewise, resolve
from opvar.numerics.projection import project_pieces

Interval = tuple[float, float]

# Irregular places in [0, 1], so that no symmetry or period of the data hides from all of them.
SCATTER = np.sort((0.31 + 0.6180339887498949 * np.arange(12)) % 1)
_LOW_POWERS = frozenset(map(sympy.Integer, (2, 3, 4)))


class Datum:
    """One known function of t, and of x if it has a ``domain``. ``name`` opens the messages about it."""

    def __init__(
        self, name: str, expr: sympy.Expr, domain: Interval | None = None, variable: sympy.Symbol = x
    ) -> None:
        self.name, self.expr, self.domain, self.variable = name, expr, domain, variable
        symbols = expr.free_symbols
        self.in_space, self.in_time = domain is not None and variable in symbols, t in symbols
        self._function = vectorize(expr, (variable, t))
        # The times at which its shape in x is looked at.
        self.probe_times = np.zeros(1)

    def __str__(self) -> str:
        return f"{self.name}, {self.expr!s:.80}"

    def __call__(self, points: np.ndarray | float, times: np.ndarray | float) -> np.ndarray:
        values = self._function(points, times)
        if not np.isfinite(values).all():
            where = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
            places = [(self.variable, points)] * self.in_space + [(t, times)] * self.in_time
            at = ", ".join(f"{name} = {np.broadcast_to(at, values.shape)[where]:.6g}" for name, at in places)
            raise GalerkinError(f"{self}, is NaN or infinite{' at ' * bool(at)}{at}.")
        return values

    @property
    def opaque(self) -> bool:
        """Whether it holds a callable, whose jumps no formula shows."""
        return holds(self.expr, Call)

    @property
    def entire(self) -> bool:
        """Whether its formula can have no jump or kink anywhere, however steep it is."""
        return all(
            node.is_Atom
            or isinstance(node, (sympy.Add, sympy.Mul, *ENTIRE))
            or (node.is_Pow and node.exp.is_Integer and node.exp.p > 0)
            for node in nodes(self.expr)
        )

    def is_gentle(self, variable: sympy.Symbol, lower: float, upper: float) -> bool:
        """Whether it is made of entire functions of modest arguments, so that nothing can hide in it."""
        span = lower + (upper - lower) * SCATTER
        points = (
            (span[:, None], self.probe_times) if variable == self.variable else (self._places, span[:, None])
        )
        arguments, pending = [], [self.expr]
        while pending:
            node = pending.pop()
            if node.is_Atom or variable not in nodes(node):
                continue
            if isinstance(node, ENTIRE):
                arguments.append(node.args[0])
            elif not (node.is_Add or node.is_Mul or (node.is_Pow and node.exp in _LOW_POWERS)):
                return False
            pending += node.args
        functions = (vectorize(each, (self.variable, t)) for each in set(arguments))
        with np.errstate(all="ignore"):
            return all(np.abs(function.raw(points)).max() < 20 for function in functions)

    @cached_property
    def _places(self) -> np.ndarray:
        lower, upper = self.domain if self.domain and self.in_space else (0.0, 0.0)
        return lower + (upper - lower) * SCATTER[: None if self.in_space else 1]

    def bumps(self, variable: sympy.Symbol, lower: float, upper: float) -> list[float]:
        """Return points within its narrow bumps."""
        gentle = self.is_gentle(variable, lower, upper)
        return [] if gentle else bump_points(self.expr, variable, lower, upper)

    def in_time_at_probes(self, times: np.ndarray) -> np.ndarray:
        """Return its values as ``[time, place]`` at a few places."""
        return self(self._places, times[:, None])

    @cached_property
    def shape(self) -> Piecewise:
        """Its dependence on x, resolved at the probe times."""
        return self.resolved_at(self.probe_times if self.in_time else np.zeros(1))

    def resolved_at(self, times: np.ndarray) -> Piecewise:
        """Return it as piecewise series ``[k, time]`` in x."""
        assert self.domain is not None

        def values(points: np.ndarray) -> np.ndarray:
            return self(points[:, None], times)

        if self.is_gentle(self.variable, *self.domain):
            return self._resolved_precisely(values, self.domain)
        breaks = breakpoints(self.expr, self.variable, *self.domain)
        bumps = bump_points(self.expr, self.variable, *self.domain)
        return resolve(values, self.domain, breaks=breaks, bumps=bumps, name=self.name, error=GalerkinError)

    def _resolved_precisely(self, values: Callable[[np.ndarray], np.ndarray], domain: Interval) -> Piecewise:
        """Sample with extra digits, which keeps the rounding of terms that cancel out of the series.

        The constants in those terms are rounded all the same, so what plain floats lose counts as error.
        """
        shape = resolve(
            lambda points: values(points.astype(np.longdouble)),
            domain,
            name=self.name,
            probes=40,
            error=GalerkinError,
        )
        plain, precise = values(self._places), values(self._places.astype(np.longdouble))
        lost = np.abs(plain - precise).sum() / max(np.abs(precise).sum(), 1e-290)
        return Piecewise(shape.edges, shape.series, max(shape.error, float(lost)))

    def degree(self, tol: float) -> int | None:
        """Return the degree in x that resolves it to a relative tolerance, or None if it is not smooth."""
        if not self.in_space:
            return 0
        return None if self._whole_series is None else significant(self._whole_series, tol) - 1

    @cached_property
    def _whole_series(self) -> np.ndarray | None:
        shape = self.shape
        if len(shape.series) == 1:
            return shape.series[0]
        if np.diff(shape.edges).min() < 1e-5 * np.ptp(shape.edges):
            return None
        # Smooth but intricate, or in known pieces: the decay of its whole series tells which.
        trial = min(16 * sum(map(len, shape.series)) + 512, 2**16)
        series = project_pieces(shape, trial)
        length = significant(series, 1e-13)
        return series[: length + length // 8] if length < 0.8 * trial else None

    @cached_property
    def factors(self) -> list[tuple["Datum", "Datum"]]:
        """Its terms as products f(x) g(t), if it has that form and is too rough in x to sample."""
        if not (self.in_space and self.in_time) or self.degree(1e-15) is not None or not self._integrable:
            return []
        pairs = [term.as_independent(self.variable, as_Add=False) for term in sympy.Add.make_args(self.expr)]
        if any(f.has(t) for _, f in pairs):
            return []
        return [(Datum(self.name, f, self.domain, self.variable), Datum(self.name, g)) for g, f in pairs]

    @property
    def noise(self) -> float:
        """The relative error of its projection, from cancellation or a singular end."""
        return self.shape.error if self.in_space and self._integrable else 0.0

    @property
    def _integrable(self) -> bool:
        """Whether it has a projection. x^-1.5 has none, though a solution may exist; it is sampled."""
        return self.shape.error < 1e-5

    def coefficients(self, count: int, basis: BasisName) -> OfTime:
        """Return the function from times to its first coefficients in x, as ``[time, k]``."""
        if not self.in_space:
            unit = np.eye(1, count)
            return lambda times: self(0.0, times)[:, None] * unit
        if not self.in_time and self._integrable:
            series = project_pieces(self.shape, count - 1, basis).T
            return lambda times: np.broadcast_to(series, (len(times), count))
        if self.factors:
            parts = [(f.coefficients(count, basis), g) for f, g in self.factors]
            return lambda times: np.sum([f(times) * g(0.0, times)[:, None] for f, g in parts], axis=0)
        assert self.domain is not None
        # The sampling grows with the degree, so that two runs do not share one aliasing error.
        resolved = self.degree(1e-15)
        size = (2 * count if resolved is None else max(resolved, min(count, 512) + count // 16)) + 8
        lower, upper = self.domain
        points = lower + (upper - lower) * np.cos(np.pi * (np.arange(size) + 0.5) / (2 * size)) ** 2

        def sampled(times: np.ndarray) -> np.ndarray:
            series = interpolant(self(points[:, None], times))
            return resized(basis_named(basis).from_chebyshev(series), count - 1).T

        return sampled


def significant(series: np.ndarray, tol: float) -> int:
    """Return how many leading coefficients along axis 0 matter at a tolerance relative to the largest."""
    sizes = np.abs(series).reshape(len(series), -1).max(axis=1)
    return int(np.flatnonzero(sizes > tol * sizes.max()).max(initial=0)) + 1


def placed(size: int, data: Sequence[tuple[np.ndarray, OfTime]]) -> OfTime:
    """Return the function of time that has each datum's values at its indices, and zeros elsewhere."""

    def vector(times: np.ndarray) -> np.ndarray:
        parts = [values(times) for _, values in data]
        whole = np.zeros((len(times), size), np.result_type(float, *parts))
        for (index, _), part in zip(data, parts, strict=True):
            whole[:, index] = part
        return whole

    return vector
