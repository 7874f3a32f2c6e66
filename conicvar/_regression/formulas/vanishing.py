"""Finds arithmetic that the formula language reads as an operation on terms, to no effect."""

from collections.abc import Iterator
from typing import Any


def vanishing_terms(formula: str) -> Iterator[str]:
    from formulaic.parser import DefaultFormulaParser

    return _walk(DefaultFormulaParser().get_ast(formula))


def _walk(node: Any) -> Iterator[str]:
    if not hasattr(node, "operator"):
        return
    for argument in node.args:
        yield from _walk(argument)
    symbol = node.operator.symbol
    if symbol not in ("^", "**", "*", ":", "-"):
        return
    *before, right = ([str(term) for term in side.to_terms()] for side in node.args)
    left = [term for side in before for term in side if term != "1"]
    if symbol in ("^", "**") and len(left) == 1:
        yield _caution(f"{left[0]}{symbol}{right[0]}", left[0], f"{left[0]}**{right[0]}")
    elif symbol in ("*", ":") and len(left) == 1 and left == right:
        yield _caution(f"{left[0]}{symbol}{left[0]}", left[0], f"{left[0]}**2")
    elif symbol == "-":
        present = {frozenset(term.split(":")) for term in left}
        for term in right:
            if term not in ("0", "1") and frozenset(term.split(":")) not in present:
                written = f"{left[-1]} - {term}" if left else f"-{term}"
                yield _caution(written, left[-1] if left else "nothing", written)


def _caution(written: str, read: str, meant: str) -> str:
    return (
        f"in a formula, {written} means just {read}. For the arithmetic, write I({meant}); "
        "otherwise leave it out"
    )
