"""From an operator to real rational forms on [0, 1], whose positivity implies its own."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import Any

import flint
import numpy as np
import sympy
from flint import fmpq

from opvar.checker.errors import NotPosed
from opvar.checker.forms import Form, block_matrix, finite_rank_form
from opvar.checker.formulas import constant_bounds
from opvar.checker.operators import ExactMatrix, SplitOperator
from opvar.checker.rationals import Rationals
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.ring import S, X, join, ring_of
from opvar.operators import Opvar

Combination = list[tuple[sympy.Expr, Any]]
"""A sum of constants, such as ``1j`` or ``pi**2``, times rational arrays or forms."""

# Constants are enclosed to this relative accuracy, about 36 digits.
_BITS = 120


def vertices(operator: SplitOperator) -> list[Form]:
    """Return symmetric forms whose convex hull holds a positive multiple of ``Re <v, operator v>``.

    The form is affine in its constants c_1 ... c_k, and c lies in a small simplex with rational corners.
    """
    terms = _forms(operator.local)
    for chain in operator.chains:
        matrices = reduce(_product, map(_matrices, chain))
        terms += [(constant, finite_rank_form(matrix, *operator.source)) for constant, matrix in matrices]
    forms = {constant: form.symmetrized() for constant, form in _real_terms(terms).items()}
    rational = forms.pop(sympy.S.One)
    forms = {c: form for c, form in forms.items() if not all(block.is_zero for block in form)}
    # The corner of the simplex is at the lower bounds, and its edges are k times the enclosures' widths.
    bounds = {constant: _bounds(constant) for constant in forms}
    corner = reduce(Form.plus, (forms[c].times(low) for c, (low, _) in bounds.items()), rational)
    edges = (forms[c].times(len(forms) * (high - low)) for c, (low, high) in bounds.items())
    return [corner, *map(corner.plus, edges)]


def _forms(operator: Opvar) -> Combination:
    """Return the operator's form on [0, 1]. The change of variable brings powers of the length."""
    length = operator.domain.upper - operator.domain.lower
    P, Q1, Q2, R0, R1, R2 = kernels = (
        operator.P,
        operator.Q1,
        operator.Q2,
        operator.R0,
        operator.R1,
        operator.R2,
    )
    if not all(isinstance(kernel, PolynomialKernel) for kernel in kernels):
        raise NotPosed("its kernels are not polynomials")
    nothing = Form(*(Rationals.zeros(1, 1, *kernel.shape) for kernel in kernels))
    factors = sympy.S.One, length, length, length, length**2 / 2, length**2 / 2
    found = {sympy.S.One: nothing}
    for name, kernel, factor in zip(Form._fields, (P, Q1, Q2, R0, R1 - R2, R1 + R2), factors, strict=True):
        for constant, array in _coefficients(kernel.scale(factor) if factor != 1 else kernel):
            form = found.get(constant, nothing)
            found[constant] = form._replace(**{name: getattr(form, name) + array})
    return list(found.items())


def _coefficients(kernel: Any) -> Combination:
    """Return ``K(a + L x, a + L s)`` as one array for each monomial in the constants."""
    lower, upper = kernel.domain.lower, kernel.domain.upper
    if kernel.entries and (lower, upper) != (0, 1):
        ring = join(kernel.ring, ring_of([lower, upper], divide=False))
        a, b, generators = ring.fraction(lower)[0], ring.fraction(upper)[0], ring.generators
        moved = a + (b - a) * generators[X], a + (b - a) * generators[S], *generators[S + 1 :]
        kernel = kernel.over(ring).mapped(lambda poly: poly.compose(*moved))
    found: dict[tuple[int, ...], tuple[list[Any], list[Any]]] = {}
    for (row, column), poly in kernel.entries.items():
        for (i, j, _, *powers), coefficient in zip(poly.monoms(), poly.coeffs(), strict=True):
            places, values = found.setdefault(tuple(powers), ([], []))
            places.append((int(i), int(j), row, column))
            values.append(coefficient)
    terms = []
    for monomial, (places, values) in found.items():
        index = np.array(places).T
        numerators, denominator = flint.fmpq_mat(1, len(values), values).numer_denom()
        array = np.zeros((*index[:2].max(axis=1) + 1, *kernel.shape), object)
        array[tuple(index)] = np.fromiter(numerators.entries(), object, len(values))
        constant = sympy.Mul(*(c ** int(p) for c, p in zip(kernel.ring.constants, monomial, strict=True)))
        terms.append(
            (constant / kernel.ring.expression(kernel.denominator), Rationals(array, int(denominator)))
        )
    return terms


def _matrices(factor: Opvar | ExactMatrix) -> Combination:
    if isinstance(factor, ExactMatrix):
        return [(sympy.S.One, factor.real), (sympy.I, factor.imaginary)]
    return [(constant, block_matrix(F.P, F.Q1, F.Q2, F.W)) for constant, F in _forms(factor)]


def _product(left: Combination, right: Combination) -> Combination:
    found: dict[sympy.Expr, Rationals] = {}
    for c, A in left:
        for d, B in right:
            if not (A.is_zero or B.is_zero):
                found[c * d] = found[c * d] + A @ B if c * d in found else A @ B
    return list(found.items())


def _real_terms(terms: Combination) -> dict[sympy.Expr, Form]:
    """Collect terms by real monomials, over one positive denominator. Complex forms double in size."""
    denominator = _common_denominator(constant for constant, _ in terms)
    parts: list[tuple[sympy.Expr, int, Form]] = []
    for constant, form in terms:
        top = constant if denominator == 1 else sympy.cancel(constant * denominator)
        for unit, part in enumerate((top, 0) if top.is_Rational else top.as_real_imag()):
            for monomial, factor in sympy.expand(part).as_coefficients_dict().items():
                parts += [(monomial, unit, form.times(factor))] if factor else []
    if any(unit and not all(block.is_zero for block in form) for _, unit, form in parts):
        units = np.array([[[1, 0], [0, 1]], [[0, -1], [1, 0]]], object)
        parts = [(monomial, 0, _kronecker(form, units[unit])) for monomial, unit, form in parts]
    found = {sympy.S.One: parts[0][2].map(lambda block: Rationals.zeros(1, 1, *block.shape[2:]))}
    for monomial, _, form in parts:
        found[monomial] = found[monomial].plus(form) if monomial in found else form
    return found


def _kronecker(form: Form, matrix: np.ndarray) -> Form:
    def doubled(block: Rationals) -> Rationals:
        i, j, rows, columns = block.shape
        return (block[:, :, :, None, :, None] * Rationals(matrix[:, None])).reshape(
            i, j, 2 * rows, 2 * columns
        )

    return form.map(doubled)


def _common_denominator(constants: Iterable[sympy.Expr]) -> sympy.Expr:
    """Return a positive multiple of those denominators that are sums; powers of a constant cancel unaided."""
    sums = {d for c in constants if not c.is_Rational and (d := sympy.denom(c)).has(sympy.Add)}
    common = sympy.lcm_list(list(sums)) if sums else sympy.S.One
    low, high = _bounds(common)
    if low <= 0 <= high:
        raise NotPosed(f"it divides by {common}, which may be zero")
    return common if low > 0 else -common


def _bounds(constant: sympy.Expr) -> tuple[fmpq, fmpq]:
    """Return rationals on both sides of a real constant."""
    if constant.is_Rational:
        return (fmpq(int(constant.p), int(constant.q)),) * 2
    return constant_bounds(constant, _BITS)
