"""Names, numbers and syntax trees as LaTeX."""

import re
from collections.abc import Callable, Sequence

import sympy

from opvar.display.printers import integral_latex
from opvar.expressions.latex import GREEK
from opvar.expressions.syntax import COMPARISONS, Node
from opvar.expressions.text import decimal_text, index_label

# LaTeX has no command for the Greek letters that look like Latin ones.
_CAPITALS = ("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega")
_LETTERS = {name: "\\" + name for name in (*GREEK, "hbar", "ell") if name.islower() or name in _CAPITALS}
_LETTERS |= {"lam": r"\lambda", "eps": r"\varepsilon", "omicron": "o"}
_ACCENTS = ("hat", "bar", "tilde")
_DOTS = {1: r"\dot", 2: r"\ddot"}
_OPERATORS = (
    "sin",
    "cos",
    "tan",
    "cot",
    "sec",
    "csc",
    "sinh",
    "cosh",
    "tanh",
    "exp",
    "log",
    "ln",
    "min",
    "max",
)
_SIGNS = {"<=": r"\le", ">=": r"\ge", "!=": r"\ne", "&": r"\text{ and }", "|": r"\text{ or }"}


def _word(word: str) -> str:
    if word in _LETTERS or word.isdigit() or (len(word) == 1 and word.isascii()):
        return _LETTERS.get(word, word)
    return rf"\mathrm{{{word.encode('ascii', 'replace').decode()}}}"


def latex_name(name: str, derivatives: Sequence[str] = (), dots: bool = False) -> str:
    r"""Return a name with its derivatives, which are `dots` above it if they are one or two.

    >>> latex_name("theta_hat"), latex_name("u[1]", "xx"), latex_name("z1", "t", dots=True)
    ('\\hat{\\theta}', 'u_{1,xx}', '\\dot{z}_{1}')
    """
    first, *rest = re.findall(r"[^\W\d_]+|\d+", name) or ["u"]
    base = _word(first)
    for accent in filter(_ACCENTS.__contains__, rest):
        base = rf"\{accent}{{{base}}}"
    below = [_word(word) for word in rest if word not in _ACCENTS]
    if dots and len(derivatives) in _DOTS:
        base = f"{_DOTS[len(derivatives)]}{{{base}}}"
    elif derivatives:
        below.append("".join(text + " " * (text[0] == "\\") for text in map(latex_name, derivatives)).strip())
    return base + (f"_{{{','.join(below)}}}" if below else "")


def latex_number(text: str) -> str:
    digits, _, exponent = text.partition("e")
    if not exponent:
        return digits
    return {"1": "", "-1": "-"}.get(digits, digits + r" \cdot ") + f"10^{{{int(exponent)}}}"


class TreeLatex:
    """`word` takes a name apart into its stem, its derivatives and its primes."""

    def __init__(self, word: Callable[[str], tuple[str, tuple[str, ...], int]]) -> None:
        self.word = word

    def text(self, node: Node) -> str:
        if node.kind == "constant":
            decimal = decimal_text(node.value) if node.value.is_Rational else None
            return latex_number(decimal) if decimal else sympy.latex(node.value)
        if node.kind == "name":
            return self._named(node)
        if node.kind == "list":
            rows = (
                " & ".join(map(self.text, row.operands if row.kind == "list" else [row]))
                for row in node.operands
            )
            return r"\begin{bmatrix} " + r" \\ ".join(rows) + r" \end{bmatrix}"
        if node.kind == "index":
            array, *indices = node.operands
            if array.kind in ("name", "call") and all(
                index.kind == "constant" and index.value >= 0 for index in indices
            ):
                return self._called(array, f"[{index_label(indices)}]")
            return f"{{{self._grouped(array)}}}_{{{index_label(indices)}}}"
        if node.kind == "function":
            node = Node("call", node.value.__name__, node.operands)
        return self._called(node) if node.kind == "call" else self._operation(node)

    def _named(self, node: Node, index: str = "") -> str:
        stem, derivatives, primes = self.word(node.value)
        is_ode = len(node.operands) == 1 and set(derivatives) == {"t"}
        return latex_name(stem + index, derivatives, dots=is_ode) + "'" * primes

    def _grouped(self, node: Node, tight: bool = False) -> str:
        """With `tight`, for the base of a power, products have brackets too."""
        text = self.text(node)
        is_sum = node[:2] == ("operator", "+") or (node.kind == "constant" and node.value.is_Add)
        is_long = (
            is_sum
            or text.startswith("-")
            or (tight and (node.kind == "operator" or "^" in text or "'" in text))
        )
        return rf"\left({text}\right)" if is_long else text

    def _called(self, node: Node, index: str = "") -> str:
        name, texts = node.value, [self.text(operand) for operand in node.operands]
        match name.lower(), texts:
            case "integral", [_, variable, lower, upper]:
                return integral_latex(self._grouped(node.operands[0]), variable, lower, upper)
            case "diff", [body, variable, *order]:
                return rf"\partial_{{{variable}}}{''.join(f'^{{{n}}}' for n in order)}\left({body}\right)"
            case "subs", [body, variable, value]:
                return rf"\left.{self._grouped(node.operands[0])}\right|_{{{variable} = {value}}}"
            case "where", [condition, then, otherwise]:
                return (
                    rf"\begin{{cases}} {then} & {condition} \\ {otherwise} & \text{{otherwise}} \end{{cases}}"
                )
            case "sqrt", [body]:
                return rf"\sqrt{{{body}}}"
            case "abs", [body]:
                return rf"\left|{body}\right|"
        if re.fullmatch("d[xyzt]+", name) and len(texts) == 1:
            label = rf"\partial_{{{name[1:]}}}"
        else:
            label = (
                "\\" + name
                if name in _OPERATORS
                else {"DiracDelta": r"\delta"}.get(name) or self._named(node, index)
            )
        return f"{label}({', '.join(texts)})" if texts else label

    def _operation(self, node: Node) -> str:
        sign, operands = node.value, node.operands
        if sign in COMPARISONS or sign in ("&", "|"):
            return f" {_SIGNS.get(sign, sign)} ".join(map(self.text, operands))
        match sign, operands:
            case "^", [base, exponent]:
                return f"{self._grouped(base, tight=True)}^{{{self.text(exponent)}}}"
            case "T" | "'", [operand]:
                return self._grouped(operand, tight=True) + (r"^{\top}" if sign == "T" else "'")
            case "-" | "~", [operand]:
                return ("-" if sign == "-" else r"\neg ") + self._grouped(operand)
            case "+", _:
                return " + ".join(map(self.text, operands)).replace("+ -", "- ")
            case "/", [operand]:
                return rf"\frac{{1}}{{{self.text(operand)}}}"
            case "@" | "·", [operand]:
                return r"\cdot " * (sign == "·") + self._grouped(operand)
        text = self._grouped(operands[0]) if operands[0].value == "+" else self.text(operands[0])
        for factor in operands[1:]:
            if factor[:2] == ("operator", "/"):
                text = rf"\frac{{{text}}}{{{self.text(factor.operands[0])}}}"
            else:
                shown = self._grouped(factor)
                text += (r" \cdot " if shown[0].isdigit() else r"\, ") + shown
        return text
