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
from pde.designs.models import Coordinates, length_of
from pde.pie_parts import Component

# Each kernel is rounded to this many digits of its own size.
DIGITS = 6
# On a piece more than this many lengths from 0, plain powers would cancel, so they are taken from its end.
_FAR = 3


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
        targets = [entry for entry in self.targets if entry.name == name]
        factors: dict[tuple[Component, bool], dict[Component, Expr]] = {}
        for target, source, factor, local in self.terms:
            if target.name == name:
                own = factors.setdefault((source, local), dict.fromkeys(targets, ZERO))
                own[target] += factor
        for (source, local), own in factors.items():
            pieces = ((own[entry], x < entry.piece[1]) for entry in targets[:-1] if entry.piece)
            factor = sympy.Piecewise(*pieces, (own[targets[-1]], True))
            at, limits = (x, None) if local else (s, source.piece)
            yield Term(factor, source.name, at if source.piece else None, limits=limits)

    def operator(self, domain: Interval) -> Opvar:
        """Return the gain on the entries, each piece stretched over the domain."""
        whole, local = (sympy.zeros(len(self.targets), len(self.sources)) for _ in range(2))
        for target, source, factor, is_local in self.terms:
            here = stretch(target.piece or domain, domain)[0]
            there, ratio = stretch(source.piece or domain, domain)
            stretched = factor.xreplace({x: here, s: there.xreplace({x: s})}) * (ONE if is_local else ratio)
            matrix = local if is_local else whole
            matrix[self.targets.index(target), self.sources.index(source)] += stretched
        rows, columns = (sum(not entry.piece for entry in side) for side in (self.targets, self.sources))
        inner = whole[rows:, columns:]
        blocks = {"P": whole[:rows, :columns], "Q1": whole[:rows, columns:], "Q2": whole[rows:, :columns]}
        blocks |= {"R0": local[rows:, columns:], "R1": inner, "R2": inner}
        given = {name: block for name, block in blocks.items() if any(block)}
        return Opvar(**given, range=(rows, inner.rows), source=(columns, inner.cols), domain=domain).numeric()


def kernel_terms(
    matrix: np.ndarray,
    rows: Coordinates,
    columns: Coordinates,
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
    """Return a Legendre series in powers of x and s."""
    (down, in_x, x_reach), (across, in_s, s_reach) = map(_to_powers, block.shape, (target, source), (x, s))
    size, terms = float(np.linalg.norm(block)), []
    for (i, j), value in np.ndenumerate(down @ block @ across.T):
        terms.append(rounded(value, size / x_reach**i / s_reach**j) * in_x**i * in_s**j)
    return sympy.Add(*terms)


def _to_powers(count: int, entry: Component, variable: Expr) -> tuple[np.ndarray, Expr, float]:
    """Return the matrix from orthonormal polynomials to powers, the base of those, and its largest size."""
    lower, upper = entry.piece or (ZERO, ONE)
    origin = lower if abs(lower) > _FAR * (upper - lower) else ZERO
    ends, matrix = (float(lower - origin), float(upper - origin)), np.zeros((count, count))
    for k in range(count):
        matrix[: k + 1, k] = (Legendre.basis(k, ends) * math.sqrt(2 * k + 1)).convert(kind=Polynomial).coef
    return matrix, variable - origin, max(map(abs, ends))


def rounded(value: complex, size: float) -> Expr:
    """Return the decimal nearest to a number that has no places beyond the first `DIGITS` of `size`."""
    step = sympy.Integer(10) ** (math.floor(math.log10(size)) + 1 - DIGITS)
    return step * round(value.real / float(step)) + sympy.I * step * round(value.imag / float(step))
