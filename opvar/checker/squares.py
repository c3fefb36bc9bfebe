"""Squares to take out of a form whose multiplier is tiny beside its other terms.

``1e-9 u_x² + u²`` would need a section of degree 30,000 before the multiplier outweighs the rest. Bessel's
inequality puts finitely many moments of u in place of ``u²``, and then any section will do.
"""

import math

import flint
import numpy as np
from flint import fmpq

from opvar.checker.forms import Form, block_matrix, finite_rank_form
from opvar.checker.matrices import is_pointwise_positive
from opvar.checker.polynomials import (
    at_one,
    derivative,
    diagonal,
    hilbert,
    jacobi,
    mirrored,
    product,
    trimmed,
    values_at,
)
from opvar.checker.rationals import Rationals

# Squares of v integrated up to this many times are looked for. A beam has 2.
_MAX_INTEGRALS = 3
_SAMPLES = (np.arange(64) + 0.5) / 64


def without_squares(F: Form, count: int) -> Form:
    """Return F less squares, each the distance of an integral of v from the polynomials of degree < count."""
    for order in range(1, _MAX_INTEGRALS + 1):
        weight = _weight(F, order)
        if not weight.is_zero and is_pointwise_positive(weight):
            F = F.plus(_square(F, weight, order, count).times(-1)).map(trimmed)
    return F


def _weight(F: Form, order: int) -> Rationals:
    """Propose M: that of ``(V^k v)' M (V^k v)`` in F, raised by a multiple of R until it is positive."""
    kernel = F.S
    for _ in range(2 * order - 1):
        kernel = derivative(kernel)
    own = diagonal(kernel) * (-1) ** order
    own = trimmed(own + own.transpose(0, 1, 3, 2))
    if own.is_zero or is_pointwise_positive(own):
        return own
    ratios = np.linalg.pinv(values_at(F.R, _SAMPLES).floats()) @ values_at(own, _SAMPLES).floats()
    ratios = np.linalg.eigvals(ratios).real
    if ratios.max() <= -ratios.min():
        return own * 0
    return own + F.R * fmpq(2) ** (math.frexp(ratios.min())[1] + 1)


def _square(F: Form, M: Rationals, order: int, count: int) -> Form:
    """Return ``min_p ∫ (w - p)' M (w - p) = ∫ w' M w - b' G⁻¹ b`` for ``w = V^k v``.

    b has the moments of ``M w``, and G is the Gram matrix of the polynomials with the weight M.
    """
    size, k = F.functions, order - 1
    identity = Rationals.identity(size)
    power = [[(-1) ** j * math.comb(k, j) * (i + j == k) for j in range(order)] for i in range(order)]
    kernel = product(M, Rationals.of(power).reshape(order, order, 1, 1) * identity) * fmpq(
        1, math.factorial(k)
    )
    images = product(M, jacobi(count, 0).transpose().reshape(count, count, 1, 1) * identity)
    nothing = Rationals.zeros(1, 1, 0, 0), Rationals.zeros(1, 1, 0, size), Rationals.zeros(1, 1, size, 0)
    gram = block_matrix(*nothing, images.along(0, jacobi(count, 0) @ hilbert(count, images.shape[0])))
    for _ in range(order):
        kernel, images = _integral_to_one(kernel), _integral_to_one(images)
    # Where M is singular so is G, and its independent columns do as well.
    kept = gram.echelon()[1]
    columns, gram = block_matrix(*nothing, images)[:, kept], gram[np.ix_(kept, kept)]
    ratios = flint.fmpq_mat(gram.matrix()).solve(flint.fmpq_mat(columns.transpose().matrix()))
    solved = Rationals.of(ratios.tolist()) * fmpq(gram.denominator, columns.denominator)
    moments = finite_rank_form((columns @ solved).in_lowest_terms(), 0, size).W
    S, W = ((kernel + mirrored(kernel) * sign) * fmpq(1, 2) for sign in (-1, 1))
    return F.times(0)._replace(S=S, W=W - moments)


def _integral_to_one(kernel: Rationals) -> Rationals:
    """Return ``∫_x^1 K(θ, s) dθ``."""
    divided = kernel * Rationals.of([fmpq(1, k + 1) for k in range(kernel.shape[0])]).reshape(-1, 1, 1, 1)
    return Rationals.joined([at_one(divided), -divided], 0)
