"""The work of each stage of a search, in seconds of one core. The factors are fitted to measured times."""

import math
from collections.abc import Sequence

from opvar import rules
from opvar.lpi.affine import Affine
from opvar.lpi.errors import TooLarge
from opvar.lpi.kernels import product_size

# Interior-point steps of a typical solve.
_STEPS = 16
# Floats in the constraints of one semidefinite program: about 2 GB, with the solver's copies.
_MAX_CONSTRAINT_VALUES = 100_000_000


def of_product(left: Affine, right: Affine) -> float:
    """Each coefficient of a product is a sum over the inner degrees and components."""
    work = 0.0
    for terms in rules.composition_products(left.blocks, right.blocks).values():
        for first, second, _ in terms.values():
            inner = first.coefficients.shape[2], second.coefficients.shape[1]
            outer = min(first.coefficients.shape[1], second.coefficients.shape[2])
            each = 1e-4 * outer + 1e-5 * sum(inner) + 1e-8 * outer * sum(inner) ** 2
            work += min(inner) * (each + product_size(first, second) * (2e-9 + 1e-10 * first.shape[1]))
    return work


def of_reduction_step(variables: int, operators: Sequence[Affine]) -> float:
    """The equalities are solved by an SVD, and each operator is taken on their solutions."""
    values = sum(kernel.coefficients.size for operator in operators for kernel in operator.blocks)
    return 0.005 + 2e-7 * variables**2 + 1e-10 * variables**3 + values * (1e-7 + 2e-11 * variables)


def of_coordinates(operator: Affine, degree: int) -> float:
    """A kernel is projected on the polynomials of a triangle, by a Gauss rule for its own degree."""
    nx, ns = operator.blocks.R1.coefficients.shape[1:3]
    points, polynomials = (nx + ns + 2 * degree) ** 2 / 4, 2 * degree**2 + 1
    return (
        points * polynomials * (2e-7 + 1e-9 * ns) + 1e-9 * polynomials * operator.blocks.R1.coefficients.size
    )


def of_program(equalities: int, sizes: Sequence[int], solver: str) -> float:
    """Each step scales the constraints, and factors them by QR."""
    squares, cubes = (sum(n**power for n in sizes) for power in (2, 3))
    if equalities * squares > _MAX_CONSTRAINT_VALUES:
        raise TooLarge(f"its semidefinite program would hold more than {_MAX_CONSTRAINT_VALUES:,} numbers")
    step = 5e-3 + 1e-10 * equalities * ((equalities + 60) * squares + 4 * cubes)
    if solver == "clarabel":  # It factors a dense matrix with a row for each entry of a block.
        step += 1e-11 * sum(n**6 for n in sizes) + 1e-9 * equalities**2 * squares
    if solver == "scs":  # It takes thousands of steps, each with two products and an eigendecomposition.
        step += 1e-6 * equalities * squares + 3e-6 * cubes
    return _STEPS * step


def of_squares(sizes: Sequence[int], degree: int, functions: int) -> float:
    """Each row of a root is squared exactly, as polynomials in two variables."""
    return sum(sizes) * functions**2 * (1e-3 + 2e-6 * (degree + 1) ** 4)


def of_elimination(rows: int, columns: int) -> float:
    """Row reduction over the rationals."""
    return rows * columns * (3e-7 + 2e-9 * min(rows, columns))


def of_largest_program(sizes: Sequence[int], equalities: int, solver: str) -> float:
    """Bound the work of any program of at most these sizes that fits in memory."""
    share = min(_MAX_CONSTRAINT_VALUES / (equalities * sum(n**2 for n in sizes) + 1), 1) ** 0.25
    return of_program(int(equalities * share**2), [int(n * share) for n in sizes], solver)


def round_number(seconds: float) -> float:
    """Round up to one digit."""
    unit = 10.0 ** max(math.floor(math.log10(seconds)), 0)
    return math.ceil(seconds / unit) * unit
