"""Moving blocks between engines: where two meet, for a scalar factor, and when parameters get values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import sympy
from sympy.core.function import AppliedUndef, UndefinedFunction

from opvar.errors import OpvarError
from opvar.expressions import s, x
from opvar.expressions.callables import Call
from opvar.generic import renamed, with_functions
from opvar.kernels.base import KEEP_EXACT
from opvar.kernels.chebyshev import ChebyshevKernel
from opvar.kernels.closed_form import ClosedFormKernel
from opvar.kernels.integration import evaluate_integrals
from opvar.kernels.polynomial import PolynomialKernel
from opvar.reading import read_blocks
from opvar.rules import NAMES, SIDES, Blocks
from opvar.scalars import parameters_of, substitute, to_exact, to_expression, to_number
from opvar.spaces import to_interval


def is_exact(blocks: Blocks) -> bool:
    return not isinstance(blocks.P, ChebyshevKernel)


def parameters(blocks: Blocks) -> frozenset[sympy.Symbol]:
    return blocks.P.domain.parameters.union(*(kernel.parameters for kernel in blocks))


def marks(blocks: Blocks) -> frozenset[str]:
    return frozenset().union(*(kernel.marks for kernel in blocks))


def wants_formulas(blocks: Blocks) -> bool:
    """Tell whether results should be closed forms even where they are not polynomials."""
    return bool(parameters(blocks)) or isinstance(blocks.P, ClosedFormKernel) or KEEP_EXACT in marks(blocks)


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
                f"the operators are on different intervals, {first.domain} and {blocks.P.domain}",
                "give them the same domain, or move one with on_interval()",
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
            "* and / are for constants", f"to multiply by {factor}, compose with Opvar(R0=...) using @"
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
    """Give values to parameters and undefined functions by name. Other names are ignored."""
    keys = {_name_of(key): key for key in given}
    if {"x", "s"} & keys.keys():
        raise OpvarError(
            "x and s are not parameters", "use at() for a value, or on_interval() to move the operator"
        )
    present = {p.name: p for p in parameters(blocks)}
    values = {
        name: to_expression(given[key])
        if isinstance(present[name], sympy.Symbol)
        else _function(key, given[key], blocks)
        for name, key in keys.items()
        if name in present
    }
    if not values:
        return blocks
    if any(value.free_symbols & {x, s} for value in values.values()):
        raise OpvarError("a parameter is a constant, so its value may not depend on x or s")
    real = _still_real(blocks, values)
    old = blocks.P.domain
    domain = to_interval([substitute(end, values) for end in (old.lower, old.upper)])
    exact_values = {name: to_exact(value) for name, value in values.items()}
    functions = {name: value for name, value in exact_values.items() if isinstance(value, sympy.Lambda)}
    matrices = {}
    for name, kernel, side in zip(NAMES, blocks, SIDES, strict=True):
        matrices[name] = substitute(kernel.to_sympy(), exact_values)
        if functions:
            matrices[name] = matrices[name].applyfunc(
                lambda entry, side=side: evaluate_integrals(with_functions(entry, functions), domain, side)
            )
    if any(matrix.has(sympy.zoo, sympy.nan) for matrix in matrices.values()):
        raise OpvarError(
            f"the operator's formulas divide by zero at {values}", "give these values before computing it"
        )
    result = read_blocks(matrices, domain, True, blocks.range, blocks.source)
    if any(value.has(sympy.Float, Call) for value in values.values()) and not parameters(result):
        return convert(result, ChebyshevKernel)
    return result.map(lambda kernel: kernel.marked(real))


def _name_of(key: Any) -> str:
    if isinstance(key, str):
        return key.partition("(")[0].strip()
    if isinstance(key, sympy.Symbol | AppliedUndef | UndefinedFunction):
        return key.name
    raise OpvarError(
        f"subs cannot replace {key}", "give a parameter or an undefined function, or the name of one"
    )


def _function(key: Any, value: Any, blocks: Blocks) -> sympy.Lambda:
    """Read a value for ``K(x, s)``, or for K alone, whose arguments are then called x and s."""
    name = _name_of(key)
    uses = {use for kernel in blocks for use in kernel.to_sympy().atoms(AppliedUndef) if use.name == name}
    if isinstance(key, str) and "(" in key:
        arguments = tuple(map(to_expression, key.partition("(")[2].rstrip(") ").split(",")))
    else:
        arguments = (
            to_expression(key).args if isinstance(key, AppliedUndef) else (x, s)[: len(next(iter(uses)).args)]
        )
    if not all(argument.is_Symbol for argument in arguments) or len(set(arguments)) < len(arguments):
        raise OpvarError(
            f"subs replaces a whole function, not its value {key}", f"write {name}(x, s) or {name}(x)"
        )
    if not isinstance(value, sympy.Lambda):
        is_callable = callable(value) and not isinstance(value, sympy.Expr | sympy.Poly | UndefinedFunction)
        value = value(*arguments) if isinstance(value, UndefinedFunction) else value
        formula = Call.of(value, name, arguments) if is_callable else to_expression(value)
        if arguments == (x,) and formula.free_symbols & {x, s} == {s} and str(key) == name:
            arguments = (s,)
        value = sympy.Lambda(arguments, formula)
    counts = {len(use.args) for use in uses}
    if counts != {len(value.variables)} or value.free_symbols & {x, s}:
        raise OpvarError(f"{name} takes {max(counts)} argument(s) in the operator, but its value is {value}")
    return value


def _still_real(blocks: Blocks, values: Mapping[str, sympy.Expr]) -> frozenset[str]:
    """Refuse a complex value for a parameter that an adjoint took to be real, and pass the assumption on."""
    real = marks(blocks)
    for name in real & values.keys():
        if values[name].has(sympy.I):
            raise OpvarError(
                f"an adjoint took {name} to be real, so it cannot be {values[name]}",
                "substitute before taking the adjoint, or write the parameter as p + 1j*q",
            )
        real |= {symbol.name for symbol in parameters_of([values[name]])}
    return real


def moved(blocks: Blocks, new: Any) -> Blocks:
    """Carry the operator to another interval by the affine change of variable."""
    old, domain = blocks.P.domain, to_interval(new)
    ratio = (old.upper - old.lower) / (domain.upper - domain.lower)
    if is_exact(blocks):
        change = {v: old.lower + ratio * (v - domain.lower) for v in (x, s)}
        matrices = {name: renamed(k.to_sympy(), change) for name, k in zip(NAMES, blocks, strict=True)}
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
