"""Rational numbers in place of constants such as π. The imaginary unit stays."""

from collections.abc import Callable
from typing import Any

import attrs
import sympy

from opvar import Opvar
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.ring import ring_with
from opvar.rules import NAMES
from pde.proofs.plant import polynomial_part

_DIGITS = 24


def constants_of(operator: Any) -> set[sympy.Expr]:
    kernels = (getattr(polynomial_part(operator), name) for name in NAMES)
    used = (zip(k.ring.constants, k.degrees[3:], strict=True) for k in kernels if k.ring.constants)
    return {constant for pairs in used for constant, degree in pairs if degree}


def rounded(constant: sympy.Expr) -> sympy.Expr:
    real, imaginary = (sympy.Rational(str(part)) for part in constant.evalf(_DIGITS).as_real_imag())
    return real + sympy.I * imaginary


def with_rational_constants(operator: Any) -> Any:
    """Round the constants of the polynomial part of an operator."""
    if not constants_of(operator) - {sympy.I}:
        return operator
    if not isinstance(operator, Opvar):
        return attrs.evolve(operator, polynomial=with_rational_constants(operator.polynomial))
    return with_kernels(operator, _rounded_kernel)


def with_kernels(operator: Opvar, rule: Callable[[Any], PolynomialKernel]) -> Opvar:
    kernels: dict[str, Any] = {name: rule(getattr(operator, name)) for name in NAMES}
    return Opvar(**kernels, domain=operator.domain)


def _rounded_kernel(kernel: PolynomialKernel) -> PolynomialKernel:
    values = list(map(rounded, kernel.ring.constants))
    ring = ring_with(frozenset({sympy.I} if any(value.has(sympy.I) for value in values) else ()), frozenset())
    images = *ring.generators[:3], *(ring.fraction(value)[0] for value in values)
    entries = {index: poly.compose(*images, ctx=ring.context) for index, poly in kernel.entries.items()}
    denominator = ring.reduce(kernel.denominator.compose(*images, ctx=ring.context))
    return PolynomialKernel.reduced(kernel.shape, kernel.domain, ring, entries, denominator)
