"""The known functions of a problem: initial and boundary data, forcing, inputs and varying coefficients."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import attrs
import flint
import numpy as np
import sympy

from galerkin.errors import GalerkinError
from galerkin.fields import Interval
from galerkin.integrators.problem import OfTime
from galerkin.signals import is_sampled
from opvar.expressions import t, vectorize, x
from opvar.expressions.callables import Call
from opvar.expressions.enclosure import EnclosureError, enclose
from opvar.expressions.features import PROBE_FRACTIONS, breakpoints, bump_points, feature_points
from opvar.expressions.functions import ENTIRE
from opvar.expressions.numeric import Vectorized
from opvar.expressions.trees import holds, nodes
from opvar.numerics import EPS
from opvar.numerics.bases import BasisName, basis_named, resized
from opvar.numerics.chebyshev import analysis, chebyshev_coefficients, chebyshev_points
from opvar.numerics.piecewise import Piecewise, resolve
from opvar.numerics.projection import project_pieces

_LOW_POWERS = frozenset(map(sympy.Integer, (2, 3, 4)))
# exp, sin and cosh of an argument below this size have no feature that a few dozen samples miss.
_MODEST_ARGUMENT = 20
# Most such functions are resolved by this many samples, with the last half of their series left for noise.
_FIRST_SAMPLES = 64
_FIRST_FRACTIONS = (1 + chebyshev_points(_FIRST_SAMPLES)) / 2
# A formula that cancels to more relative noise than this is evaluated with these many bits instead.
_MOST_NOISE, _EXTRA_BITS = 5e-14, 256
_HEAVY_NOISE = 1e-11
# A projection whose relative error is above this does not exist, as that of x^-1.5.
_NOT_INTEGRABLE = 1e-5
# Pieces below this share of the domain mark a singularity.
SINGULAR_WIDTH = 1e-5
_SHARED_COUNTS = (256, 1024, 4096)
# Of the narrow features of a function of x and t, this many are followed along each variable.
_FOLLOWED_FEATURES = 24


@attrs.frozen(eq=False)
class _Formula:
    """An expression in a space variable, t and parameters, with what is found out once for all values."""

    expr: sympy.Expr
    symbols: tuple[sympy.Symbol, ...]
    _arguments: dict[sympy.Symbol, list[Vectorized] | None] = attrs.field(init=False, factory=dict)

    @cached_property
    def function(self) -> Vectorized:
        return vectorize(self.expr, self.symbols)

    @cached_property
    def free_symbols(self) -> set[sympy.Symbol]:
        return self.expr.free_symbols

    def arguments(self, variable: sympy.Symbol) -> list[Vectorized] | None:
        """Return the arguments of the entire functions that it is a low polynomial in, or None."""
        if variable not in self._arguments:
            self._arguments[variable] = self._find_arguments(variable)
        return self._arguments[variable]

    def _find_arguments(self, variable: sympy.Symbol) -> list[Vectorized] | None:
        arguments, pending = [], [self.expr]
        while pending:
            node = pending.pop()
            if node.is_Atom or variable not in nodes(node) or is_sampled(node):
                continue
            if isinstance(node, ENTIRE):
                arguments.append(node.args[0])
            elif not (node.is_Add or node.is_Mul or (node.is_Pow and node.exp in _LOW_POWERS)):
                return None
            pending += node.args
        return [vectorize(each, self.symbols) for each in set(arguments)]


class KnownFunction:
    """A function of t, and of `variable` if it has a `domain`. `name` opens the messages about it.

    Attributes:
        probe_times: the times at which its shape in space is examined.
        features: points ``[point, (place, time)]`` inside its narrow features, once `search` has run.
    """

    def __init__(
        self,
        name: str,
        expr: sympy.Expr | _Formula,
        domain: Interval | None = None,
        variable: sympy.Symbol = x,
        parameters: Mapping[sympy.Symbol, complex] | None = None,
    ) -> None:
        self.name, self.domain, self.variable = name, domain, variable
        self._parameters = parameters or {}
        self._values = [np.asarray(value)[()] for value in self._parameters.values()]
        symbols = (variable, t, *self._parameters)
        self._formula = expr if isinstance(expr, _Formula) else _Formula(expr, symbols)
        self.in_space = domain is not None and variable in self._formula.free_symbols
        self.in_time = t in self._formula.free_symbols
        self.probe_times, self.features = np.zeros(1), np.zeros((0, 2))
        self._projections: dict[tuple[int, BasisName], np.ndarray] = {}

    def at(self, parameters: Mapping[sympy.Symbol, complex]) -> "KnownFunction":
        """Return it for other values of the same parameters, without reading the formula again."""
        if not self.in_time and self._formula.free_symbols.isdisjoint(parameters):
            return self
        values = {symbol: parameters[symbol] for symbol in self._parameters}
        return KnownFunction(self.name, self._formula, self.domain, self.variable, values)

    @cached_property
    def expr(self) -> sympy.Expr:
        """The formula with the values of the parameters."""
        values = {symbol: sympy.S.One * value for symbol, value in self._parameters.items()}
        return self._formula.expr.xreplace(values)

    def __str__(self) -> str:
        return f"{self.name}, {self.expr!s:.80}"

    def __call__(self, points: np.ndarray | float, times: np.ndarray | float) -> np.ndarray:
        values = self._formula.function(points, times, *self._values)
        if not np.isfinite(values).all():
            where = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
            places = [(self.variable, points)] * self.in_space + [(t, times)] * self.in_time
            at = ", ".join(f"{name} = {np.broadcast_to(at, values.shape)[where]:.6g}" for name, at in places)
            raise GalerkinError(f"{self}, is NaN or infinite{' at ' * bool(at)}{at}.")
        return values

    @property
    def opaque(self) -> bool:
        """Whether it holds a callable, whose jumps no formula shows."""
        return holds(self._formula.expr, Call)

    @property
    def entire(self) -> bool:
        """Whether its formula can have no jump or kink anywhere, however steep it is."""
        return all(
            node.is_Atom
            or isinstance(node, (sympy.Add, sympy.Mul, *ENTIRE))
            or (node.is_Pow and node.exp.is_Integer and node.exp.p > 0)
            for node in nodes(self.expr)
        )

    def is_slowly_varying(self, variable: sympy.Symbol, lower: float, upper: float) -> bool:
        """Whether it is made of entire functions of modest arguments, and of lines between given samples."""
        arguments = self._formula.arguments(variable)
        if not arguments:
            return arguments is not None
        span = lower + (upper - lower) * PROBE_FRACTIONS[:, None]
        points = (span, self.probe_times) if variable == self.variable else (self._places, span)
        with np.errstate(all="ignore"):
            return all(
                np.abs(each.raw([*points, *self._values])).max() < _MODEST_ARGUMENT for each in arguments
            )

    @cached_property
    def plain_in_space(self) -> bool:
        """Whether it is slowly varying over its domain."""
        return not self.in_space or self.is_slowly_varying(self.variable, *self._ends)

    @property
    def _ends(self) -> Interval:
        assert self.domain is not None
        return self.domain

    @property
    def _places(self) -> np.ndarray:
        if not self.in_space:
            return np.zeros(1)
        lower, upper = self._ends
        return np.append(lower + (upper - lower) * PROBE_FRACTIONS, _spread_out(self.features[:, 0]))

    def search(self, start: float, stop: float) -> None:
        """Find the narrow features of a function of space and time, and set `probe_times` to meet them."""
        self.probe_times = start + (stop - start) * PROBE_FRACTIONS
        if not (
            self.is_slowly_varying(t, start, stop) and self.is_slowly_varying(self.variable, *self._ends)
        ):
            self.features = feature_points(self.expr, {self.variable: self._ends, t: (start, stop)})
            self.probe_times = np.append(self.probe_times, _spread_out(self.features[:, 1]))

    def bumps(self, variable: sympy.Symbol, lower: float, upper: float) -> list[float]:
        """Return points inside its narrow features along one variable."""
        if self.is_slowly_varying(variable, lower, upper):
            return []
        found = self.features[:, int(variable == t)]
        return [*bump_points(self.expr, variable, lower, upper), *np.unique(found)]

    def in_time_at_probes(self, times: np.ndarray) -> np.ndarray:
        """Return its values as ``[time, place]`` at a few places."""
        return self(self._places, times[:, None])

    @cached_property
    def shape(self) -> Piecewise:
        """Its dependence on space, resolved at the probe times."""
        return self.resolved_at(self.probe_times if self.in_time else np.zeros(1))

    def resolved_at(self, times: np.ndarray) -> Piecewise:
        """Return it as piecewise series ``[k, time]`` in space."""

        def values(points: np.ndarray) -> np.ndarray:
            return self(points[:, None], times)

        if not (self.plain_in_space or self.in_time or self.opaque):
            # Bisection would take heavy noise for features, so it is looked for at a few places first.
            points = np.append(self._places, _spread_out(np.array(self.bumps(self.variable, *self._ends))))
            rounded = values(points)
            with suppress(EnclosureError):
                if np.abs(rounded - self._precisely(points)).max() > _HEAVY_NOISE * np.abs(rounded).max():
                    return self._resolved(self._precisely, probes=_FIRST_SAMPLES)
        shape = self._resolved(values)
        if shape.error > _MOST_NOISE and not (self.in_time or self.opaque or has_singularity(shape)):
            with suppress(EnclosureError):
                return self._resolved(self._precisely, probes=_FIRST_SAMPLES)
        return shape

    def _resolved(self, values: Callable[[np.ndarray], np.ndarray], **options: Any) -> Piecewise:
        lower, upper = ends = self._ends
        if self.plain_in_space:
            series = analysis(_FIRST_SAMPLES) @ values(lower + (upper - lower) * _FIRST_FRACTIONS)
            sizes = np.abs(series).max(axis=1)
            *_, before, noise = quarters = sizes.reshape(4, -1).max(axis=1).tolist()
            scale = max(*quarters, 1e-290)
            # The last half must be a plateau of rounding errors.
            if before <= max(4 * noise, EPS * scale) and noise < _NOT_INTEGRABLE * scale:
                length = (
                    np.flatnonzero(sizes > max(2 * before, 2 * noise, EPS * scale / 4)).max(initial=0) + 1
                )
                return Piecewise(np.array(ends), (series[:length],), noise / scale)
        breaks, bumps = breakpoints(self.expr, self.variable, *ends), self.bumps(self.variable, *ends)
        return resolve(
            values, ends, breaks=breaks, bumps=bumps, name=self.name, error=GalerkinError, **options
        )

    def _precisely(self, points: np.ndarray) -> np.ndarray:
        """Evaluate in ball arithmetic, which keeps the rounding of terms that cancel out of the values."""
        with flint.ctx.workprec(_EXTRA_BITS):
            balls = [enclose(self.expr, {self.variable: flint.arb(point)}) for point in points.tolist()]
        values = np.array([[complex(ball)] for ball in balls])
        return values if values.imag.any() else values.real

    def degree(self, tol: float) -> int | None:
        """Return the degree that resolves it to a relative tolerance, or None if it is not smooth."""
        if not self.in_space:
            return 0
        envelope = self._envelope
        return None if envelope is None else max(int(np.count_nonzero(envelope > tol * envelope[0])) - 1, 0)

    @cached_property
    def _envelope(self) -> np.ndarray | None:
        """For each k, the largest coefficient from k on in its series over the whole domain."""
        shape = self.shape
        series = shape.series[0]
        if has_singularity(shape):
            return None
        if len(shape.series) > 1:
            # Smooth but intricate, or in known pieces: the decay of the whole series tells which.
            trial = min(16 * sum(map(len, shape.series)) + 512, 2**16)
            series = project_pieces(shape, trial)
            length = significant(series, 1e-13)
            if length >= 0.8 * trial:
                return None
            series = series[: length + length // 8]
        return np.maximum.accumulate(np.abs(series[::-1]).max(axis=1))[::-1]

    @cached_property
    def factors(self) -> list[tuple["KnownFunction", "KnownFunction"]]:
        """Its terms as products f(x) g(t), if it has that form and is too rough in space to sample."""
        if not (self.in_space and self.in_time) or self.degree(1e-15) is not None or not self._integrable:
            return []
        pairs = [term.as_independent(self.variable, as_Add=False) for term in sympy.Add.make_args(self.expr)]
        if any(f.has(t) for _, f in pairs):
            return []
        return [
            (KnownFunction(self.name, f, self.domain, self.variable), KnownFunction(self.name, g))
            for g, f in pairs
        ]

    @property
    def noise(self) -> float:
        """The relative error of its projection, from cancellation or a singular end."""
        return self.shape.error if self.in_space and self._integrable else 0.0

    @property
    def _integrable(self) -> bool:
        """Whether it has a projection. x^-1.5 has none, though a solution may exist; it is sampled."""
        return self.shape.error < _NOT_INTEGRABLE

    def coefficients(self, count: int, basis: BasisName) -> OfTime:
        """Return the function from times to its first coefficients in space, as ``[time, k]``."""
        if not self.in_space:
            if count == 1:
                return lambda times: self(0.0, times[:, None])
            unit = np.eye(1, count)
            return lambda times: self(0.0, times[:, None]) * unit
        if not self.in_time and self._integrable:
            series = self._projection(count, basis).T
            return lambda times: series.repeat(len(times), axis=0)
        if self.factors:
            parts = [(f.coefficients(count, basis), g) for f, g in self.factors]
            return lambda times: np.sum([f(times) * g(0.0, times)[:, None] for f, g in parts], axis=0)
        # The sampling grows with the degree, so that two runs do not share one aliasing error.
        resolved = self.degree(1e-15)
        size = (2 * count if resolved is None else max(resolved, min(count, 512) + count // 16)) + 8
        lower, upper = self._ends
        points = lower + (upper - lower) * np.sin(np.pi * (np.arange(size) + 0.5) / (2 * size)) ** 2

        def sampled(times: np.ndarray) -> np.ndarray:
            series = chebyshev_coefficients(self(points[:, None], times))
            return resized(basis_named(basis).from_chebyshev(series), count - 1).T

        return sampled

    def _projection(self, count: int, basis: BasisName) -> np.ndarray:
        """With many pieces the cost hardly depends on the degree, so one projection serves several."""
        if len(self.shape.series) == 1:
            return project_pieces(self.shape, count - 1, basis)
        key = next((size for size in _SHARED_COUNTS if size >= count), count), basis
        if key not in self._projections:
            self._projections[key] = project_pieces(self.shape, key[0], basis)
        return self._projections[key][:count]

    def unseen(self, count: int) -> float:
        """Return the relative error that sampling for `count` coefficients leaves in the first few.

        Runs at two degrees can both miss a narrow feature that moves, and then agree.
        """
        if not len(self.features) or self.factors or not self._integrable:
            return 0.0
        true = project_pieces(self.shape, min(count, 4) - 1)
        seen = self.coefficients(count, "chebyshev")(self.probe_times).T[: len(true)]
        noise = (100 * EPS + 4 * self.shape.error) * max(np.abs(each).max() for each in self.shape.series)
        return float(max(np.abs(true - seen).max() - noise, 0.0) / max(np.abs(true).max(), 1e-290))


def has_singularity(shape: Piecewise) -> bool:
    """Return whether some piece is so narrow that bisection has closed in on a singularity."""
    edges = shape.edges
    return len(edges) > 2 and bool(np.diff(edges).min() < SINGULAR_WIDTH * (edges[-1] - edges[0]))


def _spread_out(points: np.ndarray) -> np.ndarray:
    return np.unique(points)[:: len(np.unique(points)) // _FOLLOWED_FEATURES + 1] if len(points) else points


def significant(series: np.ndarray, tol: float) -> int:
    """Return how many leading coefficients along axis 0 matter at a tolerance relative to the largest."""
    sizes = np.abs(series).reshape(len(series), -1).max(axis=1)
    return int(np.flatnonzero(sizes > tol * sizes.max()).max(initial=0)) + 1


def placed(size: int, parts: Sequence[tuple[np.ndarray, OfTime]]) -> OfTime:
    """Return the function of time that has the values of each part at its indices, and zeros elsewhere."""

    def vector(times: np.ndarray) -> np.ndarray:
        values = [part(times) for _, part in parts]
        whole = np.zeros((len(times), size), np.result_type(float, *values))
        for (index, _), part in zip(parts, values, strict=True):
            whole[:, index] = part
        return whole

    return vector
