"""The operator ``a u_x + r u`` on [-1, 1], tested at one degree: (2.27) and (3.14) of Shen and Wang."""

from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse

from galerkin.integrators.factorization import factor
from galerkin.integrators.iterative import Iterate, iterate
from galerkin.integrators.problem import Matrix, apply
from galerkin.methods.dual_petrov.spaces import Inflow, cardinal_basis, compact_basis, lifting, quadrature
from opvar.numerics.bases import BasisName

Form = Literal["frequency", "physical"]

# The columns of a band that are formed by one product.
_BLOCK = 48


class Scheme:
    """A function of the given degree is a vector: ``size`` unknowns, then its value at each inflow end.

    In frequency space the unknowns are the factors of compact bases. In physical space they are values at the
    inner nodes, and the mass matrix is the identity.

    Attributes:
        values, slopes: of the trial functions, as ``[node, function]``.
        tests: the test functions times the weights of the rule, as ``[function, node]``.
        derivative: from values at the nodes to the slopes of their interpolant.
    """

    def __init__(self, degree: int, inflow: Inflow, weight: BasisName, form: Form) -> None:
        self.degree, self.inflow, self.weight, self.form = degree, inflow, weight, form
        self.size = degree + 1 - sum(inflow)
        # Without inflow the test functions, and so the rule, are two degrees higher than the solution.
        top = degree if any(inflow) else degree + 2
        # There the cardinal functions are orthogonal under Lobatto's rule, but not under Gauss's.
        ends = inflow if any(inflow) or form == "frequency" else (True, True)
        self.rule = quadrature(weight, top, *ends)
        self.derivative = self.rule.derivative()
        lines = lifting(inflow, top)
        bases = self._compact(lines) if form == "frequency" else self._cardinal(lines)
        series, self.values, self.slopes, self.tests = bases
        self._series = series[: degree + 1]

    def series(self, vectors: np.ndarray) -> np.ndarray:
        """Return the coefficients in the weight's polynomials."""
        return apply(self._series, vectors)

    def tested(self, values: np.ndarray) -> np.ndarray:
        """Return the discrete inner products with the test functions, from values at the nodes."""
        return _times(self.tests, values)

    @cached_property
    def mass(self) -> Matrix:
        """The matrix M of the paper, or the identity in physical space."""
        return np.eye(self.size) if self.form == "physical" else Operator(self, 0.0, 1.0).matrix(2)

    @cached_property
    def plain_transport(self) -> Matrix:
        """The matrix S0, of the simplest speed with these inflow ends: 1, -1, x or -x."""
        left, right = self.inflow
        direction = 1.0 if left else -1.0
        return Operator(self, direction if left != right else -direction * self.rule.nodes, 0.0).matrix(2)

    @cached_property
    def test_slopes(self) -> np.ndarray:
        """In frequency space, the slopes of the test functions, weighted like ``tests``."""
        return self._weighted_tests(self.rule.slopes)

    def _weighted_tests(self, polynomials: np.ndarray) -> np.ndarray:
        left, right = self.inflow
        test = compact_basis(self.weight, not left, not right, self.size, len(polynomials) - 1)
        return (polynomials @ test).T * self.rule.weights

    def _compact(self, lines: np.ndarray) -> tuple[Matrix, ...]:
        rule = self.rule
        trial = compact_basis(self.weight, *self.inflow, self.size, len(lines) - 1)
        series = scipy.sparse.hstack([trial, scipy.sparse.csc_array(lines)], format="csr")
        return series, rule.values @ series, rule.slopes @ series, self._weighted_tests(rule.values)

    def _cardinal(self, lines: np.ndarray) -> tuple[Matrix, ...]:
        rule, power = self.rule, 0 if any(self.inflow) else -1
        trial = cardinal_basis(rule, self.derivative, power, power)
        test = cardinal_basis(rule, self.derivative, *(-1 if enters else 1 for enters in self.inflow))
        return (
            np.hstack([rule.analysis @ trial, lines]),
            np.hstack([trial, rule.values @ lines]),
            np.hstack([self.derivative @ trial, rule.slopes @ lines]),
            test.T * rule.weights / rule.weights[np.abs(rule.nodes) < 1, None],
        )


class Operator:
    """``speed u_x + rate u``, tested, from coefficients that are numbers or values ``[..., node]``.

    If ``skew``, half of the first term is ``(speed u)_x - speed_x u``, with the product interpolated.
    """

    def __init__(
        self, scheme: Scheme, speed: np.ndarray | float, rate: np.ndarray | float, *, skew: bool = False
    ) -> None:
        self._scheme, self._skew = scheme, skew
        self._speed = np.asarray(speed) / (2 if skew else 1)
        # With the slope of the speed's own interpolant, constants stay exact and no formula is needed.
        self._rate = np.asarray(rate) - (_times(scheme.derivative, self._speed) if skew else 0.0)

    @property
    def dtype(self) -> np.dtype:
        """Whether it is real or complex."""
        return self._rate.dtype

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """Act along the last axis: on whole vectors, or on the unknowns alone for boundary values of zero."""
        scheme, used = self._scheme, slice(vectors.shape[-1])
        values, slopes = (_times(matrix[:, used], vectors) for matrix in (scheme.values, scheme.slopes))
        return self._of_values(values, slopes)

    def of_boundary(self, boundary: np.ndarray) -> np.ndarray:
        """Act on the lines with the given values ``[..., end]`` at the inflow ends."""
        scheme = self._scheme
        return self._of_values(
            *(boundary @ each[:, scheme.size :].T for each in (scheme.values, scheme.slopes))
        )

    def band(self, coefficient_degree: int | None) -> int | None:
        """Return the half-width of the band that coefficients of a degree fill, or None for a full matrix."""
        scheme = self._scheme
        # With Chebyshev's weight the interpolation in the skew-symmetric form fills the last columns.
        if scheme.form == "physical" or (self._skew and scheme.weight == "chebyshev"):
            return None
        if coefficient_degree is None or 4 * coefficient_degree + 10 > scheme.size:
            return None
        return coefficient_degree + 2

    def matrix(self, band: int | None = None) -> Matrix:
        """Return the matrix on the unknowns: sparse if it is known to be a band of that half-width."""
        scheme, size = self._scheme, self._scheme.size
        if band is None or scheme.form == "physical":
            return self._of_values(scheme.values[:, :size].T, scheme.slopes[:, :size].T).T
        offsets = np.arange(-band, band + 1)[:, None]
        diagonals = []
        for start in range(0, size, _BLOCK):
            stop = min(start + _BLOCK, size)
            rows = slice(max(start - band, 0), min(stop + band, size))
            k = np.arange(start, stop)
            block = self._block(rows, slice(start, stop))
            diagonals.append(block[k - start, np.clip(k - offsets, rows.start, rows.stop - 1) - rows.start])
        return scipy.sparse.dia_array((np.hstack(diagonals), offsets[:, 0]), shape=(size, size)).tocsr()

    def _of_values(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        residual = self._speed * slopes + self._rate * values
        if self._skew:
            residual = residual + _times(self._scheme.derivative, self._speed * values)
        return self._scheme.tested(residual)

    def _block(self, rows: slice, columns: slice) -> np.ndarray:
        """Return entries ``[column, row]``. Under Legendre's weight the skew term integrates by parts."""
        scheme = self._scheme
        values, slopes = scheme.values[:, columns].T, scheme.slopes[:, columns].T
        block = _times(scheme.tests[rows], self._speed * slopes + self._rate * values)
        return block - _times(scheme.test_slopes[rows], self._speed * values) if self._skew else block


def _times(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Apply a real matrix along the last axis, without making a complex copy of it."""
    if vectors.dtype.kind == "c":
        return _times(matrix, vectors.real) + 1j * _times(matrix, vectors.imag)
    return np.ascontiguousarray(vectors) @ matrix.T


def solve_preconditioned(
    scheme: Scheme, operator: Operator, wanted: np.ndarray, beta: float, goal: float, most: int
) -> Iterate:
    """Solve ``operator(z) = wanted`` by GMRES, preconditioned by ``beta M + S0`` (section 3.1.2)."""
    solve = factor(beta * scheme.mass + scheme.plain_transport)
    start = solve(wanted[None])
    return iterate(
        lambda z: solve(operator(z)), start.astype(np.result_type(start, operator.dtype)), goal, most
    )
