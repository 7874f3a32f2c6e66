"""Spells symbols out for a console or a pipe that cannot encode them, as on Windows."""

import re
import sys
import unicodedata
from typing import Any

_SPELLINGS = {
    "−": "-",
    "–": "-",
    "—": "-",
    "·": "*",
    "×": "x",
    "≥": ">=",
    "≤": "<=",
    "⪰": ">=",
    "⪯": "<=",
    "≠": "!=",
    "≈": "~",
    "±": "+/-",
    "→": "->",
    "√": "sqrt ",
    "‖": "||",
    "⁺": "+",
    "⁻": "^-",
    "²": "^2",
    "³": "^3",
    "ⁿ": "^n",
    "’": "'",
    "′": "'",
    "″": '"',
    "°": " deg",
    "λ": "lambda",
    "Λ": "Lambda",
}
#: In a formula for an estimator, a Σ that stands before a term is a sum.
_SUM = re.compile(r"Σ(?= [Y(])")


def printable(text: str, stream: Any = None) -> str:
    """The text, with whatever the stream cannot encode spelled out. By default that is stdout."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    if text.isascii() or _fits(text, encoding):
        return text
    if not _fits("Σ", encoding):
        text = _SUM.sub("sum", text)
    return "".join(char if _fits(char, encoding) else _spelled(char) for char in text)


def _fits(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return False
    return True


def _spelled(char: str) -> str:
    """Any other character is escaped, so that names which differ still do."""
    if char in _SPELLINGS:
        return _SPELLINGS[char]
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(char, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].capitalize()
    return char.encode("ascii", "backslashreplace").decode()
