"""Derivatives of formulas for Newton's method, which needs them cheap and defined everywhere, not exact."""

from typing import Any

import attrs
import numpy as np
import sympy

from opvar.expressions.callables import Call

# Constant between their jumps, or without a complex derivative.
_FLAT = (
    sympy.sign,
    sympy.Heaviside,
    sympy.floor,
    sympy.ceiling,
    sympy.re,
    sympy.im,
    sympy.arg,
    sympy.conjugate,
)


def derivative(expr: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """Return the derivative piece by piece, with difference quotients for callables."""
    if expr == symbol:
        return sympy.S.One
    if isinstance(expr, _FLAT) or not expr.has(symbol):
        return sympy.S.Zero
    if expr.is_Add:
        return sympy.Add(*(derivative(term, symbol) for term in expr.args))
    if isinstance(expr, sympy.Piecewise):
        return sympy.Piecewise(*((derivative(value, symbol), test) for value, test in expr.args))
    arguments = expr.arguments if isinstance(expr, Call) else expr.args
    return sympy.Add(
        *(
            _by_argument(expr, slot) * derivative(argument, symbol)
            for slot, argument in enumerate(arguments)
            if argument.has(symbol)
        )
    )


def _by_argument(expr: Any, slot: int) -> sympy.Expr:
    if expr.is_Mul:
        return sympy.Mul(*expr.args[:slot], *expr.args[slot + 1 :])
    if expr.is_Pow:
        return expr * sympy.log(expr.base) if slot else expr.exp * expr.base ** (expr.exp - 1)
    if isinstance(expr, Call):
        return Call.of(_Quotient(expr, slot), expr.args[0].name, expr.arguments)
    if isinstance(expr, sympy.Abs):
        return sympy.conjugate(sympy.sign(expr.args[0], evaluate=False), evaluate=False)
    if isinstance(expr, sympy.Mod):
        return sympy.S(1 - slot)
    return expr.fdiff(slot + 1)


@attrs.frozen(eq=False)
class _Quotient:
    """A difference quotient that stays inside the range of the values, where the callable works."""

    call: Call
    slot: int

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        point = np.asarray(arrays[self.slot])
        step = 1e-7 * (np.abs(point) + 1e-3 * (np.abs(point).max() or 1.0))
        moved = point + np.where(point.real > point.real.mean(), -step, step)
        beside = self.call.evaluate(*arrays[: self.slot], moved, *arrays[self.slot + 1 :])
        return (beside - self.call.evaluate(*arrays)) / (moved - point)
