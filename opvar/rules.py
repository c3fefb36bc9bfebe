"""The rules of the algebra, written once for every kind of kernel."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import sympy

from opvar.kernels.base import Kernel, Limits, Placement, Product, Shape
from opvar.spaces import Space


class Blocks(NamedTuple):
    """The six kernels of an operator. Q1 varies in s; Q2 and R0 vary in x."""

    P: Any
    Q1: Any
    Q2: Any
    R0: Any
    R1: Any
    R2: Any

    @property
    def range(self) -> Space:
        return Space(self.P.shape[0], self.R0.shape[0])

    @property
    def source(self) -> Space:
        return Space(self.P.shape[1], self.R0.shape[1])

    def map(self, function: Callable[[Any], Any]) -> Blocks:
        return Blocks(*map(function, self))


NAMES = Blocks._fields
PARTS = Blocks((0, 0), (0, 1), (1, 0), (1, 1), (1, 1), (1, 1))
"""Which part of the range and of the source each block joins: 0 the finite part, 1 the functions."""
NAME_BY_PARTS = (("P", "Q1"), ("Q2", "R0"))
"""The block that joins a part of the range to a part of the source, with R0 between functions."""
SIDES = Blocks(0, 0, 0, 0, 1, -1)
"""The sign of ``x - s`` where a block is used, or 0 if it is used everywhere."""


def shapes(range: Space, source: Space) -> list[Shape]:
    return [(range[i], source[j]) for i, j in PARTS]


class Term(NamedTuple):
    """A block of the left factor times one of the right; with limits, ``∫ left(x, θ) right(θ, s) dθ``."""

    left: str
    right: str
    limits: Limits | None = None


# R1 is used where its second argument is below its first, and R2 where it is above. So each integral over θ
# splits at x and at s, and the order of those two decides whether it adds to R1 or to R2.
COMPOSITION: dict[str, tuple[Term, ...]] = {
    "P": (Term("P", "P"), Term("Q1", "Q2", ("a", "b"))),
    "Q1": (Term("P", "Q1"), Term("Q1", "R0"), Term("Q1", "R2", ("a", "s")), Term("Q1", "R1", ("s", "b"))),
    "Q2": (Term("Q2", "P"), Term("R0", "Q2"), Term("R1", "Q2", ("a", "x")), Term("R2", "Q2", ("x", "b"))),
    "R0": (Term("R0", "R0"),),
    "R1": (
        Term("Q2", "Q1"),
        Term("R0", "R1"),
        Term("R1", "R0"),
        Term("R1", "R2", ("a", "s")),
        Term("R1", "R1", ("s", "x")),
        Term("R2", "R1", ("x", "b")),
    ),
    "R2": (
        Term("Q2", "Q1"),
        Term("R0", "R2"),
        Term("R2", "R0"),
        Term("R1", "R2", ("a", "x")),
        Term("R2", "R2", ("x", "s")),
        Term("R2", "R1", ("s", "b")),
    ),
}

# Where each block of the adjoint comes from. Exchanging x and s exchanges the triangles.
ADJOINT = Blocks(P="P", Q1="Q2", Q2="Q1", R0="R0", R1="R2", R2="R1")


def composition_products(left: Blocks, right: Blocks) -> dict[str, dict[Term, Product]]:
    """Return, for each block of ``left @ right``, those of its terms that are not zero."""
    lefts = {name: kernel for name, kernel in zip(NAMES, left, strict=True) if not kernel.is_zero}
    rights = {name: kernel for name, kernel in zip(NAMES, right, strict=True) if not kernel.is_zero}
    # A multiplier under the left factor's integral is taken at s.
    rights_in_s = {**rights, "R0": right.R0.swap()} if "R0" in rights else rights
    return {
        name: {
            term: Product(
                lefts[term.left], (rights if name == "R0" else rights_in_s)[term.right], term.limits
            )
            for term in terms
            if term.left in lefts and term.right in rights
        }
        for name, terms in COMPOSITION.items()
    }


def compose(left: Blocks, right: Blocks) -> Blocks:
    """Return the blocks of ``left @ right``, evaluated by the engine of higher rank."""
    engine = type(left.P if left.P.rank >= right.P.rank else right.P)
    # A kernel that is the same on both triangles needs no split, and its products have the same property.
    left, right = (
        b._replace(R2=b.R1) if isinstance(b.R1, Kernel) and b.R1.is_identical(b.R2) else b
        for b in (left, right)
    )
    products = [_joined(terms.values()) for terms in composition_products(left, right).values()]
    sums = list(zip(shapes(left.range, right.source), products, strict=True))
    lower, upper = ([(id(p.left), id(p.right), p.limits) for p in terms] for terms in products[-2:])
    if lower == upper:
        kernels = engine.sum_products(sums[:-1], left.P.domain)
        return Blocks(*kernels, R2=kernels[-1])  # type: ignore[misc]
    return Blocks(*engine.sum_products(sums, left.P.domain))


def _joined(products: Iterable[Product]) -> list[Product]:
    """Join consecutive integrals of the same two factors."""
    joined: list[Product] = []
    for product in products:
        left, right, limits = joined[-1] if joined else (None, None, None)
        adjacent = (
            limits and product.limits and limits[1] == product.limits[0] and limits[0] != product.limits[1]
        )
        if adjacent and left is product.left and right is product.right:
            joined[-1] = Product(left, right, (limits[0], product.limits[1]))  # type: ignore[index]
        else:
            joined.append(product)
    return joined


def add(left: Blocks, right: Blocks) -> Blocks:
    return Blocks(*(p + q for p, q in zip(left, right, strict=True)))


def adjoint(blocks: Blocks) -> Blocks:
    mirrored = ADJOINT.map(lambda name: getattr(blocks, name).H)
    return mirrored.map(lambda kernel: kernel.swap())._replace(R0=mirrored.R0)


def differentiate(blocks: Blocks) -> Blocks:
    """Apply d/dx to the function part by Leibniz's rule. R0 must be zero."""
    jump = (blocks.R1 - blocks.R2).diagonal()
    return blocks._replace(Q2=blocks.Q2.diff(), R0=jump, R1=blocks.R1.diff(), R2=blocks.R2.diff())


def evaluate(blocks: Blocks, point: sympy.Expr, triangle: str) -> Blocks:
    """Return the function part's value at a point, from the one triangle that reaches it. R0 must be zero."""
    empty = zeros(type(blocks.P), Space(blocks.range.functions, 0), blocks.source, blocks.P.domain)
    return empty._replace(P=blocks.Q2.at(point), Q1=getattr(blocks, triangle).at(point))


def zeros(engine: Any, range: Space, source: Space, domain: Any) -> Blocks:
    return Blocks(*(engine.zeros(shape, domain) for shape in shapes(range, source)))


def take(blocks: Blocks, rows: Sequence[Sequence[int]], columns: Sequence[Sequence[int]]) -> Blocks:
    """Select components. Rows and columns are each a pair of lists: finite indices, function indices."""
    return Blocks(*(kernel.take(rows[i], columns[j]) for kernel, (i, j) in zip(blocks, PARTS, strict=True)))


def assemble(
    engine: Any, range: Space, source: Space, domain: Any, parts: Sequence[tuple[Space, Space, Blocks]]
) -> Blocks:
    """Place operators within a larger one, each after so many components of the range and of the source."""
    kernels = []
    for k, (i, j) in enumerate(PARTS):
        placed = [Placement(above[i], before[j], blocks[k]) for above, before, blocks in parts]
        kernels.append(
            engine.assemble((range[i], source[j]), domain, [p for p in placed if not p.kernel.is_zero])
        )
    return Blocks(*kernels)
