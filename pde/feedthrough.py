"""The direct feedthrough of systems, and the algebraic loops that it closes when they are connected."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import sympy

from opvar.errors import ExpressionError
from opvar.expressions import t, vectorize
from pde.errors import IllPosedError, UnsupportedError
from pde.linear import LinearEquation, LinearTerm, linear_equation
from pde.model import Model
from pde.terms import Unknown

# A loop gain this close to 1 is 1, but for the rounding of the gains that make it up.
_SINGULAR = 1e-10


def require_well_posed_loops(models: Sequence[Model]) -> None:
    """Refuse a connection whose signals v obey ``v = D v + ...`` at each instant, with ``I - D`` singular."""
    taken = {name for model in models for name in model.inputs}
    names = [
        name for model in models for name in dict.fromkeys([*model.outputs, *model.states]) if name in taken
    ]
    gains = np.zeros((len(names), len(names)), complex)
    for model in models:
        if any(name in model.inputs for name in names):
            gains += _feedthrough(model, names)
    if not gains.any():
        return
    values, vectors = scipy.linalg.eig(gains)
    # A double eigenvalue splits by the root of the rounding, so the determinant decides.
    near = abs(values - 1) < _SINGULAR**0.25
    if near.any() and np.prod(abs(values[near] - 1)) < _SINGULAR:
        mode = abs(vectors[:, np.argmin(abs(values - 1))])
        loop = [name for name, size in zip(names, mode, strict=True) if size > _SINGULAR * mode.max()]
        raise IllPosedError(
            f"the algebraic loop through {', '.join(loop)} is ill-posed: its gain at each instant is 1, "
            "so it does not determine these signals",
            "change a direct gain, or put a lag or a delay into the loop",
        )


def _feedthrough(model: Model, names: Sequence[str]) -> np.ndarray:
    """Return the instant effect of each named input on each named output or state; 0 where it is nonlinear.

    The equations without a rate are solved for the algebraic states and the boundary values that they fix.
    """
    rows = [_linear(each.text, each.residual) for each in model.interior + model.pointwise]
    rates = [{term.name for term in row.terms if _is_rate(term)} - model.inputs.keys() for row in rows]
    dynamic = set().union(*rates)
    static = [row for row, found in zip(rows, rates, strict=True) if not found]
    gains = [_instant(row, dynamic) for row in static]
    unknowns = sorted(
        {unknown for row in gains for unknown in row if unknown.name in model.states},
        key=lambda unknown: (unknown.name in dynamic, -sum(unknown.orders), str(unknown)),
    )
    driven = [Unknown.of(name, model.inputs[name]) if name in model.inputs else None for name in names]

    def table(rows: Sequence[Mapping[Any, complex]], columns: Sequence[Any]) -> np.ndarray:
        entries = [row.get(column, 0) for row in rows for column in columns]
        return np.array(entries, np.complex128).reshape(len(rows), len(columns))

    fixed: list[Unknown] = []
    for unknown in unknowns:
        columns = table(gains, [*fixed, unknown])
        if np.linalg.matrix_rank(columns / abs(columns).max(axis=0)) > len(fixed):
            fixed.append(unknown)
    response = -np.linalg.pinv(table(gains, fixed)) @ table(gains, driven)

    def value_of(name: str) -> Mapping[Unknown, complex]:
        if name in model.outputs:
            return _instant(_linear(name, model.outputs[name]), dynamic)
        return {Unknown.of(name, model.states[name]): 1} if name in model.states else {}

    given = list(map(value_of, names))
    return table(given, driven) + table(given, fixed) @ response


def _linear(text: str, expr: sympy.Expr) -> LinearEquation:
    try:
        return linear_equation(text, expr)
    except UnsupportedError:
        return LinearEquation(text, (), sympy.S.Zero)


def _is_whole(term: LinearTerm) -> bool:
    return term.unknown.point == term.unknown.variables and not term.integrals


def _is_rate(term: LinearTerm) -> bool:
    return _is_whole(term) and (any(term.unknown.orders) or term.fractional is not None)


def _instant(row: LinearEquation, dynamic: set[str]) -> dict[Unknown, complex]:
    """Return the coefficients of the values that can change at once: no integrals, no states with rates."""
    gains = {}
    for term in row.terms:
        is_slow = term.name in dynamic and _is_whole(term)
        if not (is_slow or term.integrals or term.fractional or term.place(t) not in (None, t)):
            symbols = sorted(term.coefficient.free_symbols, key=str)
            try:
                gain = complex(vectorize(term.coefficient, symbols)(*map(_generic, symbols)))
            except ExpressionError:
                continue
            if gain and np.isfinite(gain):
                gains[term.unknown] = gain
    return gains


def _generic(symbol: sympy.Symbol) -> float:
    """Return a number in (0, 1) that is special for no formula, and the same in all systems."""
    return (sum(symbol.name.encode()) * 0.6180339887) % 1
