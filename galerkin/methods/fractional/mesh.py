"""Meshes whose cells are polynomial in a root of the distance from the last singular point."""

import itertools
import math
from fractions import Fraction

import attrs
import numpy as np

from galerkin.methods.fractional.problem import SAME_SHARE, SeparatedProblem, typed_powers
from galerkin.spacetime.box import BoxAxis
from galerkin.spacetime.data import exponent_at_end

# Bounds on the power of a cell: where it makes all exponents whole, where it does not, and in any case.
_MOST_EXACT_POWER, _USUAL_POWER, _MOST_POWER = 6, 4, 24
_FEWEST_NODES = 4
# A cell is not split below this share of its distance from its origin, or below this width.
_LEAST_SHARE, _LEAST_WIDTH = 1e-13, 1e-100
# The decimals to which a power is measured.
_DECIMALS = 3


@attrs.frozen
class Cell:
    """The points ``origin + length * s**power`` of an axis of length 1, for s from `lower` to `upper`."""

    origin: float
    length: float
    power: float
    lower: float
    upper: float
    nodes: int

    @property
    def width(self) -> float:
        return float(self.between(0.0, 1.0))

    @property
    def can_split(self) -> bool:
        """Whether floats can still tell its halves apart, and hold their Green's matrices."""
        return self.upper - self.lower > _LEAST_SHARE * self.upper and self.width > _LEAST_WIDTH

    def mapped(self, share: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.lower + (self.upper - self.lower) * share)

    def between(self, share: np.ndarray | float, step: np.ndarray | float) -> np.ndarray:
        """Return the distance from a share of the cell to one `step` further, to full relative accuracy."""
        start, step = self.mapped(share), (self.upper - self.lower) * np.asarray(step)
        if self.power == 1:
            return self.length * step + 0 * start
        with np.errstate(divide="ignore"):
            return (
                -self.length * (start + step) ** self.power * np.expm1(-self.power * np.log1p(step / start))
            )

    def slope(self, share: np.ndarray) -> np.ndarray:
        return self.length * (self.upper - self.lower) * self.power * self.mapped(share) ** (self.power - 1)

    def split(self, shares: list[float], nodes: int) -> list["Cell"]:
        edges = [self.lower, *map(float, self.mapped(np.array(shares))), self.upper]
        return [attrs.evolve(self, lower=a, upper=b, nodes=nodes) for a, b in itertools.pairwise(edges)]


GradedMesh = tuple[Cell, ...]


def first_mesh(problem: SeparatedProblem, j: int, nodes: int, most: int) -> GradedMesh:
    """Return one cell for each smooth piece of the data along axis j, with up to `most` nodes in all."""
    inner = problem.breaks(j)
    # Too many pieces are taken several to a cell, and the estimate shows what that costs.
    inner = (
        inner[:: math.ceil(len(inner) / (most // _FEWEST_NODES - 1))]
        if inner and most >= 2 * _FEWEST_NODES
        else ()
    )
    edges, nodes = [0.0, *inner, 1.0], min(nodes, most // (len(inner) + 1))
    orders = [d.order for d in problem.axes[j].derivatives]
    later = _power(orders, _least_gain(problem.axes[j]))
    return tuple(
        Cell(a, b - a, later if a else _start_power(problem, j), 0.0, 1.0, nodes)
        for a, b in itertools.pairwise(edges)
    )


def cut_at_features(problem: SeparatedProblem, j: int, mesh: GradedMesh, most: int) -> GradedMesh:
    """Return the mesh with cells in the narrow features of the data, if that takes up to `most` nodes."""
    edges, cells = np.array(problem.feature_edges(j)), []
    for cell in mesh:
        shares = (edges - cell.origin) / cell.length
        inside = shares[(shares > SAME_SHARE) & (shares < 1 - SAME_SHARE)]
        cells += cell.split(list(inside ** (1 / cell.power)), cell.nodes)
    return tuple(cells) if sum(cell.nodes for cell in cells) <= most else mesh


def data_powers(problem: SeparatedProblem, j: int) -> list[float]:
    """Return the powers that are not whole, of the distance from the start of axis j, in the data."""
    measured = [*problem.exponents(problem.forcing, j)]
    measured += [p for axis in problem.faces for face in axis for p in problem.exponents(face, j)]
    typed = [power for factor in problem.factors for power in typed_powers(factor.expr, problem.axes[j])]
    # A measured power is known to a few digits only, and adds nothing if it is that of a formula.
    measured = [
        round(p, _DECIMALS)
        for p in measured
        if math.isfinite(p) and all(abs(p - q) > 10.0**-_DECIMALS for q in typed)
    ]
    return [power for power in typed + measured if not power.is_integer()]


def _start_power(problem: SeparatedProblem, j: int) -> float:
    axis, powers = problem.axes[j], data_powers(problem, j)
    top = axis.derivatives[0].coefficient
    if (
        axis.order > 0
        and top.free_symbols
        and exponent_at_end(top, axis, []) > axis.order - 10.0 ** (1 - _DECIMALS)
    ):
        # A coefficient that vanishes this fast makes the derivative negligible at the start, and
        # nodes that crowd there would add spurious growing modes.
        return 1.0
    leading = axis.order + min([0.0, *powers]) if axis.order > 0 else min(_least_gain(axis), 1 - problem.pole)
    if axis.order > 1 and axis.derivatives[0].is_riemann_liouville:
        leading = min(leading, axis.order - 1)
    return _power([*(d.order for d in axis.derivatives), *powers], leading)


def _least_gain(axis: BoxAxis) -> float:
    """Return the power with which the solution starts after a jump in the data."""
    return axis.order if axis.order > 0 else min(-d.order for d in axis.derivatives if d.order)


def _power(exponents: list[float], leading: float) -> float:
    """Return a power p that makes ``x**e`` a polynomial in ``x**(1/p)`` for every e, or else the leading."""
    fractions = [Fraction(exponent).limit_denominator(100) for exponent in exponents]
    common = math.lcm(*(fraction.denominator for fraction in fractions))
    if common <= _MOST_EXACT_POWER and np.allclose(np.array(fractions, float), exponents, rtol=0, atol=1e-12):
        return float(common)
    return min(math.ceil(_USUAL_POWER * leading - 1e-9) / leading, _MOST_POWER)
