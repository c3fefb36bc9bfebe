"""Moving blocks between engines: where two meet, for a scalar factor, and when parameters get values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import sympy

from opvar.errors import OpvarError
from opvar.expressions import s, x
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.polynomial import PolynomialKernel
from opvar.reading import read_blocks
from opvar.rules import NAMES, SIDES, Blocks
from opvar.scalars import substitute, to_exact, to_expression, to_number
from opvar.spaces import to_interval


def is_exact(blocks: Blocks) -> bool:
    return not isinstance(blocks.P, ChebyshevKernel)


def parameters(blocks: Blocks) -> frozenset[sympy.Symbol]:
    return blocks.P.domain.parameters.union(*(kernel.parameters for kernel in blocks))


def marks(blocks: Blocks) -> frozenset[str]:
    return frozenset().union(*(kernel.marks for kernel in blocks))


def convert(blocks: Blocks, engine: Any) -> Blocks:
    if type(blocks.P) is engine:
        return blocks
    return Blocks(*(engine.convert(kernel, side) for kernel, side in zip(blocks, SIDES, strict=True)))


def unify(operands: Sequence[Blocks]) -> list[Blocks]:
    """Bring operators on one interval to one engine: floats if any of them is in floats."""
    first = operands[0].P
    for blocks in operands:
        if blocks.P.domain != first.domain:
            raise OpvarError(
                f"the operators are on different intervals, {first.domain} and {blocks.P.domain}; "
                "give them the same domain, or move one with on_interval()"
            )
    engine = type(max((blocks.P for blocks in operands), key=lambda kernel: kernel.rank))
    # Ends such as pi and 3.141592653589793 agree only in floating point.
    if not first.domain.parameters and len({(b.P.domain.lower, b.P.domain.upper) for b in operands}) > 1:
        engine = ChebyshevKernel
    return [convert(blocks, engine) for blocks in operands]


def scale(blocks: Blocks, value: Any, *, divide: bool = False) -> Blocks:
    """Multiply or divide by a constant. A float gives floats, unless there are parameters to keep."""
    factor = to_expression(value)
    if factor.free_symbols & {x, s}:
        raise OpvarError(
            f"* and / are for constants; to multiply by {factor}, compose with Opvar(R0=...) using @"
        )
    if divide and factor.is_zero:
        raise OpvarError("division of an operator by zero")
    inexact = factor.has(sympy.Float) or isinstance(value, float | complex)
    if is_exact(blocks) and (not inexact or factor.free_symbols or parameters(blocks)):
        factor = 1 / to_exact(factor) if divide else to_exact(factor)
        return blocks.map(lambda kernel: kernel.scale(factor))
    number = 1 / to_number(factor) if divide else to_number(factor)
    return convert(blocks, ChebyshevKernel).map(lambda kernel: kernel.scale(number))


def substituted(blocks: Blocks, given: Mapping[Any, Any]) -> Blocks:
    """Give values to parameters by name. Names that the operator lacks are ignored."""
    values = {str(name): to_expression(value) for name, value in given.items()}
    if {"x", "s"} & values.keys():
        raise OpvarError(
            "x and s are not parameters; use at() for a value, or on_interval() to move the operator"
        )
    present = {p.name for p in parameters(blocks)}
    values = {name: value for name, value in values.items() if name in present}
    if not values:
        return blocks
    if any(value.free_symbols & {x, s} for value in values.values()):
        raise OpvarError("a parameter is a constant, so its value may not depend on x or s")
    real = _still_real(blocks, values)
    old = blocks.P.domain
    domain = to_interval([substitute(end, values) for end in (old.lower, old.upper)])
    exact_values = {name: to_exact(value) for name, value in values.items()}
    matrices = {name: substitute(k.to_sympy(), exact_values) for name, k in zip(NAMES, blocks, strict=True)}
    if any(matrix.has(sympy.zoo, sympy.nan) for matrix in matrices.values()):
        raise OpvarError(
            f"the operator's formulas divide by zero at {values}; give these values before computing it"
        )
    result = read_blocks(matrices, domain, True, blocks.range, blocks.source)
    if any(value.has(sympy.Float) for value in values.values()) and not parameters(result):
        return convert(result, ChebyshevKernel)
    return result.map(lambda kernel: kernel.marked(real))


def _still_real(blocks: Blocks, values: Mapping[str, sympy.Expr]) -> frozenset[str]:
    """Refuse a complex value for a parameter that an adjoint took to be real, and pass the assumption on."""
    real = marks(blocks)
    for name in real & values.keys():
        if values[name].has(sympy.I):
            raise OpvarError(
                f"an adjoint took {name} to be real, so it cannot be {values[name]}; substitute before "
                "taking the adjoint, or write the parameter as p + 1j*q"
            )
        real |= {symbol.name for symbol in values[name].free_symbols}
    return real


def moved(blocks: Blocks, new: Any) -> Blocks:
    """Carry the operator to another interval by the affine change of variable."""
    old, domain = blocks.P.domain, to_interval(new)
    ratio = (old.upper - old.lower) / (domain.upper - domain.lower)
    if is_exact(blocks):
        change = {v: old.lower + ratio * (v - domain.lower) for v in (x, s)}
        matrices = {name: k.to_sympy().xreplace(change) for name, k in zip(NAMES, blocks, strict=True)}
        real = marks(blocks)
        blocks = read_blocks(matrices, domain, True, blocks.range, blocks.source).map(
            lambda k: k.marked(real)
        )
    else:
        blocks, ratio = (
            blocks.map(lambda kernel: attrs.evolve(kernel, domain=domain, formulas={})),
            to_number(ratio),
        )
    return blocks._replace(**{name: getattr(blocks, name).scale(ratio) for name in ("Q1", "R1", "R2")})


def restricted(blocks: Blocks, part: Any) -> Blocks:
    """Return the operator that has the same kernels on a part of the interval."""
    domain = to_interval(part)
    if is_exact(blocks):
        return blocks.map(lambda kernel: attrs.evolve(kernel, domain=domain))
    return blocks.map(lambda kernel: kernel.restricted(domain))


def identity_blocks(space: Any, domain: Any) -> Blocks:
    def unit(size: int) -> PolynomialKernel:
        return PolynomialKernel.from_entries((size, size), domain, {(k, k): sympy.S.One for k in range(size)})

    empty = read_blocks({}, domain, None, space, space)
    return empty._replace(P=unit(empty.range.finite), R0=unit(empty.range.functions))
