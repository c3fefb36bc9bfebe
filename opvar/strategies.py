"""Hypothesis strategies, to test an identity on operators that nobody chose.

>>> from hypothesis import given
>>> @given(opvars(2, 1), opvars(1, 2))
... def adjoint_reverses_products(A, B):
...     assert (A @ B).H == B.H @ A.H
>>> adjoint_reverses_products()
"""

from __future__ import annotations

from collections.abc import Collection
from itertools import product
from typing import TYPE_CHECKING, Any

import sympy

from opvar.errors import OpvarError
from opvar.expressions import x
from opvar.operators import Opvar
from opvar.reading import VARIABLES
from opvar.rules import NAMES, shapes
from opvar.spaces import Space, to_space
from opvar.support.extras import require
from opvar.tensors.boxes import along, to_box, to_components
from opvar.tensors.operators import TensorOpvar

if TYPE_CHECKING:
    from hypothesis import strategies as st
else:
    st = require("hypothesis.strategies", "strategies")

__all__ = ["domains", "opvars", "polynomials", "scalars", "spaces", "tensor_opvars"]

_FRACTIONS = [sympy.Rational(p, q) for q in (1, 2, 3) for n in range(1, 5) for p in (n, -n)]
_NONZERO = list(dict.fromkeys(_FRACTIONS))


def scalars(*, complex: bool = False) -> st.SearchStrategy[sympy.Expr]:
    """Draw small exact numbers: rationals, or with ``complex`` Gaussian rationals."""
    reals = st.sampled_from([sympy.S.Zero, *_NONZERO])
    return st.builds(lambda p, q: p + sympy.I * q, reals, reals) if complex else reals


def domains() -> st.SearchStrategy[tuple[sympy.Expr, sympy.Expr]]:
    """Draw intervals with rational ends, near the origin."""
    starts, lengths = (
        st.sampled_from([sympy.Rational(n, 2) for n in ns]) for ns in ((0, -2, 1, -1, 2), (2, 4, 1, 3))
    )
    return st.builds(lambda a, length: (a, a + length), starts, lengths)


def spaces(*, max_size: int = 2) -> st.SearchStrategy[Space]:
    """Draw sizes ``(finite, functions)``. Either part may be empty."""
    counts = st.sampled_from([*range(1, max_size + 1), 0])
    return st.builds(Space, counts, counts)


def polynomials(
    *, max_degree: int = 2, complex: bool = False, variables: tuple[sympy.Symbol, ...] = (x,)
) -> st.SearchStrategy[sympy.Expr]:
    """Draw exact polynomials of up to three terms, with at most this degree in each variable."""
    if max_degree < 0:
        raise OpvarError(f"max_degree must be at least 0, not {max_degree}")
    units = [sympy.S.One, sympy.I] if complex else [sympy.S.One]
    monomials = product(units, *([v**k for k in range(max_degree + 1)] for v in variables))
    terms = st.tuples(st.sampled_from(_NONZERO), st.sampled_from([sympy.Mul(*m) for m in monomials]))
    return st.lists(terms, max_size=3).map(lambda drawn: sympy.Add(*(c * monomial for c, monomial in drawn)))


def opvars(
    range: Any = 1,
    source: Any = None,
    *,
    domain: Any = (0, 1),
    max_degree: int = 2,
    blocks: Collection[str] = NAMES,
    complex: bool = False,
    exact: bool = True,
) -> st.SearchStrategy[Opvar]:
    """Draw operators with polynomial kernels, square unless ``source`` is given.

    A size is a count of functions or a pair ``(finite, functions)``. Only the named ``blocks`` may be other
    than zero. Sizes and the domain may be strategies too; wrap one in ``shared`` to use it for two operators.
    """
    if unknown := set(blocks) - set(NAMES):
        raise OpvarError(f"blocks must be a list of names from {NAMES}, and has {sorted(unknown)}")
    entries = {
        n: polynomials(max_degree=max_degree, complex=complex, variables=getattr(VARIABLES, n))
        for n in blocks
    }

    @st.composite
    def draw_opvar(draw: st.DrawFn) -> Opvar:
        rows, columns, ends = (
            draw(v) if isinstance(v, st.SearchStrategy) else v for v in (range, source, domain)
        )
        rows, columns = to_space(rows), to_space(rows if columns is None else columns)
        given = {
            name: sympy.Matrix(*shape, lambda i, j, name=name: draw(entries[name]))
            for name, shape in zip(NAMES, shapes(rows, columns), strict=True)
            if name in entries and all(shape)
        }
        operator = Opvar(**given, domain=ends, range=rows, source=columns)
        return operator if exact else operator.numeric()

    return draw_opvar()


def tensor_opvars(
    range: Any = 1,
    source: Any = None,
    *,
    domain: Any = None,
    max_products: int = 2,
    max_degree: int = 1,
    complex: bool = False,
    exact: bool = True,
) -> st.SearchStrategy[TensorOpvar]:
    """Draw operators with polynomial kernels on a box, by default the unit square.

    A space is a count of functions on the box, or a list with the axes of each component, such as
    ``[(), ("x",), ("x", "y")]``. Each entry is a sum of up to ``max_products`` products.
    """
    box = to_box({"x": (0, 1), "y": (0, 1)} if domain is None else domain)
    rows, columns = (to_components(space, box) for space in (range, range if source is None else source))

    def entry(row: tuple[str, ...], column: tuple[str, ...]) -> st.SearchStrategy[Any]:
        factors = (
            opvars(along(row, axis), along(column, axis), domain=ends, max_degree=max_degree, complex=complex)
            for axis, ends in box.items()
        )
        return st.lists(st.tuples(*factors), min_size=1, max_size=max_products)

    entries = {
        (i, j): entry(row, column) for (i, row), (j, column) in product(enumerate(rows), enumerate(columns))
    }
    drawn = st.fixed_dictionaries(entries).map(lambda own: TensorOpvar.from_entries(box, rows, columns, own))
    return drawn if exact else drawn.map(TensorOpvar.numeric)
