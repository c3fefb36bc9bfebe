"""From what the user gives, a formula or a callable in several variables, to products of operators."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from opvar.errors import OpvarError
from opvar.expressions import parse_expression, s, x
from opvar.expressions.callables import ArrayFunction, Call
from opvar.operators import Opvar
from opvar.reading import VARIABLES
from opvar.rules import NAMES, PARTS
from opvar.scalars import require_values, substitute, to_exact, to_expression
from opvar.tensors.boxes import Box, Component, dummy
from opvar.tensors.compression import MILD_CANCELLATION, Product, cancellation
from opvar.tensors.separation import separated_formula, separated_series

Parts = dict[str, str]
"""The block in which a kernel stands along each axis."""


def to_parts(parts: Any, box: Box) -> Parts:
    """Check the block of each axis. It is the multiplier R0 unless named."""
    given = {str(axis): name for axis, name in parts.items()} if isinstance(parts, Mapping) else None
    if parts is not None and (
        given is None or given.keys() - box.keys() or not all(map(NAMES.count, given.values()))
    ):
        raise OpvarError(
            f"parts must map axes of {tuple(box)} to blocks of {NAMES}, not {parts!r:.60}",
            f'write it as {{"{next(iter(box))}": "R1"}}',
        )
    return {axis: (given or {}).get(axis, "R0") for axis in box}


def component_of(parts: Parts, side: int) -> Component:
    """Return the axes of what these blocks return (side 0) or take (side 1)."""
    return tuple(axis for axis, name in parts.items() if getattr(PARTS, name)[side])


def own_variables(axis: str, block: str) -> dict[sympy.Symbol, sympy.Symbol]:
    """Map the variables of a block along an axis to the x and s of an Opvar."""
    return {sympy.Symbol(axis) if v == x else dummy(axis): v for v in getattr(VARIABLES, block)}


def read_kernel(value: Any, box: Box, parts: Parts) -> list[Product]:
    """Return the products for one number, formula or callable."""
    variables = [own_variables(axis, name) for axis, name in parts.items()]
    symbols = [symbol for own in variables for symbol in own]
    if callable(value) and not isinstance(value, sympy.Expr | sympy.Poly):
        return _from_samples(as_call(value, box, symbols), box, parts, "the callable")
    formula = to_formula(value, box, symbols)
    if (terms := separated_formula(formula, [list(own) for own in variables])) is not None:
        keep_exact = bool(
            formula.free_symbols - set(symbols) or any(ends.parameters for ends in box.values())
        )
        products = [
            tuple(
                Opvar(**{name: (to_exact(part) if keep_exact else part).xreplace(own)}, domain=box[axis])
                for part, (axis, name), own in zip(term, parts.items(), variables, strict=True)
            )
            for term in terms
        ]
        if len(products) == 1 or all(factor.exact for product in products for factor in product):
            return products
        floats = [tuple(factor.numeric() for factor in product) for product in products]
        if cancellation(floats) <= MILD_CANCELLATION:
            return floats
    require_values(formula.free_symbols - set(symbols))
    return _from_samples(formula, box, parts, str(formula))


def to_formula(value: Any, box: Box, allowed: Sequence[sympy.Symbol]) -> sympy.Expr:
    """Return a formula whose only variables, among those of the box, are the allowed ones."""
    reserved = {"x", "s", *box, *(dummy(axis).name for axis in box)}
    if isinstance(value, str):
        value = parse_expression(value, warn=True, variables=reserved)
    formula = substitute(to_expression(value), {name: sympy.Symbol(name) for name in reserved})
    if strangers := sorted({v.name for v in formula.free_symbols - set(allowed)} & reserved):
        known = ", ".join(map(str, allowed)) or "no variable"
        axis = next(iter(box))
        raise OpvarError(
            f"{formula} may depend on {known}, but has {', '.join(strangers)}",
            f"the variable of integration along {axis} is {dummy(axis)}, "
            f'and needs parts={{"{axis}": "R1"}} or the like',
        )
    return formula


def as_call(function: Callable[..., Any], box: Box, symbols: Sequence[sympy.Symbol]) -> sympy.Expr:
    """Return the formula for a callable that takes the axes first, and then the variables of integration."""
    ends = {v: box[axis] for axis in box for v in (sympy.Symbol(axis), dummy(axis))}
    arguments = sorted(symbols, key=lambda symbol: symbol.name not in box)
    probe = tuple(float(ends[symbol].from_reference(np.array(0.2718))) for symbol in arguments)
    adapted = ArrayFunction(function, probe)
    if adapted.shape or not symbols:
        raise OpvarError(
            "a callable must take the variables and return one number", "use a matrix of callables"
        )
    return Call.of(adapted, "the callable", arguments)


def _from_samples(formula: sympy.Expr, box: Box, parts: Parts, name: str) -> list[Product]:
    axes = [dict.fromkeys(own_variables(axis, block), box[axis]) for axis, block in parts.items()]
    return [
        tuple(
            Opvar.from_chebyshev(domain=box[axis], **{block: _as_table(series, block)})
            for series, (axis, block) in zip(product, parts.items(), strict=True)
        )
        for product in separated_series(formula, axes, name)
    ]


def _as_table(series: np.ndarray, block: str) -> np.ndarray:
    return (
        series.reshape(1, -1)
        if getattr(VARIABLES, block) == (s,)
        else series.reshape(*series.shape[:1] or [1], -1)
    )


def read_factor(operator: Any, axis: str, box: Sequence[str]) -> Opvar:
    """Check a factor of a tensor product, and take the name of its own axis for x."""
    if not isinstance(operator, Opvar):
        raise OpvarError(
            f"the factor for {axis} is a {type(operator).__name__}, not an Opvar",
            "write opvar.identity(domain=...) for an axis on which nothing is done",
        )
    names = {parameter.name for parameter in operator.parameters}
    if strangers := sorted(
        names & {name for other in box if other != axis for name in (other, dummy(other).name)}
    ):
        raise OpvarError(
            f"the factor for {axis} depends on {strangers[0]}, which belongs to another axis",
            "use TensorOpvar(formula, domain=...) for a kernel in several variables",
        )
    renamed = {name: v for name, v in ((axis, x), (dummy(axis).name, s)) if name in names}
    if not renamed:
        return operator
    kernels = {name: kernel.to_sympy() for name, kernel in zip(NAMES, operator._blocks, strict=True)}
    if axis in renamed and any(kernel.has(x) for kernel in kernels.values()):
        raise OpvarError(f"the factor for {axis} has both x and {axis}", f"write it in {axis} and s alone")
    blocks = {name: substitute(kernel, renamed) for name, kernel in kernels.items()}
    return Opvar(**blocks, domain=operator.domain, range=operator.range, source=operator.source)
