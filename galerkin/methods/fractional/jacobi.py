"""The Petrov-Galerkin pair of Zayernouri, Ainsworth and Karniadakis: Jacobi poly-fractonomials.

For the order 2μ on [0, 1], with ξ = 2x - 1, the trial functions are ``x^μ P_n^(-μ, μ)(ξ)`` and the
test functions ``(1 - x)^μ P_n^(μ, -μ)(ξ)``. Their half derivatives are both multiples of Legendre's ``P_n``.
"""

import itertools
import math

import attrs
import numpy as np
import scipy.linalg
from scipy.special import eval_jacobi, poch

from galerkin.spacetime.box import BoxAxis, number
from galerkin.spacetime.data import AxisPoints
from galerkin.spacetime.kronecker import GreenMatrix
from galerkin.spacetime.quadrature import tanh_sinh
from opvar.numerics.chebyshev import chebyshev_coefficients, chebyshev_points
from opvar.numerics.gauss import jacobi_rule

# Data in several variables is sampled at Gauss points in x**(1/_POWER), as far as this many samples allow.
_POWER, _MOST_SAMPLES = 4, 1e7
# The degree that a rule leaves for the data, and how near an end it goes, for powers down to -0.9.
_DATA_DEGREE, _NEAREST = 16, 1e-150


def takes(axis: BoxAxis) -> bool:
    """Whether the axis has constant coefficients, an order below 2, no integral, and values at its ends."""
    return (
        axis.order < 2
        and axis.derivatives[-1].order >= 0
        and not any(
            d.coefficient.free_symbols or (d.kind == "caputo" and d.order > 1) for d in axis.derivatives
        )
        and all(condition.fixed_end is not None for condition in axis.conditions)
    )


@attrs.frozen(eq=False)
class JacobiBasis:
    """An `AxisBasis` of the first `degree` poly-fractonomials, less one if both ends have a condition."""

    axis: BoxAxis
    degree: int
    breaks: tuple[float, ...]
    green: GreenMatrix
    responses: np.ndarray
    mix: np.ndarray
    _tests: np.ndarray
    _mass: np.ndarray
    _stiffness: np.ndarray
    shift: complex = 0.0

    @classmethod
    def of(cls, axis: BoxAxis, degree: int, breaks: tuple[float, ...] = ()) -> "JacobiBasis":
        mu = axis.order / 2
        trials, tests, lifts = _combinations(axis, degree)
        mass = tests.T @ products(mu, 0.0, degree)
        stiffness = sum(
            number(d.coefficient) * axis.scale(d.order) * tests.T @ products(mu, d.order, degree)
            for d in axis.derivatives
        )
        square_mass, square_stiffness = mass @ trials, stiffness @ trials
        # A lift less its projection has no mass, so the other axes' derivatives of the data drop out.
        projected = np.linalg.solve(square_mass, mass @ lifts)
        responses = projected - np.linalg.solve(square_stiffness, stiffness @ lifts)
        mix = _to_chebyshev(mu, degree) @ np.hstack([trials, lifts - trials @ projected])
        green = GreenMatrix(np.linalg.solve(square_stiffness, square_mass))
        return cls(axis, degree, breaks, green, responses, mix, tests, square_mass, square_stiffness)

    @property
    def exponent(self) -> float:
        return self.axis.order / 2

    @property
    def cells(self) -> np.ndarray:
        return np.array([[0.0, 1.0, 1.0, 0.0, 1.0, self.degree]])

    def rule(self, variables: int) -> tuple[AxisPoints, np.ndarray, np.ndarray]:
        near, far, weights = self._quadrature(variables)
        mu = self.exponent
        moments = self._tests.T @ (_jacobi(self.degree, mu, -mu, near - far) * weights)
        points = AxisPoints(self.axis, near * self.axis.length, far * self.axis.length)
        return points, np.linalg.solve(self._mass, moments), np.linalg.solve(self._stiffness, moments)

    def _quadrature(self, variables: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return nodes, their distances from 1, and weights that include ``(1 - x)^μ``."""
        mu = self.exponent
        if variables == 1:
            unit, rest, masses = tanh_sinh(self.degree + _DATA_DEGREE, _NEAREST)
            pieces = itertools.pairwise([0.0, *self.breaks, 1.0])
            rules = [(a + (b - a) * unit, 1 - b + (b - a) * rest, (b - a) * masses) for a, b in pieces]
            near, far, weights = map(np.concatenate, zip(*rules, strict=True))
            return near, far, weights * far**mu
        count, power = 2 * self.degree + _DATA_DEGREE, _POWER
        if count**variables > _MOST_SAMPLES:
            count, power = max(self.degree, math.floor(_MOST_SAMPLES ** (1 / variables))), 1
        nodes, weights = _gauss(count, mu, 0.0)
        near = nodes**power
        return near, 1 - near, weights * ((1 - near) / (1 - nodes)) ** mu * power * near / nodes


def products(mu: float, order: float, degree: int) -> np.ndarray:
    """Return ``∫ test_k D^order trial_n`` exactly. Column 0 is for the constant, which has no derivative."""
    n = np.arange(degree)
    constant = np.zeros(degree)
    if order == 2 * mu:
        return np.column_stack([constant, np.diag(poch(n + 1, mu) ** 2 / (2 * n + 1))])
    if order == 0:
        nodes, weights = _gauss(degree + 1, mu, 0.0)
        constant = _jacobi(degree, mu, -mu, 2 * nodes - 1) @ weights
    nodes, weights = _gauss(degree + 1, mu, mu - order)
    derivatives = _jacobi(degree, order - mu, mu - order, 2 * nodes - 1).T * poch(n + mu + 1 - order, order)
    return np.column_stack([constant, _jacobi(degree, mu, -mu, 2 * nodes - 1) * weights @ derivatives])


def _combinations(axis: BoxAxis, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the trial functions, the test functions and a lift for each condition, as columns.

    Row 0 of a trial function or a lift is the coefficient of the constant 1.
    """
    trials, tests = np.eye(degree + 1)[:, 1:], np.eye(degree)
    constant, first = np.eye(degree + 1)[:2]
    if axis.order <= 1:
        return trials, tests, constant[:, None]
    # Neighbours are combined so as to vanish at the other end too.
    n = np.arange(1, degree)
    ratio = (n - axis.order / 2) / n
    lifts = [first if condition.fixed_end else constant - first for condition in axis.conditions]
    return trials[:, 1:] - ratio * trials[:, :-1], tests[:, 1:] + ratio * tests[:, :-1], np.transpose(lifts)


def _jacobi(count: int, a: float, b: float, points: np.ndarray) -> np.ndarray:
    return eval_jacobi(np.arange(count)[:, None], a, b, points)


def _gauss(count: int, at_upper: float, at_lower: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss rule on [0, 1] for the weight ``(1 - x)^at_upper x^at_lower``."""
    with np.errstate(invalid="ignore", divide="ignore"):
        nodes, weights = jacobi_rule(count, at_lower, at_upper)
    return (nodes + 1) / 2, weights / 2 ** (at_upper + at_lower + 1)


def _to_chebyshev(mu: float, degree: int) -> np.ndarray:
    values = _jacobi(degree, -mu, mu, chebyshev_points(degree))
    return scipy.linalg.block_diag(1.0, chebyshev_coefficients(values.T))
