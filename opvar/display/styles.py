"""The two notations, plain text and LaTeX, behind one set of methods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter

from opvar.expressions import s, x
from opvar.expressions.text import _Printer
from opvar.spaces import Space
from opvar.support.console import for_console

THETA = sympy.Symbol("θ")


class _PaperOrder:
    """Orders a sum as on paper: ``x - s``, where SymPy has ``-s + x``."""

    def _as_ordered_terms(self, expr: sympy.Expr, order: Any = None) -> list[sympy.Expr]:
        def powers(term: sympy.Expr) -> list[int]:
            exponents = [term.as_powers_dict().get(v, 0) for v in (x, THETA, s)]
            return [-int(e) if e == 0 or e.is_Integer else 0 for e in exponents]

        terms = sorted(expr.as_ordered_terms(), key=powers)
        first = next((k for k, term in enumerate(terms) if not term.could_extract_minus_sign()), 0)
        return [terms.pop(first), *terms]


class CodePrinter(_PaperOrder, _Printer):
    """Text that the parser reads back."""


class _TextPrinter(CodePrinter):
    def _print_Float(self, expr: sympy.Float) -> str:
        return f"{float(expr):.6g}"


class _LatexPrinter(_PaperOrder, LatexPrinter):
    def _print_Float(self, expr: sympy.Float) -> str:
        digits, _, exponent = f"{float(expr):.6g}".partition("e")
        return rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits

    def _print_Symbol(self, expr: sympy.Symbol, style: str = "plain") -> str:
        return r"\theta" if expr == THETA else super()._print_Symbol(expr, style)


class Style:
    """Plain text. ``LatexStyle`` overrides what differs."""

    def formula(self, expression: Any) -> str:
        return _TextPrinter().doprint(expression).replace("**", "^")

    def symbol(self, name: str) -> str:
        """Write a name such as ``u1`` or ``u_xx``."""
        return name

    def group(self, text: str) -> str:
        return f"({text})"

    def adjoint(self, text: str) -> str:
        return f"{text}*"

    def times(self, *factors: str) -> str:
        return " ".join(filter(None, factors))

    def integral(self, lower: Any, upper: Any, integrand: str, variable: sympy.Symbol = s) -> str:
        ends = [self.formula(end) for end in (lower, upper)]
        lower, upper = (end if end.lstrip("-").replace(".", "").isalnum() else f"({end})" for end in ends)
        return f"∫_{lower}^{upper} {integrand} d{variable}"

    def matrix(self, rows: Sequence[Sequence[str]]) -> str:
        return "[" + ", ".join(f"[{', '.join(row)}]" for row in rows) + "]"

    def space(self, space: Space) -> str:
        return str(space)

    def words(self, text: str) -> str:
        return text

    def lines(self, heading: str, lines: Sequence[str]) -> str:
        return for_console("\n".join([heading, *(f"  {line}" for line in lines)]))

    def sum(self, terms: Sequence[str]) -> str:
        """Join terms, each of which may open with a minus sign."""
        signed = (f" - {term[1:].lstrip()}" if term.startswith("-") else f" + {term}" for term in terms[1:])
        return terms[0] + "".join(signed) if terms else "0"


class LatexStyle(Style):
    def formula(self, expression: Any) -> str:
        return _LatexPrinter().doprint(expression)

    def symbol(self, name: str) -> str:
        return self.formula(sympy.Symbol(name))

    def group(self, text: str) -> str:
        return rf"\left({text}\right)"

    def adjoint(self, text: str) -> str:
        return f"{text}^*"

    def times(self, *factors: str) -> str:
        return r"\, ".join(filter(None, factors))

    def integral(self, lower: Any, upper: Any, integrand: str, variable: sympy.Symbol = s) -> str:
        lower, upper, name = map(self.formula, (lower, upper, variable))
        return rf"\int_{{{lower}}}^{{{upper}}} {integrand}\, d{name}"

    def matrix(self, rows: Sequence[Sequence[str]]) -> str:
        return r"\begin{bmatrix} " + r" \\ ".join(" & ".join(row) for row in rows) + r" \end{bmatrix}"

    def space(self, space: Space) -> str:
        parts = [(r"\mathbb{R}", space.finite), ("L_2", space.functions)]
        return r" \times ".join(name + f"^{{{n}}}" * (n > 1) for name, n in parts if n) or r"\{0\}"

    def words(self, text: str) -> str:
        """Set prose. Characters that text mode would misread are set as mathematics."""
        special = {"\\": r"\backslash", "^": r"\wedge", "~": r"\sim", "θ": r"\theta", "<": "<", ">": ">"}
        special |= {character: "\\" + character for character in "_&%#${}"}
        escaped = "".join(rf"}}{special[c]}\text{{" if c in special else c for c in text)
        return rf"\text{{{escaped}}}".replace(r"\text{}", "")

    def lines(self, heading: str, lines: Sequence[str]) -> str:
        rows = [f"& {heading}", *(rf"& \quad {line}" for line in lines)]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


TEXT, LATEX = Style(), LatexStyle()
