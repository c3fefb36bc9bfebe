"""Polynomials in x, s and an integration variable over exact constants, on python-flint.

Every other constant than a rational (a parameter, ``1j``, ``pi``, ``exp(k)``) is one more generator.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Any

import attrs
import flint
import sympy

from opvar.errors import OpvarError
from opvar.expressions import s, x
from opvar.numerics.exact import from_fmpq, to_fmpq
from opvar.scalars import parameters_of, vanishes

Poly = Any  # flint.fmpq_mpoly
X, S, THETA = range(3)
MAX_DEGREE = 512


class NotPolynomialError(OpvarError):
    """The expression is not a polynomial in x and s."""


@attrs.frozen(eq=False, slots=False)
class Ring:
    """Made by ``ring_with`` only, so that equal rings are nearly always the same object."""

    constants: tuple[sympy.Expr, ...]
    marks: frozenset[str]
    """See ``Kernel.marks``."""

    @cached_property
    def context(self) -> Any:
        names = ("x", "s", "theta", *(f"c{k}" for k in range(len(self.constants))))
        return flint.fmpq_mpoly_ctx.get(names, "lex")

    @cached_property
    def generators(self) -> tuple[Poly, ...]:
        return tuple(self.context.gens())

    @cached_property
    def one(self) -> Poly:
        return self.context.constant(1)

    @cached_property
    def parameters(self) -> frozenset[sympy.Symbol]:
        return parameters_of(self.constants)

    @cached_property
    def _generator_of(self) -> dict[sympy.Expr, Poly]:
        return dict(zip((x, s, None, *self.constants), self.generators, strict=True))

    @cached_property
    def relations(self) -> list[Poly]:
        """The equations of roots of rationals, such as ``c**2 + 1`` for ``1j``."""
        powers = ((self._generator_of[c], *c.as_base_exp()) for c in self.constants)
        return [
            generator ** int(exponent.q) - to_fmpq(base**exponent.p)
            for generator, base, exponent in powers
            if base.is_Rational and exponent.is_Rational
        ]

    @cached_property
    def independent(self) -> bool:
        """Whether a reduced polynomial is zero only if it has no terms."""
        plain = [c for c in self.constants if c in (sympy.I, sympy.pi) or c.is_Symbol]
        return len({str(c) for c in plain}) == len(self.constants)

    def reduce(self, poly: Poly) -> Poly:
        for relation in self.relations:
            poly = poly % relation
        return poly

    def rename(self, poly: Poly, new_x: int, new_s: int) -> Poly:
        """Put the variables of the given indices in the places of x and s."""
        g = self.generators
        return poly.compose(g[new_x], g[new_s], *g[THETA:])

    def put(self, poly: Poly, variable: int, value: Poly) -> Poly:
        """Put a polynomial in the place of one variable."""
        if value.is_constant():
            return poly.subs({variable: value.leading_coefficient() if value else 0})
        return poly.compose(*self.generators[:variable], value, *self.generators[variable + 1 :])

    def flip_imaginary_unit(self, poly: Poly) -> Poly:
        if sympy.I not in self._generator_of:
            return poly
        return self.put(poly, 3 + self.constants.index(sympy.I), -self._generator_of[sympy.I])

    def lift(self, poly: Poly, source: Ring) -> Poly:
        """Bring in a polynomial of a ring with fewer constants."""
        if source.constants == self.constants:
            return poly
        images = [self._generator_of[c] for c in source.constants]
        return poly.compose(*self.generators[:3], *images, ctx=self.context)

    def fraction(self, expression: sympy.Expr) -> tuple[Poly, Poly]:
        """Return the numerator and the denominator of an expression in the generators."""
        if expression.is_Rational:
            return self.context.constant(to_fmpq(expression)), self.one
        if expression in self._generator_of:
            return self._generator_of[expression], self.one
        if expression.is_Pow:
            top, bottom = self.fraction(expression.base)
            power = int(expression.exp)
            if abs(power) * max(top.total_degree(), bottom.total_degree()) > MAX_DEGREE:
                raise OpvarError(f"the degree of {expression} is above the limit of {MAX_DEGREE}")
            return (top**power, bottom**power) if power >= 0 else (bottom**-power, top**-power)
        top, bottom = self.fraction(expression.args[0])
        for p, q in map(self.fraction, expression.args[1:]):
            if expression.is_Mul:
                top, bottom = top * p, bottom * q
            else:
                top, bottom = (top + p, q) if q == bottom else (top * q + p * bottom, bottom * q)
        return top, bottom

    def expression(self, poly: Poly) -> sympy.Expr:
        symbols = (x, s, sympy.S.One, *self.constants)
        return sympy.Add(*(
            sympy.Mul(
                from_fmpq(c),
                *(symbol ** int(power) for symbol, power in zip(symbols, powers, strict=True) if power),
            )
            for powers, c in poly.terms()
        ))  # fmt: skip

    def vanishes(self, poly: Poly) -> bool:
        """Tell whether a reduced polynomial is zero, given all that is true of the constants."""
        return poly.is_zero() or (not self.independent and vanishes(self.expression(poly)))

    def __reduce__(self) -> tuple[Any, ...]:
        return ring_with, (frozenset(self.constants), self.marks)


@lru_cache(maxsize=1024)
def ring_with(constants: frozenset[sympy.Expr], marks: frozenset[str]) -> Ring:
    return Ring(tuple(sorted(constants, key=sympy.default_sort_key)), marks)


RATIONALS = ring_with(frozenset(), frozenset())


@lru_cache(maxsize=1024)
def join(first: Ring, second: Ring) -> Ring:
    """Return the smallest ring that holds both."""
    return ring_with(frozenset(first.constants + second.constants), first.marks | second.marks)


def ring_of(expressions: Iterable[sympy.Expr], *, divide: bool = True) -> Ring:
    """Return the ring for these expressions. Unless we may ``divide``, ``1/k`` is itself a generator."""
    constants: set[sympy.Expr] = set()
    pending = list(expressions)
    while pending:
        node = pending.pop()
        if node.is_Rational or node in (x, s):
            continue
        if node.is_Add or node.is_Mul:
            pending.extend(node.args)
        elif node.is_Pow and node.exp.is_Integer and (node.exp > 0 or (divide and not node.has(x, s))):
            pending.append(node.base)
        elif node.free_symbols & {x, s}:
            raise NotPolynomialError(f"{node} is not a polynomial in x and s")
        else:
            constants.add(node)
    return ring_with(frozenset(constants), frozenset())
