"""What the checker takes besides an Opvar: a large matrix of finite rank, and terms known only by a bound."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from functools import reduce
from math import comb
from operator import matmul
from typing import Any, NamedTuple

import attrs
import numpy as np
import sympy

from opvar.building import block_diag, identity, zero
from opvar.checker.rationals import Rationals
from opvar.errors import OpvarError
from opvar.expressions import x
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.ring import ring_of
from opvar.operators import Opvar
from opvar.rules import NAMES
from opvar.scalars import is_scalar, to_exact
from opvar.spaces import Interval, Space, to_interval, to_space


class ExactMatrix(NamedTuple):
    """``real + i imaginary``."""

    real: Rationals
    imaginary: Rationals

    @classmethod
    def of(cls, matrix: Any) -> ExactMatrix:
        if isinstance(matrix, ExactMatrix):
            return cls(*matrix)
        array = np.array(matrix.tolist() if hasattr(matrix, "tolist") else matrix, object)
        try:
            parts = [_real_and_imaginary(entry) for entry in array.flat]
            return cls(*(Rationals.of([part[k] for part in parts]).reshape(*array.shape) for k in (0, 1)))
        except (AttributeError, ValueError, OverflowError):
            raise OpvarError("the matrix must hold finite floats or rationals") from None

    @property
    def H(self) -> ExactMatrix:
        return ExactMatrix(self.real.transpose(), -self.imaginary.transpose())

    def to_opvar(self, domain: Interval) -> Opvar:
        ring = ring_of([] if self.imaginary.is_zero else [sympy.I])
        entries = [ring.one * value for value in self.real.fractions()]
        if ring.constants:
            unit = ring.fraction(sympy.I)[0]
            entries = [
                real + unit * value for real, value in zip(entries, self.imaginary.fractions(), strict=True)
            ]
        shape: Any = self.real.shape
        indexed = dict(zip(np.ndindex(shape), entries, strict=True))
        return Opvar(P=PolynomialKernel.reduced(shape, domain, ring, indexed, ring.one), domain=domain)


def _real_and_imaginary(entry: Any) -> tuple[Any, Any]:
    if isinstance(entry, sympy.Expr):
        return entry.as_real_imag()
    return (entry.real, entry.imag) if isinstance(entry, numbers.Complex) else (entry, 0)


Chain = tuple[Any, ...]
"""A product that begins and ends with an Opvar, and has only finite spaces between its factors."""


@attrs.frozen(eq=False)
class SplitOperator:
    """An Opvar plus products of finite rank that are not multiplied out, as their kernels would be huge.

    Numbers that it meets are exact: a float is read as its shortest decimal.
    """

    local: Opvar
    chains: tuple[Chain, ...] = ()

    __array_ufunc__ = None
    _op_priority = 101.0

    @property
    def domain(self) -> Interval:
        return self.local.domain

    @property
    def range(self) -> Space:
        return self.local.range

    @property
    def source(self) -> Space:
        return self.local.source

    @property
    def H(self) -> SplitOperator:
        return SplitOperator(self.local.H, tuple(tuple(f.H for f in reversed(c)) for c in self.chains))

    def __add__(self, other: Any) -> SplitOperator:
        if is_scalar(other):
            return SplitOperator(self.local + to_exact(other), self.chains)
        if not isinstance(other, Opvar | SplitOperator):
            return NotImplemented
        other = split(other)
        return SplitOperator(self.local + other.local, self.chains + other.chains)

    __radd__ = __add__

    def __neg__(self) -> SplitOperator:
        return self * -1

    def __sub__(self, other: Any) -> SplitOperator:
        return self + -other

    def __rsub__(self, other: Any) -> SplitOperator:
        return -self + other

    def __mul__(self, factor: Any) -> SplitOperator:
        exact = to_exact(factor)
        return self._after(lambda operator: exact * operator)

    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> SplitOperator:
        if not isinstance(other, Opvar | SplitOperator):
            return NotImplemented
        other = split(other)
        chains = [(*own[:-1], own[-1] @ other.local) for own in self.chains]
        chains += [(self.local @ more[0], *more[1:]) for more in other.chains]
        chains += [(*own[:-1], own[-1] @ more[0], *more[1:]) for own in self.chains for more in other.chains]
        return SplitOperator(self.local @ other.local, tuple(chains))

    def __rmatmul__(self, other: Opvar) -> SplitOperator:
        return split(other) @ self

    def __getitem__(self, key: tuple[Any, Any]) -> SplitOperator:
        rows, columns = key
        chains = tuple((c[0][rows, :], *c[1:-1], c[-1][:, columns]) for c in self.chains)
        return SplitOperator(self.local[rows, columns], chains)

    def diff(self, order: int = 1) -> SplitOperator:
        """Return d/dx after the operator."""
        return self._after(lambda operator: operator.diff(order))

    def at(self, end: Any) -> SplitOperator:
        """Return the values of the function rows at an end of the interval."""
        return self._after(lambda operator: operator.at(end))

    def to_opvar(self) -> Opvar:
        """Multiply everything out, from the narrower side."""
        if self.chains and sum(self.source) < sum(self.range):
            return self.H.to_opvar().H
        total = self.local
        for chain in self.chains:
            total += reduce(matmul, (f if isinstance(f, Opvar) else f.to_opvar(self.domain) for f in chain))
        return total

    def _after(self, rule: Any) -> SplitOperator:
        return SplitOperator(rule(self.local), tuple((rule(c[0]), *c[1:]) for c in self.chains))


def split(operator: Opvar | SplitOperator) -> SplitOperator:
    if not isinstance(operator, Opvar | SplitOperator):
        raise OpvarError(f"expected an operator, not a {type(operator).__name__}")
    return SplitOperator(operator) if isinstance(operator, Opvar) else operator


def finite_rank(matrix: Any, space: Any, domain: Any = (0, 1)) -> SplitOperator:
    """Return the operator with the form ``ξ* X ξ``, where ``ξ = (z, m_0(u), m_1(u), ...)``.

    ``m_k(u)`` is the mean of u times the interval's k-th Legendre polynomial, which is 1 at the upper end.
    Floats in X count at their binary value.
    """
    X, (finite, functions), interval = ExactMatrix.of(matrix), to_space(space), to_interval(domain)
    size = X.real.shape[0]
    count = (size - finite) // max(functions, 1)
    if X.real.shape != (size, size) or count < 0 or size != finite + count * functions:
        raise OpvarError(f"a matrix of shape {X.real.shape} does not fit the moments of {to_space(space)}")
    moments = legendre_moments(space, count, interval)
    return SplitOperator(zero(space, domain=interval), ((moments.H, X, moments),) if size else ())


def legendre_moments(space: Any, count: int, domain: Interval) -> Opvar:
    """Return the operator that maps ``(z, u)`` to ξ, as in `finite_rank`."""
    (finite, functions), length = to_space(space), domain.upper - domain.lower
    variable = (2 * x - domain.lower - domain.upper) / length
    polynomials = [sympy.legendre_poly(k, x).xreplace({x: variable}) / length for k in range(count)]
    column = Opvar(Q2=[polynomials], domain=domain).H if count else zero((0, 0), 1, domain=domain)
    stacked = block_diag(identity((finite, 0), domain=domain), *[column] * functions)
    order = [finite + i * count + k for k in range(count) for i in range(functions)]
    return stacked[[*range(finite), *order], :]


@attrs.frozen
class Remainder:
    """An unknown term ``2 Re <left v, δ(x) d^order/dx^order (right v)>``, of which only a bound is known.

    δ is a matrix function, or a scalar one, whose k-th derivative has a norm of at most ``radii[k]``.
    """

    left: Opvar | SplitOperator
    right: Opvar | SplitOperator
    radii: Sequence[Any]
    order: int = 0

    def bound(self) -> SplitOperator:
        """Return B with ``|term| <= <v, B v>``: by parts, and then ``2 |a| |b| <= |a|² + |b|²``."""
        left, right, order = split(self.left), split(self.right), self.order
        if left.range.finite or right.range.finite:
            raise OpvarError("the factors of a remainder must return functions alone")
        # ∫ f g^(n) = Σ_{k<n} ±[f^(k) g^(n-1-k)] ± ∫ f^(n) g with f = δ* left, and Leibniz's rule for f^(k).
        lefts = [left.diff(k) for k in range(order + 1)]
        pairs = [(order, j, lefts[j], right) for j in range(order + 1)]
        for k in range(order):
            for end in (left.domain.lower, left.domain.upper):
                pairs += [(k, j, lefts[j].at(end), right.diff(order - 1 - k).at(end)) for j in range(k + 1)]
        total = split(zero(left.source, domain=left.domain))
        for k, j, first, second in pairs:
            if (radius := comb(k, j) * to_exact(self.radii[k - j])) and not (
                is_zero(first) or is_zero(second)
            ):
                total += radius * (first.H @ first + second.H @ second)
        return total


class Square(NamedTuple):
    """``∫ |root v|²``, for a root that returns functions; if `weighted`, with ``(x - a)(b - x)``."""

    root: Opvar
    weighted: bool = False

    def operator(self) -> Opvar:
        root, domain = self.root, self.root.domain
        if root.range.finite or not root.exact:
            raise OpvarError("the root of a square must be exact, and return functions alone")
        weight = Opvar(R0=(x - domain.lower) * (domain.upper - x) if self.weighted else 1, domain=domain)
        return root.H @ (block_diag(*[weight] * root.range.functions) @ root)


def is_zero(operator: Opvar | SplitOperator) -> bool:
    whole = split(operator).to_opvar()
    return all(getattr(whole, name).is_zero for name in NAMES)
