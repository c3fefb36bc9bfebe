"""Split text into tokens, after undoing what keyboards, word processors and other programs do to it."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

from opvar.errors import ExpressionError
from opvar.expressions.latex import GREEK, from_latex, is_latex, restore_backslashes
from opvar.expressions.limits import MAX_CHARACTERS, MAX_NESTING
from opvar.expressions.syntax import too_deep

BRACKETS = {"(": ")", "[": "]", "{": "}"}
DEPTH_CHANGES = {**dict.fromkeys(BRACKETS, 1), **dict.fromkeys(BRACKETS.values(), -1)}
# What stands between a token and the one before it.
NO_GAP, SPACE, WIDE_SPACE, LINE_END = range(4)


class StrayCharacterError(ExpressionError):
    """A character belongs to no token. The cause quotes its line."""


class Token(NamedTuple):
    kind: str  # "number", "name", "operator" or "break"
    text: str
    start: int = 0
    end: int = 0
    gap: int = NO_GAP
    typed: str = ""  # with its Greek letters, which `text` spells out


class Tokenized(NamedTuple):
    """The tokens of a text, the plain text that they point into, and whether it was typed as LaTeX."""

    tokens: list[Token]
    text: str
    latex: bool


_SPELLED = str.maketrans({letter: name for name, letter in GREEK.items()})
_PLAIN = str.maketrans(
    {
        **dict.fromkeys("−–—‐‑‒", "-"),
        **dict.fromkeys("×∗", "*"),
        **dict.fromkeys("⋅∙•", "·"),
        **dict.fromkeys("÷∕⁄", "/"),
        **dict.fromkeys("′’", "'"),
        **dict.fromkeys("\ufeff\u200b\u200c\u200d\u2060\u2061\u00ad", ""),
        **dict.fromkeys("≤⩽", "<="),
        **dict.fromkeys("≥⩾", ">="),
        **dict.fromkeys("∣│", "|"),
        "\u2062": " ",  # MathML's invisible times
        "∆": "Δ",
        "≠": "!=",
        "≡": "=",
        "√": " sqrt ",
        "∈": " in ",
        "∀": " for ",
        "∞": " inf ",
    }
)
_SUPERSCRIPT = re.compile("[⁰¹²³⁴-ⁿʰ-ʸˠ-ˤᵃ-ᵛᶜᶠᶻ]+")
_SUBSCRIPT = re.compile("_?([ₐ-ₜᵢ-ᵥ]+)")
_LOWER_LIMIT = re.compile("(?<=∫)[₀-₋ₐ-ₜ]+")
_FRACTION = re.compile(r"(\d ?)?([¼-¾⅐-⅞])")
_COMMENT = re.compile(r"#.*|\(\*(?:[^*\n]|\*(?!\))){0,200}\*\)")  # the second is Mathematica's
_BRACED_SUFFIX = re.compile(r"_\{(\w+)\}")
_MAPLE_ORDER = re.compile(r"(,\s*\w+)\s*\$\s*(?=\d+\s*[,)])")
_MATHEMATICA_LETTER = re.compile(r"\\\[([A-Z][a-z]+)\]")
_MATLAB_CONTINUATION = re.compile(r"\.\.\.[^\S\n]*\n")
_TOKEN = re.compile(
    r"""(?P<gap>(?:[^\S\n]|\\[^\S\n]*\n)*+) (?:
        (?P<operator>(?<=[)\]}|∫∂'])_ | \*\*|==|<=|>=|!=|~=|&&|:=|->|/\.(?![0-9])|\.[*/^]|\.\.
          | \.(?![0-9]) | [-+*/^=<>&|~,;:@·∂∇∫()\[\]{}] | (?<=[)\]}])')
      | (?P<name>[^\W\d][\w\u0307\u0308]*'*)
      | (?P<number>(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?:[jJ](?!\w))?)
      | (?P<break>\n)
      | \Z
      | (?P<stray>(?<=')'|.)
    )""",
    re.VERBOSE,
)
_SYNONYMS = {
    "**": "^",
    ".^": "^",
    ".*": "*",
    "./": "/",
    "==": "=",
    "~=": "!=",
    "and": "&",
    "&&": "&",
    "not": "~",
    "or": "or",
}
_ADVICE = {
    "!": "write n! as gamma(n + 1)",
    "%": "a comment starts with #, and a remainder is mod(a, b)",
    "±": "choose one sign",
    "∑": "write the terms out",
    "‖": "write abs(...), or the norm as an integral",
    "∬": "write one integral inside the other, each with its limits",
    "≈": "write =",
    "\0": "if the text comes from a UTF-16 file, open it with encoding='utf-16'",
}


def normalize(name: str) -> str:
    r"""Return a name with its Greek letters spelled out and its subscripts made plain.

    >>> normalize("ν_{0}"), normalize(r"\nu_0")
    ('nu_0', 'nu_0')
    """
    if name.isascii() and name.isidentifier():
        return name
    return spelled(_plain(name.replace("\n", "\\n") if name.startswith("\nu") else name, ())[0]).strip()


def spelled(text: str) -> str:
    """Return plain text with Greek letters spelled out."""
    return text if text.isascii() else text.translate(_SPELLED)


def tokenize(typed: str, declared: Collection[str] = ()) -> Tokenized:
    """Return the tokens of a text, without spaces and comments. The `declared` names are the user's own.

    >>> [token.text for token in tokenize("ν·u_{xx} − x²").tokens]
    ['nu', '·', 'u_xx', '-', 'x', '^', '(', '2', ')']
    """
    text, latex = _plain(typed, declared)
    tokens: list[Token] = []
    depth = 0
    for match in _TOKEN.finditer(text):
        if (kind := match.lastgroup) == "gap" or kind is None:
            continue
        word, (start, end) = match[kind], match.span(kind)
        if kind == "stray":
            if word != "'" or not tokens or tokens[-1].text != "'":
                advice = _ADVICE.get(word, "remove it")
                raise StrayCharacterError(
                    f"in {quote(line_at(text, start))}: {word!r} has no meaning here", advice
                )
            kind = "operator"
        if (depth := max(depth + DEPTH_CHANGES.get(word, 0), 0)) > MAX_NESTING:
            raise too_deep()
        gap = min(start - match.start(), WIDE_SPACE)
        if tokens and tokens[-1].kind == "break" and not latex:
            gap = LINE_END
        if word == "." and not text[end : end + 1].strip():  # a full stop, and not the dot of np.sin
            tokens.append(Token("operator", ";", start, end, gap, word))
        elif word in _SYNONYMS:
            tokens.append(Token("operator", _SYNONYMS[word], start, end, gap, word))
        else:
            tokens.append(Token(kind, spelled(word), start, end, gap, word))
    return Tokenized(tokens, text, latex)


def _plain(text: str, declared: Collection[str]) -> tuple[str, bool]:
    """Return text with one sign for each meaning, and whether it was LaTeX. Greek letters stay."""
    if len(text) > MAX_CHARACTERS:
        raise ExpressionError(f"the text has {len(text)} characters; the limit is {MAX_CHARACTERS}")
    text = "\n".join(restore_backslashes(text, declared).splitlines())
    text = _MATLAB_CONTINUATION.sub(" ", _COMMENT.sub("", text))
    if not text.isascii():
        # NFKC alone would turn x² into x2 and 1½ into 11/2.
        text = _LOWER_LIMIT.sub(r"_(\g<0>)", text)
        text = _SUPERSCRIPT.sub(r"^(\g<0>)", text)
        text = _SUBSCRIPT.sub(r"_\1", text)
        text = _FRACTION.sub(_vulgar_fraction, text)
        text = unicodedata.normalize("NFKC", text).translate(_PLAIN)
    if "$" in text or "\\" in text:
        text = _MATHEMATICA_LETTER.sub(_mathematica_letter, _MAPLE_ORDER.sub(r"\1, ", text))
        if is_latex(text):
            return from_latex(text), True
    return _BRACED_SUFFIX.sub(r"_\1", text), False


def _vulgar_fraction(match: re.Match[str]) -> str:
    if match[1]:
        fraction = unicodedata.normalize("NFKC", match[2]).translate(_PLAIN)
        raise two_meanings(match[0], f"{match[1].strip()} + {fraction}", f"{match[1].strip()}*({fraction})")
    return f"({match[2]})" if match.string[match.start() - 1 : match.start()] == "^" else f"{{{match[2]}}}"


def _mathematica_letter(match: re.Match[str]) -> str:
    return GREEK.get(match[1].lower(), match[0])


def two_meanings(typed: str, first: str, second: str) -> ExpressionError:
    """Return the error for text that could mean either of two things."""
    return ExpressionError(f"{typed} has two meanings", f"write {first} or {second}")


def split_at(tokens: Sequence[Token], separators: Collection[str]) -> list[list[Token]]:
    """Split at the separators that stand outside all brackets."""
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += DEPTH_CHANGES.get(token.text, 0)
        if depth <= 0 and token.text in separators:
            parts.append([])
        elif token.kind != "break":
            parts[-1].append(token)
    return parts


def closing(tokens: Sequence[Token], opening: int) -> int:
    """Return where the bracket at `opening` closes, or the length if it never does."""
    depth = 0
    for place in range(opening, len(tokens)):
        depth += DEPTH_CHANGES.get(tokens[place].text, 0)
        if not depth:
            return place
    return len(tokens)


def joined(tokens: Sequence[Token]) -> str:
    """Return the text of some tokens, for a message."""
    return "".join(" " * bool(token.gap) + token.text for token in tokens).strip()


def quote(text: str) -> str:
    """Return `text` on one short line, for a message."""
    line = " ".join(text.split())
    return f"`{line if len(line) <= 120 else line[:117] + '...'}`"


def line_at(text: str, position: int) -> str:
    return text[text.rfind("\n", 0, position) + 1 :].partition("\n")[0]
