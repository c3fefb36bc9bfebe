"""Rational stand-ins for constants, formulas and floating-point series."""

from __future__ import annotations

from functools import reduce
from operator import add, mul
from typing import Any

import flint
import numpy as np
import sympy
from flint import fmpq

from opvar.checker.errors import NotPosed
from opvar.checker.polynomials import chebyshev
from opvar.checker.rationals import Rationals
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.ring import S, X, ring_of
from opvar.operators import Opvar
from opvar.rules import NAMES


def _ball(node: sympy.Expr) -> Any:
    if node.is_Rational:
        return flint.arb(fmpq(int(node.p), int(node.q)))
    if node in (sympy.pi, sympy.E):
        return flint.arb.pi() if node == sympy.pi else flint.arb(1).exp()
    parts = [_ball(part) for part in node.args]
    if node.is_Add or node.is_Mul or node.is_Pow:
        return reduce(add if node.is_Add else mul if node.is_Mul else pow, parts)
    if len(parts) != 1 or not hasattr(flint.arb, node.func.__name__):
        raise NotPosed(f"the constant {node} cannot be enclosed")
    return getattr(parts[0], node.func.__name__)()


def constant_bounds(constant: sympy.Expr, bits: int) -> tuple[fmpq, fmpq]:
    """Return rationals on both sides of a real constant."""
    with flint.ctx.workprec(bits):
        ball = _ball(constant)
        if not ball.is_finite():
            raise NotPosed(f"the constant {constant} cannot be enclosed")
        return _fraction(ball.lower()), _fraction(ball.upper())


def _fraction(point: Any) -> fmpq:
    mantissa, exponent = point.man_exp()
    return mantissa * fmpq(2) ** int(exponent)


def rationalized(operator: Opvar) -> Opvar:
    """Return the exact operator that has the same Chebyshev coefficients as a floating-point one."""
    if operator.exact:
        return operator
    kernels = {name: getattr(operator, name).coefficients for name in NAMES}
    exact: Any = {name: _polynomial_kernel(array, operator.domain) for name, array in kernels.items()}
    return Opvar(**exact, domain=operator.domain)


def _polynomial_kernel(coefficients: np.ndarray, domain: Any) -> PolynomialKernel:
    lower, scale = domain.lower, 1 / (domain.upper - domain.lower)
    ring = ring_of([lower, scale, sympy.I if np.iscomplexobj(coefficients) else lower], divide=False)
    a, factor, generators = ring.fraction(lower)[0], ring.fraction(scale)[0], ring.generators
    moved = (generators[X] - a) * factor, (generators[S] - a) * factor, *generators[S + 1 :]
    entries: dict[tuple[int, int], Any] = {}
    for unit, part in ((sympy.S.One, coefficients.real), (sympy.I, coefficients.imag)):
        powers = Rationals.of(part).along(0, chebyshev(len(part))).along(1, chebyshev(part.shape[1]))
        for row, column in np.argwhere(part.any(axis=(0, 1))).tolist():
            entry = np.ndenumerate(powers.numerators[:, :, row, column])
            poly = ring.context.from_dict({index + (0,) * (len(moved) - 2): c for index, c in entry if c})
            poly = (poly / powers.denominator).compose(*moved) * ring.fraction(unit)[0]
            entries[row, column] = entries.get((row, column), 0) + poly
    return PolynomialKernel.reduced(coefficients.shape[2:], domain, ring, entries, ring.one)
