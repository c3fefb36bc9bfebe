"""LaTeX as plain text with mathematical signs, and the backslashes that a Python string has lost."""

import re
import unicodedata
from collections.abc import Collection

from opvar.errors import ExpressionError
from opvar.expressions.functions import FUNCTION_NAMES
from opvar.expressions.limits import MAX_NESTING
from opvar.expressions.syntax import too_deep


def _greek_letters() -> dict[str, str]:
    letters = {}
    for letter in "αβγδεζηθικλμνξοπρστυφχψω":
        name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        letters[name], letters[name.capitalize()] = letter, letter.upper()
    return letters


GREEK = _greek_letters()
_SYMBOLS = {
    **GREEK,
    **{f"var{name}": GREEK[name] for name in ("epsilon", "theta", "phi", "rho", "sigma", "kappa")},
    **{name: f" {name} " for name in (*FUNCTION_NAMES - GREEK.keys(), "hbar", "ell", "in")},
    "partial": "∂",
    "nabla": "∇",
    "int": " ∫",
    "triangle": "Δ",
    "prime": "'",
    "imath": " 1j ",
    "cdot": "·",
    "times": "*",
    "ast": "*",
    "odot": "*",
    "div": "/",
    "equiv": "=",
    "coloneqq": "=",
    "lt": "<",
    "gt": ">",
    "ne": "!=",
    "neq": "!=",
    "infty": " inf ",
    "forall": " for ",
    "land": " and ",
    "wedge": " and ",
    "lor": " or ",
    "vee": " or ",
    "_": "_",
    "lfloor": " floor(",
    "rfloor": ")",
    "lceil": " ceil(",
    "rceil": ")",
    "lbrack": "[",
    "rbrack": "]",
    "{": "{",
    "}": "}",
    "lbrace": "{",
    "rbrace": "}",
    **dict.fromkeys(("le", "leq", "leqslant"), "<="),
    **dict.fromkeys(("ge", "geq", "geqslant"), ">="),
    **dict.fromkeys(("vert", "lvert", "rvert", "mid"), "|"),
    **dict.fromkeys((",", ";", ":", " ", "enspace", "thinspace"), "  "),
    **dict.fromkeys(("quad", "qquad", "newline", "cr", "[", "]", "(", ")"), "\n"),
    **dict.fromkeys(("!", "\n", "displaystyle", "textstyle", "limits", "nonumber", "notag", "rm", "bf"), ""),
    **{size + side: "" for size in ("big", "Big", "bigg", "Bigg") for side in ("", "l", "r", "m")},
}
_FRACTIONS = ("frac", "dfrac", "tfrac", "cfrac")
_FONTS = ("mathrm", "mathbf", "mathit", "mathsf", "mathcal", "boldsymbol", "bm", "vec", "operatorname")
_PROSE = ("text", "textrm", "textit", "mbox")
_IGNORED = ("label", "tag", "hspace", "vspace", "phantom")
_ACCENTS = {"hat": "hat", "widehat": "hat", "bar": "bar", "tilde": "tilde", "widetilde": "tilde"}
_DOTS = {"dot": 1, "ddot": 2, "dddot": 3}
_MATRICES = ("matrix", "pmatrix", "bmatrix", "smallmatrix")
_WITH_COLUMNS = ("array", "alignat", "alignedat")
_COMMANDS = frozenset(
    {*_SYMBOLS, *_FRACTIONS, *_FONTS, *_PROSE, *_IGNORED, *_ACCENTS, *_DOTS, "begin", "right", "top"}
)
_ADVICE = {
    "sum": "write the terms out",
    "pm": "choose one sign",
    "|": "write abs(...), or the norm as an integral",
    "iint": r"write one \int inside the other, each with its limits",
    "langle": "write the inner product as an integral",
    "overline": r"write conj(...) for a conjugate, or \bar for a name",
    "approx": "write =",
}

_ESCAPES = {"\a": "a", "\b": "b", "\f": "f", "\v": "v", "\t": "t", "\r": "r", "\n": "n"}
_EATEN = re.compile("([\a\b\f\v\t\r\n])([A-Za-z]+)")
_LATEX = re.compile(r"\$|\\(?![^\S\n]*\n)")
_PIECE = re.compile(r"\\(?:[A-Za-z]+|.)|%.*|\s+|.", re.DOTALL)
_COMMENT = re.compile(r"(?<!\\)%.*")
_DIFFERENTIALS = re.compile(r"(?:[∂d]\s*+[^\W\d]\w*+\s*+(?:\^(?:\d|\{\d+\}))?\s*)+")
_ROW, _CELL = "\x1e", "\x1f"


def restore_backslashes(text: str, declared: Collection[str]) -> str:
    r"""Undo Python's escapes where they began a command, as "\f" does in "\frac" and "\t" in "\tau".

    A line end before the name u is restored only in text that is LaTeX for another reason.
    """
    if not _EATEN.search(text):
        return text
    names = {*declared, *re.findall("[A-Za-z]+", _EATEN.sub(" ", text))}

    def restored(match: re.Match[str]) -> str:
        command = _ESCAPES[match[1]] + match[2]
        # After a tab or a line end, one or two letters may well be a name.
        could_be_name = match[1] in "\t\r\n" and (len(match[2]) == 1 or match[2] in names or command == "neq")
        return "\\" + command if command in _COMMANDS and not could_be_name else match[0]

    text = _EATEN.sub(restored, text)
    if "nu" in declared and is_latex(text) and "\\nu" not in text:
        return re.sub(r"(?:(?<=[-+*/=({])|(?<=[-+*/=({] )|(?<=\d))\nu(?![\w'])", r"\\nu", text)
    return text


def is_latex(text: str) -> bool:
    """Return whether the text has a dollar sign or a backslash other than one that continues a line."""
    return bool(_LATEX.search(text))


def from_latex(text: str) -> str:
    r"""Return LaTeX as text for the tokenizer.

    >>> from_latex(r"$\frac{\partial u}{\partial t} = \nu u_{xx}$").split()
    ['{∂', 'u/∂', 't}', '=', 'ν', 'u_xx']
    """
    text = _COMMENT.sub("", text)
    if "\\\\" not in text and re.search(r"&\s*=|\\begin", text):
        text = re.sub(r"\\(?=\s)", r"\\\\", text)  # Python has made one backslash of two.
    plain = _Converter(_PIECE.findall(text)).until("")
    return plain.replace(_ROW, "\n").replace(_CELL, " ")


class _Converter:
    def __init__(self, pieces: list[str]) -> None:
        self.pending = pieces[::-1]
        self.depth = 0

    def until(self, end: str) -> str:
        """Convert up to a closing piece, or to the end of the text."""
        parts: list[str] = []
        while self.pending and self.pending[-1] != end:
            part = self.converted(self.pending.pop())
            if part.startswith(("_", "^", "'", ".T")):
                while parts and parts[-1].isspace():
                    parts.pop()
                parts[-1:] = [last.rstrip(" ") for last in parts[-1:]]
            parts.append(part)
        if end and not self.pending:
            raise ExpressionError(f"a {end} is missing")
        del self.pending[-1:]
        return "".join(parts)

    def peek(self) -> str:
        while self.pending and self.pending[-1].isspace():
            self.pending.pop()
        return self.pending[-1] if self.pending else ""

    def argument(self, command: str) -> str:
        if not self.peek():
            raise ExpressionError(f"{command} lacks its argument")
        piece = self.pending.pop()
        return (self.converted(piece)[1:-1] if piece == "{" else self.converted(piece)).strip()

    def converted(self, piece: str) -> str:
        if piece[0] not in "\\{_^":
            return {"$": "\n", "&": _CELL, "~": " "}.get(piece, piece)
        self.depth += 1
        if self.depth > 2 * MAX_NESTING:
            raise too_deep()
        if piece == "{":
            text = "{" + self.until("}") + "}"
        elif piece == "_":
            text = self.subscript()
        elif piece == "^":
            text = self.superscript()
        else:
            text = self.command(piece[1:])
        self.depth -= 1
        return "" if text == "{}" else text

    def subscript(self) -> str:
        if self.peek()[:1] not in ("{", "\\"):
            return "_"
        inner = self.argument("_")
        word = re.sub(r"[\s,]", "", inner)
        return f"_{word} " if re.fullmatch(r"\w+", word) else f"_{{{inner}}}"

    def superscript(self) -> str:
        if self.peek() in (r"\top", r"\intercal"):
            self.pending.pop()
            return ".T "
        if self.peek()[:1] not in ("{", "\\"):
            return "^" + self.pending.pop() + " " if self.peek().isalpha() else "^"
        inner = self.argument("^")
        if order := re.fullmatch(r"\((\d)\)", inner):
            return "'" * int(order[1])
        if inner and not inner.strip("' "):
            return inner.replace(" ", "")
        return ".T " if inner == ".T" else f"^{{{inner}}}"

    def command(self, name: str) -> str:
        if name == "\\":
            if self.pending[-1:] == ["["]:
                self.until("]")
            return _ROW
        if name in ("left", "right"):
            ahead = [piece for piece in self.pending[-4:] if not piece.isspace()]
            if self.peek() == "." or ahead[-2:] == [r"\begin", r"\{"]:  # the brace before a list of equations
                self.pending.pop()
            return ""
        if name == "sqrt":
            root = self.pending.pop()[:0] + self.until("]") if self.peek() == "[" else "2"
            radicand = self.argument(r"\sqrt")
            return f" sqrt({radicand})" if root == "2" else f" {{({radicand})^(1/({root}))}}"
        if name in ("top", "intercal"):
            return ".T"
        if name in _SYMBOLS:
            return _SYMBOLS[name]
        if name in _FRACTIONS:
            return self.fraction()
        if name == "begin":
            return self.environment()
        if name in (*_FONTS, *_PROSE, *_IGNORED, *_ACCENTS, *_DOTS):
            return self.decorated(name, self.argument("\\" + name))
        raise ExpressionError(
            f"the LaTeX command \\{name} is not known",
            _ADVICE.get(name, "write a name without its backslash, and a macro in full"),
        )

    def fraction(self) -> str:
        above, below = self.argument(r"\frac"), self.argument(r"\frac")
        outside = re.split(r"[][(){}]", above)
        is_sum = re.search("[-+]", outside[0] + outside[-1])
        if above[:1] in ("∂", "d") and _DIFFERENTIALS.fullmatch(below) and not is_sum:
            return f"{{{above}/{below}}}"
        return f"{{({above})/({below})}}"

    def decorated(self, name: str, inner: str) -> str:
        if name in _IGNORED:
            return " "
        if name in _PROSE:
            return f" {inner} "
        if name in _FONTS:
            return " 1j " if (name, inner) == ("mathrm", "i") else f" {inner}" + " " * (len(inner) > 1)
        if name in _ACCENTS:
            return f" {inner}_{_ACCENTS[name]}"
        if not re.fullmatch(r"\w+", inner):
            return f" {{{inner}}}_{'t' * _DOTS[name]} "
        if self.pending[-1:] == ["_"]:  # the index of \dot{z}_1 comes before the derivative
            self.pending.pop()
            inner += "_" + re.sub(r"[\s,]", "", self.argument("_"))
        return f" {inner}_{'t' * _DOTS[name]} "

    def environment(self) -> str:
        name = self.argument(r"\begin").rstrip("*")
        if name in _WITH_COLUMNS:
            self.argument(name)
        body = self.until(r"\end")
        self.argument(r"\end")
        rows = [[" ".join(c.split()) for c in row.split(_CELL)] for row in body.split(_ROW) if row.strip()]
        if name in _MATRICES:
            lines = [row[0] if len(row) == 1 else f"[{', '.join(row)}]" for row in rows]
            return f" [{', '.join(lines)}] "
        # An equation has its = sign in the first cell, or at the start of the second.
        holds_equations = any("=" in row[0] + "".join(row[1:2])[:1] for row in rows)
        if name.endswith("cases") and rows and not holds_equations:
            return _cases(rows)
        return f"\n{body}\n".replace(_ROW, "\n")


def _cases(rows: list[list[str]]) -> str:
    """The last case holds wherever no other does."""
    if len(rows) < 2 or any(len(row) != 2 for row in rows):
        raise ExpressionError(
            "cases are two or more, each a value and a condition", r"write a & x < 1 \\ b & x \ge 1"
        )
    pairs = [
        (value.rstrip(", "), re.sub(r"^(if|for|when)\b", "", rule).strip(",;. ")) for value, rule in rows
    ]
    text, _ = pairs.pop()
    for value, condition in reversed(pairs):
        text = f"where({condition}, {value}, {text})"
    return f" {text}"
