"""Write the matrix form (2.1) to (2.3) of Peet and Peet (2024) as equations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from opvar.expressions import parse_expression, t, x
from opvar.expressions.tokens import normalize
from pde.equation import naming
from pde.errors import EquationError
from pde.language.components import CallableEntry
from pde.language.from_sympy import exact_number


class MatrixReader:
    """Turns matrices into SymPy, and collects the callables among their entries as parameters."""

    def __init__(self) -> None:
        self.sample = {x: 0.5, t: 0.5}
        self.callables: dict[str, Any] = {}

    def entry(self, value: Any, label: str, variables: Sequence[sympy.Symbol]) -> sympy.Expr:
        with naming(label):
            if isinstance(value, sympy.Expr):
                return value
            if isinstance(value, str):
                return parse_expression(value)
            if not callable(value):
                return exact_number(value)
        name = f"{label}_{len(self.callables)}"
        self.callables[name] = value
        return sympy.Function(name)(*variables)

    def matrix(self, value: Any, label: str, variables: Sequence[sympy.Symbol] = (x,)) -> sympy.Matrix:
        if callable(value) and not isinstance(value, sympy.Basic):
            shape = np.shape(value(*(self.sample[variable] for variable in variables)))
            if shape:
                value = np.reshape(
                    np.array([CallableEntry(value, label, shape, index) for index in np.ndindex(shape)]),
                    shape,
                )
        array = np.array([] if value is None else value, dtype=object, ndmin=2)
        if array.ndim != 2 or any(isinstance(item, list | tuple) for item in array.flat):
            raise EquationError(f"{label} must be a matrix, with rows of one length")
        return sympy.Matrix(*array.shape, [self.entry(item, label, variables) for item in array.flat])

    def vector(self, value: Any, label: str, length: int, variables: Sequence[sympy.Symbol]) -> sympy.Matrix:
        if value is None:
            return sympy.zeros(length, 1)
        entries = self.matrix(value, label, variables)
        if len(entries) != length:
            raise EquationError(f"{label} must have {length} entries, not {len(entries)}")
        return entries.reshape(length, 1)


def matrix_equations(
    blocks: Sequence[Any], B: Any, h: Any, f: Any, initial: Any, names: Sequence[str] | None, domain: Any
) -> tuple[list[sympy.Eq], dict[str, Any]]:
    """Return the equations, and the callables that they name."""
    reader = MatrixReader()
    try:
        lower, upper = ends = [reader.entry(end, "the domain", ()) for end in domain]
    except (TypeError, ValueError):
        raise EquationError(f"the domain is a pair such as (0, 1), not {domain!r}") from None
    if (lower + upper).is_real:
        reader.sample[x] = float(lower + upper) / 2
    A = [reader.matrix(block, f"A{order}") for order, block in enumerate(blocks)]
    boundary = reader.matrix(B, "B", (t,))
    conditions = boundary.rows if len(boundary) else 0
    size, with_first, with_second = _widths(A, conditions)
    if conditions != with_first + with_second or boundary.cols != 2 * conditions:
        wanted = with_first + with_second
        raise EquationError(f"B must be {wanted} by {2 * wanted}, not {boundary.rows} by {boundary.cols}")
    names = names or (["u"] if size == 1 else [f"u{index + 1}" for index in range(size)])
    if len(set(names)) != size or not all(isinstance(name, str) and name.isidentifier() for name in names):
        raise EquationError(f"names must be {size} different names, one for each state")

    def states(group: Sequence[str], suffix: str, *point: Any) -> sympy.Matrix:
        return sympy.Matrix(
            len(group), 1, [sympy.Function(normalize(name) + suffix)(*point) for name in group]
        )

    rate = reader.vector(f, "f", size, (x, t))
    for block, suffix in zip(A, ("", "_x", "_xx"), strict=True):
        if any(block):
            rate += block * states(names[size - block.cols :], suffix, x, t)
    first, second = names[size - with_first : size - with_second], names[size - with_second :]
    groups = ((first, ""), (second, ""), (second, "_x"))
    pairs = [(states(names, "_t", x, t), rate)]
    if conditions:
        traces = sympy.Matrix.vstack(*(states(*group, end, t) for group in groups for end in ends))
        pairs.append((boundary * traces, reader.vector(h, "h", conditions, (t,))))
    if initial is not None:
        pairs.append((states(names, "", x, 0), reader.vector(initial, "initial", size, (x,))))
    equations = [sympy.Eq(*sides, evaluate=False) for pair in pairs for sides in zip(*pair, strict=True)]
    return equations, reader.callables


def _widths(A: list[sympy.Matrix], conditions: int) -> tuple[int, int, int]:
    """Return how many states there are in all, with a first derivative, and with a second."""
    heights = {block.rows for block in A if len(block)}
    # A block of zeros says nothing of its width.
    size, with_second = max(heights, default=0), A[2].cols if any(A[2]) else 0
    with_first = A[1].cols if any(A[1]) else max(with_second, min(size, conditions - with_second))
    if len(heights) != 1 or A[0].cols not in (0, size) or not with_second <= with_first <= size:
        shapes = ", ".join(f"{block.rows} by {block.cols}" for block in A)
        raise EquationError(f"A0, A1 and A2 must be n by n, n by (n1 + n2) and n by n2, not {shapes}")
    return size, with_first, with_second
