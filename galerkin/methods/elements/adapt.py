"""The choice of elements and degrees, from the decay of the Chebyshev coefficients on each element."""

import math
from functools import cached_property

import attrs
import numpy as np

from galerkin.adaptive.cuts import NARROW_SHARE
from galerkin.methods.elements.mesh import TINY, ElementMesh, element, polynomials
from galerkin.methods.elements.model import EquationGraph
from galerkin.methods.elements.semidiscrete import ElementDae, initial_state
from opvar.numerics import EPS

# In units of the allowed error: an element is refined above the first, to reach the second.
_REFINE, _TARGET = 0.4, 0.03
_LOWEST_DEGREE = 8
# The ratio of neighbouring widths on the way to a singularity.
GRADING = 4.0
MOST_ELEMENTS = 5000
# From the first half of a step to the second an error grows by some ratio. The next step is expected to
# multiply it by this power of that ratio, up to the bound.
_GROWTH_EXPONENT, _MOST_GROWTH = 1.5, 30
# A coarser mesh is worth the change if it has no more than this share of the nodes.
_WORTHWHILE = 0.85
# Rates of decay of the coefficients, in e-folds a term. Below the first there is a singularity, and above the
# second there is none. A rate counts as the third at least.
_SINGULAR_DECAY, _SMOOTH_DECAY, _LEAST_DECAY = 0.45, 1.2, 0.05
# A singularity lies at an end if the last terms add up there to this share of the sum of their moduli.
_ALIGNED = 0.6
# An error below this share of the allowed one is too near rounding to show a trend.
_NEGLIGIBLE = 1e-4
# A degree is lowered to keep the coefficients above this size, if the error grows by less than the second.
_KEPT, _STEADY_GROWTH = _TARGET / 10, 1.5
# It is lowered by at most this much, or else down to the second, as it may soon be needed again.
_MOST_LOWERING, _RESERVE_DEGREE = 8, 12
# The passes over the initial data, and the share of the domain below which an error counts by its integral.
_MOST_PASSES, _TINY_WIDTH = 200, 1e-6


@attrs.frozen
class MeshLimits:
    """What may be chosen: the edges if `splits`, and degrees up to `highest` unless they are `given`."""

    highest: int
    splits: bool = True
    given: bool = False


@attrs.frozen(eq=False)
class SpatialError:
    """How well a mesh resolves some functions.

    Attributes:
        values: ``[function, element, node, time]``, in units of each function's allowed error.
        weights: ``[function, element]``, the share with which an error there counts.
        noise: ``[function, element]``, the size below which its coefficients are rounding.
        power: that of the widths in the weights.
    """

    mesh: ElementMesh
    values: np.ndarray
    weights: np.ndarray
    noise: np.ndarray
    power: int = 1

    @cached_property
    def series(self) -> np.ndarray:
        return self.mesh.series(self.values)

    @cached_property
    def own_tails(self) -> np.ndarray:
        """``[function, element, time]``: the larger of the last two coefficients, as one may vanish."""
        elements, degrees = np.arange(self.mesh.shape[0]), self.mesh.degrees
        return np.maximum(*(np.abs(self.series[:, elements, degrees - k]) for k in (0, 1)))

    @cached_property
    def tails(self) -> np.ndarray:
        """``[element, time]``: the error over the allowed one."""
        return self._counted(self.own_tails - self.noise[..., None], self.weights)

    @cached_property
    def errors(self) -> np.ndarray:
        """For each element, the largest of those."""
        return self.tails.max(axis=1)

    def fails(self, limits: MeshLimits) -> bool:
        """Whether an element is too coarse, and need not be."""
        return bool(self.errors.max() > 1 and (self.improvable(limits) & (self.errors > 1)).any())

    @cached_property
    def expected_growth(self) -> np.ndarray:
        """For each element, the factor by which its error may grow in the next step, as a front nears."""
        middle = self.tails.shape[1] // 2
        early, late = self.tails[:, : middle + 1].max(axis=1), self.tails[:, middle:].max(axis=1)
        return np.minimum(
            np.maximum(late / np.maximum(early, _NEGLIGIBLE), 1) ** _GROWTH_EXPONENT, _MOST_GROWTH
        )

    def _counted(self, sizes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (sizes * weights[..., None]).max(axis=0, initial=0)

    def _envelope(self, weights: np.ndarray) -> np.ndarray:
        """Return ``[element, k]``: the largest coefficient from the k-th on."""
        sizes = self._counted(np.abs(self.series).max(axis=3) - self.noise[..., None], weights)
        return np.maximum.accumulate(sizes[:, ::-1], axis=1)[:, ::-1]

    def improvable(self, limits: MeshLimits) -> np.ndarray:
        """Which elements could be refined."""
        wide = self.mesh.widths > GRADING * np.maximum(self.mesh.narrowest[1:], self.mesh.narrowest[:-1])
        return (wide & limits.splits) | ((self.mesh.degrees < limits.highest) & (not limits.given))

    def better(self, limits: MeshLimits, *, ahead: bool, coarsen: bool) -> ElementMesh | None:
        """Return a better mesh, or None if this one serves.

        If `ahead` it is for the next step, and may be coarser. If `coarsen`, that alone is reason to change.
        """
        expected = self.errors * (self.expected_growth if ahead else 1)
        unresolved = (expected > _REFINE) & self.improvable(limits)
        if not (unresolved.any() or coarsen):
            return None
        degrees = self.mesh.degrees.copy()
        cuts = self._refine(np.flatnonzero(unresolved), expected, degrees, limits)
        kept = np.ones(len(self.mesh.edges), bool)
        if ahead:
            self._coarsen(~unresolved, degrees, kept, limits)
        if not unresolved.any() and degrees[kept[:-1]].sum() > _WORTHWHILE * self.mesh.degrees.sum():
            return None
        coarser = ElementMesh(self.mesh.edges[kept], degrees[kept[:-1]], self.mesh.fixed)
        return coarser.cut(np.array(cuts), limits.highest * (not limits.given)) if cuts else coarser

    def _refine(
        self, unresolved: np.ndarray, expected: np.ndarray, degrees: np.ndarray, limits: MeshLimits
    ) -> list[float]:
        """Raise the degree where the coefficients fall fast enough; return cuts for the other elements."""
        envelope, cuts = self._envelope(self.weights), []
        splittable = self.improvable(attrs.evolve(limits, given=True))
        for k in unresolved:
            degree = degrees[k]
            half = degree // 2
            decay = math.log(envelope[k, half] / envelope[k, degree - 1]) / max(degree - 1 - half, 1)
            wanted = degree + math.ceil(math.log(expected[k] / _TARGET) / max(decay, _LEAST_DECAY))
            if not limits.given and (wanted <= limits.highest or not splittable[k]):
                degrees[k] = min(wanted, 2 * degree, limits.highest)
            else:
                cuts += self._cuts(k, expected[k], decay)
        return cuts

    def _cuts(self, k: int, excess: float, decay: float) -> list[float]:
        """Cut towards an end if the last coefficients add up there, as they do near a singularity."""
        degree, (lower, upper) = self.mesh.degrees[k], self.mesh.edges[k : k + 2]
        worst = self.own_tails[:, k] * self.weights[:, k, None]
        function, time = np.unravel_index(worst.argmax(), worst.shape)
        high = self.series[function, k, degree // 2 : degree + 1, time]
        high = high * np.exp(decay * np.arange(len(high)))
        at_left, at_right = abs(high[::2].sum() - high[1::2].sum()), abs(high.sum())
        if max(at_left, at_right) < _ALIGNED * np.abs(high).sum() or decay > _SMOOTH_DECAY or degree < 6:
            return [(lower + upper) / 2]
        levels = 1 + (decay < _SINGULAR_DECAY) * min(int(math.log(max(excess, 1)) / 5), 3)
        widths = (upper - lower) / GRADING ** np.arange(1, levels + 1)
        widths = widths[widths >= self.mesh.narrowest[k + int(at_right > at_left)]]
        return list(upper - widths if at_right > at_left else lower + widths)

    def _coarsen(
        self, resolved: np.ndarray, degrees: np.ndarray, kept: np.ndarray, limits: MeshLimits
    ) -> None:
        """Join neighbours and lower degrees where nothing is lost.

        What is dropped here is not conserved, so it fades with the first power of the width only.
        """
        weights, resolved = np.maximum(self.weights, self.weights ** (1 / self.power)), resolved.copy()
        envelope = self._envelope(weights) * self.expected_growth[:, None]
        if limits.splits:
            easy = resolved & (envelope[np.arange(len(resolved)), self.mesh.degrees - 1] < _TARGET)
            pairs = np.flatnonzero(easy[:-1] & easy[1:] & ~self.mesh.is_fixed[1:-1])
            errors = self._joined_errors(pairs, weights, limits.highest) if len(pairs) else np.zeros(0)
            for k in pairs[np.argsort(errors)][: np.count_nonzero(errors < _TARGET)]:
                if resolved[k] and resolved[k + 1]:
                    resolved[k : k + 2], kept[k + 1], degrees[k] = False, False, limits.highest
        if not limits.given:
            needed = np.maximum(
                (envelope > _KEPT).sum(axis=1) + 2,
                max(min(limits.highest - _MOST_LOWERING, _RESERVE_DEGREE), _LOWEST_DEGREE),
            )
            lower = resolved & (self.expected_growth < _STEADY_GROWTH) & (needed < degrees - 1)
            fenced = self.mesh.is_fixed[:-1] & self.mesh.is_fixed[1:]
            lower &= ~(fenced & (self.mesh.widths < NARROW_SHARE * np.ptp(self.mesh.edges)))
            degrees[lower] = needed[lower]

    def _joined_errors(self, pairs: np.ndarray, weights: np.ndarray, degree: int) -> np.ndarray:
        """Return the error to expect if each of these elements were one with the next."""
        mesh, joined = self.mesh, element(degree, degree + 1)
        lower, upper = mesh.edges[pairs], mesh.edges[pairs + 2]
        series = joined.to_series @ mesh.sample(self.series[..., -1:], lower, upper, joined.places)
        errors = np.abs(series[:, :, -2:]).max(axis=2)
        # The new nodes may step over a narrow element, so the old nodes are checked too.
        for own in (pairs, pairs + 1):
            offsets = (mesh.edges[own] - lower)[:, None] + mesh.widths[own, None] * mesh.reference.places[own]
            found = polynomials(offsets / (upper - lower)[:, None], degree + 1) @ series
            errors = np.maximum(errors, np.abs(found - self.values[:, own, :, -1:]).max(axis=2) / 4)
        errors -= np.minimum(self.noise[:, pairs], self.noise[:, pairs + 1])[..., None]
        counted = self._counted(errors, np.maximum(weights[:, pairs], weights[:, pairs + 1]))[:, 0]
        return counted * np.maximum(self.expected_growth[pairs], self.expected_growth[pairs + 1])


def resolving(model: EquationGraph, mesh: ElementMesh, limits: MeshLimits, tol: float) -> ElementMesh:
    """Return the mesh, refined until it resolves the initial data."""
    for _ in range(_MOST_PASSES):
        space = ElementDae(model, mesh)
        functions = space.functions(initial_state(space))
        allowed = tol * np.maximum(np.abs(functions).max(axis=(1, 2, 3), keepdims=True, initial=0), TINY)
        # Only the integral of an error matters on a very narrow element, as at the end of sqrt(x).
        weights = np.minimum(mesh.widths / np.ptp(mesh.edges) / _TINY_WIDTH, 1) + np.zeros(
            (len(functions), 1)
        )
        noise = np.full(weights.shape, 4 * EPS / tol)
        better = SpatialError(mesh, functions / allowed, weights, noise).better(
            limits, ahead=False, coarsen=False
        )
        if better is None or better.shape[0] > MOST_ELEMENTS:
            break
        mesh = better
    return mesh
