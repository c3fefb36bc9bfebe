"""Matrices as equations: the form (2.1) to (2.3) of Peet and Peet (2024), and state space."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from opvar.expressions import parse_expression, t, x
from opvar.expressions.tokens import normalize
from pde.equation import naming
from pde.errors import EquationError
from pde.language.from_sympy import exact_number
from pde.language.vectors import Entry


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
                    np.array([Entry(value, label, shape, index) for index in np.ndindex(shape)]), shape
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


def state_space_arguments(
    matrices: Sequence[Any], inputs: Any, outputs: Any, state: str | None, initial: Any, sizes: Any
) -> dict[str, Any]:
    """Return the arguments of the System ``x_t = A x + B u``, ``y = C x + D u``.

    The matrices are parameters that carry the name of an output, so that two such systems can be connected.
    """
    labels: Sequence[Any] = (None, None)
    if all(matrix is None for matrix in matrices[1:]):
        matrices, labels = _from_model(matrices[0])
    A, B, C, D = _state_space_matrices(*matrices)
    columns = _signal_sizes(inputs or labels[0] or "u", D.shape[1], sizes, "inputs", "columns of B")
    rows = _signal_sizes(outputs or labels[1] or "y", D.shape[0], sizes, "outputs", "rows of C")
    first = next(iter(rows))
    state = normalize(state) if isinstance(state, str) else f"x_{first}"
    signals = [f"{name}(t)" for name in columns]
    signal = signals[0] if len(signals) == 1 else f"[{', '.join(signals)}]"
    parameters, formulas, start = {}, {}, 0
    for name, size in rows.items():
        blocks = {
            f"C_{name}": (C[start : start + size], f"{state}(t)"),
            f"D_{name}": (D[start : start + size], signal),
        }
        used = {label: pair for label, pair in blocks.items() if (pair[0] != 0).any()}
        used = used or {f"D_{name}": blocks[f"D_{name}"]}
        parameters |= {label: block for label, (block, _) in used.items()}
        formulas[name] = " + ".join(f"{label}@{vector}" for label, (_, vector) in used.items())
        start += size
    arguments = {"inputs": list(columns), "sizes": {**columns, **rows}}
    if not len(A):  # A gain has no state, so its outputs are the unknowns.
        equations = [f"{name}(t) = {formula}" for name, formula in formulas.items()]
        formulas = {name: f"{name}(t)" for name in rows}
        return {**arguments, "equations": equations, "parameters": parameters, "outputs": formulas}
    parameters = {f"A_{first}": A, f"B_{first}": B, **parameters}
    equations = [f"{state}_t(t) = A_{first}@{state}(t) + B_{first}@{signal}"]
    if initial is not None:
        parameters |= {} if _is_zero(initial) else {f"{state}_0": initial}
        equations.append(f"{state}(0) = {0 if _is_zero(initial) else f'{state}_0'}")
    return {**arguments, "equations": equations, "parameters": parameters, "outputs": formulas}


def _is_zero(value: Any) -> bool:
    return isinstance(value, int | float) and value == 0


def _from_model(model: Any) -> tuple[Sequence[Any], Sequence[Any]]:
    """Return the matrices of a model, and the names of its inputs and outputs if it has any."""
    if isinstance(model, tuple) and len(model) == 4:
        return model, (None, None)
    if getattr(model, "dt", None):
        raise EquationError("this model is in discrete time", "give one in continuous time")
    try:
        realized = model if hasattr(model, "D") else model.to_ss()
        matrices = realized.A, realized.B, realized.C, realized.D
    except AttributeError:
        raise EquationError(
            f"from_state_space takes the matrices A, B, C and D, or a model of SciPy or python-control, "
            f"not one {type(model).__name__}"
        ) from None
    except (ValueError, NotImplementedError) as error:
        raise EquationError(f"this model has no state space form: {error}") from None
    # python-control calls the components of a signal u[0], u[1], and so on.
    labels = (getattr(model, f"{kind}_labels", ()) for kind in ("input", "output"))
    return matrices, [Counter(label.partition("[")[0] for label in each) for each in labels]


def _state_space_matrices(*given: Any) -> list[np.ndarray]:
    try:
        arrays = [np.array(m.toarray() if hasattr(m, "toarray") else m, dtype=object) for m in given]
    except ValueError:
        raise EquationError("A, B, C and D are matrices, each with rows of one length") from None
    A, B, C, D = arrays
    if given[1] is None or given[2] is None:
        raise EquationError("from_state_space needs B and C beside A", "only D may be left out")
    if not A.size:
        D = np.atleast_2d(D)
        return [np.empty((0, 0)), np.empty((0, D.shape[1])), np.empty((len(D), 0)), D]
    A, C = np.atleast_2d(A, C)
    B = B if B.ndim > 1 else B.reshape((-1, 1) if len(A) > 1 else (1, -1))
    if given[3] is None or _is_zero(given[3]):
        D = np.zeros((len(C), B.shape[1]), dtype=int)
    D = D if D.ndim > 1 else D.reshape((-1, 1) if len(C) > 1 else (1, -1))
    n, inputs, outputs = len(A), B.shape[1], len(C)
    wanted = (n, n), (n, inputs), (outputs, n), (outputs, inputs)
    for name, matrix, shape in zip("ABCD", (A, B, C, D), wanted, strict=True):
        if matrix.shape != shape or not matrix.size:
            raise EquationError(
                f"{name} is {' by '.join(map(str, matrix.shape))}, but with {n} states, {inputs} inputs and "
                f"{outputs} outputs it must be {shape[0]} by {shape[1]}, and not empty"
            )
    return [A, B, C, D]


def _signal_sizes(names: Any, count: int, sizes: Any, argument: str, part: str) -> dict[str, int]:
    if isinstance(names, Counter):
        return dict(names)
    listed = [names] if isinstance(names, str) else list(names) if isinstance(names, list | tuple) else [None]
    if not all(isinstance(name, str) and normalize(name).isidentifier() for name in listed):
        raise EquationError(f'{argument} is a list of names, as in {argument}=["w"]')
    given = sizes if isinstance(sizes, Mapping) else {}
    found = {normalize(name): given.get(name, count if len(listed) == 1 else 1) for name in listed}
    if (
        len(found) < len(listed)
        or not all(isinstance(n, int) for n in found.values())
        or sum(found.values()) != count
    ):
        raise EquationError(
            f"{argument} names {', '.join(listed)}, but there are {count} {part}",
            'give one name for all of them or one for each, or sizes={"name": ...}',
        )
    return found
