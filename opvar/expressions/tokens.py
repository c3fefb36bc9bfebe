"""Split text into tokens, after undoing what keyboards and word processors do to it."""

import re
import unicodedata
from typing import NamedTuple

from opvar.errors import ExpressionError
from opvar.expressions.limits import MAX_CHARACTERS


class Token(NamedTuple):
    kind: str  # "number", "name", "operator" or "break"
    text: str
    start: int
    end: int


def _greek_names() -> dict[str, str]:
    names = {}
    for letter in "αβγδεζηθικλμνξοπρστυφχψω":
        name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        names[letter], names[letter.upper()] = name, name.capitalize()
    return names


_PLAIN = str.maketrans(
    {
        **_greek_names(),
        **dict.fromkeys("−–—‐‑‒", "-"),
        **dict.fromkeys("×·⋅∗∙", "*"),
        **dict.fromkeys("÷∕⁄", "/"),
        **dict.fromkeys("′’", "'"),
        **dict.fromkeys("\ufeff\u200b\u200c\u200d\u2060\u00ad", ""),
        "≤": "<=",
        "≥": ">=",
        "≠": "!=",
        "√": " sqrt",
    }
)
_SUPERSCRIPT = re.compile("[⁰¹²³⁴-ⁿʰ-ʸˠ-ˤᵃ-ᵛᶜᶠᶻ]+")
_SUBSCRIPT = re.compile("_?([ₐ-ₜᵢ-ᵥ]+)")
_FRACTION = re.compile("[¼-¾⅐-⅞]")
_BRACED_SUFFIX = re.compile(r"_\{(\w+)\}")
_TOKEN = re.compile(
    r"""[^\S\n]*+ (?:
        (?P<name>[^\W\d]\w*'*)
      | (?P<operator>\*\*|==|<=|>=|!=|[-+*/^=<>&|~,;()\[\]{}])
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?:[jJ](?!\w))?)
      | (?P<break>\n)
      | \#[^\n]* | \\[^\S\n]*\n | \Z
      | (?P<stray>.)
    )""",
    re.VERBOSE,
)
_SYNONYMS = {"**": "^", "==": "=", "and": "&", "or": "|", "not": "~"}
_ADVICE = {
    "∂": "write a derivative as u_t or u_xx",
    "∇": "write a derivative as u_x or u_xx",
    "∫": "write integral(f, s, a, b)",
    "!": "write n! as gamma(n + 1)",
    "%": "a comment starts with #, and a remainder is mod(a, b)",
    ".": "write functions without a module, as sin(x), and products with a plain *",
    "\\": "write names without a backslash, as nu or sin(x)",
    "\0": "if the text comes from a UTF-16 file, open it with encoding='utf-16'",
}


def normalize(text: str) -> str:
    """Return `text` with Greek letters spelled out and typographic signs made plain.

    >>> normalize("ν·u_{xx} − x²")
    'nu*u_xx - x^(2)'
    """
    if len(text) > MAX_CHARACTERS:
        raise ExpressionError(f"the text has {len(text)} characters; the limit is {MAX_CHARACTERS}")
    text = "\n".join(text.splitlines())
    if not text.isascii():
        # NFKC alone would turn x² into x2 and 1½ into 11/2.
        text = _SUPERSCRIPT.sub(r"^(\g<0>)", text)
        text = _SUBSCRIPT.sub(r"_\1", text)
        text = _FRACTION.sub(r"(\g<0>)", text)
        text = unicodedata.normalize("NFKC", text).translate(_PLAIN)
    return _BRACED_SUFFIX.sub(r"_\1", text)


def tokenize(text: str) -> list[Token]:
    """Return the tokens of normalized text, without spaces and comments."""
    tokens = []
    for match in _TOKEN.finditer(text):
        if (kind := match.lastgroup) == "stray":
            raise _stray_character(text, match.start(kind))
        if kind:
            word, (start, end) = match[kind], match.span(kind)
            if word in _SYNONYMS:
                kind, word = "operator", _SYNONYMS[word]
            tokens.append(Token(kind, word, start, end))
    return tokens


def quote(text: str) -> str:
    """Return `text` on one short line, for a message."""
    line = " ".join(text.split())
    return f"`{line if len(line) <= 120 else line[:117] + '...'}`"


def line_at(text: str, position: int) -> str:
    return text[text.rfind("\n", 0, position) + 1 :].partition("\n")[0]


def _stray_character(text: str, position: int) -> ExpressionError:
    character = text[position]
    advice = _ADVICE.get(character, "remove it")
    return ExpressionError(
        f"in {quote(line_at(text, position))}: {character!r} has no meaning here; {advice}"
    )
