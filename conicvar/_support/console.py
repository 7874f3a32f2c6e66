"""Text for a console or a pipe that cannot encode every symbol, as on Windows."""

import sys


def printable(text: str) -> str:
    """The text, with whatever standard output cannot encode escaped."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
