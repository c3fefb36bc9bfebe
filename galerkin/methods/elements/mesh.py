"""Chebyshev elements: the matrices of one, meshes of many, and the points at which values are taken."""

import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from opvar.numerics import EPS
from opvar.numerics.chebyshev import analysis_at, chebyshev_table
from opvar.numerics.conversion import chebyshev_to_legendre


class ReferenceElement(NamedTuple):
    """Matrices that act on the values at the nodes.

    Attributes:
        places: the nodes, as shares of the element's width from its left end.
        tests: by the order of an equation in x, the functionals of its residual that must vanish.
    """

    places: np.ndarray
    to_series: np.ndarray
    slope: np.ndarray
    quadrature: np.ndarray
    tests: np.ndarray


@lru_cache(maxsize=512)
def element(degree: int, size: int) -> ReferenceElement:
    """Return an element padded to `size` nodes by repeating its last, so that all degrees stack."""
    k = np.arange(degree + 1)
    angles = np.pi * k / degree
    halves = np.where(k % degree, 1.0, 0.5)
    to_series = np.cos(np.pi * (np.outer(k, degree - k) % (2 * degree)) / degree) * np.outer(halves, halves)
    to_series *= 2 / degree
    legendre = chebyshev_to_legendre(to_series)
    tests = [np.eye(degree + 1), np.vstack([0 * k, legendre[:-1]]), _integrated_tests(to_series, legendre)]
    repeated = np.minimum(np.arange(size), degree)
    spread = np.eye(size)[np.append(k[:-1], size - 1)]
    return ReferenceElement(
        places=np.sin(angles[repeated] / 2) ** 2,
        to_series=np.eye(size, degree + 1) @ to_series @ spread,
        slope=_differentiation(angles, halves)[repeated] @ spread,
        quadrature=2 * legendre[0] @ spread,
        tests=spread.T @ np.array(tests) @ spread,
    )


@lru_cache(maxsize=64)
def stacked(degrees: tuple[int, ...]) -> ReferenceElement:
    """Return the elements of some degrees along a new first axis."""
    return ReferenceElement(
        *map(np.array, zip(*(element(degree, max(degrees) + 1) for degree in degrees), strict=True))
    )


def _differentiation(angles: np.ndarray, halves: np.ndarray) -> np.ndarray:
    gaps = 2 * np.sin((angles[:, None] + angles) / 2) * np.sin((angles[:, None] - angles) / 2)
    weights = halves * (-1.0) ** np.arange(len(angles))
    matrix = weights / weights[:, None] / (gaps + np.eye(len(angles)))
    return matrix - np.diag(matrix.sum(axis=1))


def _integrated_tests(to_series: np.ndarray, legendre: np.ndarray) -> np.ndarray:
    """Return the matrix C of Berzins and Dew.

    Its inner rows are the Chebyshev coefficients 1 to N - 1 of the antiderivative, their (2.8). Its outer
    rows are the integrals against the two hat functions, which turn the flux at an end into their
    perturbed flux (2.12).
    """
    inner = chebyshev.chebint(to_series)[1:-2]
    return np.vstack([legendre[0] - legendre[1] / 3, inner, legendre[0] + legendre[1] / 3])


def polynomials(places: np.ndarray, count: int) -> np.ndarray:
    """Return ``T_j`` for j below `count` along a new last axis, at shares of an interval."""
    return chebyshev_table(2 * places - 1, count)


def interpolation(places: np.ndarray) -> np.ndarray:
    """Return the matrix ``[place, j]`` from the values at shares of an interval to the factors of ``T_j``."""
    return analysis_at(2 * places - 1).T


# How far inside the domain an end at 0 is read, so that sin(x)/x has a value and 1/x^2 does not overflow.
ORIGIN_INSET = 1e-100
# Stands for zero in a divisor, and leaves room for a tolerance before underflow.
TINY = 1e-290
# Two lengths of time that differ by less than this share are the same, but for the rounding of their sums.
TIME_ROUNDING = 1e-9
# In roundings of x: how far inside its element a node at a jump is read, and the least width, which leaves
# the next node clear of that. Near x = 0 the least width is the third, as a share of the domain.
_INSET, _LEAST_WIDTH, _LEAST_SHARE = 32, 256, 1e-30


@attrs.frozen(eq=False)
class ElementMesh:
    """Values on a mesh are arrays ``[..., element, node, column]``; a column is a time.

    Attributes:
        fixed: the edges that stay: the ends of the domain, and the places where data may jump.
    """

    edges: np.ndarray
    degrees: np.ndarray
    fixed: np.ndarray

    @cached_property
    def widths(self) -> np.ndarray:
        return self.edges[1:] - self.edges[:-1]

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.degrees), int(self.degrees.max()) + 1

    @cached_property
    def reference(self) -> ReferenceElement:
        """The matrices of all elements, stacked."""
        degrees = tuple(sorted(set(self.degrees.tolist())))
        which = np.array(degrees).searchsorted(self.degrees)
        return ReferenceElement(*[part.take(which, axis=0) for part in stacked(degrees)])

    @cached_property
    def slope(self) -> np.ndarray:
        return self.reference.slope * (2 / self.widths)[:, None, None]

    @cached_property
    def tests(self) -> np.ndarray:
        """``[order, element, row, node]``."""
        return self.reference.tests.swapaxes(0, 1) * (self.widths / 2)[:, None, None]

    @cached_property
    def is_fixed(self) -> np.ndarray:
        """For each edge, whether it stays."""
        return self.fixed[np.searchsorted(self.fixed, self.edges)] == self.edges

    @cached_property
    def points(self) -> np.ndarray:
        """The nodes, with those on a fixed edge moved just inside, so that each side reads its own data."""
        insets = self.is_fixed * (_INSET * EPS * max(map(abs, self._ends)))
        insets[0], insets[-1] = (max(math.ulp(end), ORIGIN_INSET) for end in self._ends)
        lower, upper = (self.edges + insets)[:-1, None], (self.edges - insets)[1:, None]
        nodes = self.edges[:-1, None] + self.widths[:, None] * self.reference.places
        return np.minimum(np.maximum(nodes, lower), upper)[..., None]

    @cached_property
    def narrowest(self) -> np.ndarray:
        """For each edge, the least width that floating point leaves to an element beside it."""
        return np.maximum(
            _LEAST_WIDTH * EPS * np.abs(self.edges), _LEAST_SHARE * (self.edges[-1] - self.edges[0])
        )

    @cached_property
    def _ends(self) -> tuple[float, float]:
        return float(self.edges[0]), float(self.edges[-1])

    def differentiate(self, values: np.ndarray) -> np.ndarray:
        # Without its offset, the slope on a tiny element is not lost in the rounding of the value.
        return self.slope @ (values - values[:, :1])

    def series(self, values: np.ndarray) -> np.ndarray:
        """Return the Chebyshev coefficients in place of the values at the nodes."""
        return self.reference.to_series @ values

    def node_at(self, place: float) -> tuple[int, int]:
        """Return the element and the node at a fixed edge; inside the domain, those on its left."""
        if place in self._ends:
            return (0, 0) if place == self._ends[0] else (self.shape[0] - 1, -1)
        edge = int(np.abs(self.edges - place).argmin())
        return (edge - 1, -1) if edge else (0, 0)

    def sample(
        self, series: np.ndarray, lower: np.ndarray, upper: np.ndarray, places: np.ndarray
    ) -> np.ndarray:
        """Return the values of `series` at shares ``places[interval, node]`` of other intervals."""
        offsets = (upper - lower)[:, None] * places
        inner = self.edges[1:-1]
        first, last = np.searchsorted(inner, lower, "right"), np.searchsorted(inner, upper, "left")
        owners = np.searchsorted(inner, lower[:, None] + offsets)
        owners = np.minimum(np.maximum(owners, first[:, None]), last[:, None])
        local = ((lower[:, None] - self.edges[owners]) + offsets) / self.widths[owners]
        return (polynomials(local, self.shape[1])[..., None, :] @ series[..., owners, :, :])[..., 0, :]

    def moved(self, values: np.ndarray, other: "ElementMesh") -> np.ndarray:
        """Return the values at the nodes of another mesh."""
        return self.sample(self.series(values), other.edges[:-1], other.edges[1:], other.reference.places)

    def cut(self, places: np.ndarray, degree: int) -> "ElementMesh":
        """Return the mesh with more edges; the parts of an element get at least the given degree."""
        edges = np.union1d(self.edges, places)
        parents = np.searchsorted(self.edges[1:-1], edges[:-1], "right")
        whole = np.diff(edges) == self.widths[parents]
        return ElementMesh(edges, np.maximum(self.degrees[parents], np.where(whole, 0, degree)), self.fixed)


class DelayedValue(NamedTuple):
    """``known + present @ recent``, where `recent` is None unless the delay ends inside the present step.

    It is `short` if it is less than the distance between two stages.
    """

    known: np.ndarray
    recent: np.ndarray | None
    short: bool


@attrs.frozen(eq=False)
class Frame:
    """Where and when values are wanted.

    The rates of a node at the `times` are ``(value - before[node]) @ rates``; without `rates` they are zero.
    If the edges move, they do so with the given `velocities`, and have done so for the times `elapsed`.
    A delayed node that is not in `delayed` takes its history.
    """

    mesh: ElementMesh
    times: np.ndarray
    rates: np.ndarray | None = None
    before: dict[Any, np.ndarray] = attrs.field(factory=dict)
    velocities: np.ndarray | None = None
    elapsed: np.ndarray = attrs.field(factory=lambda: np.zeros(1))
    delayed: dict[Any, DelayedValue] = attrs.field(factory=dict)

    @cached_property
    def speeds(self) -> np.ndarray:
        """The velocities of the nodes."""
        assert self.velocities is not None
        rises = np.diff(self.velocities)[:, None] * self.mesh.reference.places
        return (self.velocities[:-1, None] + rises)[..., None]

    @cached_property
    def points(self) -> np.ndarray:
        return self.mesh.points if self.velocities is None else self.mesh.points + self.speeds * self.elapsed

    @cached_property
    def _stretch(self) -> np.ndarray:
        assert self.velocities is not None
        return 1 + (np.diff(self.velocities) / self.mesh.widths)[:, None, None] * self.elapsed

    def per_length(self, values: np.ndarray) -> np.ndarray:
        """Turn derivatives on the mesh into those on the moved one."""
        return values if self.velocities is None else values / self._stretch

    def times_length(self, values: np.ndarray) -> np.ndarray:
        """Turn integrands on the moved mesh into those on the mesh."""
        return values if self.velocities is None else values * self._stretch

    def slope(self, values: np.ndarray) -> np.ndarray:
        return self.per_length(self.mesh.differentiate(values))

    def rate(self, values: np.ndarray, before: np.ndarray | None) -> np.ndarray:
        """Return the derivative in time at a fixed place."""
        if self.rates is None:
            return np.zeros_like(values)
        seen = (
            values + np.zeros(len(self.times)) - (values[..., :1] if before is None else before)
        ) @ self.rates
        return (
            seen
            if self.velocities is None or values.shape[1] == 1
            else seen - self.speeds * self.slope(values)
        )

    def at(self, column: int) -> "Frame":
        """Return the frame of one of the times, without rates."""
        if self.velocities is None:
            return self
        return Frame(
            self.mesh, self.times[[column]], velocities=self.velocities, elapsed=self.elapsed[[column]]
        )
