"""The two notations, plain text and LaTeX, behind one set of methods."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import sympy

from opvar.display.printers import PlainPrinter, TexPrinter, block_latex, integral_latex, integral_text
from opvar.expressions import s
from opvar.generic import to_slots
from opvar.spaces import Space
from opvar.support.console import for_console, in_ascii

# A line of a page holds about so many letters of prose, or so many signs of a formula.
_PROSE_WIDTH, _FORMULA_WIDTH = 72, 56
_TOKEN = re.compile(
    r"\\(?:begin|end)\{\w+\}|\\(?:left|right)(?:\\?[^a-zA-Z\s]|\\[a-zA-Z]+)|\\[a-zA-Z]+|\\.| [-+=] |.",
    re.DOTALL,
)
_ARROWS = (r"\leftarrow", r"\rightarrow", r"\leftrightarrow")
_WITHOUT_WIDTH = re.compile(
    r"\\(?:begin|end)\{\w+\}|\\(?:left|right|frac|text|math[a-z]+|operatorname|Big[lr]|,)|[{}_^ ]"
)


class Style:
    """Plain text. ``LatexStyle`` overrides what differs."""

    def formula(self, expression: Any) -> str:
        return PlainPrinter().doprint(_printable(expression)).replace("**", "^")

    def symbol(self, name: str) -> str:
        """Write a name such as ``u1`` or ``u_xx``."""
        return name

    def block(self, owner: str, name: str) -> str:
        """Write a block of a named operator, such as R1 of A."""
        return f"{owner}.{name}"

    def group(self, text: str) -> str:
        return f"({text})"

    def adjoint(self, text: str) -> str:
        return f"{text}*"

    def times(self, *factors: str) -> str:
        return " ".join(filter(None, factors))

    def integral(self, lower: Any, upper: Any, integrand: str, variable: sympy.Symbol = s) -> str:
        return integral_text(integrand, *map(self.formula, (variable, lower, upper)))

    def matrix(self, rows: Sequence[Sequence[str]]) -> str:
        return "[" + ", ".join(f"[{', '.join(row)}]" for row in rows) + "]"

    def space(self, space: Space) -> str:
        return str(space)

    def words(self, text: str) -> str:
        """Write prose. What stands between backticks is mathematics."""
        return text.replace("`", "")

    def lines(self, heading: str, lines: Sequence[str]) -> str:
        return for_console("\n".join([heading, *(f"  {line}" for line in lines)]))

    def sum(self, terms: Sequence[str]) -> str:
        """Join terms, each of which may open with a minus sign."""
        signed = (f" - {term[1:].lstrip()}" if term.startswith("-") else f" + {term}" for term in terms[1:])
        return terms[0] + "".join(signed) if terms else "0"


def _printable(expression: Any) -> Any:
    """Return derivatives of undefined functions in the form that the printers know."""
    has_derivative = isinstance(expression, sympy.Expr) and expression.has(sympy.Derivative)
    return to_slots(expression) if has_derivative else expression


class LatexStyle(Style):
    """LaTeX that needs only the packages amsmath and amssymb."""

    def formula(self, expression: Any) -> str:
        return TexPrinter().doprint(_printable(expression))

    def symbol(self, name: str) -> str:
        return self.formula(sympy.Symbol(name))

    def block(self, owner: str, name: str) -> str:
        return block_latex(owner, name)

    def group(self, text: str) -> str:
        return rf"\left({text}\right)"

    def adjoint(self, text: str) -> str:
        return f"({text})^*" if "^" in text and not text.endswith(")") else f"{text}^*"

    def times(self, *factors: str) -> str:
        return r"\, ".join(filter(None, factors))

    def integral(self, lower: Any, upper: Any, integrand: str, variable: sympy.Symbol = s) -> str:
        return integral_latex(integrand, *map(self.formula, (variable, lower, upper)))

    def matrix(self, rows: Sequence[Sequence[str]]) -> str:
        return r"\begin{bmatrix} " + r" \\ ".join(" & ".join(row) for row in rows) + r" \end{bmatrix}"

    def space(self, space: Space) -> str:
        parts = [(r"\mathbb{R}", space.finite), ("L_2", space.functions)]
        return r" \times ".join(name + f"^{{{n}}}" * (n > 1) for name, n in parts if n) or r"\{0\}"

    def words(self, text: str) -> str:
        return "".join(
            self._mathematics(part) if k % 2 else self._text(part) for k, part in enumerate(text.split("`"))
        )

    def _text(self, text: str) -> str:
        """Characters that text mode would misread are set as mathematics."""
        special = {"\\": r"\backslash", "^": r"\wedge", "~": r"\sim", "<": "<", ">": ">", "|": "|"}
        special |= {character: "\\" + character for character in "_&%#${}"}
        special |= {c: self.symbol(c) for c in text if c.isalpha() and "\u0391" <= c <= "\u03c9"}
        escaped = "".join(rf"}}{special[c]}\text{{" if c in special else in_ascii(c) for c in text)
        return rf"\text{{{escaped}}}".replace(r"\text{}", "")

    def _mathematics(self, text: str) -> str:
        text = re.sub(r"\w+", lambda name: name[0] if name[0].isdigit() else self.symbol(name[0]), text)
        text = re.sub(r"<(\S[^<>]*,[^<>]*)>", r"\\langle \1 \\rangle", text)
        return text.replace("@", r"\circ")

    def paragraph(self, text: str) -> list[str]:
        """Write prose as lines that fit a page."""
        tied = re.sub(r"`[^`]*`", lambda part: part[0].replace(" ", "\0"), text)
        lines = textwrap.wrap(tied, _PROSE_WIDTH, break_long_words=False, break_on_hyphens=False)
        return [self.words(line.replace("\0", " ")) for line in lines]

    def lines(self, heading: str, lines: Sequence[str]) -> str:
        return self.aligned([(0, heading), *((1, line) for line in lines)])

    def aligned(self, lines: Sequence[tuple[int, str]]) -> str:
        """Set lines below each other, each with its depth of indentation. Long ones are broken."""
        rows = [
            "& " + r"\quad " * depth + r"\qquad {}" * (k > 0) + part
            for depth, line in lines
            for k, part in enumerate(_broken(line))
        ]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def _width(latex: str) -> float:
    """Estimate the number of signs side by side."""
    if r"\begin" in latex:  # only the longest row of a matrix counts
        latex = re.sub(r"\\begin.*?\\end\{\w+\}", lambda rows: max(rows[0].split(r"\\"), key=len), latex)
    return len(re.sub(r"\\[a-zA-Z]+", "x", _WITHOUT_WIDTH.sub("", latex))) + 0.7 * len(
        re.findall(" [-+=] ", latex)
    )


def _broken(line: str) -> list[str]:
    """Break a formula that is too wide before the signs of its sums and equations."""
    if _width(line) <= _FORMULA_WIDTH:
        return [line]
    rows = [""]
    for term in _terms(line):
        if rows[-1] and _width(rows[-1] + term) > _FORMULA_WIDTH and _width(rows[-1]) > _FORMULA_WIDTH / 4:
            rows.append("")
        rows[-1] += term
    return rows


def _terms(line: str) -> Iterator[str]:
    """Split at the outermost signs. Wide parentheses get a fixed size, so that they can span lines."""
    term, depth, opened, plain = "", 0, 0, 0
    for token in _TOKEN.findall(line):
        if depth == plain == 0 and token.strip() in ("+", "-", "=") and len(token) > 1:
            yield term
            term = ""
        plain += (token == "(") - (token == ")" and plain > 0)
        if token == "{" or (token.startswith((r"\left", r"\begin")) and token not in _ARROWS):
            opened, depth = opened if depth else len(term), depth + 1
        elif token == "}" or (token.startswith((r"\right", r"\end")) and token not in _ARROWS):
            depth -= 1
            inside = term[opened:].removeprefix(r"\left(")
            if (
                not depth
                and token == r"\right)"
                and inside != term[opened:]
                and _width(inside) > _FORMULA_WIDTH / 2
            ):
                parts = list(_terms(inside))
                if len(parts) > 1:
                    yield term[:opened] + r"\Bigl(" + parts[0]
                    yield from parts[1:-1]
                    term, token = parts[-1], r"\Bigr)"
        term += token
    yield term


TEXT, LATEX = Style(), LatexStyle()
