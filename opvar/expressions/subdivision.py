"""Subdivide a box until given arguments of a formula are resolved on each cell. features.py says why."""

import enum
import itertools
import math
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr, Symbol

from opvar.errors import ExpressionError
from opvar.expressions.evaluation import Vectorized
from opvar.numerics import EPS

Ranges = tuple[tuple[Symbol, float, float], ...]

# By the number of variables: the first cells along an axis, and the parts into which a cell's axis is split.
FIRST_CELLS, _PARTS = (32, 16, 6, 3), (8, 4, 3, 2)
_MOST_CELLS = 100_000
# In several variables a feature may follow a curve, so only this many cells are kept within each first cell.
_CELLS_KEPT = 4
# Waves inside an argument are followed for this many subdivisions: up to some 5,000 periods.
_WAVE_LEVELS = 3
# A function such as exp or tanh is resolved where its argument varies by this much, or by its own size.
SMOOTH_SPAN = 8.0
# A denominator is resolved if the second differences of its logarithm are below this.
_SMOOTH_BEND = 0.25
# The arguments at which exp(-z) is lost in rounding, and at which it underflows.
BELOW_ROUNDING, UNDERFLOW = 40.0, 750.0
# A feature that covers more than this share of the interval shows in ordinary samples.
NARROW = 1 / 15


class Special(enum.Enum):
    """What makes an argument special."""

    SIGN = "a change of sign, as under abs"
    STAIR = "a whole number, as under floor"
    LAYER = "a passage from large to small, as under exp"
    DIP = "a value near zero, as in a denominator"
    WAVE = "a fast phase inside another argument"


class Argument(NamedTuple):
    kind: Special
    expr: Expr


class _Test(NamedTuple):
    """One argument on each cell: whether it is unresolved, whether it changes sign, and its samples."""

    unresolved: np.ndarray
    crossing: np.ndarray
    at_noise: np.ndarray
    heights: np.ndarray
    values: np.ndarray


class Subdivision:
    """The search ends where all arguments are resolved, or a cell is as small as floats allow.

    Attributes:
        points: ``[point, variable]``, within the narrow features.
        breaks, zeros, edges: in one variable, the switches, the zeros of denominators, and the `bump_edges`.
    """

    def __init__(self, arguments: tuple[Argument, ...], ranges: Ranges, samples: int = 0) -> None:
        self._arguments, self._dimension = arguments, len(ranges)
        symbols, lower, upper = zip(*ranges, strict=True)
        self._functions = [Vectorized(each.expr, symbols) for each in arguments]
        self._terms = [
            [Vectorized(term, symbols) for term in each.expr.args] if each.expr.is_Add else []
            for each in arguments
        ]
        self._length = upper[0] - lower[0]
        self._found: list[np.ndarray] = [np.zeros((0, len(ranges)))]
        self._profiles: list[list[np.ndarray]] = [[] for _ in arguments]
        self._bottoms: list[list[np.ndarray]] = [[] for _ in arguments]
        self._sides = np.zeros(0, int)
        self.breaks: list[float] = []
        self.zeros: list[float] = []
        with np.errstate(all="ignore"):
            self._subdivide(np.array([lower]), np.array([upper]), samples)
        self.points = np.concatenate([*self._found, *map(self._near_bottom, range(len(arguments)))])
        self.edges = sorted({edge for k in range(len(arguments)) for edge in self._edges(k)})

    def _subdivide(self, lower: np.ndarray, upper: np.ndarray, least_samples: int) -> None:
        row = min(self._dimension, len(_PARTS)) - 1
        parts = _PARTS[row]
        count = max(FIRST_CELLS[row], least_samples // parts)
        smallest = parts * EPS * np.maximum(abs(lower), abs(upper))
        lower, upper = _split(lower, upper, count)
        blocks = np.arange(len(lower))
        pending = np.zeros((len(self._arguments), len(lower)), bool)
        for level in itertools.count():
            samples = _lattice(lower, upper, parts)
            tests = [self._test(k, samples, level) for k in range(len(self._arguments))]
            crossings = np.array([test.crossing for test in tests])
            # Two switches in one cell may have a thin strip between them.
            unresolved = np.array([test.unresolved for test in tests]) | (
                crossings & (crossings.sum(axis=0) > 1)
            )
            finest = (upper - lower <= smallest).all(axis=1)
            split = unresolved.any(axis=0) & ~finest
            heights = np.nan_to_num([test.heights.min(axis=1) for test in tests]).sum(axis=0)
            for k, test in enumerate(tests):
                if level and self._arguments[k].kind in (Special.LAYER, Special.DIP):
                    ended = pending[k] & ~(unresolved[k] & ~finest)
                    self._note_bottom(k, test, ended, finest & unresolved[k], samples, blocks, heights)
                if self._dimension == 1:
                    self._note_line(k, test, ~split, samples[0])
            if self._dimension > 1:
                self._note_sides(tests, samples, blocks)
                split &= _best(split, blocks, heights, -unresolved.sum(axis=0))
            if not split.any():
                return
            if self._dimension == 1 and split.sum() > _MOST_CELLS:
                culprit = self._arguments[unresolved.sum(axis=1).argmax()].expr
                raise ExpressionError(
                    f"{culprit!s:.80} varies too fast, or with too much rounding, to be resolved",
                    "shorten the interval, or write the formula without cancellation",
                )
            lower, upper = _split(lower[split], upper[split], parts)
            blocks = blocks[split].repeat(parts**self._dimension)
            pending = unresolved[:, split].repeat(parts**self._dimension, axis=1)

    def _test(self, k: int, samples: list[np.ndarray], level: int) -> _Test:
        kind, grid = self._arguments[k].kind, self._functions[k](*samples)
        if np.iscomplexobj(grid):
            grid = abs(grid) if kind is Special.DIP else grid.real
        values = grid.reshape(len(grid), -1)
        finite = np.isfinite(values)
        span = np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)
        if kind is Special.STAIR:
            values = values - np.round(values[:, [values.shape[1] // 2]])
        sizes = abs(values)
        least, never = np.fmin.reduce(sizes, axis=1), np.zeros(len(grid), bool)
        heights = np.log(np.where(np.isnan(sizes), np.inf, sizes) + np.finfo(float).tiny).clip(max=UNDERFLOW)
        if kind is Special.WAVE:
            return _Test((span > 2) & (level < _WAVE_LEVELS), never, never, 0 * heights, values)
        partly = finite.any(axis=1) & ~finite.all(axis=1)
        if kind is Special.LAYER:
            return _Test(partly | (span > np.maximum(SMOOTH_SPAN, least)), never, never, heights, values)
        noise = EPS * sum((abs(term(*samples)) for term in self._terms[k]), 0 * grid).reshape(values.shape)
        at_noise: Any = (sizes <= 16 * noise).all(axis=1)
        crossing: Any = (values >= 0).any(axis=1) & (values < 0).any(axis=1)
        bend = _second_difference(grid)
        if self._dimension > 1:
            clean = crossing
        else:
            steps = np.diff(values)
            clean = crossing & ((steps.min(axis=1) > 2 * bend) | (steps.max(axis=1) < -2 * bend))
        if kind is Special.DIP:
            rough = partly | (_second_difference(heights.reshape(grid.shape)) > _SMOOTH_BEND)
            rough = (rough | crossing) if self._dimension == 1 else (rough & ~crossing & (least > 0))
        else:
            rough = partly | ((least < 2 * bend) & ~clean) | ((kind is Special.STAIR) & (span > 0.5))
        return _Test(rough & ~at_noise, crossing, at_noise, heights, values)

    def _note_bottom(
        self,
        k: int,
        test: _Test,
        ended: np.ndarray,
        stuck: np.ndarray,
        samples: list[np.ndarray],
        blocks: np.ndarray,
        heights: np.ndarray,
    ) -> None:
        """Keep the cells in which a descent has ended, but for true zeros: values near those are noisy."""
        if not ended.any():
            return
        if self._arguments[k].kind is Special.DIP:
            singular = ended & (stuck | test.at_noise | test.crossing | (test.values == 0).any(axis=1))
            ended = ended & ~_any_sibling(singular | ~ended, (samples[0].shape[1] - 1) ** self._dimension)
            self.zeros += samples[0].reshape(len(ended), -1)[singular, 0].tolist()
        if self._dimension > 1:
            ended = ended & _best(ended, blocks, heights)
        centres = [axis.reshape(len(ended), -1)[ended].mean(axis=1) for axis in samples]
        self._bottoms[k].append(np.column_stack([*centres, np.fmin.reduce(abs(test.values[ended]), axis=1)]))

    def _near_bottom(self, k: int) -> np.ndarray:
        cells = np.concatenate([np.zeros((0, self._dimension + 1)), *self._bottoms[k]])
        if self._arguments[k].kind is Special.LAYER:
            cells = cells[cells[:, -1] <= np.fmin.reduce(cells[:, -1], initial=np.inf) + BELOW_ROUNDING / 2]
        return cells[:, :-1]

    def _note_line(self, k: int, test: _Test, final: np.ndarray, points: np.ndarray) -> None:
        """On the final cells of an interval, locate the switches to the last bit; keep other samples."""
        kind = self._arguments[k].kind
        if kind in (Special.LAYER, Special.DIP):
            self._profiles[k].append(np.array([points[final].ravel(), abs(test.values[final]).ravel()]))
        if kind not in (Special.SIGN, Special.STAIR) or not (final & test.crossing).any():
            return

        def side(places: np.ndarray) -> np.ndarray:
            values = np.nan_to_num(self._functions[k](places).real)
            return np.floor(values) if kind is Special.STAIR else values >= 0

        points = points[final & test.crossing]
        while len(points):
            sides = side(points)
            cells = np.flatnonzero((sides != sides[:, :1]).any(axis=1))
            first = (sides[cells] != sides[cells, :1]).argmax(axis=1)
            left, right = points[cells, first - 1], points[cells, first]
            done = right - left <= np.maximum(np.spacing(np.maximum(-left, right)), EPS**2 * self._length)
            self.breaks += right[done].tolist()
            points = _lattice(left[~done, None], right[~done, None], 64)[0]

    def _note_sides(self, tests: list[_Test], samples: list[np.ndarray], blocks: np.ndarray) -> None:
        """In several variables, keep a point for each combination of sides of the switches within a block."""
        switches = [
            test for test, each in zip(tests, self._arguments, strict=True) if each.kind is not Special.LAYER
        ]
        cells = np.flatnonzero(reduce(np.logical_or, (test.crossing for test in switches), blocks < 0))
        if not len(cells):
            return
        labels = np.broadcast_to(blocks[cells, None], (len(cells), tests[0].values.shape[1]))
        for test in switches:
            labels = 3 * labels + (test.values[cells] > 0)  # may wrap around, which only merges a few labels
        # The sample farthest from all switches is on its side whatever the rounding.
        depths = reduce(np.minimum, (test.heights[cells] for test in switches if test.crossing.any())).ravel()
        order = np.argsort(-depths, kind="stable")
        labels, firsts = np.unique(labels.ravel()[order], return_index=True)
        new = ~np.isin(labels, self._sides) & (depths[order[firsts]] > math.log(EPS**2))
        self._sides = np.append(self._sides, labels[new])
        chosen = order[firsts[new]]
        self._found.append(
            np.column_stack([axis[cells].ravel()[chosen] for axis in np.broadcast_arrays(*samples)])
        )

    def _edges(self, k: int) -> Iterator[float]:
        """Yield the ends of the narrow stretches on which an argument is near its special value."""
        if not self._profiles[k] or not len(self.points):
            return
        points, sizes = np.concatenate(self._profiles[k], axis=1)
        order = np.argsort(points)
        points, sizes = points[order], np.nan_to_num(sizes[order], nan=np.inf)
        least = sizes.min()
        if self._arguments[k].kind is Special.LAYER:
            runs = [_runs(points, sizes <= least + level) for level in (BELOW_ROUNDING, UNDERFLOW)]
            narrow = [(a, b) for a, b in runs[0] if b - a < NARROW * self._length]
            wider = [(a, b) for a, b in runs[1] if any(a <= start <= b for start, _ in narrow)]
            yield from (end for run in narrow + wider for end in run)
        elif not self.zeros:
            # Algebraic tails need pieces that grow geometrically: by 20 each for a quadratic denominator.
            for level in least * 400.0 ** np.arange(1, 12):
                yield from (
                    end
                    for a, b in _runs(points, sizes <= level)
                    if b - a < NARROW * self._length
                    for end in (a, b)
                )


def _runs(points: np.ndarray, inside: np.ndarray) -> list[tuple[float, float]]:
    """Return the samples just outside each run of true values."""
    changes = np.flatnonzero(np.diff(inside, prepend=False, append=False)).reshape(-1, 2)
    return [
        (float(points[max(first - 1, 0)]), float(points[min(last, len(points) - 1)]))
        for first, last in changes
    ]


def _lattice(lower: np.ndarray, upper: np.ndarray, parts: int) -> list[np.ndarray]:
    """Return each coordinate of evenly spaced samples, to broadcast as ``[cell, i, j, ...]``."""
    shares, dimension = np.arange(parts + 1) / parts, lower.shape[1]
    lines = lower[..., None] + (upper - lower)[..., None] * shares
    lines[..., -1] = upper
    return [
        lines[:, axis].reshape(len(lines), *(parts + 1 if other == axis else 1 for other in range(dimension)))
        for axis in range(dimension)
    ]


def _split(lower: np.ndarray, upper: np.ndarray, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the parts of each cell. The parts of one cell follow each other."""
    corners = np.stack(np.broadcast_arrays(*_lattice(lower, upper, parts)), axis=-1)
    dimension = lower.shape[1]
    first, last = (corners[:, *[cut] * dimension] for cut in (slice(-1), slice(1, None)))
    return first.reshape(-1, dimension), last.reshape(-1, dimension)


def _any_sibling(flags: np.ndarray, family: int) -> np.ndarray:
    return flags.reshape(-1, family).any(axis=1).repeat(family)


def _best(chosen: np.ndarray, blocks: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Tell which cells are among the first of their block by the keys, of which the last counts most."""
    order = np.lexsort((*keys, ~chosen, blocks))
    ranks = np.arange(len(order)) - np.searchsorted(blocks[order], blocks[order])
    return ranks[np.argsort(order)] < _CELLS_KEPT


def _second_difference(grid: np.ndarray) -> np.ndarray:
    sizes = (abs(np.diff(grid, 2, axis)).reshape(len(grid), -1) for axis in range(1, grid.ndim))
    return reduce(np.fmax, (np.fmax.reduce(each, axis=1) for each in sizes))
