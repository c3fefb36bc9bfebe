"""The exact arrays of a real plant, after integration by parts.

A function ``v = w^(k)`` of *depth* k is replaced by w and the k values ``w^(k-1)(1), ..., w(1)``, as the
checker does. Polynomials are in powers of x; a functional is the polynomial that it integrates against.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import flint
import numpy as np
import sympy

import opvar
from opvar import Opvar
from opvar.checker.forms import Form, block_matrix
from opvar.checker.operators import ExactMatrix
from opvar.checker.polynomials import hilbert, jacobi, to_chebyshev, trimmed
from opvar.checker.rationals import Rationals
from opvar.checker.reduction import rows_by_parts
from opvar.kernels.polynomial import PolynomialKernel
from opvar.kernels.ring import RATIONALS, ring_of
from opvar.rules import NAMES, shapes
from opvar.spaces import Space, to_interval
from pde.proofs.constants import with_kernels

Generator = Mapping[tuple[str, int, int], Any]
"""An operator by its entries that are not zero: ``{(block, row, column): rational polynomial}``."""

# A family of operators is one operator, whose j-th member is the coefficient of this symbol's j-th power.
INDEX = sympy.Symbol("index")


def combination(generators: Sequence[Generator], weights: Sequence[sympy.Expr], space: Space) -> Opvar:
    ring, domain = ring_of(weights, divide=False), to_interval((0, 1))
    entries: dict[str, dict[tuple[int, int], Any]] = {name: {} for name in NAMES}
    for generator, weight in zip(generators, weights, strict=True):
        factor = ring.fraction(weight)[0]
        for (name, *place), poly in generator.items() if factor else ():
            own, (i, j) = entries[name], place
            own[i, j] = own.get((i, j), 0) + factor * ring.lift(poly, RATIONALS)
    kernels: dict[str, Any] = {
        name: PolynomialKernel.reduced(shape, domain, ring, entries[name], ring.one)
        for name, shape in zip(NAMES, shapes(space, space), strict=True)
    }
    return Opvar(**kernels, domain=domain)


def family(generators: Sequence[Generator], space: Space) -> Opvar:
    return combination(generators, [INDEX**j for j in range(len(generators))], space)


def read_form(operator: Opvar, members: int = 1) -> Form:
    """Return the blocks of a rational operator, or of a family, whose members then stand side by side."""
    P, Q1, Q2, R0, R1, R2 = (getattr(operator, name) for name in NAMES)
    S, W = (_array(kernel, members) * flint.fmpq(1, 2) for kernel in (R1 - R2, R1 + R2))
    return Form._make([*(_array(kernel, members) for kernel in (P, Q1, Q2, R0)), S, W])


def _array(kernel: PolynomialKernel, members: int) -> Rationals:
    rows, columns = kernel.shape
    if not kernel.entries:
        return Rationals.zeros(1, 1, rows, members * columns)
    places, values = [], []
    for (row, column), poly in kernel.entries.items():
        places += [(i, j, row, sum(power) * columns + column) for i, j, _, *power in poly.monoms()]
        values += poly.coeffs()
    index = np.array(places, int).T
    numerators, denominator = flint.fmpq_mat(1, len(values), values).numer_denom()
    array = np.zeros((*index[:2].max(axis=1) + 1, rows, members * columns), object)
    array[tuple(index)] = np.fromiter(numerators.entries(), object, len(values))
    return Rationals(array, int(denominator))


def by_member(block: Rationals, members: int) -> Rationals:
    """Return a block of a family as ``[member, i, j, row, column]``."""
    *head, columns = block.shape
    return block.reshape(*head, members, columns // members).transpose(3, 0, 1, 2, 4)


def side_by_side(block: Rationals) -> Rationals:
    members, *head, columns = block.shape
    return block.transpose(1, 2, 3, 0, 4).reshape(*head, members * columns)


def combined(F: Form, weights: Rationals) -> Form:
    """Return the family whose members are the combinations that the rows of `weights` give."""
    return F.map(lambda block: trimmed(side_by_side(weights @ by_member(block, weights.shape[1]))))


def reduced_rows(F: Form, depths: np.ndarray) -> tuple[Form, list[Rationals]]:
    """Integrate the rows by parts. Return too the multipliers that must vanish for that to be right."""
    lost = []
    for depth in range(depths.max(initial=0)):
        chosen = depths > depth
        lost.append(F.R[:, :, chosen])
        F = rows_by_parts(F._replace(R=F.R.where(~chosen[:, None])), chosen).map(trimmed)
    return F, lost


def reduced_family(F: Form, depths: np.ndarray, members: int) -> tuple[Form, Rationals]:
    """Reduce a family of symmetric forms. Return too the equalities on its weights, one in each row."""
    F, lost = reduced_rows(F, depths)

    def regrouped(block: Rationals) -> Rationals:
        i, j, rows, columns = block.shape
        return side_by_side(block.reshape(i, j, members, rows // members, columns).transpose(2, 0, 1, 3, 4))

    F, more = reduced_rows(F.transposed.map(regrouped), depths)
    return F, equalities([by_member(block, members) for block in (*lost, *more)], members)


def equalities(arrays: Sequence[Rationals], members: int) -> Rationals:
    """Return the conditions for a combination along the first axis of each array to vanish."""
    rows = [array.reshape(members, array.numerators.size // members).transpose() for array in arrays]
    return Rationals.joined([Rationals.zeros(0, members), *(own[own.nonzero.any(axis=1)] for own in rows)], 0)


def moment_functionals(adjoint: Form, depths: np.ndarray, count: int) -> Rationals:
    """Return, as columns, the finite rows of an operator and the Legendre moments of its functions."""
    count = max(count, 1)  # Without functions it makes no difference.
    numbers, images = (part.along(1, jacobi(count, 0)) for part in adjoint.images(count))

    def beside(first: Rationals, second: Rationals) -> Rationals:
        i, k, rows, columns = second.shape
        return Rationals.joined([first, second.transpose(0, 2, 1, 3).reshape(i, 1, rows, k * columns)], 3)

    P, Q2 = beside(adjoint.P, numbers), beside(adjoint.Q2, images)
    none = Rationals.zeros(1, 1, Q2.shape[2], 0)
    F = reduced_rows(Form(P, Rationals.zeros(1, 1, P.shape[2], 0), Q2, none, none, none), depths)[0]
    return stacked(F.P, F.Q2)


def stacked(finite: Rationals, function: Rationals) -> Rationals:
    """Lay out the blocks P and Q2 of some vectors as columns."""
    i, _, rows, columns = function.shape
    return Rationals.joined([finite[0, 0], function.reshape(i * rows, columns)], 0)


def applied(F: Form, members: int, vectors: Rationals) -> Rationals:
    """Return ``[member, entry, vector]``: the images of polynomial vectors under symmetric forms."""
    finite, functions = F.P.shape[2], F.R.shape[2]
    G, count = F.transposed, (vectors.shape[0] - finite) // functions
    numbers, images = G.images(count)
    matrix = block_matrix(G.P, numbers, G.Q2, images) @ vectors
    top = matrix[: members * finite].reshape(members, finite, vectors.shape[1])
    rest = matrix[members * finite :].reshape(-1, members, functions, vectors.shape[1]).transpose(1, 0, 2, 3)
    return Rationals.joined([top, rest.reshape(members, -1, vectors.shape[1])], 1)


def on_degrees(columns: Rationals, space: Space, table: Callable[[int], Rationals]) -> Rationals:
    """Apply to the polynomials in some columns a matrix, which is asked for by their number of terms."""
    if not space.functions:
        return columns
    count, width = (columns.shape[0] - space.finite) // space.functions, columns.shape[1]
    changed = table(count) @ columns[space.finite :].reshape(count, space.functions * width)
    return Rationals.joined(
        [columns[: space.finite], changed.reshape(changed.shape[0] * space.functions, width)], 0
    )


def paired(functionals: Rationals, vectors: Rationals, space: Space) -> Rationals:
    """Return the value of each functional on each vector."""
    count = (functionals.shape[0] - space.finite) // max(space.functions, 1)
    return functionals.transpose() @ on_degrees(vectors, space, lambda terms: hilbert(count, terms))


def legendre_moments(columns: Rationals, space: Space, count: int) -> np.ndarray:
    """Return the integrals of polynomial columns against the Legendre polynomials, in floats."""
    return on_degrees(
        columns, space, lambda terms: (jacobi(count, 0) @ hilbert(count, terms)).in_lowest_terms()
    ).floats()


def chebyshev_series(block: Rationals) -> np.ndarray:
    """Convert exactly, and then round."""
    for axis in (0, 1):
        block = block.along(axis, to_chebyshev(block.shape[axis])) if block.shape[axis] > 1 else block
    return block.floats()


def form_series(F: Form) -> list[np.ndarray]:
    """Return the Chebyshev coefficients of the blocks P, Q1, Q2, R0, R1 and R2."""
    return [chebyshev_series(block) for block in (*F[:4], F.W + F.S, F.W - F.S)]


def real_matrix(X: Rationals) -> ExactMatrix:
    return ExactMatrix(X, Rationals.zeros(*X.shape))


def realified(operator: Opvar) -> Opvar:
    """Return the operator on the real parts, followed by the imaginary parts."""
    real, imaginary = (with_kernels(operator, lambda kernel, k=k: _part(kernel, k)) for k in (0, 1))  # type: ignore[misc]
    return opvar.block([[real, -imaginary], [imaginary, real]])


def _part(kernel: PolynomialKernel, power: int) -> PolynomialKernel:
    entries = {
        index: RATIONALS.context.from_dict({m[:3]: c for m, c in poly.terms() if sum(m[3:]) == power})
        for index, poly in kernel.entries.items()
    }
    return PolynomialKernel.reduced(kernel.shape, kernel.domain, RATIONALS, entries, RATIONALS.one)


def complexified(operator: Opvar) -> Opvar:
    """Return the complex operator nearest to one on real and imaginary parts."""
    (a, b), (c, d) = (_halves(space, 1) for space in (operator.range, operator.source))
    return (operator[a, c] + operator[b, d] + (operator[b, c] - operator[a, d]) * sympy.I) / 2


def complexified_matrix(X: Rationals, space: Space, count: int) -> ExactMatrix:
    a, b = _halves(space, count)
    parts = X[np.ix_(a, a)] + X[np.ix_(b, b)], X[np.ix_(b, a)] - X[np.ix_(a, b)]
    return ExactMatrix(*((part * flint.fmpq(1, 2)).in_lowest_terms() for part in parts))


def _halves(space: Space, count: int) -> tuple[list[int], list[int]]:
    second = np.concatenate(
        [np.arange(size) >= size // 2 for size in (space.finite, *[space.functions] * count)]
    )
    return np.flatnonzero(~second).tolist(), np.flatnonzero(second).tolist()
