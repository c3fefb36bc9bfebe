"""SymPy's printers, made to write formulas as on paper."""

from __future__ import annotations

import re
from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.precedence import PRECEDENCE

from opvar.expressions import s, x
from opvar.expressions.text import TextPrinter
from opvar.generic import INTEGRATION_NAMES, Slotted
from opvar.support.console import in_ascii

THETA = sympy.Symbol("θ")
_GREEK = dict(zip(INTEGRATION_NAMES, "θηζξ", strict=True))
_BLOCK = re.compile(r"(?:(\w+)\.)?([PQR])([012]?)(?:_(\d+,\d+))?")


def block_latex(owner: str, name: str, entry: str = "") -> str:
    r"""Write a block of an operator, or one entry of it.

    >>> block_latex("A", "R1"), block_latex("", "P", "1,2")
    ('R_{1}^{A}', '(P)_{1,2}')
    """
    block = name[0] + f"_{{{name[1:]}}}" * (len(name) > 1) + f"^{{{owner}}}" * bool(owner)
    return f"({block})_{{{entry}}}" if entry else block


def integration_letter(*formulas: sympy.Basic) -> sympy.Symbol:
    """Return θ, or the next letter if the formulas use it."""
    taken = {symbol.name for formula in formulas for symbol in formula.atoms(sympy.Symbol)}
    return sympy.Symbol(next((letter for name, letter in _GREEK.items() if name not in taken), "τ"))


class _PaperOrder:
    """Writes ``x - s`` where SymPy has ``-s + x``, and a product of kernels from x through θ to s."""

    times, brackets = "*", "(%s)"

    def _print_Add(self, expr: sympy.Expr, order: Any = None) -> str:
        def powers(term: sympy.Expr) -> list[int]:
            exponents = [term.as_powers_dict().get(v, 0) for v in (x, THETA, s)]
            return [term.has(sympy.Integral), *(-int(e) if e == 0 or e.is_Integer else 0 for e in exponents)]

        terms = sorted(expr.as_ordered_terms(), key=powers)
        first = next((k for k, term in enumerate(terms) if not term.could_extract_minus_sign()), 0)
        ordered = sympy.Add(terms.pop(first), *terms, evaluate=False)
        return super()._print_Add(ordered, order="none")  # type: ignore[misc]

    def _print_Mul(self, expr: sympy.Mul) -> str:
        factors = [factor for factor in expr.args if factor.has(AppliedUndef) and factor.free_symbols]
        if len(factors) < 2 or any(factor.is_Pow and factor.exp.is_negative for factor in expr.args):
            return super()._print_Mul(expr)  # type: ignore[misc]
        number, rest = sympy.Mul(*(factor for factor in expr.args if factor not in factors)).as_coeff_Mul()
        ordered = [abs(number) * rest] * (abs(number) * rest != 1) + sorted(factors, key=_place_in_chain)
        shown = [self._factor(factor) for factor in ordered]
        return "-" * number.is_negative + self.times.join(shown)

    def _factor(self, factor: sympy.Expr) -> str:
        text = self._print(factor)  # type: ignore[attr-defined]
        return self.brackets % text if factor.is_Add or isinstance(factor, sympy.Integral) else text


def _place_in_chain(factor: sympy.Expr) -> tuple[int, int, str]:
    """Sort ``f(x) K(x, θ) g(θ) L(θ, s) h(s)`` so."""
    symbols = factor.free_symbols
    return (s in symbols) - (x in symbols), len(symbols) * (1 if x in symbols else -1), str(factor)


def _derivative_marks(slotted: Slotted) -> list[tuple[Any, int]]:
    """Return each variable of differentiation, or its position if its name would not tell, and the order."""
    applied, orders = slotted.args
    return [
        (
            place
            if place.is_Symbol and sum(p.has(place) for p in applied.args) == 1
            else sympy.Integer(k + 1),
            int(order),
        )
        for k, (place, order) in enumerate(zip(applied.args, orders, strict=True))
        if order
    ]


class CodePrinter(_PaperOrder, TextPrinter):
    """Text that the parser reads back."""


class PlainPrinter(CodePrinter):
    times = " "

    def _print_Float(self, expr: sympy.Float) -> str:
        return f"{float(expr):.6g}"

    def _print_Integral(self, expr: sympy.Integral) -> str:
        names = {v: sympy.Symbol(_GREEK[v.name]) for v in expr.variables if v.name in _GREEK}
        text = self.parenthesize(expr.function.xreplace(names), PRECEDENCE["Mul"], strict=True)
        for limits in expr.limits:
            text = integral_text(text, *(self._print(part.xreplace(names)) for part in limits))
        return text

    def _print_Slotted(self, expr: Slotted) -> str:
        applied, orders = expr.args
        if len(orders) == 1:
            return applied.name + "'" * orders[0] + f"({self._print(applied.args[0])})"
        marks = (f"∂_{self._print(v)}{f'^{n}' * (n > 1)} " for v, n in _derivative_marks(expr))
        return "".join(marks) + self._print(applied)


def integral_text(integrand: str, variable: str, *ends: str) -> str:
    lower, upper = (end if end.lstrip("-").replace(".", "").isalnum() else f"({end})" for end in ends)
    return f"∫_{lower}^{upper} {integrand} d{variable}"


class TexPrinter(_PaperOrder, LatexPrinter):
    times, brackets = r"\, ", r"\left(%s\right)"

    def _print_Float(self, expr: sympy.Float) -> str:
        digits, _, exponent = f"{float(expr):.6g}".partition("e")
        return rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits

    def _print_Symbol(self, expr: sympy.Symbol, style: str = "plain") -> str:
        return super()._print_Symbol(sympy.Symbol(_spelled(expr.name)), style)

    def _print_Function(self, expr: Any, exp: str | None = None) -> str:
        if not isinstance(expr, AppliedUndef):
            return super()._print_Function(expr, exp)
        return self._applied(expr, "", exp)

    def _applied(self, applied: Any, primes: str, exp: str | None) -> str:
        if match := _BLOCK.fullmatch(applied.name):
            name = block_latex(match[1] or "", match[2] + match[3], match[4] or "")
        else:
            name = self._print(sympy.Symbol(applied.name))
        arguments = ", ".join(map(self._print, applied.args))
        plain = all(argument.is_Symbol or argument.is_Integer for argument in applied.args)
        text = name + primes + (f"({arguments})" if plain else rf"\left({arguments}\right)")
        return f"{text}^{{{exp}}}" if exp else text

    def _print_Slotted(self, expr: Slotted) -> str:
        applied, orders = expr.args
        if len(orders) == 1:
            return self._applied(applied, "'" * orders[0], None)
        marks = (
            rf"\partial_{{{self._print(v)}}}{f'^{{{n}}}' * (n > 1)} " for v, n in _derivative_marks(expr)
        )
        return "".join(marks) + self._print(applied)

    def _print_Integral(self, expr: sympy.Integral) -> str:
        text = self.parenthesize(expr.function, PRECEDENCE["Mul"], strict=True)
        for limits in expr.limits:
            text = integral_latex(text, *map(self._print, limits))
        return text


def integral_latex(integrand: str, variable: str, lower: str, upper: str) -> str:
    return rf"\int_{{{lower}}}^{{{upper}}} {integrand}\, d{variable}"


def _spelled(name: str) -> str:
    """Return a name in letters that SymPy turns into LaTeX's commands."""
    return re.sub(r"^lam(?![a-z])", "lambda", in_ascii(name))
