"""Decision variables, and the polynomial operators that they combine."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import attrs
import numpy as np
import sympy

from opvar.checker.enclosed import Enclosed
from opvar.checker.formulas import substituted
from opvar.checker.polynomials import chebyshev
from opvar.expressions import x
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.ring import Poly, Ring, S, X
from opvar.lpi.affine import Affine
from opvar.lpi.errors import TooLarge
from opvar.lpi.kernels import MAX_VALUES
from opvar.operators import Opvar
from opvar.rules import NAMES, PARTS, shapes
from opvar.spaces import Interval, Space


class Monomial(NamedTuple):
    """``unit T_i(x) T_j(s)`` in one entry of one block."""

    block: str
    i: int
    j: int
    row: int
    column: int
    unit: complex


@attrs.frozen(cache_hash=True)
class Variable:
    """The `number`-th unknown of the program `owner`. With ``degree=None`` it takes that of the search."""

    owner: str
    number: int
    range: Space
    source: Space
    domain: Interval
    degree: int | None = None
    self_adjoint: bool = False
    multiplier: bool = True

    @property
    def rises(self) -> bool:
        return self.degree is None and bool(self.range.functions or self.source.functions)

    def monomials(self, degree: int, units: Sequence[complex]) -> Iterator[Monomial]:
        """Yield a basis; of a self-adjoint variable, the half that gives the rest."""
        degree = degree if self.degree is None else self.degree
        kernel = [(i, j) for i in range(degree) for j in range(degree - i)]
        in_x = [(i, 0) for i in range(degree + 1)]
        degrees = [(0, 0)], [pair[::-1] for pair in in_x], in_x, in_x * self.multiplier, kernel, kernel
        for block, shape, pairs in zip(NAMES, shapes(self.range, self.source), degrees, strict=True):
            for row, column, unit in itertools.product(range(shape[0]), range(shape[1]), units):
                mirrored = block in ("P", "R0") and row + (unit != 1) > column
                if not (self.self_adjoint and (mirrored or block in ("Q1", "R2"))):
                    yield from (Monomial(block, i, j, row, column, unit) for i, j in pairs)

    def entry(self, monomial: Monomial) -> tuple[int, ...]:
        """Return a key that is shared by the monomials which have the same physical units."""
        i, j = getattr(PARTS, monomial.block)
        place = monomial.row + i * self.range.finite, monomial.column + j * self.source.finite
        return self.number, *(sorted(place) if self.self_adjoint else place)

    def spanned(self, monomials: Sequence[Monomial], first: int) -> Affine:
        """Return ``Σ y[first + k] monomials[k]``."""
        arrays = {}
        for block, shape in zip(NAMES, shapes(self.range, self.source), strict=True):
            own = [(first + k, m) for k, m in enumerate(monomials) if m.block == block]
            if not own:
                continue
            places = np.array([(k, m.i, m.j, m.row, m.column) for k, m in own]).T
            units, size = np.array([m.unit for _, m in own]), (*places[:3].max(axis=1) + 1, *shape)
            if np.prod(size, dtype=float) > MAX_VALUES:
                raise TooLarge(f"a variable would hold more than {MAX_VALUES:,} numbers")
            arrays[block] = np.zeros(size, np.result_type(units, float))
            arrays[block][tuple(places)] = units
        half = Affine.from_arrays(self.range, self.source, **arrays)
        return half + half.H if self.self_adjoint else half

    def exactly(self, ring: Ring, terms: Sequence[tuple[Monomial, Poly]], denominator: Poly) -> Opvar:
        """Return ``Σ coefficient monomial`` on the interval. The ring has ``1j`` if a monomial does."""
        lower, length = self.domain.lower, self.domain.upper - self.domain.lower
        entries: dict[str, dict[tuple[int, int], Poly]] = {name: {} for name in NAMES}
        for (block, i, j, row, column, unit), coefficient in terms:
            if coefficient:
                term = _chebyshev(ring, X, i) * _chebyshev(ring, S, j) * coefficient
                term = term if unit == 1 else term * ring.fraction(sympy.I)[0]
                entries[block][row, column] = entries[block].get((row, column), 0) + term
        kernels: dict[str, Any] = {}
        for block, shape in zip(NAMES, shapes(self.range, self.source), strict=True):
            kernel = PolynomialKernel.reduced(shape, self.domain, ring, entries[block], denominator)
            kernel = substituted(kernel, (x - lower) / length, self.domain)
            kernels[block] = kernel.scale(1 / length) if block in ("R1", "R2") else kernel
        half = Opvar(**kernels, domain=self.domain)
        return half + half.H if self.self_adjoint else half


@lru_cache(maxsize=256)
def _chebyshev(ring: Ring, variable: int, degree: int) -> Poly:
    """Return ``T_degree`` of [0, 1] in x or in s."""
    powers = chebyshev(degree + 1).numerators[:, degree]
    return sum(c * ring.generators[variable] ** k for k, c in enumerate(powers))


@attrs.frozen(eq=False)
class Unknowns:
    """Every variable at one degree, in terms of one real vector y with ``y[0] = 1``.

    Entries of y with the same number in `groups` have the same units.
    """

    operators: dict[Variable, Affine]
    groups: np.ndarray
    monomials: dict[Variable, list[Monomial]]

    @classmethod
    def of(cls, variables: Sequence[Variable], degree: int, is_complex: bool) -> Unknowns:
        operators: dict[Variable, Affine] = {}
        keys: dict[tuple[int, ...], int] = {(): 0}
        groups = [0]
        bases = {v: list(v.monomials(degree, (1, 1j) if is_complex else (1,))) for v in variables}
        for variable, monomials in bases.items():
            operators[variable] = variable.spanned(monomials, len(groups))
            groups += [keys.setdefault(variable.entry(monomial), len(keys)) for monomial in monomials]
        return cls(operators, np.array(groups), bases)

    def __len__(self) -> int:
        return len(self.groups)

    def at(self, values: np.ndarray) -> dict[Variable, Affine]:
        return {variable: operator.at(values) for variable, operator in self.operators.items()}

    @property
    def exact_scales(self) -> np.ndarray:
        """The factors from y to the coefficients that `exactly` takes, which need no root of the length."""
        scales = [
            variable.domain.length**-0.5 if monomial.block in ("Q1", "Q2") else 1.0
            for variable, monomials in self.monomials.items()
            for monomial in monomials
        ]
        return np.array([1.0, *scales])

    def exactly(self, ring: Ring, coefficients: Sequence[Poly]) -> dict[Variable, Enclosed]:
        """Return the variables for exact coefficients, the first of which is their denominator."""
        rest = iter(coefficients)
        denominator = next(rest)
        return {
            variable: Enclosed(
                variable.exactly(ring, [(monomial, next(rest)) for monomial in monomials], denominator)
            )
            for variable, monomials in self.monomials.items()
        }
