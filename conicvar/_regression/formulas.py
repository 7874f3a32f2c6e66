"""Parses a formula, and finds the columns that it reads before any data are touched."""

import ast
import keyword
import re
from collections.abc import Iterator, Sequence
from typing import Any

from conicvar._errors import ConicVarError

_NOT_DATA = ("np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
_QUOTED_NAME = re.compile(r"""`([^`]*)`|\bQ\(["'](.*?)["']\)""")


def parse(formula: str, columns: Sequence[Any]) -> tuple[Any, list[str]]:
    """The parsed formula, and the names of the variables that it reads."""
    import formulaic

    if not isinstance(formula, str) or formula.count("~") != 1:
        raise ConicVarError(f"the formula must have the form 'y ~ x', not {formula!r}")
    if "|" in re.sub(r"`[^`]*`|\([^()]*\)", "", formula):
        raise ConicVarError("name fixed effects with absorb, not with '|' in the formula")
    if re.search(r"[~+]\s*\.\s*($|[-+])", formula):
        raise ConicVarError("list the regressors by name; '.' would take in the ids as well")
    try:
        parsed = formulaic.Formula(_quoted(formula, columns))
        factors = [f for side in (parsed.lhs, parsed.rhs) for term in side for f in term.factors]
        names = dict.fromkeys(name for factor in factors for name in _variables(factor))
    except Exception as error:
        raise ConicVarError(f"cannot read the formula {formula!r}: {first_line(error)}") from None
    return parsed, [name for name in names if name in columns or name not in _NOT_DATA]


def is_categorical(name: str, formula: str) -> bool:
    return bool(re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula))


def first_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]


def _variables(factor: Any) -> Iterator[str]:
    """formulaic's own list misses those in `poly(x, 2)`, and columns named like a transform."""
    if factor.eval_method.value == "lookup":
        yield factor.expr
    elif factor.eval_method.value == "python":
        yield from (match[1] or match[2] for match in _QUOTED_NAME.finditer(factor.expr))
        nodes = list(ast.walk(ast.parse(_QUOTED_NAME.sub("(0)", factor.expr).strip())))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        yield from (node.id for node in nodes if isinstance(node, ast.Name) and node not in called)


def _quoted(formula: str, columns: Sequence[Any]) -> str:
    """Put backticks round the columns whose names are keywords or hold spaces and symbols."""

    def is_awkward(name: str) -> bool:
        if name.isidentifier():
            return keyword.iskeyword(name)
        # A name that spells a term in other columns, such as "a + b", keeps that meaning.
        words = set(re.findall(r"[^\W\d]\w*", name))
        is_term = words <= {*columns, "log", "exp"} and re.search(r"[-+*:/()]", name)
        return bool(words) and not is_term

    awkward = [name for name in map(str, columns) if is_awkward(name)]
    if not awkward:
        return formula
    names = "|".join(map(re.escape, sorted(awkward, key=len, reverse=True)))
    pattern = rf"""(`[^`]*`|'[^']*'|"[^"]*")|(?<![\w.])(?:{names})(?![\w.])"""
    return re.sub(pattern, lambda match: match[1] or f"`{match[0]}`", formula)
