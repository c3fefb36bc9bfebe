"""The local error of a step, from its last Chebyshev coefficients in x and t, and the next step size."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import attrs
import numpy as np

from galerkin.methods.elements.adapt import SpatialError
from galerkin.methods.elements.collocation import Collocation, stages
from galerkin.methods.elements.graph import Operation, Values
from galerkin.methods.elements.mesh import TINY, ElementMesh
from galerkin.methods.elements.model import EquationGraph, Observable
from galerkin.methods.elements.semidiscrete import ElementDae
from galerkin.methods.elements.slabs import Slab
from opvar.numerics import EPS

# The unknowns are moved by this share of their size, to see what depends on them.
_NUDGE = 1e-3
# A floor is this share of the size from which it is estimated.
_FLOOR_SHARE = 0.1


class PeakScales:
    """The scales of relative errors: each quantity's peak so far.

    Two kinds get a floor: a state that starts from zero, whose first values are self-similar or rounding, and
    an output in which terms cancel.
    """

    def __init__(self, model: EquationGraph, start_sizes: np.ndarray) -> None:
        self._model = model
        names = [each.name for each in model.quantities]
        self._states = np.array([model.leaves.index(each.node) for each in model.shown_states], int)
        self._outputs = model.quantities[len(self._states) :]
        self._peaks, self._floors = np.zeros((2, len(names)))
        self._peaks[: len(self._states)] = start_sizes[self._states]
        self._from_nothing = np.flatnonzero(start_sizes[self._states] == 0)

    def scales(self, sizes: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the scale of each quantity, given its size now."""
        return np.maximum(np.maximum(self._peaks, self._floors), np.maximum(sizes, TINY))

    def of_unknowns(self, sizes: np.ndarray) -> np.ndarray:
        """Return the scale of each unknown. It is infinite for the auxiliary ones, which do not count."""
        scales = np.full(len(sizes), np.inf)
        scales[self._states] = np.maximum(self.scales()[: len(self._states)], sizes[self._states])
        return scales

    def noise(self, of_unknowns: np.ndarray) -> np.ndarray:
        """Return the noise of each quantity from that of the unknowns."""
        return np.append(of_unknowns[self._states], np.zeros(len(self._outputs)))

    def record(self, sizes: np.ndarray) -> None:
        self._peaks = np.maximum(self._peaks, sizes)

    def record_rejected(self, sizes: np.ndarray) -> None:
        """Remember the sizes in a step that was too long, for the states that are still zero."""
        unseen = self._from_nothing[self._peaks[self._from_nothing] == 0]
        self._floors[unseen] = np.maximum(self._floors[unseen], _FLOOR_SHARE * sizes[unseen])

    def weigh_couplings(self, equations: Collocation, state: np.ndarray) -> None:
        """Give each state that started from nothing the size that the others' errors could drive it to."""
        space = equations.space
        for k in self._from_nothing if len(self._states) > 1 and equations.linearized else ():
            nudge = self._nudge(space, state, spared=self._states[k])
            frame = equations.frame_from(equations.start + nudge, equations.frame.times)
            moved, still = equations.values(state + nudge, frame), equations.values(state)
            response = space.sizes(
                equations.correction(equations.residual(moved) - equations.residual(still))
            )
            self._floors[k] = np.fmax(self._floors[k], np.nan_to_num(response[self._states[k]], posinf=0))

    def weigh_outputs(self, equations: Collocation, state: np.ndarray) -> None:
        """Give each output a tenth of the size that it would have if nothing cancelled in it."""
        if not self._outputs:
            return
        moved, still = (
            equations.readout(each, with_rates=False)
            for each in (state + self._nudge(equations.space, state), state)
        )
        floors = [_gap(moved, still, each.node) * _FLOOR_SHARE / _NUDGE for each in self._outputs]
        self._floors[len(self._states) :] = np.maximum(self._floors[len(self._states) :], floors)

    def _nudge(self, space: ElementDae, state: np.ndarray, spared: int | None = None) -> np.ndarray:
        """Return a small change of the states, with a slope in x so that derivatives change too."""
        sizes = np.zeros(len(self._model.leaves))
        sizes[self._states] = _NUDGE * np.maximum(
            space.sizes(state)[self._states], self._peaks[: len(self._states)]
        )
        if spared is not None:
            sizes[spared] = 0
        lower, upper = self._model.problem.domain
        nudge = np.repeat(sizes, np.diff(space.starts))[:, None]
        space.functions(nudge)[...] *= (1 + (space.mesh.points - lower) / (upper - lower)) / 2
        values = space.split(nudge)
        for leaf in self._model.finite:
            if leaf.source and leaf in self._model.end_slopes:
                values[leaf][...] = values[leaf.source.arguments[0].arguments[0]].max() / 2 / (upper - lower)
        return nudge


def _gap(first: Values, second: Values, node: Operation) -> float:
    gaps = np.abs(first[node] - second[node])
    return float(gaps[np.isfinite(gaps)].max(initial=0))


# Growth by fewer e-folds than the first is left to the comparison of runs; more than the second overflows.
_HARMLESS, _MOST = 3.0, 500.0
# A state has a tail where it is below this share of its largest value.
_TAIL = 1e-2


def amplifications(
    model: EquationGraph, values: Values, mesh: ElementMesh, remaining: float
) -> dict[Operation, np.ndarray]:
    """Return for each state that has one the factor, on each element, by which an error there will grow.

    Ahead of a front that runs into an unstable state, as in Fisher's equation, an error far below the
    tolerance would grow into a front of its own. So the solution's tail is followed to relative accuracy.
    """
    found = {}
    for state, (rate, diffusivity) in model.reactions.items():
        rates, sizes = values[rate][..., -1].real, np.abs(values[state][..., -1])
        if rates.max() * remaining < _HARMLESS or sizes.min() >= _TAIL * sizes.max():
            continue
        rates = np.maximum(np.nan_to_num(rates, posinf=0), 0) + np.zeros(mesh.shape)
        decay = np.minimum(
            np.sqrt(rates / (np.abs(values[diffusivity][..., -1]) + TINY)),
            _MOST / mesh.widths.min() * mesh.shape[1] ** 2,
        )
        depths = _below_cone(-np.log(sizes / sizes.max() + TINY), decay, mesh)
        folds = np.minimum(np.minimum(depths, rates * remaining), _MOST)
        mean = (folds * mesh.reference.quadrature).sum(axis=1) / 2
        found[state] = np.exp(np.maximum(mean - _HARMLESS, 0))
    return found


def _below_cone(depths: np.ndarray, decay: np.ndarray, mesh: ElementMesh) -> np.ndarray:
    """Return the depths, limited to rise in x no faster than in the tail of the slowest front.

    Deeper than that nothing matters, as that front arrives before an error there has grown.
    """
    gaps = np.diff(mesh.points.ravel(), prepend=mesh.edges[0])
    distances, flat = np.cumsum(np.minimum(decay.ravel() * gaps, _MOST)), depths.ravel()
    from_left = np.minimum.accumulate(flat - distances) + distances
    from_right = np.minimum.accumulate((flat + distances)[::-1])[::-1] - distances
    return np.minimum(from_left, from_right).reshape(depths.shape)


# The weights of the last three coefficients in time. One alone may vanish by symmetry.
TAIL_WEIGHTS = np.array([0.03, 0.2, 1.0])

# The step size follows Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8: a safety
# factor, bounds on the ratio of two steps, and Gustafsson's prediction from the trend of the ideal step.
# The values were tuned for the least work on the problems of the tests; they do not decide the accuracy.
_SAFETY, _ERROR_TARGET = 0.9, 0.5
_MOST_GROWTH, _MOST_IDEAL_GROWTH, _GROWTH_AFTER_REJECTION = 10.0, 8.0, 2.0
_LEAST_TREND, _MOST_TREND, _TREND_EXPONENT = 0.3, 3.0, 0.7
# After Newton's method has diverged: the cut of the step, and a bound on growth that is relaxed in each step.
_NEWTON_CUT, _FIRST_NEWTON_CUT, _GROWTH_AFTER_DIVERGENCE, _RECOVERY = 2.5, 30.0, 1.3, 1.15
# A step that took n Newton iterations grows by 2^((target - n)/doubling) at most; (target, doubling).
_ITERATIONS, _ITERATIONS_IN_LAYER = (15, 4), (11, 3)
# Coefficients below this share of the allowed error may be rounding.
_NEGLIGIBLE = 1e-4
# If the upper half of the coefficients falls by less than this, the step holds a singularity. The error then
# shrinks only like a power of the step near 1/exponent, and the step is cut down to the given shares.
_SLOW_DECAY, _SINGULAR_EXPONENT, _LEAST_CUT, _LEAST_FIRST_CUT = 0.02, 0.7, 0.2, 1e-3
# In a layer, steps aim at this share of the allowed error, which is cut after each failure.
_LAYER_TARGET, _TARGET_CUT, _LEAST_LAYER_TARGET = 0.15, 30.0, 1e-3
# A step that is longer than this share of a layer's age is limited by the singularity at the layer's start.
YOUNG_LAYER = 1 / 3
# The error of the first step in a layer is about this power of its length. After a kink it aims at the
# second, as a share of the allowed error.
LAYER_ORDER, _KINK_TARGET = 2.5, 0.7
# The growth of the layer's age in its second step, and the least Bernstein parameter that a step may have.
_SECOND_LAYER_STEP, _LEAST_DECAY = 3.0, 1.8
# A gap at the start of a step that is this many times its error also marks a singularity.
_DOMINANT_GAP = 10
# The bound from Newton's method is at least the first, and follows a rising trend up to the second.
_LEAST_BY_NEWTON, _MOST_NEWTON_TREND = 0.7, 1.5
# A step below this share of the wanted one was shortened on purpose.
_SHORTENED = 0.99
# No error is asked to be below this multiple of Newton's noise. Extrapolating the stages to the start of a
# step magnifies rounding by up to the second.
_NOISE_MARGIN, _EXTRAPOLATION = 10, 30


def time_error(spectrum: np.ndarray) -> float:
    """Return a step's error from its Chebyshev coefficients in time, both over the allowed error."""
    return float((spectrum[-3:] * TAIL_WEIGHTS).max())


def _ideal_factor(spectrum: np.ndarray) -> float:
    """Return the factor on the step that gives the target error, as coefficient k scales with ``step**k``."""
    order = len(spectrum) - 1
    if spectrum[-2] >= _NEGLIGIBLE:
        return (_ERROR_TARGET / time_error(spectrum)) ** (1 / order)
    ratios = _ERROR_TARGET / np.maximum(spectrum[1:], _NEGLIGIBLE)
    return float((ratios ** (1 / np.arange(1, order + 1))).max())


def _newton_factor(iterations: int, target: int, doubling: int) -> float:
    return 2 ** ((target - iterations) / doubling)


class PredictiveController:
    """The step size controller. `first` marks the first step after a restart.

    Attributes:
        step: the one to try next.
        last_failed: whether the last try failed, or there was none.
    """

    def __init__(self, step: float) -> None:
        self.step, self.last_failed = step, True
        self._ideal: float | None = None
        self._most_growth, self._after_kink, self._layer_target = _MOST_GROWTH, 0.0, _LAYER_TARGET

    def restarted(self, hint: float | None) -> None:
        """Start as after the last kink, since kinks tend to be alike. Before the first, take the hint."""
        self.step = min(self.step, self._after_kink or hint or np.inf)
        self._ideal, self._layer_target = None, _LAYER_TARGET

    def passed_kink(self, step: float, error: float) -> None:
        """Note the first step after a kink, and its error over the allowed one."""
        factor = (_KINK_TARGET / max(error, _NEGLIGIBLE)) ** (1 / LAYER_ORDER)
        self._after_kink = step * min(max(factor, 1), _MOST_GROWTH)

    def reset_trend(self) -> None:
        self._ideal = None

    def diverged(self, step: float, *, first: bool) -> None:
        self.step = step / (_FIRST_NEWTON_CUT if first else _NEWTON_CUT)
        self.last_failed, self._ideal = True, None
        self._most_growth = _MOST_GROWTH if first else _GROWTH_AFTER_DIVERGENCE
        self._layer_target /= 1 if first else _TARGET_CUT

    def rejected(self, step: float, spectrum: np.ndarray, missed: float, *, first: bool) -> None:
        """`missed` is the gap between a first step and its start, over the allowed error."""
        self.step, self.last_failed, error = step, True, time_error(spectrum)
        if max(error, missed) <= 1:
            return
        self._layer_target /= 1 if first else _TARGET_CUT
        factor = _SAFETY * _ideal_factor(spectrum) if error > 1 else 0.5
        if spectrum[-2] > _SLOW_DECAY * spectrum[len(spectrum) // 2] or missed > _DOMINANT_GAP * error:
            least = _LEAST_FIRST_CUT if first else _LEAST_CUT
            factor = min(factor, max(max(error, missed) ** -_SINGULAR_EXPONENT, least))
        self.step *= factor

    def accepted(self, step: float, spectrum: np.ndarray, iterations: int) -> None:
        """Follow the trend of the ideal step, which grows after rough data and shrinks before a blow-up."""
        ideal, trend, growth = step * min(_ideal_factor(spectrum), _MOST_IDEAL_GROWTH), 1.0, self._most_growth
        if self._ideal:
            trend = min(max(ideal / self._ideal, _LEAST_TREND), _MOST_TREND) ** _TREND_EXPONENT
            growth = min(growth, _GROWTH_AFTER_REJECTION) if self.last_failed else growth
        by_newton = max(_newton_factor(iterations, *_ITERATIONS), _LEAST_BY_NEWTON)
        by_newton *= min(max(trend, 1), _MOST_NEWTON_TREND)
        wanted = min(ideal * trend, step * growth, step * by_newton)
        self._most_growth, self._ideal = min(_RECOVERY * self._most_growth, _MOST_GROWTH), ideal
        # A step that was shortened for another reason gives no bound on the longer one, and no trend.
        if step < _SHORTENED * self.step and ideal > step:
            wanted, self._ideal = max(wanted, min(self.step, _MOST_GROWTH * step)), None
        self.step, self.last_failed = wanted, False

    def follow_layer(self, age: float, step: float, spectrum: np.ndarray, iterations: int) -> None:
        """Lengthen the next step, if the last was limited by the start of a layer, `age` before its own.

        With the ratio r of the ages at a step's ends, its coefficients fall like powers of the Bernstein
        parameter ``(sqrt(r) + 1)/(sqrt(r) - 1)``. So the steps may grow geometrically.
        """
        if step < YOUNG_LAYER * age or self._layer_target < _LEAST_LAYER_TARGET:
            return
        share, growth = 1.0, _SECOND_LAYER_STEP
        if age:
            share, root = step / age, (1 + step / age) ** 0.5
            slack = max(time_error(spectrum) / self._layer_target, _NEGLIGIBLE) ** (1 / (len(spectrum) - 1))
            decay = max(slack * (root + 1) / (root - 1), _LEAST_DECAY)
            growth = ((decay + 1) / (decay - 1)) ** 2 - 1
        if iterations > 3:  # a linear problem takes up to three
            growth = min(growth, share * _newton_factor(iterations, *_ITERATIONS_IN_LAYER))
        self.step = max(self.step, growth * (age + step))


class ErrorWeights(NamedTuple):
    """How much an error on each element counts.

    Attributes:
        in_layer: less than 1 in a layer, where they are a `power` of the element's width.
        amplifications: by state, more than 1 where a reaction makes errors grow.
    """

    in_layer: np.ndarray
    power: int = 1
    amplifications: Mapping[Operation, np.ndarray] = MappingProxyType({})


class LocalError:
    """The errors of one step in space and time. `sizes` holds the largest modulus of each quantity."""

    def __init__(
        self,
        equations: Collocation,
        values: Values,
        peaks: PeakScales,
        tol: float,
        noise: np.ndarray,
        weights: ErrorWeights,
    ) -> None:
        """`noise` is that of Newton's method and of the data, for each unknown."""
        self._equations, self._model, self._mesh = equations, equations.space.model, equations.space.mesh
        self._starts, self._power = equations.space.split(equations.start), weights.power
        count, quantities = len(equations.frame.times), self._model.quantities
        self._stages, self._noise = stages(count), peaks.noise(noise)
        self._values = [values[each.node] + np.zeros(count) for each in quantities]
        local = [np.abs(each).max(axis=(1, 2)) for each in self._values]
        self.sizes = np.array([each.max() for each in local])
        self._allowed = np.maximum(tol * peaks.scales(self.sizes), _NOISE_MARGIN * self._noise)
        self._rounding = [
            (4 * EPS * each + self._noise[k]) / self._allowed[k] for k, each in enumerate(local)
        ]
        self._weights = [self._weights_of(each, weights) for each in quantities]
        self._functions = [
            k for k, each in enumerate(quantities) if each.controls_steps and each.node.in_space
        ]
        self._series: list[np.ndarray] = []
        self._missed = np.zeros(len(quantities))

    def _weights_of(self, quantity: Observable, weights: ErrorWeights) -> np.ndarray:
        if not quantity.node.in_space:
            return weights.in_layer.min(keepdims=True)
        if quantity.node in self._model.undamped:
            return np.ones(len(weights.in_layer))
        return weights.in_layer * weights.amplifications.get(quantity.node, 1.0)

    @cached_property
    def _resolution(self) -> SpatialError:
        shape, chosen = self._mesh.shape, self._functions
        scaled = np.array([self._values[k] / self._allowed[k] for k in chosen])
        weights, rounding = (np.array([each[k] for k in chosen]) for each in (self._weights, self._rounding))
        values = scaled.reshape(-1, *shape, len(self._stages.nodes))
        return SpatialError(
            self._mesh, values, weights.reshape(-1, shape[0]), rounding.reshape(-1, shape[0]), self._power
        )

    def resolution(self, mesh: ElementMesh) -> SpatialError:
        """Return the spatial error of the functions, on the mesh at the start or at the end of the step."""
        return self._resolution if mesh is self._mesh else attrs.evolve(self._resolution, mesh=mesh)

    def in_time(self, *, first: bool, match_space: bool) -> np.ndarray:
        """Return the Chebyshev coefficients in time over the allowed error, at their largest.

        The `first` step after a restart may jump at its start, so that is left out. If `match_space`, no
        element need be more accurate in time than it is in space.
        """
        method, spectrum = self._stages, np.zeros(len(self._stages.nodes) + 1)
        for k, (each, values) in enumerate(zip(self._model.quantities, self._values, strict=True)):
            start = (
                values @ method.to_start
                if first or each.node not in self._starts
                else self._starts[each.node]
            )
            self._series.append(np.concatenate([start, values], axis=2) @ method.to_series)
            if each.controls_steps:
                sizes = np.abs(self._series[k]).max(axis=1) / self._allowed[k] - self._rounding[k][:, None]
                spectrum = np.maximum(spectrum, self._counted(k, sizes, match_space))
        return np.maximum.accumulate(spectrum[::-1])[::-1]

    def missed_start(self) -> float:
        """Return by how much the values miss the start, over the allowed error: a fast transient."""
        worst = 0.0
        for k, each in enumerate(self._model.shown_states):
            if each.node in self._model.evolving:
                gaps = np.abs(self._values[k] @ self._stages.to_start - self._starts[each.node])
                self._missed[k], sizes = gaps.max(), gaps.max(axis=1)
                if each.node.in_space:
                    # A node at a jump misses its start however short the step, so there the mean is taken.
                    rough = (self._weights[k] < 1) | (self._resolution.errors > 1)
                    means = (self._mesh.reference.quadrature * gaps[..., 0]).sum(axis=1) / 2
                    sizes[rough, 0] = means[rough] / 3
                sizes = sizes / self._allowed[k] / 2 - _EXTRAPOLATION * self._rounding[k][:, None]
                worst = max(worst, self._counted(k, sizes, True)[0])
        return worst

    def _counted(self, k: int, sizes: np.ndarray, match_space: bool) -> np.ndarray:
        """Return the largest of ``sizes[element, ...]`` once they are weighted."""
        shares = self._weights[k]
        if match_space and k in self._functions:
            shares = shares / np.maximum(1, self._resolution.errors)
        return (sizes * shares[:, None]).max(axis=0)

    def slab(self, start: float, stop: float) -> Slab:
        """Return the step as series. For a step in time, `in_time` must have been asked for."""
        mesh, series, errors = self._mesh, [], self._noise + self._missed
        elements = np.arange(mesh.shape[0])
        for k, (each, own) in enumerate(
            zip(self._model.quantities, self._series or self._values, strict=True)
        ):
            if self._series:
                errors[k] += (np.abs(own[..., -3:]) * TAIL_WEIGHTS).max()
            if each.node.in_space:
                own = mesh.series(own)
                errors[k] += np.abs(own[elements, mesh.degrees - [[0], [1]]]).sum(axis=2).max() / 2
            series.append(own)
        last_edges = self._equations.last_mesh.edges
        return Slab(start, stop, mesh.edges, last_edges, mesh.degrees, series, self.sizes, errors)
