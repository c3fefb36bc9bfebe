"""The operator ``a u_x + r u`` on [-1, 1], tested at one degree: (2.27) and (3.14) of Shen and Wang."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse

from galerkin.dual_petrov.quadrature import quadrature
from galerkin.dual_petrov.spaces import Inflow, cardinal_basis, compact_basis, lifting
from galerkin.integrators.problem import Matrix, apply
from galerkin.polynomials.bases import BasisName

Form = Literal["frequency", "physical"]
# Acts on each vector along the last axis.
Operator = Callable[[np.ndarray], np.ndarray]


class Scheme:
    """A function of the given degree is a vector: ``size`` unknowns, then its value at each inflow end.

    In frequency space the unknowns are the factors of compact bases, and the operator has the skew-symmetric
    form. In physical space they are values at the inner nodes, and the mass matrix is the identity.
    """

    def __init__(self, degree: int, inflow: Inflow, weight: BasisName, form: Form) -> None:
        self.degree, self.inflow, self.weight, self.form = degree, inflow, weight, form
        self.size = degree + 1 - sum(inflow)
        # Without inflow the test functions, and so the rule, are two degrees higher than the solution.
        top = degree if any(inflow) else degree + 2
        # There the cardinal functions are orthogonal under Lobatto's rule, but not under Gauss's.
        ends = inflow if any(inflow) or form == "frequency" else (True, True)
        self.rule = quadrature(weight, top, *ends)
        self._derivative = self.rule.derivative()
        lines = lifting(inflow, top)
        bases = self._compact(lines) if form == "frequency" else self._cardinal(lines)
        series, self._values, self._slopes, self._tests = bases
        self._series = series[: degree + 1]

    def _compact(self, lines: np.ndarray) -> tuple[Matrix, ...]:
        rule, (left, right), top = self.rule, self.inflow, len(lines) - 1
        trial = compact_basis(self.weight, left, right, self.size, top)
        test = compact_basis(self.weight, not left, not right, self.size, top)
        series = scipy.sparse.hstack([trial, scipy.sparse.csc_array(lines)], format="csr")
        return series, rule.values @ series, rule.slopes @ series, (rule.values @ test).T * rule.weights

    def _cardinal(self, lines: np.ndarray) -> tuple[Matrix, ...]:
        rule, power = self.rule, 0 if any(self.inflow) else -1
        trial = cardinal_basis(rule, self._derivative, power, power)
        test = cardinal_basis(rule, self._derivative, *(-1 if enters else 1 for enters in self.inflow))
        return (
            np.hstack([rule.analysis @ trial, lines]),
            np.hstack([trial, rule.values @ lines]),
            np.hstack([self._derivative @ trial, rule.slopes @ lines]),
            test.T * rule.weights / rule.weights[np.abs(rule.nodes) < 1, None],
        )

    def series(self, vectors: np.ndarray) -> np.ndarray:
        """Return the coefficients in the weight's polynomials."""
        return apply(self._series, vectors)

    def tested(self, values: np.ndarray) -> np.ndarray:
        """Return the discrete inner products with the test functions, from values at the nodes."""
        return _times(self._tests, values)

    def operator(self, speed: np.ndarray | float, rate: np.ndarray | float, *, skew: bool = True) -> Operator:
        """Return ``speed u_x + rate u``, tested, from coefficients ``[..., node]``.

        It takes whole vectors, or the unknowns alone for boundary values of zero.
        """
        skew = skew and self.form == "frequency" and np.ndim(speed) > 0
        if skew:
            # With the slope of the speed's own interpolant, constants stay exact and no formula is needed.
            speed = np.asarray(speed) / 2
            rate = rate - _times(self._derivative, speed)

        def act(vectors: np.ndarray) -> np.ndarray:
            used = slice(vectors.shape[-1])
            values, slopes = (_times(matrix[:, used], vectors) for matrix in (self._values, self._slopes))
            residual = speed * slopes + rate * values
            return self.tested(residual + _times(self._derivative, speed * values) if skew else residual)

        return act

    def band(self, coefficient_degree: int | None, *, skew: bool) -> int | None:
        """Return the half-width of the band that coefficients of a degree fill, or None for a full matrix."""
        # With Chebyshev's weight the interpolation in the skew-symmetric form fills the last columns.
        if self.form == "physical" or (skew and self.weight == "chebyshev") or coefficient_degree is None:
            return None
        return coefficient_degree + 2 if 4 * coefficient_degree + 10 <= self.size else None

    def matrix(self, operator: Operator, reach: int | None = None) -> Matrix:
        """Return an operator's matrix on the unknowns; sparse if it is known to be a band of that half-width."""
        size = self.size
        if reach is None or self.form == "physical":
            return operator(np.eye(size)).T
        width = 2 * reach + 1
        # Columns that are a band apart share no row, so one product finds them all.
        k = np.arange(size)
        images = operator((k % width == np.arange(width)[:, None]) + 0.0)
        offsets = np.arange(-reach, reach + 1)
        diagonals = images[k % width, np.clip(k - offsets[:, None], 0, size - 1)]
        return scipy.sparse.dia_array((diagonals, offsets), shape=(size, size)).tocsr()

    def lifted(self, operator: Operator) -> np.ndarray:
        """Return an operator's images ``[end, row]`` of unit boundary values."""
        ends = sum(self.inflow)
        return operator(np.eye(ends, self.size + ends, self.size))

    @cached_property
    def mass(self) -> Matrix:
        """The matrix M of the paper, or the identity in physical space."""
        return np.eye(self.size) if self.form == "physical" else self.matrix(self.operator(0.0, 1.0), 2)

    @cached_property
    def plain_transport(self) -> Matrix:
        """The banded matrix S0, of the simplest speed with these inflow ends: 1, -1, x or -x."""
        left, right = self.inflow
        direction = 1.0 if left else -1.0
        speed = direction if left != right else -direction * self.rule.nodes
        return self.matrix(self.operator(speed, 0.0, skew=False), 2)


def _times(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Apply a real matrix along the last axis, without making a complex copy of it."""
    if vectors.dtype.kind == "c":
        return _times(matrix, vectors.real) + 1j * _times(matrix, vectors.imag)
    return np.ascontiguousarray(vectors) @ matrix.T
