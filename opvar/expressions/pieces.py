"""The functions by which a formula switches from one smooth piece to the next."""

from collections.abc import Sequence

import sympy

from opvar.expressions.trees import nodes

# The functions whose value can jump, and those that only bend.
JUMPS = (sympy.Piecewise, sympy.sign, sympy.Heaviside, sympy.floor, sympy.ceiling, sympy.Mod)
KINKS = (sympy.Abs, sympy.Min, sympy.Max)


def jump_tests(jump: sympy.Basic) -> Sequence[sympy.Basic]:
    """Return what decides where one of the JUMPS jumps: the conditions of pieces, or else its arguments."""
    return [pair.cond for pair in jump.args] if isinstance(jump, sympy.Piecewise) else jump.args


def jumps_in(expr: sympy.Expr, symbol: sympy.Symbol) -> list[sympy.Expr]:
    """Return the parts of `expr` that can jump as the symbol varies."""
    return [jump for jump in expr.atoms(*JUMPS) if any(test.has(symbol) for test in jump_tests(jump))]


def holds_jump(expr: sympy.Basic, symbol: sympy.Symbol) -> bool:
    """Tell whether one of the JUMPS holds the symbol at all, if only in a piece."""
    return any(isinstance(node, JUMPS) and node.has(symbol) for node in nodes(expr))
