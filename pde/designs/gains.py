"""A law as rounded polynomial kernels between named signals: what is typed, proved and saved."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np
import sympy
from numpy.polynomial import Legendre, Polynomial
from sympy import Expr

from opvar import Opvar
from opvar.expressions import s, x
from pde.conversion.rewrites.pieces import stretch
from pde.conversion.rows import ONE, ZERO, Interval, Term
from pde.designs.models import Moments, length_of
from pde.pie import Component

# Each kernel is rounded to this many digits of its own size.
DIGITS = 6


class GainTerm(NamedTuple):
    """The target gets `factor` times the source: at the same x if `local`, and else integrated over s."""

    target: Component
    source: Component
    factor: Expr
    local: bool = False


@attrs.frozen
class Gain:
    """A function has one entry for each piece of the domain. Finite entries come first."""

    targets: tuple[Component, ...]
    sources: tuple[Component, ...]
    terms: tuple[GainTerm, ...]

    def of(self, name: str) -> Iterator[Term]:
        """Yield the terms, in the sources' names, that add up to a target."""
        pieces = [entry.piece for entry in self.targets if entry.name == name and entry.piece]
        for target, source, factor, local in self.terms:
            if target.name == name:
                factor *= _indicator(target.piece, pieces) if target.piece else ONE
                at, limits = (x, None) if local else (s, source.piece)
                yield Term(factor, source.name, at if source.piece else None, limits=limits)

    def operator(self, domain: Interval) -> Opvar:
        """Return the gain on the entries, each piece stretched over the domain."""
        whole, local = (sympy.zeros(len(self.targets), len(self.sources)) for _ in range(2))
        for target, source, factor, is_local in self.terms:
            here = stretch(target.piece or domain, domain)[0]
            there, ratio = stretch(source.piece or domain, domain)
            stretched = factor.xreplace({x: here, s: there.xreplace({x: s})}) * (ONE if is_local else ratio)
            (local if is_local else whole)[self.targets.index(target), self.sources.index(source)] += (
                stretched
            )
        rows, columns = (sum(not entry.piece for entry in side) for side in (self.targets, self.sources))
        inner = whole[rows:, columns:]
        blocks = {"P": whole[:rows, :columns], "Q1": whole[:rows, columns:], "Q2": whole[rows:, :columns]}
        blocks |= {"R0": local[rows:, columns:], "R1": inner, "R2": inner}
        sizes = {"range": (rows, inner.rows), "source": (columns, inner.cols)}
        given = {name: block for name, block in blocks.items() if any(block)}
        return Opvar(**given, **sizes, domain=domain).numeric()


def kernel_terms(
    matrix: np.ndarray,
    rows: Moments,
    columns: Moments,
    targets: Sequence[Component],
    sources: Sequence[Component],
) -> Iterator[GainTerm]:
    """Yield the terms for a matrix on moments. A past lies on another range than its entry does."""
    down, across = rows.owners, columns.owners
    for i, target in enumerate(targets):
        for j, source in enumerate(sources):
            if (block := matrix[np.ix_(down == i, across == j)]).any():
                scale = math.sqrt(length_of(columns.entries[j]) / length_of(target)) / length_of(source)
                yield GainTerm(target, source, _polynomial(scale * block, target, source))


def _polynomial(block: np.ndarray, target: Component, source: Component) -> Expr:
    """Return a Legendre series in powers of the distances from the lower ends."""
    powers = _to_powers(len(block)) @ block @ _to_powers(block.shape[1]).T
    size = float(np.linalg.norm(block))
    in_x, in_s = (v - (entry.piece or (ZERO,))[0] for v, entry in ((x, target), (s, source)))
    terms = []
    for (i, j), value in np.ndenumerate(powers):
        unit = length_of(target) ** i * length_of(source) ** j
        terms.append(rounded(value / unit, size / unit) * in_x**i * in_s**j)
    return sympy.Add(*terms)


def rounded(value: complex, size: float) -> Expr:
    """Return the decimal nearest to a number that has no places beyond the first `DIGITS` of `size`."""
    step = sympy.Integer(10) ** (math.floor(math.log10(size)) + 1 - DIGITS)
    return step * round(value.real / float(step)) + sympy.I * step * round(value.imag / float(step))


def _to_powers(count: int) -> np.ndarray:
    """Return the matrix from the coefficients of orthonormal polynomials on [0, 1] to those of powers."""
    matrix = np.zeros((count, count))
    for k in range(count):
        matrix[: k + 1, k] = math.sqrt(2 * k + 1) * Legendre.basis(k, (0, 1)).convert(kind=Polynomial).coef
    return matrix


def _indicator(piece: Interval, pieces: Sequence[Interval]) -> Expr:
    conditions = [x >= piece[0]] * (piece != pieces[0]) + [x < piece[1]] * (piece != pieces[-1])
    return sympy.Piecewise((1, sympy.And(*conditions)), (0, True))
