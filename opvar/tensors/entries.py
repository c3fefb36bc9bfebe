"""The algebra on a box, entry by entry. It adds no rule: each axis follows the rules of one variable."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence

import attrs

from opvar.building import block, identity
from opvar.errors import OpvarError
from opvar.kernels.polynomial import PolynomialKernel
from opvar.operators import Opvar
from opvar.tensors.boxes import Box, Components, along, box_text, in_order, space_text
from opvar.tensors.compression import Product, Stack, compress, is_zero, size, to_floats

Index = tuple[int, int]

# A derivative leaves the jump R1 - R2 on the diagonal as a multiplier, which in floats may be only rounding.
_DERIVATIVE_ROUNDING = 1e-13


@attrs.frozen(eq=False)
class Table:
    """A matrix of sums of products, between two spaces on a box. Entries that are zero are left out."""

    box: Box
    range: Components
    source: Components
    entries: Mapping[Index, tuple[Product, ...]]
    exact: bool

    @classmethod
    def of(
        cls,
        box: Box,
        range: Components,
        source: Components,
        stacks: Iterable[tuple[Index, Stack]],
        exact: bool = True,
    ) -> Table:
        """Add up the stacks. The table is exact if `exact` is set and all kernels are polynomials."""
        sums: dict[Index, list[Stack]] = {}
        for index, stack in stacks:
            sums.setdefault(index, []).append(stack)
        factors = (factor for own in sums.values() for stack in own for factor in stack)
        exact = exact and all(isinstance(factor.P, PolynomialKernel) for factor in factors)
        if not exact:
            sums = {
                index: [tuple(f.numeric() for f in stack) for stack in own] for index, own in sums.items()
            }
        entries = {index: products for index in sorted(sums) if (products := compress(sums[index]))}
        return cls(box, range, source, entries, exact)

    def products(self) -> Iterable[tuple[Index, Product]]:
        return ((index, product) for index, products in self.entries.items() for product in products)

    def mapped(self, function: Callable[[Product], Product]) -> Table:
        """Change each product in a way that keeps the products independent."""
        entries = {index: tuple(map(function, products)) for index, products in self.entries.items()}
        return attrs.evolve(self, entries=entries)

    def numeric(self) -> Table:
        if not self.exact:
            return self
        for ends in self.box.values():
            ends.floats  # noqa: B018 (refuses symbolic ends)
        return attrs.evolve(self, entries={k: to_floats(own) for k, own in self.entries.items()}, exact=False)


def unit(box: Box, space: Components) -> Table:
    """Return the identity."""
    products = (
        tuple(identity(along(axes, axis), domain=ends) for axis, ends in box.items()) for axes in space
    )
    return Table(box, space, space, {(k, k): (product,) for k, product in enumerate(products)}, True)


def unify(tables: Sequence[Table]) -> list[Table]:
    """Bring tables on one box to the order of the first one's axes, and to floats if any is in floats."""
    box = tables[0].box
    for table in tables:
        if table.box != box:
            raise OpvarError(
                f"the operators are on different boxes, {box_text(box)} and {box_text(table.box)}",
                "give them the same domain",
            )
    # Ends such as pi and 3.141592653589793 agree only in floating point.
    ends = {(axis, e.lower, e.upper) for table in tables for axis, e in table.box.items()}
    exact = all(table.exact for table in tables) and len(ends) == len(box)
    return [_reordered(table if exact else table.numeric(), box) for table in tables]


def _reordered(table: Table, box: Box) -> Table:
    if list(table.box) == list(box):
        return table
    order = [list(table.box).index(axis) for axis in box]
    range_, source = (tuple(in_order(axes, box) for axes in space) for space in (table.range, table.source))
    moved = table.mapped(lambda product: tuple(product[k] for k in order))
    return attrs.evolve(moved, box=box, range=range_, source=source)


def add(left: Table, right: Table) -> Table:
    left, right = unify([left, right])
    if (left.range, left.source) != (right.range, right.source):
        raise OpvarError(
            f"cannot add operators of different shapes: one {maps(left)}, the other {maps(right)}"
        )
    return Table.of(left.box, left.range, left.source, [*left.products(), *right.products()], left.exact)


def scale(table: Table, factor: Callable[[Opvar], Opvar]) -> Table:
    """Multiply by a constant, given as what it does to an Opvar."""
    # A float makes an exact operator floating, unless there are parameters to keep.
    one = identity(domain=[*table.box.values()][-1])
    if not factor(one).exact:
        table = table.numeric()
    scaled = table.mapped(lambda product: (*product[:-1], factor(product[-1])))
    return attrs.evolve(scaled, entries={}) if is_zero(factor(one)) else scaled


def compose(left: Table, right: Table) -> Table:
    left, right = unify([left, right])
    if left.source != right.range:
        raise OpvarError(
            f"cannot compose: the left operator takes {space_text(left.source)}, "
            f"but the right one returns {space_text(right.range)}",
            "the shapes must match",
        )
    # A column of m factors times a row of n gives all mn products along an axis in one composition.
    columns = {
        k: [_joined([[f] for f in own]) for own in zip(*p, strict=True)] for k, p in left.entries.items()
    }
    rows = {k: [_joined([list(own)]) for own in zip(*p, strict=True)] for k, p in right.entries.items()}
    stacks = (
        ((i, j), tuple(a @ b for a, b in zip(column, row, strict=True)))
        for ((i, inner), column), ((other, j), row) in itertools.product(columns.items(), rows.items())
        if inner == other
    )
    return Table.of(left.box, left.range, right.source, stacks, left.exact)


def _joined(rows: list[list[Opvar]]) -> Opvar:
    return rows[0][0] if len(rows) == len(rows[0]) == 1 else block(rows)


def adjoint(table: Table) -> Table:
    mirrored = table.mapped(lambda product: tuple(factor.H for factor in product)).entries
    entries = {(j, i): products for (i, j), products in mirrored.items()}
    return Table(table.box, table.source, table.range, entries, table.exact)


def take(table: Table, rows: Sequence[int], columns: Sequence[int]) -> Table:
    entries = {
        (i, j): table.entries[row, column]
        for (i, row), (j, column) in itertools.product(enumerate(rows), enumerate(columns))
        if (row, column) in table.entries
    }
    range_, source = tuple(table.range[i] for i in rows), tuple(table.source[j] for j in columns)
    return Table(table.box, range_, source, entries, table.exact)


def kronecker(box: Box, factors: Sequence[Opvar]) -> Table:
    """Return the tensor product of operators of any sizes. The last axis's components vary fastest."""

    def space(sizes: Iterable[tuple[int, int]]) -> Components:
        kinds = (
            [()] * finite + [(axis,)] * functions
            for axis, (finite, functions) in zip(box, sizes, strict=True)
        )
        return tuple(sum(choice, ()) for choice in itertools.product(*kinds))

    def nonzero(factor: Opvar) -> list[tuple[int, int, Opvar]]:
        places = itertools.product(*map(range, factor.shape))
        return [(i, j, entry) for i, j in places if not is_zero(entry := factor[i, j])]

    products = []
    for choice in itertools.product(*map(nonzero, factors)):
        row = column = 0
        for (i, j, _), factor in zip(choice, factors, strict=True):
            row, column = row * factor.shape[0] + i, column * factor.shape[1] + j
        products.append(((row, column), tuple(entry for _, _, entry in choice)))
    spaces = space(f.range for f in factors), space(f.source for f in factors)
    return Table.of(box, *spaces, products, all(factor.exact for factor in factors))


def along_axis(
    table: Table, axis: str, function: Callable[[Opvar], Opvar], needs: str
) -> list[tuple[Index, Stack]]:
    """Apply a derivative or a trace to the rows that depend on an axis. They may have no multiplier."""
    k = list(table.box).index(axis)

    def replaced(product: Product, factor: Opvar) -> Product:
        return (*product[:k], factor, *product[k + 1 :])

    stacks: list[tuple[Index, Stack]] = []
    for index, products in table.entries.items():
        if axis not in table.range[index[0]]:
            continue
        if any(not product[k].R0.is_zero for product in products):
            multipliers = [replaced(product, Opvar(R0=product[k].R0)) for product in products]
            if not _is_rounding(multipliers, products, table.exact):
                raise OpvarError(
                    f"the operator has a multiplier along {axis}, so {needs}, "
                    "which a function in L2 does not have",
                    f"compose it with an integral operator along {axis} first",
                )
            products = tuple(replaced(p, p[k] - m[k]) for p, m in zip(products, multipliers, strict=True))
        stacks += [(index, replaced(product, function(product[k]))) for product in products]
    return stacks


def _is_rounding(part: Sequence[Product], whole: Sequence[Product], exact: bool) -> bool:
    return not compress(part) if exact else size(part) <= _DERIVATIVE_ROUNDING * size(whole)


def parameters(table: Table) -> frozenset:
    factors = (factor for _, product in table.products() for factor in product)
    return frozenset().union(*(e.parameters for e in table.box.values()), *(f.parameters for f in factors))


def maps(table: Table) -> str:
    return f"maps {space_text(table.source)} to {space_text(table.range)}"
