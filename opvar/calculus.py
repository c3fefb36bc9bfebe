"""The exponential and the square root of an operator. Their kernels are found as those of the inverse are."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from opvar import engines, operands, rules
from opvar.accuracy import PrecisionWarning
from opvar.comparison import are_close, component_sizes
from opvar.errors import OpvarError
from opvar.inversion.columns import MAX_UNKNOWNS, ColumnSolver, by_matrix_function
from opvar.inversion.floating import sampled_blocks
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.fractions import SingularError
from opvar.kernels.interpolate import UnresolvedError, interpolate
from opvar.kernels.series import transform, trim
from opvar.numerics import EPS
from opvar.numerics.bases import legendre_norms
from opvar.numerics.conversion import chebyshev_in_legendre, legendre_to_chebyshev
from opvar.reading import read_blocks
from opvar.rules import PARTS, Blocks

MatrixFunction = Callable[[np.ndarray], np.ndarray]

_NOT_COERCIVE = "a square root needs a coercive operator, with <u, A u> >= c <u, u> for some c > 0"
# An eigenvalue below this share of the largest cannot be told from zero.
_LEAST_EIGENVALUE = 1e-13


def exponential(blocks: Blocks) -> Blocks:
    """Return ``exp(A)``: in floating point, unless A only multiplies and is to be kept in closed form."""
    operands.require_square(blocks, "an exponential")
    if _only_multiplies(blocks) and engines.wants_formulas(blocks):
        matrices = {name: getattr(blocks, name).to_sympy() for name in ("P", "R0")}
        formulas = {name: matrix.exp() for name, matrix in matrices.items() if matrix.rows}
        return read_blocks(formulas, blocks.P.domain, True, blocks.range, blocks.source)
    result, error = _function_of(engines.convert(blocks, ChebyshevKernel), _expm, "exponential")
    _judge(error, "exponential")
    return result


def square_root(blocks: Blocks) -> Blocks:
    """Return the positive root, checked by its square."""
    operands.require_square(blocks, "a square root")
    blocks = engines.convert(blocks, ChebyshevKernel)
    if not are_close(blocks, rules.adjoint(blocks), 1e-10, 0):
        raise OpvarError(
            "a square root needs a self-adjoint operator", "for the modulus of A, take (A.H @ A).sqrt()"
        )
    _require_positive_multiplier(blocks)
    if not _only_multiplies(blocks) and not _has_finite_rank(blocks):
        try:
            _require_positive(ColumnSolver(blocks).eigenvalues().real)
        except (SingularError, UnresolvedError):
            raise OpvarError(f"{_NOT_COERCIVE}, but this one is singular or nearly so") from None
    root, error = _function_of(blocks, _sqrtm, "square root", _hermitian_root)
    residual = rules.add(rules.compose(root, root), blocks.map(lambda kernel: -kernel))
    sizes = [component_sizes(each).max(initial=0) for each in (residual, blocks)]
    _judge(max(error, sizes[0] / (sizes[1] or 1)), "square root")
    return root


def _expm(matrix: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        result = scipy.linalg.expm(matrix)
    if not np.isfinite(result).all():
        raise OpvarError("the exponential is too large for floating point", "rescale the operator")
    return result


def _sqrtm(matrix: np.ndarray) -> np.ndarray:
    root = scipy.linalg.sqrtm(matrix)
    return root if np.iscomplexobj(matrix) else root.real


def _hermitian_root(matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    _require_positive(values)
    return (vectors * np.sqrt(values)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)


def _require_positive(eigenvalues: np.ndarray) -> None:
    if eigenvalues.min() <= _LEAST_EIGENVALUE * np.abs(eigenvalues).max():
        raise OpvarError(f"{_NOT_COERCIVE}, but this one has the eigenvalue {eigenvalues.min():.3g}")


def _require_positive_multiplier(blocks: Blocks) -> None:
    if not blocks.range.functions:
        return
    if blocks.R0.is_zero:
        raise OpvarError(
            f"{_NOT_COERCIVE}, but this one is compact, and its root has no smooth kernel",
            "add a multiple of the identity, or work with galerkin.eigenpairs",
        )
    points = blocks.P.domain.from_reference(
        np.cos(np.linspace(0, np.pi, 8 * len(blocks.R0.coefficients) + 1))
    )
    values = np.linalg.eigvalsh(blocks.R0(points))
    if values.min() <= _LEAST_EIGENVALUE * np.abs(values).max():
        place = points[values[:, 0].argmin()]
        raise OpvarError(f"{_NOT_COERCIVE}, but its multiplier R0 is not positive at x = {place:.6g}")


def _only_multiplies(blocks: Blocks) -> bool:
    return all(kernel.is_zero for kernel in (blocks.Q1, blocks.Q2, blocks.R1, blocks.R2))


def _terms(blocks: Blocks) -> int:
    return max(max(kernel.coefficients.shape[:2]) for kernel in blocks)


def _has_finite_rank(blocks: Blocks) -> bool:
    """Tell whether the operator is a constant multiplier plus a matrix on not too many polynomials."""
    small = blocks.range.functions * _terms(blocks) <= MAX_UNKNOWNS
    return small and not blocks.R0.variables and blocks.R1.is_identical(blocks.R2)


def _function_of(
    blocks: Blocks, function: MatrixFunction, name: str, unitarily: MatrixFunction | None = None
) -> tuple[Blocks, float]:
    """Return ``function(A)`` and its relative error. `unitarily` serves in orthonormal bases."""
    unitarily, domain, multiplier = unitarily or function, blocks.P.domain, blocks.R0
    try:
        if blocks.range.functions:
            varies = bool(blocks.R0.variables), False
            series = interpolate(lambda x, s: unitarily(blocks.R0(x))[:, None], domain, varies)
            multiplier = ChebyshevKernel(series, domain)
        if _only_multiplies(blocks):
            P = unitarily(blocks.P.coefficients) if blocks.range.finite else blocks.P.coefficients
            return blocks._replace(P=ChebyshevKernel(P, domain), R0=multiplier), 0.0
        if _has_finite_rank(blocks):
            return _on_polynomials(blocks, unitarily, multiplier), 0.0
        solver = ColumnSolver(blocks, partial(by_matrix_function, function))
        return sampled_blocks(solver, multiplier), solver.noise
    except UnresolvedError as failure:
        raise UnresolvedError(
            f"cannot resolve the {name}: {failure.cause}", "rescale the operator, or use a shorter interval"
        ) from None


def _on_polynomials(blocks: Blocks, function: MatrixFunction, multiplier: ChebyshevKernel) -> Blocks:
    """Apply the function to the matrix on orthonormal polynomials. On higher ones only R0 acts."""
    (n, m), terms, domain = blocks.range, _terms(blocks), blocks.P.domain
    norms = legendre_norms(terms - 1, domain.length)
    # For the finite part and for the functions: from Chebyshev coefficients to coordinates, and back.
    forth = np.ones((1, 1)), norms[:, None] * chebyshev_in_legendre(terms)
    back = np.ones((1, 1)), legendre_to_chebyshev(np.diag(1 / norms))
    places, counts = (slice(n), slice(n, None)), (n, m)
    matrix = np.zeros((n + m * terms,) * 2, np.result_type(*(kernel.coefficients for kernel in blocks)))
    parts = {name: getattr(PARTS, name) for name in ("P", "Q1", "Q2", "R1")}
    for name, (i, j) in parts.items():
        series = getattr(blocks, name).coefficients
        own = transform(forth[i][:, : len(series)], forth[j][:, : series.shape[1]], series)
        matrix[places[i], places[j]] = own.transpose(2, 0, 3, 1).reshape(matrix[places[i], places[j]].shape)
    matrix[n:, n:] += np.kron(blocks.R0(), np.eye(terms))
    matrix = function(matrix)
    noise = 2 * EPS * np.abs(matrix).max()
    matrix[n:, n:] -= np.kron(multiplier(), np.eye(terms))
    kernels = {}
    for name, (i, j) in parts.items():
        shape = counts[i], len(back[i]), counts[j], len(back[j])
        own = trim(matrix[places[i], places[j]].reshape(shape).transpose(1, 3, 0, 2), noise)
        series = transform(back[i][: len(own), : len(own)], back[j][: own.shape[1], : own.shape[1]], own)
        kernels[name] = ChebyshevKernel(series, domain)
    return Blocks(**kernels, R0=multiplier, R2=kernels["R1"])


def _judge(error: float, name: str) -> None:
    if not error <= 1e-3:
        raise OpvarError(f"the {name} would have under three correct digits", "rescale the operator")
    if error > 1e-10:
        warnings.warn(f"the {name} is accurate only to about {error:.0e}", PrecisionWarning, stacklevel=4)
