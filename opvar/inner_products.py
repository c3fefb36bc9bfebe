"""Inner products."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
import sympy

from opvar.application import Image, integrate_kernel
from opvar.errors import OpvarError
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.tidying import tidy
from opvar.moments import Moments
from opvar.operators import Opvar
from opvar.scalars import conjugate, parameters_of, to_exact
from opvar.spaces import Interval, to_interval
from opvar.traces import hilbert_schmidt_product
from opvar.vectors import Element


def inner(first: Any, second: Any, *, domain: Any = None) -> Any:
    """Return the inner product, which conjugates its first argument.

    The arguments are functions (formulas or callables, in a list if there are several), tuples ``(z, u)``,
    or two operators for the Hilbert-Schmidt product. The domain is that of an operator's result among them,
    or else (0, 1). Formulas give SymPy.

    >>> inner("x", "x^2")
    1/4
    """
    if isinstance(first, Opvar) and isinstance(second, Opvar):
        return hilbert_schmidt_product(first._blocks, second._blocks)
    if isinstance(first, Opvar) or isinstance(second, Opvar):
        raise OpvarError(
            "an inner product takes two functions or two operators", "apply the operator with op(u)"
        )
    if domain is None:
        functions = (v[-1] if isinstance(v, tuple) and v else v for v in (first, second))
        domain = next((u.domain for u in functions if isinstance(u, Image)), (0, 1))
    return _of_elements(first, second, to_interval(domain))


def _of_elements(first: Any, second: Any, domain: Interval) -> Any:
    """Return ``z* w + ∫ u* v``. A tuple is a pair ``(z, u)``; anything else is the function part alone."""
    pairs = (v if isinstance(v, tuple) and len(v) == 2 else (None, v) for v in (first, second))
    left, right = (Element.read(z, u, domain) for z, u in pairs)
    if left.space != right.space:
        raise OpvarError(f"an inner product needs one space, not {left.space} and {right.space}")
    if left.is_symbolic and right.is_symbolic:
        finite, density = (
            sympy.Add(*(conjugate(to_exact(p)) * to_exact(q) for p, q in zip(*parts, strict=True)))
            for parts in ((left.finite, right.finite), (left.parts, right.parts))
        )
        one = PolynomialKernel.from_entries((1, 1), domain, {(0, 0): sympy.S.One})
        value = tidy(finite) + integrate_kernel(one, sympy.Matrix([density]), ("a", "b"))[0]
        if parameters_of([value]) or not any(side.hides_bump(domain, value) for side in (left, right)):
            return value
    u, v = left.sampler(), right.sampler()
    features = map(operator.add, left.features(domain), right.features(domain))
    moments = Moments.of(lambda points: u(points).conj() * v(points), domain, 1, *features)
    return np.vdot(left.numbers(), right.numbers()) + moments.total.sum()
