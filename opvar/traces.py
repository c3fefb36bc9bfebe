"""The trace, the Hilbert-Schmidt inner product and the Fredholm determinant, where they exist."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.linalg
import sympy

from opvar import engines, operands, rules
from opvar.accuracy import PrecisionWarning
from opvar.comparison import without_rounding
from opvar.errors import OpvarError
from opvar.inversion.exact import exact_determinant
from opvar.kernels.base import Product
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.integration import NoClosedFormError
from opvar.kernels.series import evaluate_on_grid
from opvar.numerics import EPS
from opvar.numerics.chebyshev import chebyshev_points, integration
from opvar.rules import Blocks
from opvar.scalars import vanishes
from opvar.support.progress import report

_MOST_ROWS = 4000
# On a cell where the Volterra part has at most this norm, its own determinant is well conditioned.
_CELL_NORM = 3.0


def trace(blocks: Blocks) -> Any:
    """Return ``tr P + ∫ tr R1(x, x) dx``. Smooth triangles that meet without a jump make it exist."""
    operands.require_square(blocks, "a trace")
    blocks = _compact(blocks, "trace")
    if not without_rounding((blocks.R1 - blocks.R2).diagonal(), blocks).is_zero:
        raise OpvarError(
            "the operator has no trace: its kernel jumps on the diagonal (R1(x, x) is not R2(x, x)), so its "
            "singular values fall only like 1/k"
        )
    return _diagonal_sum(blocks)


def hilbert_schmidt_product(left: Blocks, right: Blocks) -> Any:
    """Return ``tr(left* right)``."""
    if (left.range, left.source) != (right.range, right.source):
        raise OpvarError("an inner product of operators needs two of the same shape")
    left, right = (_compact(blocks, "Hilbert-Schmidt norm") for blocks in (left, right))
    return _diagonal_sum(rules.compose(*engines.unify([rules.adjoint(left), right])))


def determinant(blocks: Blocks, exact: bool | None, regularized: bool) -> Any:
    """Return ``det(1 + K)``, or if `regularized` Carleman's ``det(1 + K) exp(-tr K)``."""
    operands.require_square(blocks, "a determinant")
    compact = rules.add(
        *engines.unify([blocks, engines.scale(engines.identity_blocks(blocks.range, blocks.P.domain), -1)])
    )
    rest = compact.R0
    if not (rest.is_zero or (not engines.is_exact(compact) and rest.magnitude.max() < 1e-13)):
        raise OpvarError(
            "a determinant needs the identity plus a compact operator, but the multiplier R0 is not 1",
            "write 1 - K for a compact K, or divide by the multiplier first",
        )
    # The formulas below take R2 for the kernel on the diagonal.
    upper = compact._replace(R1=compact.R2)
    is_volterra = (blocks.R1.is_zero or blocks.R2.is_zero) and (blocks.Q1.is_zero or blocks.Q2.is_zero)
    if is_volterra:
        blocks, upper = (rules.take(b, *[(range(blocks.range.finite), ())] * 2) for b in (blocks, upper))
    elif not regularized and not _jump_has_no_trace(compact):
        raise OpvarError(
            "the determinant depends on the value taken on the diagonal, where the kernel jumps "
            "(R1(x, x) is not R2(x, x))",
            "use det(regularized=True), which has the same zeros",
        )
    insist = bool(exact or engines.parameters(blocks))
    if insist and not engines.is_exact(blocks):
        raise NoClosedFormError(
            "an exact determinant needs an exact operator, and this one is in floating point"
        )
    if engines.is_exact(blocks) and exact is not False:
        try:
            value = exact_determinant(blocks, formulas=insist or engines.wants_formulas(blocks))
            return value * sympy.exp(-_diagonal_sum(upper)) if regularized else value
        except NoClosedFormError as error:
            if insist:
                raise NoClosedFormError(
                    f"found no closed form for the determinant ({error.cause})",
                    "give values to any parameters with subs() and call det() without exact=True",
                ) from None
    shift = _diagonal_sum(engines.convert(upper, ChebyshevKernel)) if regularized else 0.0
    return _floating_determinant(engines.convert(blocks, ChebyshevKernel), shift)


def _jump_has_no_trace(blocks: Blocks) -> bool:
    jump = without_rounding((blocks.R1 - blocks.R2).diagonal(), blocks)
    if jump.is_zero:
        return True
    total = _diagonal_sum(blocks._replace(P=blocks.P - blocks.P, R1=jump))
    return (
        vanishes(total)
        if engines.is_exact(blocks)
        else abs(total) < 1e-13 * jump.magnitude.max() * jump.domain.length
    )


def _floating_determinant(blocks: Blocks, shift: complex) -> Any:
    """Return ``det exp(-shift)`` by Nyström's method on cells, with more points until two values agree.

    The operator is ``1 + N + F``. N is the Volterra operator with kernel ``R1 - R2`` within each cell, whose
    determinant is 1, and F is smooth on each pair of cells. So ``det(1 + (1 + N)^-1 F)``, the quotient of the
    two matrices' determinants, converges as fast as the quadrature.
    """
    n, m = blocks.range
    terms = max(max(kernel.coefficients.shape[:2]) for kernel in blocks)
    cells = 1
    while m * cells < _MOST_ROWS // 20 and _volterra_norm(blocks, cells) > _CELL_NORM:
        cells += 1 + cells // 2
    count, previous = 10 + terms // cells, None
    while True:
        report(note=f"{n + m * cells * count} rows")
        matrix, volterra = _nystrom(blocks, cells, count)
        (sign, size), (signs, sizes) = np.linalg.slogdet(matrix), np.linalg.slogdet(volterra)
        with np.errstate(over="ignore"):
            value = sign / signs.prod() * np.exp(size - sizes.sum() - shift)
        if not np.isfinite(value):
            raise OpvarError(
                f"the determinant, of size exp({size - sizes.sum():.6g}), is too large for floating point"
            )
        change = np.inf if previous is None else abs(value - previous)
        # Near a zero only the size of the other factors is a measure for the error.
        if (
            change <= 1e-13 * abs(value)
            or not m
            or (previous is not None and _is_rounding(change, value, matrix))
        ):
            return value.item()
        count, previous = count + count // 2, value
        if n + m * cells * count > _MOST_ROWS:
            error = "unknown" if change == np.inf else f"about {change / abs(value):.0e}"
            warnings.warn(
                f"the determinant did not converge: its error is {error}", PrecisionWarning, stacklevel=5
            )
            return value.item()


def _is_rounding(change: float, value: complex, matrix: np.ndarray) -> bool:
    factor, estimate = scipy.linalg.get_lapack_funcs(("getrf", "gecon"), (matrix,))
    reciprocal = estimate(factor(matrix)[0], np.linalg.norm(matrix, 1))[0]
    return bool(change * reciprocal <= 100 * EPS * max(abs(value), change))


def _volterra_norm(blocks: Blocks, cells: int) -> float:
    volterra = _volterra_blocks(blocks, *_rule(blocks, cells, 12)[:2])
    return float(np.abs(volterra).sum(axis=2).max(initial=0))


def _rule(blocks: Blocks, cells: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points ``[cell, k]`` on [-1, 1], and a cell's weights for running and whole integrals."""
    points = (2 * np.arange(cells)[:, None] + 1 + chebyshev_points(count)) / cells - 1
    running, whole = (weights * blocks.P.domain.length / (2 * cells) for weights in integration(count))
    return points, running, whole


def _volterra_blocks(blocks: Blocks, points: np.ndarray, running: np.ndarray) -> np.ndarray:
    jump, size = (blocks.R1 - blocks.R2).coefficients, points.shape[1] * blocks.range.functions
    values = np.array([evaluate_on_grid(jump, own, own) for own in points]) * running[..., None, None]
    return values.swapaxes(2, 3).reshape(len(points), size, size)


def _nystrom(blocks: Blocks, cells: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix of the operator on values at points, and those of ``1 + N`` on the cells."""
    points, running, whole = _rule(blocks, cells, count)
    (n, m), flat, weights = blocks.range, points.ravel(), np.tile(whole, cells)[:, None, None]
    owners, size = np.repeat(np.arange(cells), count), m * len(flat)
    kernel = evaluate_on_grid(blocks.R2.coefficients, flat, flat)
    if cells > 1:
        lower = evaluate_on_grid(blocks.R1.coefficients, flat, flat)
        kernel = np.where((owners[:, None] > owners)[..., None, None], lower, kernel)
    volterra = np.eye(m * count) + _volterra_blocks(blocks, points, running)
    row = (
        (evaluate_on_grid(blocks.Q1.coefficients, flat[:1], flat)[0] * weights)
        .swapaxes(0, 1)
        .reshape(n, size)
    )
    column = evaluate_on_grid(blocks.Q2.coefficients, flat, flat[:1]).reshape(size, n)
    inner = (kernel * weights).swapaxes(1, 2).reshape(size, size) + scipy.linalg.block_diag(*volterra)
    return np.block([[blocks.P(), row], [column, inner]]), volterra


def _compact(blocks: Blocks, quantity: str) -> Blocks:
    multiplier = without_rounding(blocks.R0, blocks)
    if not multiplier.is_zero:
        raise OpvarError(
            f"the operator has no {quantity}: its multiplier R0 is not zero, so it is not compact"
        )
    return blocks._replace(R0=multiplier)


def _diagonal_sum(blocks: Blocks) -> Any:
    engine, domain, m = type(blocks.P), blocks.P.domain, blocks.range.functions
    unit = engine.convert(engines.identity_blocks(m, domain).R0)
    (integral,) = engine.sum_products(
        [((m, m), [Product(unit, blocks.R1.diagonal(), ("a", "b"))] * (m > 0))], domain
    )
    if engines.is_exact(blocks):
        return sympy.trace(blocks.P.to_sympy()) + sympy.trace(integral.to_sympy())
    return (np.trace(blocks.P()) + np.trace(integral())).item()
