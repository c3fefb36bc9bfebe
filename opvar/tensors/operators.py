"""The partial integral operator in several variables."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any

import attrs
import numpy as np
import sympy

from opvar import operands
from opvar.building import identity
from opvar.display.styles import LATEX, TEXT, Style
from opvar.errors import OpvarError
from opvar.operators import Opvar
from opvar.scalars import is_scalar, to_exact, to_expression
from opvar.spaces import Space
from opvar.support.arguments import is_real, is_whole
from opvar.tensors import entries as algebra
from opvar.tensors.boxes import MAX_COMPONENTS, Box, Components, along, space_text, to_box, to_components
from opvar.tensors.compression import Product, size
from opvar.tensors.display import describe, rows
from opvar.tensors.entries import Index, Table
from opvar.tensors.functions import apply
from opvar.tensors.reading import component_of, read_factor, read_kernel, to_formula, to_parts


@attrs.frozen(init=False, eq=False, repr=False)
class TensorOpvar:
    """A partial integral operator on a box: a matrix of sums of tensor products of Opvars.

    `kernel` is a number, a formula, a callable, or a matrix of those. `parts` names the block of an Opvar in
    which it stands along each axis, by default the multiplier R0. The variable of integration along x is
    ``sx``. A callable takes the axes first, and then the variables of integration. Polynomials stay exact.

    >>> K = TensorOpvar("x - sx", domain={"x": (0, 1), "y": (0, 2)}, parts={"x": "R1"})
    >>> K("x*y")
    x**3*y/6
    """

    _table: Table

    # NumPy and SymPy leave the operation to us, and do not take an operator for a sequence.
    __array_ufunc__ = None
    _op_priority = 100.0
    __iter__ = None

    def __init__(self, kernel: Any = 1, *, domain: Any, parts: Mapping[str, str] | None = None) -> None:
        box = to_box(domain)
        blocks, matrix = to_parts(parts, box), _as_matrix(kernel)
        spaces = ((component_of(blocks, side),) * count for side, count in enumerate(matrix.shape))
        read = (
            (k, product) for k, value in np.ndenumerate(matrix) for product in read_kernel(value, box, blocks)
        )
        self.__attrs_init__(Table.of(box, *spaces, read))  # type: ignore[call-arg]

    @classmethod
    def _of(cls, table: Table) -> TensorOpvar:
        operator = object.__new__(cls)
        operator.__attrs_init__(table)
        return operator

    @classmethod
    def from_entries(
        cls, domain: Any, range: Any, source: Any, entries: Mapping[Index, Sequence[Sequence[Opvar]]]
    ) -> TensorOpvar:
        """Build an operator from its `entries`. With none, it is the zero between the spaces."""
        box = to_box(domain)
        rows, columns = to_components(range, box), to_components(source, box)
        products = [(index, tuple(product)) for index, own in entries.items() for product in own]
        for (i, j), product in products:
            if not (0 <= i < len(rows) and 0 <= j < len(columns)):
                raise OpvarError(f"an operator of shape {len(rows), len(columns)} has no entry {i, j}")
            wanted = [(along(rows[i], axis), along(columns[j], axis), ends) for axis, ends in box.items()]
            if [isinstance(f, Opvar) and (f.range, f.source, f.domain) for f in product] != wanted:
                raise OpvarError(
                    f"a product in entry {i, j} does not map {space_text((columns[j],))} "
                    f"to {space_text((rows[i],))}",
                    "give a 1-by-1 Opvar for each axis, finite where a component lacks that axis",
                )
        return cls._of(Table.of(box, rows, columns, products))

    @property
    def domain(self) -> Box:
        """The interval of each axis."""
        return dict(self._table.box)

    @property
    def range(self) -> Components:
        """The axes on which each component of the result depends: ``()`` for a number."""
        return self._table.range

    @property
    def source(self) -> Components:
        """The axes on which each component of the argument depends."""
        return self._table.source

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self.range), len(self.source)

    @property
    def entries(self) -> Mapping[Index, tuple[Product, ...]]:
        """The products that add up to each entry other than zero, each with a 1-by-1 Opvar for each axis."""
        return MappingProxyType(self._table.entries)

    @property
    def exact(self) -> bool:
        """Whether the kernels are exact polynomials, not floating-point series."""
        return self._table.exact

    @property
    def parameters(self) -> frozenset[sympy.Symbol]:
        """The symbols, in the kernels and the box, that ``subs`` can give values to."""
        return algebra.parameters(self._table)

    def adjoint(self) -> TensorOpvar:
        """Return the adjoint in L2. Parameters count as real."""
        return self._of(algebra.adjoint(self._table))

    H = property(adjoint)

    def numeric(self) -> TensorOpvar:
        """Return the operator with floating-point Chebyshev kernels."""
        return self._of(self._table.numeric())

    def subs(self, values: Mapping[Any, Any]) -> TensorOpvar:
        """Give values to parameters, by name or by symbol. A float gives floats once no parameter is left."""
        if not isinstance(values, Mapping):
            raise OpvarError('subs takes a mapping, such as {"k": 2}')
        if axes := sorted(self._table.box.keys() & set(map(str, values))):
            raise OpvarError(
                f"{axes[0]} is an axis, not a parameter", f"use at({axes[0]}=...) for a value there"
            )
        given = {str(name): to_formula(value, self._table.box, ()) for name, value in values.items()}
        used = {p.name for p in self.parameters} & given.keys()

        def put(factor: Opvar) -> Opvar:
            return factor.subs({p.name: to_exact(given[p.name]) for p in factor.parameters if p.name in used})

        box = {axis: put(identity(domain=ends)).domain for axis, ends in self._table.box.items()}
        products = ((index, tuple(map(put, product))) for index, product in self._table.products())
        result = self._of(Table.of(box, self.range, self.source, products, self.exact))
        floating = any(given[name].has(sympy.Float) for name in used) and not result.parameters
        return result.numeric() if floating else result

    def diff(self, axis: str, order: int = 1) -> TensorOpvar:
        """Return the derivative along an axis after the operator. Rows without that axis pass through."""
        axis, table = self._axis(axis), self._table
        if not is_whole(order, 0, operands.MAX_POWER):
            raise OpvarError(f"the order of a derivative must be a whole number from 0, not {order!r}")
        for _ in range(order):
            kept = [(index, p) for index, p in table.products() if axis not in table.range[index[0]]]
            changed = algebra.along_axis(table, axis, Opvar.diff, f"d/d{axis} would need a derivative of u")
            table = Table.of(table.box, table.range, table.source, kept + changed, table.exact)
        return self._of(table)

    def at(self, **points: Any) -> TensorOpvar:
        """Return the trace on a face or a corner, as in ``at(x=1)``, of the rows that have those axes."""
        table = self._table
        for name, point in points.items():
            axis = self._axis(name)
            rows = [i for i, axes in enumerate(table.range) if axis in axes]
            table = algebra.take(table, rows, range(len(table.source)))
            operands.require_inside(to_exact(point), table.box[axis])
            traces = algebra.along_axis(
                table, axis, partial(_trace, point=point), "its trace would need a trace of u"
            )
            space = tuple(tuple(other for other in axes if other != axis) for axes in table.range)
            table = Table.of(table.box, space, table.source, traces, table.exact)
        return self._of(table)

    def _axis(self, name: Any) -> str:
        if str(name) not in self._table.box:
            raise OpvarError(f"{name!r} is not an axis", f"the axes are {', '.join(self._table.box)}")
        return str(name)

    def __call__(self, *arguments: Any) -> Any:
        """Apply the operator to a number, a formula or a callable for each component.

        An exact operator gives SymPy for a sum of products of formulas in one variable each. Otherwise each
        function returned is a vectorised callable.
        """
        return apply(self._table, arguments)

    def __getitem__(self, key: Any) -> TensorOpvar:
        """Select rows and columns by integers, slices or lists."""
        (rows, _), (columns, _) = operands.selection(key, *(Space(count, 0) for count in self.shape))
        return self._of(algebra.take(self._table, rows, columns))

    def _operand(self, other: Any, space: Components, side: int) -> Table | None:
        """Read a number or a constant matrix as an operator whose range (side 0) or source is the space."""
        if isinstance(other, TensorOpvar):
            return other._table
        if isinstance(other, Opvar):
            raise OpvarError(
                "an Opvar acts in one variable, not on a box", "give it an axis with opvar.tensor"
            )
        if is_scalar(other):
            return (self._of(algebra.unit(self._table.box, space)) * self._constant(other))._table
        if not operands.is_matrix(other):
            return None
        matrix = _as_matrix(other)
        if matrix.shape[side] != len(space) or (len(set(space)) > 1 and len(set(matrix.shape)) > 1):
            raise OpvarError(
                f"a matrix of shape {matrix.shape} does not fit the components of {space_text(space)}"
            )
        rows, columns = (space if count == len(space) else space[:1] * count for count in matrix.shape)
        products = []
        for (i, j), value in np.ndenumerate(matrix):
            if value != 0 and rows[i] != columns[j]:
                raise OpvarError(
                    "a constant matrix may not mix components with different axes", "use opvar.block"
                )
            if value != 0:
                *first, last = algebra.unit(self._table.box, (rows[i],)).entries[0, 0][0]
                products.append(((i, j), (*first, last * self._constant(value))))
        return Table.of(self._table.box, rows, columns, products)

    def _constant(self, value: Any) -> Any:
        """Check a scalar factor. A float is read as a decimal while there are parameters to keep exact."""
        if {v.name for v in to_expression(value).free_symbols} & self._table.box.keys():
            raise OpvarError(
                "* and / are for constants", f"to multiply by {value}, compose with TensorOpvar(...)"
            )
        number = to_formula(value, self._table.box, ())
        return to_exact(number) if number.has(sympy.Float) and self.parameters else number

    def __add__(self, other: Any) -> TensorOpvar:
        """Add an operator, a constant matrix, or a number that stands for a multiple of the identity."""
        if is_scalar(other) and other == 0:
            return self
        table = self._operand(other, self.range, 0)
        return NotImplemented if table is None else self._of(algebra.add(self._table, table))

    __radd__ = __add__

    def __neg__(self) -> TensorOpvar:
        return self._of(self._table.mapped(lambda product: (*product[:-1], -product[-1])))

    def __pos__(self) -> TensorOpvar:
        return self

    def __sub__(self, other: Any) -> TensorOpvar:
        negated = (-self).__add__(other)
        return NotImplemented if negated is NotImplemented else -negated

    def __rsub__(self, other: Any) -> TensorOpvar:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> TensorOpvar:
        if isinstance(other, TensorOpvar | Opvar):
            raise operands.ProductError("* is for scalars", "compose operators with @")
        if not is_scalar(other):
            return NotImplemented
        number = self._constant(other)
        return self._of(algebra.scale(self._table, lambda factor: factor * number))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> TensorOpvar:
        if not is_scalar(other):
            return NotImplemented
        number = self._constant(other)
        return self._of(algebra.scale(self._table, lambda factor: factor / number))

    def __matmul__(self, other: Any) -> TensorOpvar:
        """Compose: ``(A @ B)(u) == A(B(u))``. A constant matrix acts on the components."""
        right = self._operand(other, self.source, 0)
        return NotImplemented if right is None else self._of(algebra.compose(self._table, right))

    def __rmatmul__(self, other: Any) -> TensorOpvar:
        left = self._operand(other, self.range, 1)
        return NotImplemented if left is None else self._of(algebra.compose(left, self._table))

    def __pow__(self, exponent: int) -> TensorOpvar:
        if not is_whole(exponent, 0, operands.MAX_POWER):
            raise OpvarError(
                f"a power must be a whole number from 0 to {operands.MAX_POWER}, not {exponent!r}"
            )
        if self.range != self.source:
            raise OpvarError(f"a power needs a square operator, but this one {algebra.maps(self._table)}")
        result = self._of(algebra.unit(self._table.box, self.source))
        for _ in range(exponent):
            result = self @ result
        return result

    def _difference(self, other: Any) -> list[Table] | None:
        """Return both operators on one footing, or None if their boxes or shapes differ."""
        if is_scalar(other) and other == 0:
            other = self * 0
        table = self._operand(other, self.range, 0)
        if table is None:
            raise OpvarError(f"cannot compare an operator with {type(other).__name__}")
        if table.box != self._table.box:
            return None
        own, table = algebra.unify([self._table, table])
        return [own, table] if (own.range, own.source) == (table.range, table.source) else None

    def __eq__(self, other: object) -> bool:
        """Compare exactly. Use ``isclose`` for floats. A number stands for a multiple of the identity."""
        if not (isinstance(other, TensorOpvar) or is_scalar(other)):
            return NotImplemented
        try:
            pair = self._difference(other)
        except OpvarError:
            return False
        return pair is not None and not (self._of(pair[0]) - self._of(pair[1])).entries

    def __hash__(self) -> int:
        return hash((self.shape, frozenset(self._table.box.items())))

    def isclose(self, other: Any, rtol: float = 1e-10, atol: float = 0.0) -> bool:
        """Tell whether the kernels differ by at most ``atol + rtol * size``, in the root mean square.

        The size is that of the largest entry of either operator, so give ``atol`` to compare with zero.
        """
        if not (is_real(rtol) and is_real(atol) and rtol >= 0 and atol >= 0):
            raise OpvarError(f"rtol and atol must be numbers from 0, not {rtol} and {atol}")
        if (pair := self._difference(other)) is None:
            return False
        difference = (self._of(pair[0]) - self._of(pair[1]))._table
        if not difference.entries:
            return True
        gap, *sizes = (max(map(size, t.numeric().entries.values()), default=0.0) for t in (difference, *pair))
        return gap <= atol + rtol * max(sizes)

    def is_self_adjoint(self, *, rtol: float = 1e-10) -> bool:
        """Tell whether the operator equals its adjoint: exactly, or in floating point to ``rtol``."""
        return self == self.H if self.exact else self.isclose(self.H, rtol)

    def _block(self, rows: Sequence[Sequence[Any]]) -> TensorOpvar:
        """Serve ``opvar.block``. Components keep the order in which they are given."""
        cells = {(i, j): cell for i, row in enumerate(rows) for j, cell in enumerate(row) if cell is not None}
        for index, cell in cells.items():
            if not (is_scalar(cell) or isinstance(cell, TensorOpvar)):
                raise OpvarError(
                    f"block {index} is a {type(cell).__name__}", "give a TensorOpvar, a number or None"
                )
        places = [index for index, cell in cells.items() if isinstance(cell, TensorOpvar)]
        tables = dict(zip(places, algebra.unify([cells[index]._table for index in places]), strict=True))
        ranges, sources = (
            _line_spaces(tables, count, side) for side, count in enumerate((len(rows), len(rows[0])))
        )
        first = tables[places[0]]
        for i, j in cells.keys() - tables.keys():
            tables[i, j] = (
                self._of(Table(first.box, ranges[i], sources[j], {}, first.exact)) + cells[i, j]
            )._table
        above, before = ([0, *itertools.accumulate(map(len, spaces))] for spaces in (ranges, sources))
        unified = algebra.unify(list(tables.values()))
        entries = {
            (above[i] + row, before[j] + column): products
            for (i, j), table in zip(tables, unified, strict=True)
            for (row, column), products in table.entries.items()
        }
        return self._of(Table(first.box, sum(ranges, ()), sum(sources, ()), entries, unified[0].exact))

    def latex(self) -> str:
        """Return the operator as LaTeX, without dollar signs."""
        return describe(self._table, LATEX)

    def __str__(self) -> str:
        return describe(self._table, TEXT)

    def __repr__(self) -> str:
        return f"<TensorOpvar {self}>"

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self.latex()}$"


def tensor(**factors: Opvar) -> TensorOpvar:
    """Return the operator in which each factor acts along its axis.

    A factor is written in x and s, or with the name of its axis for x. The components are all combinations of
    the factors' components, those of the last factor varying fastest.

    >>> tensor(x=Opvar(R1=1), y=Opvar(R0="y"))("1")
    x*y
    """
    if not factors:
        raise OpvarError("tensor needs a factor for each axis", "call it as tensor(x=A, y=B)")
    read = {axis: read_factor(factor, axis, list(factors)) for axis, factor in factors.items()}
    if max(map(math.prod, zip(*(factor.shape for factor in read.values()), strict=True))) > MAX_COMPONENTS:
        raise OpvarError(f"the product would have more than the limit of {MAX_COMPONENTS} components")
    box = to_box({axis: factor.domain for axis, factor in read.items()})
    return TensorOpvar._of(algebra.kronecker(box, list(read.values())))


def _as_matrix(value: Any) -> np.ndarray:
    value = value.toarray() if hasattr(value, "toarray") else value
    rows = value.tolist() if isinstance(value, np.ndarray | sympy.MatrixBase) else value
    rows = rows if isinstance(rows, list | tuple) else [[rows]]
    if not (rows and all(isinstance(row, list | tuple) and len(row) == len(rows[0]) > 0 for row in rows)):
        raise OpvarError("a matrix needs rows of one length", "write it as [[a, b], [c, d]]")
    return np.array([np.fromiter(row, dtype=object, count=len(row)) for row in rows])


def _trace(factor: Opvar, point: Any) -> Opvar:
    if not isinstance(trace := factor.at(point), Opvar):
        raise OpvarError(
            f"at {point} the trace has a kernel in two pieces, so it is no operator on the box",
            "take it on a face, or apply the operator to a function and evaluate that",
        )
    return trace


def _line_spaces(tables: Mapping[Index, Table], count: int, side: int) -> list[Components]:
    """Return the space that the operators in each row (side 0) or each column (side 1) agree on."""
    line = ("row", "column")[side]
    spaces: list[Any] = []
    for k in range(count):
        found = {table.source if side else table.range for index, table in tables.items() if index[side] == k}
        if not found:
            raise OpvarError(f"{line} {k} has no operator to give its size", "put 0 times an operator in it")
        if len(found) > 1:
            raise OpvarError(
                f"the shapes in {line} {k} do not match: {' and '.join(sorted(map(space_text, found)))}"
            )
        spaces += found
    return spaces


def row_formulas(
    operator: TensorOpvar, names: Sequence[str], style: Style, *, time: bool = False
) -> list[str]:
    """Return each component of the result as a formula in the named components of the source."""
    return rows(operator._table, names, style, time=time)
