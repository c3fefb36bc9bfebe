"""A state space model, from its matrices or from SciPy or python-control, as the arguments of a System."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from opvar.expressions.tokens import normalize
from pde.errors import EquationError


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
    parameters: dict[str, Any] = {}
    formulas, start = {}, 0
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
    listed: list[Any] = (
        [names] if isinstance(names, str) else list(names) if isinstance(names, list | tuple) else [None]
    )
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
