"""Keep a sum of tensor products short, and decide whether it is zero.

Each factor is a vector of coefficients, so a sum of r products is a matrix of r rows for each axis. A basis
is found for the first axis, by row reduction if exact and by the SVD in floats. What multiplies each vector
of that basis is a sum over one axis fewer. For two axes the result has the least number of products.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import flint
import numpy as np
import sympy

from opvar.accuracy import PrecisionWarning
from opvar.errors import OpvarError
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.ring import RATIONALS, Ring, join
from opvar.operators import Opvar
from opvar.rules import SIDES, Blocks

Product = tuple[Opvar, ...]
"""A 1-by-1 operator for each axis."""
Stack = tuple[Opvar, ...]
"""An m-by-n operator for each axis. It stands for the sum of the mn products of their entries."""

# Each coefficient carries a few roundings from the step that made it, and the SVD adds a few.
_ROUNDING = 16 * np.finfo(float).eps
# Losing two digits is not worth a second way of writing a sum.
MILD_CANCELLATION = 100.0


def compress(stacks: Sequence[Stack]) -> tuple[Product, ...]:
    """Return the same sum in few products: none if it is zero, and the given ones unless fewer will do."""
    count = sum(math.prod(stack[0].shape) for stack in stacks)
    if count > 1:
        shorter = _in_rationals(stacks) if stacks[0][0].exact else _in_floats(stacks)
        if len(shorter) < count:
            return tuple(shorter)
    products = (product for stack in stacks for product in _unstacked(stack))
    return tuple(product for product in products if not any(map(is_zero, product)))


def to_floats(products: Sequence[Product]) -> tuple[Product, ...]:
    """Return an exact sum in floating point, rewritten first if its products would cancel."""
    floats = [tuple(factor.numeric() for factor in product) for product in products]
    if len(floats) > 1 and cancellation(floats) > MILD_CANCELLATION:
        # Powers of the distance from the middle cancel far less than powers of x.
        centred = _in_rationals([tuple(f.on_interval((-1, 1)) for f in product) for product in products])
        domains = [factor.domain for factor in products[0]]
        floats = [
            tuple(factor.numeric().on_interval(ends) for factor, ends in zip(product, domains, strict=True))
            for product in centred
        ]
        if (loss := cancellation(floats)) > MILD_CANCELLATION**2:
            message = f"about {math.log10(loss):.0f} digits cancel between the products in floating point"
            warnings.warn(message, PrecisionWarning, stacklevel=4)
    return tuple(floats)


def cancellation(products: Sequence[Product]) -> float:
    """Return the size of the largest floating-point product over that of the sum."""
    largest = max((size([product]) for product in products), default=0.0)
    return largest / max(size(products), largest * _ROUNDING) if largest else 1.0


def is_zero(factor: Opvar) -> bool:
    return all(kernel.is_zero for kernel in factor._blocks)


def size(products: Sequence[Product]) -> float:
    """Return the root mean square of a sum's floating-point kernels, over the places where they are used."""
    if not products:
        return 0.0
    matrices, scale = _scaled([_values(factors) for factors in zip(*products, strict=True)])
    return scale * float(np.linalg.norm(_unfolding(matrices)))


def _unstacked(stack: Stack) -> list[Product]:
    if stack[0].shape == (1, 1):
        return [stack]
    return [tuple(factor[index] for factor in stack) for index in np.ndindex(stack[0].shape)]


# Exact sums. Constants such as parameters, pi and 1j all move to the last axis, where their monomials count
# as further coordinates. The reduction is then over the rationals, and never divides by a parameter.

Vector = dict[tuple[Any, ...], Any]
"""Rational coefficients, by block and the powers of the generators."""


def _in_rationals(stacks: Sequence[Stack]) -> list[Product]:
    terms = [
        tuple(zip(*choice, strict=True))
        for stack in stacks
        for factors in zip(*map(_by_constant, stack), strict=True)
        for choice in itertools.product(*(factor.items() for factor in factors))
    ]
    if not terms:
        return []
    ring = reduce(join, {kernel.ring for stack in stacks for f in stack for kernel in f._blocks})
    axes = [list(vectors) for vectors in zip(*(vectors for _, vectors in terms), strict=True)]
    denominator = ring.one
    if ring.constants:
        constants = {(k, 0): sympy.Mul(*factors) for k, (factors, _) in enumerate(terms)}
        column = PolynomialKernel.from_entries((len(terms), 1), stacks[0][-1].domain, constants)
        ring = join(ring, column.ring)
        column = column.over(ring)
        axes[-1] = [_times(vector, column.entries.get((k, 0))) for k, vector in enumerate(axes[-1])]
        denominator = column.denominator
    keys = [sorted(set().union(*vectors)) for vectors in axes]
    rows = [
        [[v.get(key, 0) for key in own] for v in vectors] for vectors, own in zip(axes, keys, strict=True)
    ]
    fields = [(RATIONALS, RATIONALS.one)] * (len(axes) - 1) + [(ring, denominator)]
    products = (
        tuple(map(_polynomial_factor, keys, vectors, fields, stacks[0])) for vectors in _row_reduced(rows)
    )
    return [product for product in products if not is_zero(product[-1])]


def _by_constant(operator: Opvar) -> list[dict[sympy.Expr, Vector]]:
    """Write each entry, row by row, as a sum of constants times rational vectors."""
    width = operator.shape[1]
    entries: list[dict[sympy.Expr, Vector]] = [{} for _ in range(math.prod(operator.shape))]
    kernel: Any
    for block, kernel in enumerate(operator._blocks):
        ring, constants = kernel.ring, {}
        for (i, j), poly in kernel.entries.items():
            by_powers: dict[tuple[Any, ...], Vector] = {}
            for powers, coefficient in poly.terms():
                by_powers.setdefault(powers[3:], {})[block, int(powers[0]), int(powers[1])] = coefficient
            for rest, vector in by_powers.items():
                if rest not in constants:
                    monomial = sympy.Mul(*(c ** int(k) for c, k in zip(ring.constants, rest, strict=True)))
                    constants[rest] = monomial / ring.expression(kernel.denominator)
                total = entries[i * width + j].setdefault(constants[rest], {})
                total |= vector | {key: total[key] + vector[key] for key in total.keys() & vector.keys()}
    return entries


def _times(vector: Vector, constant: Any) -> Vector:
    terms = [] if constant is None else [(tuple(map(int, powers[3:])), c) for powers, c in constant.terms()]
    return {key + powers: value * c for key, value in vector.items() for powers, c in terms}


def _row_reduced(matrices: Sequence[list[list[Any]]]) -> Iterator[tuple[list[Any], ...]]:
    first, *rest = matrices
    if not rest:
        yield ([sum(column) for column in zip(*first, strict=True)],)
        return
    others = flint.fmpq_mat(rest[0]) if len(rest) == 1 else _gram_product(rest)
    basis, rank = (others.transpose() * flint.fmpq_mat(first)).rref()
    for vector in basis.tolist()[:rank]:
        pivot = next(k for k, value in enumerate(vector) if value)
        weights = [row[pivot] for row in first]
        if len(rest) == 1:
            yield vector, (flint.fmpq_mat([weights]) * others).entries()
            continue
        kept = [k for k, weight in enumerate(weights) if weight]
        second = [[weights[k] * value for value in rest[0][k]] for k in kept]
        for vectors in _row_reduced([second, *([rows[k] for k in kept] for rows in rest[1:])]):
            yield vector, *vectors


def _gram_product(matrices: Sequence[list[list[Any]]]) -> Any:
    """Return the Gram matrix of the rows' tensor products, which has the same column space as they have."""
    grams = [(matrix * matrix.transpose()).entries() for matrix in map(flint.fmpq_mat, matrices)]
    count = len(matrices[0])
    return flint.fmpq_mat(count, count, [math.prod(values) for values in zip(*grams, strict=True)])


def _polynomial_factor(
    keys: Sequence[tuple[int, ...]], vector: Sequence[Any], field: tuple[Ring, Any], like: Opvar
) -> Opvar:
    (ring, denominator), terms = field, [dict[tuple[int, ...], Any]() for _ in SIDES]
    for (block, i, j, *powers), value in zip(keys, vector, strict=True):
        if value:
            terms[block][i, j, 0, *powers] = value
    kernels = (
        PolynomialKernel.reduced(
            _scalar(kernel.shape), like.domain, ring, {(0, 0): ring.context.from_dict(own)}, denominator
        )
        for kernel, own in zip(like._blocks, terms, strict=True)
    )
    return Opvar._from_blocks(Blocks(*kernels))


def _scalar(shape: tuple[int, int]) -> tuple[int, int]:
    return min(shape[0], 1), min(shape[1], 1)


# Sums in floating point.


def _in_floats(stacks: Sequence[Stack]) -> list[Product]:
    axes = list(zip(*stacks, strict=True))
    layouts = [_layout(operators) for operators in axes]
    matrices, scale = _scaled(list(map(_coefficients, axes, layouts)))
    noise = _ROUNDING * np.linalg.norm(math.prod(np.linalg.norm(matrix, axis=1) for matrix in matrices))
    return [
        tuple(map(_chebyshev_factor, layouts, (*vectors[:-1], scale * vectors[-1]), stacks[0]))
        for vectors in _truncated(matrices, float(noise))
    ]


def _layout(operators: Sequence[Opvar]) -> list[tuple[int, int]]:
    """Return how many coefficients each block needs, in x and in s."""
    shapes = (
        [(0, 0) if kernel.is_zero else kernel.coefficients.shape[:2] for kernel in operator._blocks]
        for operator in operators
    )
    return [tuple(np.max(block, axis=0)) for block in zip(*shapes, strict=True)]


def _weights(operator: Opvar) -> list[float]:
    """A kernel under an integral compares with a multiplier once it is multiplied by the length."""
    return [operator.domain.length if side else 1.0 for side in SIDES]


def _coefficients(operators: Sequence[Opvar], layout: Sequence[tuple[int, int]]) -> np.ndarray:
    def flat(kernel: Any, shape: tuple[int, int], count: int) -> np.ndarray:
        if kernel.is_zero:
            return np.zeros((count, math.prod(shape)))
        array = np.zeros((*shape, *kernel.shape), kernel.coefficients.dtype)
        array[: len(kernel.coefficients), : kernel.coefficients.shape[1]] = kernel.coefficients
        return array.reshape(-1, count).T

    def rows(operator: Opvar) -> list[np.ndarray]:
        blocks = zip(operator._blocks, layout, _weights(operator), strict=True)
        return [weight * flat(kernel, shape, math.prod(operator.shape)) for kernel, shape, weight in blocks]

    return np.block(list(map(rows, operators)))


def _values(factors: Sequence[Opvar]) -> np.ndarray:
    """Return a row for each factor, with its kernels' values where they are used."""
    columns = [np.zeros((len(factors), 1))]
    for block, (shape, weight) in enumerate(zip(_layout(factors), _weights(factors[0]), strict=True)):
        if side := SIDES[block]:
            shape = (max(shape), max(shape))
        if all(shape):
            grids = (np.cos(np.linspace(0, np.pi, 2 * count - 1)) for count in shape)
            x, s = map(factors[0].domain.from_reference, np.meshgrid(*grids, indexing="ij"))
            used = side * (x - s) >= 0
            values = np.array([factor._blocks[block](x[used], s[used])[:, 0, 0] for factor in factors])
            columns.append(values * weight / math.sqrt(used.sum()))
    return np.hstack(columns)


def _scaled(matrices: Sequence[np.ndarray]) -> tuple[list[np.ndarray], float]:
    """Scale each matrix to entries of at most 1, so that squares do not overflow."""
    scales = [float(np.abs(matrix).max(initial=0)) or 1.0 for matrix in matrices]
    if math.isinf(math.prod(scales)):
        raise OpvarError("the result is too large for floating point", "rescale the problem")
    return [matrix / scale for matrix, scale in zip(matrices, scales, strict=True)], math.prod(scales)


def _unfolding(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Return the sum as a matrix: its first axis down, the others across in an orthonormal basis."""
    others = np.ones((len(matrices[0]), 1))
    for matrix in matrices[1:]:
        others = _narrow((others[:, :, None] * _narrow(matrix)[:, None]).reshape(len(matrix), -1))
    return matrices[0].T @ others


def _narrow(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(rows.T, mode="r")).T if rows.shape[1] > len(rows) else rows


def _truncated(matrices: Sequence[np.ndarray], noise: float) -> Iterator[tuple[np.ndarray, ...]]:
    first, *rest = matrices
    unfolding = _unfolding(matrices)
    # A coefficient that has cancelled stays exactly zero, so that a missing multiplier stays missing.
    used = np.linalg.norm(unfolding, axis=1) > noise / 4
    if not rest:
        if np.linalg.norm(unfolding) > noise:
            yield (np.where(used, unfolding[:, 0], 0),)
        return
    if not used.any():
        return
    directions, values, _ = np.linalg.svd(unfolding[used], full_matrices=False)
    for direction in directions.T[values > noise]:
        vector = np.zeros(len(used), direction.dtype)
        vector[used] = direction
        for vectors in _truncated([(first @ vector.conj())[:, None] * rest[0], *rest[1:]], noise):
            yield vector, *vectors


def _chebyshev_factor(layout: Sequence[tuple[int, int]], vector: np.ndarray, like: Opvar) -> Opvar:
    pieces = np.split(vector, np.cumsum([math.prod(shape) for shape in layout])[:-1])
    kernels = (
        ChebyshevKernel.from_coefficients(piece.reshape(shape) / weight, like.domain)
        if piece.any()
        else ChebyshevKernel.zeros(_scalar(kernel.shape), like.domain)
        for piece, shape, weight, kernel in zip(pieces, layout, _weights(like), like._blocks, strict=True)
    )
    return Opvar._from_blocks(Blocks(*kernels))
