"""Elements with their own degrees, and the passage of values from one mesh to another."""

import math
from functools import cached_property

import attrs
import numpy as np

from galerkin.methods.elements.element import Element, polynomials, stacked
from opvar.kernels.series import EPS

# How far inside the domain an end at 0 is read, so that sin(x)/x has a value and 1/x^2 does not overflow.
ORIGIN_INSET = 1e-100


@attrs.frozen(eq=False)
class Mesh:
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
    def reference(self) -> Element:
        """The matrices of all elements, stacked."""
        degrees = tuple(sorted(set(self.degrees.tolist())))
        which = np.array(degrees).searchsorted(self.degrees)
        return Element(*[part.take(which, axis=0) for part in stacked(degrees)])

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
        insets = self.is_fixed * (32 * EPS * max(map(abs, self._ends)))
        insets[0], insets[-1] = (max(math.ulp(end), ORIGIN_INSET) for end in self._ends)
        lower, upper = (self.edges + insets)[:-1, None], (self.edges - insets)[1:, None]
        nodes = self.edges[:-1, None] + self.widths[:, None] * self.reference.places
        return np.minimum(np.maximum(nodes, lower), upper)[..., None]

    @cached_property
    def narrowest(self) -> np.ndarray:
        """For each edge, the least width that floating point leaves to an element beside it."""
        return np.maximum(256 * EPS * np.abs(self.edges), 1e-30 * (self.edges[-1] - self.edges[0]))

    @cached_property
    def _ends(self) -> tuple[float, float]:
        return float(self.edges[0]), float(self.edges[-1])

    def differentiate(self, values: np.ndarray) -> np.ndarray:
        # Without its offset, a value on a tiny element does not drown its own slope in rounding.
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

    def moved(self, values: np.ndarray, other: "Mesh") -> np.ndarray:
        """Return the values at the nodes of another mesh."""
        return self.sample(self.series(values), other.edges[:-1], other.edges[1:], other.reference.places)

    def cut(self, places: np.ndarray, degree: int) -> "Mesh":
        """Return the mesh with more edges; the parts of an element get at least the given degree."""
        edges = np.union1d(self.edges, places)
        parents = np.searchsorted(self.edges[1:-1], edges[:-1], "right")
        whole = np.diff(edges) == self.widths[parents]
        return Mesh(edges, np.maximum(self.degrees[parents], np.where(whole, 0, degree)), self.fixed)
