"""Sparse matrices of polynomials over one denominator: lowest terms, inverses and a plain form."""

from __future__ import annotations

from collections.abc import Sequence

import flint

from opvar.errors import OpvarError
from opvar.kernels.ring import Poly, Ring

Entries = dict[tuple[int, int], Poly]
Terms = dict[tuple[int, ...], tuple[int, int]]
"""A polynomial in Python integers: the powers of each term, and its numerator and denominator."""


class SingularError(OpvarError):
    """There is no bounded inverse."""


def common_multiple(polys: Sequence[Poly], ring: Ring) -> Poly:
    common = ring.one
    for poly in polys:
        if not poly.is_one():
            common = common * (poly / poly.gcd(common))
    return common


def lowest_terms(ring: Ring, entries: Entries, denominator: Poly) -> tuple[Entries, Poly]:
    """Cancel common factors, and leave a real denominator with leading coefficient 1."""
    denominator = ring.reduce(denominator)
    if ring.vanishes(denominator):
        raise OpvarError("division by zero")
    if (mirror := ring.flip_imaginary_unit(denominator)) != denominator:
        entries = {index: poly * mirror for index, poly in entries.items()}
        denominator = ring.reduce(denominator * mirror)
    entries = {index: ring.reduce(poly) for index, poly in entries.items()}
    factor = denominator
    for poly in entries.values():
        if factor.is_constant():
            break
        factor = factor.gcd(poly)
    factor = factor * (denominator / factor).leading_coefficient()
    return {index: poly / factor for index, poly in entries.items()}, denominator / factor


def invert(ring: Ring, entries: Entries, size: int) -> tuple[Entries, Poly]:
    """Return the inverse's numerators and denominator, by Bareiss's elimination without fractions."""
    if all(poly.is_constant() for poly in entries.values()):
        return _invert_rational(ring, entries, size), ring.one
    rows = [{size + i: ring.one} for i in range(size)]
    for (i, j), poly in entries.items():
        rows[i][j] = poly
    previous, zero = ring.one, 0 * ring.one
    for k in range(size):
        usable = [i for i in range(k, size) if k in rows[i] and not ring.vanishes(ring.reduce(rows[i][k]))]
        if not usable:
            raise SingularError("the matrix is singular")
        best = min(usable, key=lambda i: len(rows[i][k]))
        rows[k], rows[best] = rows[best], rows[k]
        pivot = rows[k].pop(k)
        for i, row in enumerate(rows):
            if i != k:
                factor = row.pop(k, zero)
                columns = row.keys() | rows[k].keys() if factor else row.keys()
                updated = {j: pivot * row.get(j, zero) - factor * rows[k].get(j, zero) for j in columns}
                rows[i] = {j: poly / previous for j, poly in updated.items() if poly}
        previous = pivot
    return {(i, j - size): poly for i, row in enumerate(rows) for j, poly in row.items()}, previous


def _invert_rational(ring: Ring, entries: Entries, size: int) -> Entries:
    matrix = flint.fmpq_mat(size, size)
    for index, poly in entries.items():
        matrix[index] = poly.leading_coefficient()
    try:
        values = matrix.inv().entries()
    except ZeroDivisionError:
        raise SingularError("the matrix is singular") from None
    return {divmod(k, size): ring.context.constant(value) for k, value in enumerate(values) if value}


def to_terms(poly: Poly) -> Terms:
    return {tuple(map(int, powers)): (int(c.p), int(c.q)) for powers, c in poly.terms()}


def from_terms(terms: Terms, ring: Ring) -> Poly:
    return ring.context.from_dict({powers: flint.fmpq(*c) for powers, c in terms.items()})
