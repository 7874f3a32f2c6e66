"""Reads linear combinations and restrictions as people type them, or refuses them."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, as_array, as_choice, preview, suggest

#: A combination: a multiple for each term, and then a constant.
Row = Array

_SEPARATOR = re.compile(r"[,;&\n]|\band\b")
_NUMBER = r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def read_hypotheses(
    given: Any, values: Any, names: Sequence[Any]
) -> tuple[Array, Array, list[str]]:
    """R and r of Rβ = r, and a label for each row. `given` is text, a list of texts, or R."""
    names = list(map(str, names))
    texts = [given] if isinstance(given, str) else given
    values = as_array(values, "values")
    if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
        labelled = [pair for text in texts for pair in _Reader(text, names).rows()]
        rows = np.array([row for _, row in labelled])
        labels = [label for label, _ in labelled]
        matrix, constants = rows[:, :-1], rows[:, -1]
    else:
        matrix = np.atleast_2d(as_array(_by_name(given, names), "restrictions"))
        labels = [f"contrast {k + 1}" for k in range(len(matrix))]
        constants = np.zeros(len(matrix))
    if matrix.shape[1:] != (len(names),) or values.shape not in ((), (len(matrix),)):
        raise ConicVarError(
            f"restrictions has shape {matrix.shape} and values {values.shape}, but they need "
            f"one column for each of the {len(names)} terms and one value for each row"
        )
    return matrix, values - constants, labels


def _by_name(given: Any, names: list[str]) -> Any:
    """Labelled multiples are matched by their labels, and absent terms get zero."""
    if isinstance(given, Mapping | pd.Series):
        given = pd.DataFrame([dict(given)])
    if not isinstance(given, pd.DataFrame) or list(given) == list(range(given.shape[1])):
        return given
    labelled = given.rename(columns=lambda name: as_choice(str(name), "term", names))
    return labelled.reindex(columns=names, fill_value=0.0)


class _Reader:
    """Terms are found by their names first, so that those may hold any symbols."""

    def __init__(self, text: str, names: list[str]) -> None:
        self._text, self._names = text, names
        plain = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        pattern = rf"`([^`]*)`|(?<![\w.])({plain})(?![\w.])"
        self._coded = re.sub(pattern, self._code, text).replace("−", "-").replace("×", "*")

    def rows(self) -> Iterator[tuple[str, Row]]:
        """In a chain such as a = b = c, each side is set against the next."""
        if not (parts := [p for p in _SEPARATOR.split(self._coded) if p.strip()]):
            raise self._refusal("it is empty")
        for part in parts:
            if re.search("[<>!≤≥≠]", part):
                raise self._refusal("only equalities can be tested")
            sides = re.split("==?", part)
            rows = [(side.strip(), self._side(side)) for side in sides]
            for (left, a), (right, b) in (
                pairwise(rows) if len(rows) > 1 else [(rows[0], ("", 0 * rows[0][1]))]
            ):
                if not (a - b)[:-1].any():
                    raise self._refusal("one of its parts involves no term")
                yield self._decoded(f"{left} = {right}" if right else left), a - b

    def _side(self, text: str) -> Row:
        # A number before a term or a bracket multiplies it, as in 2 x.
        text = re.sub(rf"({_NUMBER})\s*(?=\(|\s_term)", r"\1*", text)
        try:
            with np.errstate(all="raise"):
                return self._value(ast.parse(text.strip(), mode="eval").body)
        except (SyntaxError, ValueError, RecursionError, ArithmeticError):
            raise self._refusal(
                f"{self._decoded(text)!r} is not a sum of multiples of terms"
            ) from None

    def _value(self, node: ast.expr) -> Row:
        row = np.zeros(len(self._names) + 1)
        match node:
            case ast.Constant(value=int() | float() as number) if np.isfinite(number):
                row[-1] = number
                return row
            case ast.Name(id=name) if re.fullmatch(r"_term\d+_", name):
                row[int(name[5:-1])] = 1
                return row
            case ast.Name(id=name):
                raise self._refusal(f"{name!r} is not a term. {suggest(name, self._names)}")
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return -self._value(operand) if isinstance(sign, ast.USub) else self._value(operand)
            case ast.BinOp(left=left, op=operation, right=right):
                return _combined(self._value(left), operation, self._value(right))
        raise ValueError

    def _code(self, match: re.Match[str]) -> str:
        name = match[2] or match[1]
        if name not in self._names:
            raise self._refusal(f"{name!r} is not a term. {suggest(name, self._names)}")
        is_number = match[2] is not None and re.fullmatch(_NUMBER, name)
        return name if is_number and name != self._text else f" _term{self._names.index(name)}_"

    def _decoded(self, text: str) -> str:
        return re.sub(r" ?_term(\d+)_", lambda match: self._names[int(match[1])], text).strip()

    def _refusal(self, cause: str) -> ConicVarError:
        return ConicVarError(
            f"cannot read the restrictions {self._text!r}: {cause}. The terms are "
            f"{preview(self._names, 20)}"
        )


def _combined(left: Row, operation: ast.operator, right: Row) -> Row:
    """Raises a `ValueError` if the result would not be linear."""
    left_is_number, right_is_number = not left[:-1].any(), not right[:-1].any()
    match operation:
        case ast.Add():
            return np.asarray(left + right)
        case ast.Sub():
            return np.asarray(left - right)
        case ast.Mult() if left_is_number or right_is_number:
            return np.asarray(left[-1] * right if left_is_number else left * right[-1])
        case ast.Div() if right_is_number:
            return np.asarray(left / right[-1])
        case ast.Pow() if left_is_number and right_is_number:
            return np.append(left[:-1], left[-1] ** right[-1])
    raise ValueError
