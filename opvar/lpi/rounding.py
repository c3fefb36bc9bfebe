"""From the solver's floats to exact values of the variables that meet every equality exactly.

The reduction is repeated on exact kernels, in which the variable ``y[k]`` is the power ``t^k`` of one symbol.
Its equalities are solved over the rationals, and only the free variables are rounded. Nothing here is
trusted: the checker decides on the values alone.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import attrs
import flint
import numpy as np
import scipy.linalg
import scipy.sparse
import sympy
from scipy.sparse.csgraph import connected_components

from opvar.checker.rationals import Rationals
from opvar.checker.reading import on_unit_interval
from opvar.expressions import x
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.ring import ring_of
from opvar.lpi import work
from opvar.lpi.affine import Affine
from opvar.lpi.faces import echelon
from opvar.lpi.steps import Deflate, Drop, Integrate, Step, integrated_by_parts
from opvar.lpi.variables import Unknowns
from opvar.numerics.exact import to_fmpq
from opvar.operators import Opvar
from opvar.support.budget import Budget

INDEX = sympy.Symbol("variable", real=True)
# Directions are known to about 13 digits. One irrational number in 1,000 passes for such a fraction.
_MAX_DENOMINATOR, _FRACTION_TOLERANCE = 10**4, 1e-11
# With constants such as pi, the variables are polynomials in them up to this degree, and this many in all.
_MAX_CONSTANT_DEGREE, _MAX_COLUMNS = 8, 2000
# Ranks are taken modulo this prime of one machine word.
_PRIME = 2**61 - 1

Row = dict[tuple[int, sympy.Expr], Any]
"""An equality: the integer coefficient of each ``y[k]`` times a monomial in the constants."""


class Irrational(Exception):
    """A direction of the reduction is no simple fraction, so its equalities cannot be posed exactly."""


def symbolic_variables(unknowns: Unknowns, is_complex: bool) -> dict[Any, Any]:
    """Return the variables with ``y[k] = t^k``."""
    ring = ring_of([INDEX, *[sympy.I] * is_complex])
    index = ring.fraction(INDEX)[0]
    return unknowns.exactly(ring, [index**k for k in range(len(unknowns))])


def equalities(
    operator: Opvar, scales: np.ndarray, steps: Sequence[Step] | None, is_complex: bool
) -> list[Row]:
    """Return what the steps of an inequality's reduction ask for; with None, that the operator be zero."""
    F = Affine(on_unit_interval(operator))
    F = _realified(F) if is_complex else F
    if steps is None:
        return list(_rows(F.blocks))
    diagonal = sympy.diag(*map(sympy.Rational, scales))
    F = _changed(
        F + F.H, diagonal[: F.range.finite, : F.range.finite], diagonal[F.range.finite :, F.range.finite :]
    )
    # The search's finite components: where each is in F, and its scale against the functions.
    places, units = list(range(F.range.finite)), [math.sqrt(operator.domain.length)] * F.range.finite
    zeros: list[Any] = []
    for step in steps:
        if isinstance(step, Drop):
            F, more = step(F)
            zeros += more
        elif isinstance(step, Integrate):
            basis, chosen = echelon(step.directions)
            change, finite = sympy.eye(len(basis)), F.range.finite
            for k, column in zip(chosen, basis.T, strict=True):
                change[:, int(k)] = _fractions(column[:, None])
            F = F if change.is_Identity else _changed(F, sympy.eye(finite), change)
            F, more = integrated_by_parts(F, chosen.tolist())
            zeros += more
            places, units = [*places, *range(finite, F.range.finite)], units + [1.0] * 2 * len(chosen)
        elif isinstance(step, Deflate):
            zeros += [] if step.implied else (F @ _null_vectors(step, F, places, units)).blocks
            kept = step.split(len(places))[0]
            places, units = [places[k] for k in kept], [units[k] for k in kept]
    return list(_rows(zeros))


def _exact(**blocks: Any) -> Affine:
    return Affine(on_unit_interval(Opvar(**blocks)))


def _changed(F: Affine, finite: sympy.Matrix, functions: sympy.Matrix) -> Affine:
    change = _exact(P=finite, R0=functions)
    return change.H @ F @ change


def _realified(F: Affine) -> Affine:
    conjugate = Affine(F.blocks.map(lambda kernel: kernel.mapped(kernel.ring.flip_imaginary_unit)))
    real, imaginary = F + conjugate, Affine((conjugate - F).blocks.map(lambda kernel: kernel.scale(sympy.I)))
    return Affine.real_form(real, imaginary)


def _null_vectors(step: Deflate, F: Affine, places: Sequence[int], units: Sequence[float]) -> Affine:
    finite, functions = F.range
    norms = np.tile(np.sqrt(2 * np.arange(step.count) + 1), functions)
    vectors = _fractions(echelon(step.directions * np.concatenate([units, norms])[:, None])[0])
    legendre = sympy.Matrix([[sympy.legendre_poly(k, x).subs(x, 2 * x - 1) for k in range(step.count)]])
    own = sympy.diag(*[legendre] * functions) * vectors[len(places) :, :]
    return _exact(P=sympy.eye(finite)[:, list(places)] * vectors[: len(places), :], Q2=own)


def _fractions(matrix: np.ndarray) -> sympy.Matrix:
    def fraction(value: float) -> sympy.Rational:
        # The rows were scaled by powers of two, so it is the mantissa that is a simple fraction.
        mantissa, exponent = math.frexp(value if abs(value) > _FRACTION_TOLERANCE else 0)
        near = Fraction(mantissa).limit_denominator(_MAX_DENOMINATOR) * Fraction(2) ** exponent
        if abs(near - value) > _FRACTION_TOLERANCE:
            raise Irrational
        return sympy.Rational(near.numerator, near.denominator)

    return sympy.Matrix(*matrix.shape, [fraction(value) for value in matrix.flat])


def _rows(kernels: Iterable[PolynomialKernel]) -> Iterator[Row]:
    for kernel in kernels:
        constants, monomials = kernel.ring.constants, {}
        index = constants.index(INDEX) if INDEX in constants else None
        for poly in kernel.entries.values():
            rows: dict[tuple[Any, Any], Row] = {}
            for (i, j, _, *powers), value in zip(poly.monoms(), poly.coeffs(), strict=True):
                k = 0
                if index is not None:
                    k, powers[index] = int(powers[index]), 0
                if (key := tuple(powers)) not in monomials:
                    monomials[key] = _split(
                        sympy.Mul(*(c ** int(p) for c, p in zip(constants, key, strict=True)))
                    )
                factor, monomial = monomials[key]
                row = rows.setdefault((i, j), {})
                row[k, monomial] = row.get((k, monomial), 0) + value * factor
            yield from rows.values()


def _split(product: sympy.Expr) -> tuple[Any, sympy.Expr]:
    factor, monomial = product.as_coeff_Mul()
    return to_fmpq(factor), monomial


def constants_in(rows: Iterable[Row]) -> list[sympy.Expr]:
    """Return the numbers of which the equalities' monomials are products."""
    found = set()
    for monomial in {monomial for row in rows for _, monomial in row} - {1}:
        for factor in sympy.Mul.make_args(monomial):
            base, exponent = factor.as_base_exp()
            found.add(base ** sympy.Rational(1, exponent.q) if exponent.is_Rational else factor)
    return sorted(found, key=sympy.default_sort_key)


def generic_rank(rows: Sequence[Row], count: int, budget: Budget) -> int:
    """Return the rank of the equalities when their constants take arbitrary values."""
    budget.spend(work.of_elimination(len(rows), count))
    values = {constant: sympy.prime(100 + k) for k, constant in enumerate(constants_in(rows))}
    monomials = {m: m.subs(values) for m in {monomial for row in rows for _, monomial in row}}
    if not all(value.is_Rational for value in monomials.values()):
        return count
    matrix = flint.fmpq_mat(len(rows), count)
    for i, row in enumerate(rows):
        for (k, monomial), value in row.items():
            matrix[i, k] += value * _split(monomials[monomial])[0]
    return int(flint.nmod_mat(matrix.numer_denom()[0], _PRIME).rank())


class Rounded(NamedTuple):
    """Exact coefficients as `Unknowns.exactly` takes them, and y in floats."""

    ring: Any
    coefficients: list[Any]
    floats: np.ndarray


@attrs.frozen(eq=False)
class Solutions:
    """The exact solutions ``y[k] = Σ z[k, m] m`` with rational z, for some monomials m in the constants.

    Each part has some of the columns ``(k, m)``, and a basis of their values as rows.
    """

    columns: list[tuple[int, sympy.Expr]]
    parts: list[tuple[np.ndarray, Rationals]]

    @classmethod
    def of(cls, rows: Sequence[Row], order: Sequence[int], budget: Budget) -> Iterator[Solutions]:
        """Yield them for monomials of rising degree. Variables late in the `order` stay free if they can."""
        constants = constants_in(rows)
        for degree in range(_MAX_CONSTANT_DEGREE + 1 if constants else 1):
            factors = itertools.combinations_with_replacement(
                [*constants, *(1 / c for c in constants), 1], degree
            )
            monomials = {_split(sympy.Mul(*chosen))[1] for chosen in factors}
            if degree and len(monomials) * len(order) > _MAX_COLUMNS:
                return
            yield cls._with(rows, order, sorted(monomials, key=sympy.count_ops, reverse=True), budget)

    @classmethod
    def _with(
        cls, rows: Sequence[Row], order: Sequence[int], monomials: Sequence[sympy.Expr], budget: Budget
    ) -> Solutions:
        columns = [*((k, m) for k in order if k for m in monomials), (0, sympy.S.One)]
        place = {column: j for j, column in enumerate(columns)}
        products = {
            (m, own): _split(m * own) for m in monomials for own in {m for row in rows for _, m in row}
        }
        entries: dict[tuple[int, int], Any] = {}
        numbers: dict[tuple[int, sympy.Expr], int] = {}
        for i, row in enumerate(rows):
            for ((k, own), value), m in itertools.product(row.items(), monomials):
                if (j := place.get((k, m))) is not None:
                    factor, product = products[m, own]
                    index = numbers.setdefault((i, product), len(numbers)), j
                    entries[index] = entries.get(index, 0) + value * factor
        i, j = np.array(list(entries), int).reshape(-1, 2).T
        values = np.fromiter(entries.values(), object, len(entries))
        pattern = scipy.sparse.csr_array((np.ones(len(i)), (i, j)), (len(numbers), len(columns)))
        labels = connected_components(pattern.T @ pattern, directed=False)[1]
        parts = []
        for label in range(labels.max() + 1):
            members, own = np.flatnonzero(labels == label), labels[j] == label
            used, rank = np.unique(i[own], return_inverse=True)
            budget.spend(work.of_elimination(len(used), len(members)))
            matrix = flint.fmpq_mat(len(used), len(members))
            for r, c, value in zip(
                rank.tolist(), np.searchsorted(members, j[own]).tolist(), values[own], strict=True
            ):
                matrix[r, c] = value
            whole = np.fromiter(matrix.numer_denom()[0].entries(), object).reshape(len(used), len(members))
            parts.append((members, Rationals(whole).null_space()))
        return cls(columns, parts)

    def nearest(self, y: np.ndarray, sizes: np.ndarray, tolerance: float) -> Rounded | None:
        """Return the solution nearest to y in ``|sizes y|``, in decimals as short as the tolerance allows."""
        weights = {m: float(m) for m in {m for _, m in self.columns}}
        variables = np.array([k for k, _ in self.columns])
        scales = sizes[variables] * [weights[m] for _, m in self.columns]
        basis = np.zeros((len(y), sum(part.shape[0] for _, part in self.parts)))
        starts = np.cumsum([0, *(part.shape[0] for _, part in self.parts)])
        for (members, part), start in zip(self.parts, starts, strict=False):
            np.add.at(
                basis[:, start : start + part.shape[0]],
                variables[members],
                (part.floats() * scales[members]).T,
            )
        # y[0] is the last column, so if it is free it is in one vector alone.
        if len(fixed := np.flatnonzero(basis[0])) != 1:
            return None
        norms, others = np.linalg.norm(basis, axis=0), basis[0] == 0
        free = np.ones(len(norms))
        wanted = y * sizes - basis[:, fixed[0]]
        free[others] = scipy.linalg.lstsq(basis[:, others] / norms[others], wanted)[0] / norms[others]
        steps = [flint.fmpq(10) ** math.floor(math.log10(tolerance / norm)) for norm in norms]
        decimals = [
            (to_fmpq(value) / step + flint.fmpq(1, 2)).floor() * step
            for value, step in zip(free, steps, strict=True)
        ]
        decimals[fixed[0]] = flint.fmpq(1)
        denominator = sympy.lcm_list([sympy.denom(m) for m in weights])
        ring = ring_of([*(m * denominator for m in weights), denominator, sympy.I])
        numerators = {m: ring.fraction(m * denominator)[0] for m in weights}
        coefficients, floats = [0 * ring.one] * len(y), np.zeros(len(y))
        for (members, part), start in zip(self.parts, starts, strict=False):
            values = (Rationals.of(decimals[start : start + part.shape[0]]) @ part).fractions()
            for (k, m), value in zip((self.columns[j] for j in members), values, strict=True):
                coefficients[k] = coefficients[k] + numerators[m] * value
                floats[k] += float(value) * weights[m]
        return Rounded(ring, coefficients, floats)
