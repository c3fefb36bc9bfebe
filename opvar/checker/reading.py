"""From an operator to real rational forms on [0, 1], whose positivity implies its own."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import flint
import numpy as np
import sympy
from flint import fmpq

from opvar.checker.forms import Form, block_matrix, finite_rank_form
from opvar.checker.formulas import constant_bounds, rounded_up, substituted
from opvar.checker.matrices import equilibrated
from opvar.checker.operators import ExactMatrix, SplitOperator
from opvar.checker.rationals import Rationals
from opvar.checker.verdicts import NotPosed
from opvar.expressions import x
from opvar.expressions.enclosure import EnclosureError
from opvar.kernels.polynomial import PolynomialKernel
from opvar.numerics.exact import from_fmpq
from opvar.operators import Opvar
from opvar.rules import NAMES, Blocks
from opvar.spaces import to_interval
from opvar.support.budget import Budget

Combination = list[tuple[sympy.Expr, Any]]
"""A sum of constants, such as ``1j`` or ``pi**2``, times rational arrays or forms."""

# Constants are enclosed to about 36 digits. Powers of x cancel up to 3 bits for each degree.
_BITS, _BITS_PER_DEGREE = 120, 3
# Seconds to read and reduce one coefficient of a kernel, for each of its degrees.
_WORK_PER_COEFFICIENT = 3e-7


class FormBall(NamedTuple):
    """The symmetric forms ``centre + Σ δ_k deviations[k]`` with ``|δ_k| <= 1``."""

    centre: Form
    deviations: tuple[Form, ...] = ()

    @property
    def forms(self) -> tuple[Form, ...]:
        return self.centre, *self.deviations

    def map(self, rule: Callable[[Form], Form]) -> FormBall:
        """Apply a linear rule."""
        return FormBall(rule(self.centre), tuple(map(rule, self.deviations)))

    def lower_bound(self) -> Form:
        """Return a form below all of them, by ``2 |a| |b| <= t |a|² + |b|²/t``; t evens out the rows."""
        if not self.deviations:
            return self.centre
        bounds = reduce(add, (form.entry_bounds() for form in self.deviations))
        scales = equilibrated(self.centre.entry_bounds())[1]
        sums = bounds @ scales
        ratios = zip(sums.fractions(), scales.fractions(), strict=True)
        return self.centre.plus_diagonal(-Rationals.of([rounded_up(top / own) for top, own in ratios]))

    def vertices(self) -> list[Form]:
        """Return the corners of a simplex that holds them all."""
        corner = reduce(Form.plus, (form.times(-1) for form in self.deviations), self.centre)
        return [corner, *(corner.plus(form.times(2 * len(self.deviations))) for form in self.deviations)]


def read(operator: SplitOperator, budget: Budget) -> FormBall:
    """Return a ball that holds a positive multiple of ``Re <v, operator v>``, whatever its constants."""
    terms = _forms(operator.local)
    for chain in operator.chains:
        matrices = reduce(_product, map(_matrices, chain))
        terms += [(constant, finite_rank_form(matrix, *operator.source)) for constant, matrix in matrices]
    blocks = [block for _, form in terms for block in form]
    degree = max(sum(block.shape[:2]) for block in blocks)
    budget.spend(_WORK_PER_COEFFICIENT * degree * sum(block.numerators.size for block in blocks))
    try:
        forms = {constant: form.symmetrized() for constant, form in _real_terms(terms).items()}
        centre, deviations = forms.pop(sympy.S.One), []
        for constant, form in forms.items():
            if not all(block.is_zero for block in form):
                low, high = constant_bounds(constant, _BITS + _BITS_PER_DEGREE * degree)
                centre = centre.plus(form.times((low + high) / 2))
                deviations.append(form.times(rounded_up((high - low) / 2)))
    except EnclosureError as error:
        raise NotPosed(error.cause) from None
    return FormBall(centre, tuple(deviations))


def norm_bound(operator: Opvar) -> sympy.Rational:
    """Return a crude bound on the norm of a polynomial operator: the sum of those of its entries."""
    total = fmpq(0)
    for constant, form in _forms(operator):
        size = constant_bounds(sympy.Abs(constant, evaluate=False), _BITS)[1]
        total += size * sum(form.entry_bounds().fractions())
    # On [0, 1] the square of a function's norm is smaller by the length.
    length = constant_bounds(operator.domain.upper - operator.domain.lower, _BITS)[0]
    return from_fmpq(rounded_up(total / length if length < 1 else total))


def on_unit_interval(operator: Opvar) -> Blocks:
    """Return the kernels that give the same form on [0, 1]. The change brings powers of the length."""
    kernels = [getattr(operator, name) for name in NAMES]
    if not all(isinstance(kernel, PolynomialKernel) for kernel in kernels):
        raise NotPosed("its kernels are not polynomials")
    lower, length = operator.domain.lower, operator.domain.upper - operator.domain.lower
    moved = (substituted(kernel, lower + length * x, to_interval((0, 1))) for kernel in kernels)
    powers = zip(moved, (0, 1, 1, 1, 2, 2), strict=True)
    return Blocks(*(kernel.scale(length**power) if length != 1 else kernel for kernel, power in powers))


def _forms(operator: Opvar) -> Combination:
    P, Q1, Q2, R0, R1, R2 = kernels = on_unit_interval(operator)
    nothing = Form(*(Rationals.zeros(1, 1, *kernel.shape) for kernel in kernels))
    found = {sympy.S.One: nothing}
    for name, kernel in zip(Form._fields, (P, Q1, Q2, R0, R1 - R2, R1 + R2), strict=True):
        for constant, array in _coefficients(kernel):
            form, half = found.get(constant, nothing), fmpq(1, 2 if name in ("S", "W") else 1)
            found[constant] = form._replace(**{name: getattr(form, name) + array * half})
    return list(found.items())


def _coefficients(kernel: Any) -> Combination:
    """Return one array for each monomial in the constants."""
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
    low, high = constant_bounds(common, _BITS)
    if low <= 0 <= high:
        raise NotPosed(f"it divides by {common}, which may be zero")
    return common if low > 0 else -common
