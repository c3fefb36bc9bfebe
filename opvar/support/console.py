"""Text that any console can print."""

import sys
import unicodedata

_SPELLINGS = {
    "∫": "int",
    "∂": "d",
    "∇": "grad",
    "√": "sqrt",
    "∑": "sum",
    "∞": "inf",
    "‖": "||",
    "⟨": "<",
    "⟩": ">",
    "×": "x",
    "⊗": "(x)",
    "⊕": "(+)",
    "·": "*",
    "∘": "o",
    "−": "-",
    "–": "-",
    "±": "+-",
    "′": "'",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "≈": "~",
    "→": "->",
    "↦": "|->",
    "∈": "in",
    "…": "...",
}


def for_console(text: str) -> str:
    """Return the text, or its `in_ascii` form if standard output cannot encode mathematical signs."""
    if text.isascii():
        return text
    try:
        f"∫{text}".encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except (UnicodeEncodeError, LookupError):
        return in_ascii(text)
    return text


def in_ascii(text: str) -> str:
    """Spell out what is not ASCII.

    >>> in_ascii("∫_0^x θ² dθ ≤ Δ")
    'int_0^x theta^2 dtheta <= Delta'
    """
    return "".join(character if character.isascii() else _spelling(character) for character in text)


def _spelling(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    words = unicodedata.name(character, "").split() or [""]
    if words[0] == "GREEK" and "LETTER" in words:
        name = words[words.index("LETTER") + 1].lower().replace("lamda", "lambda")
        return name.capitalize() if "CAPITAL" in words else name
    plain = unicodedata.normalize("NFKD", character.replace("⁻", "-")).encode("ascii", "ignore").decode()
    prefix = {"SUPERSCRIPT": "^", "SUBSCRIPT": "_"}.get(words[0], "")
    return prefix + plain if plain else character.encode("ascii", "backslashreplace").decode()
