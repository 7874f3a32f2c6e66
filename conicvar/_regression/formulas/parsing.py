"""Parses a formula, and finds the columns that it reads before any data are touched."""

import ast
import builtins
import keyword
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

from conicvar._regression.formulas.vanishing import vanishing_terms
from conicvar._support.errors import ConicVarError

_NOT_DATA = ("np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")
_QUOTES = re.compile(r"""(`[^`]*`|'[^']*'|"[^"]*")""")
_SHIFT = re.compile(r"(?<![\w.])(?:lag|lead|diff)\(")
_PLACEHOLDER = re.compile(r"_shift_\d+_")
_QUOTED_NAME = re.compile(r"""`([^`]*)`|\bQ\(["'](.*?)["']\)""")


@dataclass(frozen=True)
class Parsed:
    text: str
    #: formulaic's formula, in which each call of lag, lead or diff is a placeholder.
    model: Any
    #: The calls, by placeholder.
    shifts: dict[str, str]
    #: The columns that the terms read directly, and those that the calls read.
    direct: list[str]
    shifted: list[str]
    #: The effects after the bar, each as the columns that make it up.
    effects: list[tuple[str, ...]]

    @property
    def columns(self) -> list[str]:
        effects = (name for names in self.effects for name in names)
        return list(dict.fromkeys([*self.direct, *self.shifted, *effects]))

    def operands(self, *operators: type[ast.operator]) -> list[set[str]]:
        """For each use of one of these Python operators, the columns right beside it."""
        factors = [f for side in (self.model.lhs, self.model.rhs) for t in side for f in t.factors]
        code = [_QUOTED_NAME.sub("(0)", f.expr) for f in factors if f.eval_method.value == "python"]
        return [
            {side.id for side in (node.left, node.right) if isinstance(side, ast.Name)}
            for text in code
            for node in ast.walk(ast.parse(text.strip()))
            if isinstance(node, ast.BinOp) and isinstance(node.op, operators)
        ]

    def restored(self, name: str) -> str:
        return _PLACEHOLDER.sub(lambda match: self.shifts[match[0]], name)


def parse(formula: str, columns: Sequence[Any]) -> Parsed:
    from formulaic import Formula

    if not isinstance(formula, str) or "~" not in formula:
        raise ConicVarError(f"the formula must have the form 'y ~ x', not {formula!r}")
    terms, *after = _split(_quoted(formula, columns), "|")
    if len(after) > 1 or sum(len(_split(part, "~")) for part in (terms, *after)) != 2 + len(after):
        raise ConicVarError(
            f"the formula must have the form 'y ~ x' or 'y ~ x | effects', not {formula!r}. For "
            "instruments, fit the model in linearmodels or pyfixest and pass it to infer"
        )
    if re.search(r"[~+]\s*\.\s*($|[-+])", terms):
        raise ConicVarError("list the regressors by name; '.' would take in the ids as well")
    try:
        terms, calls = _without_shifts(terms)
        model = Formula(terms)
        inner = {key: Formula(f"0 + {call}") for key, call in calls.items()}
        shifts = {key: str(next(iter(call))) for key, call in inner.items()}
        direct, shifted = _names([model.lhs, model.rhs], columns), _names(inner.values(), columns)
        cautions = list(vanishing_terms(terms))
    except Exception as error:
        raise ConicVarError(f"cannot read the formula {formula!r}: {first_line(error)}") from None
    effects = [as_effect(text, columns) for part in after for text in _split(part, "+")]
    direct, effects = [n for n in direct if n not in shifts], [e for e in effects if e != ("0",)]
    parsed = Parsed(formula, model, shifts, direct, shifted, effects)
    if cautions:
        raise ConicVarError(parsed.restored(cautions[0]))
    return parsed


def separate_terms(outcome: str, text: str, columns: Sequence[Any]) -> dict[str, Parsed]:
    """For the right side `text`, a formula for each term: the outcome on a constant and it."""
    from formulaic import Formula

    whole = parse(f"{outcome} ~ 1 + {text}", columns) if len(_split(text, "~|")) == 1 else None
    if whole is None or whole.shifts or len(whole.model.rhs) < 2 or str(whole.model.rhs[0]) != "1":
        raise ConicVarError(
            f"{text!r} must be terms such as 'log(x) + C(g)', with no ~, |, lags or '- 1'"
        )
    constant, *terms = whole.model.rhs
    return {
        str(term).strip("`") if len(term.factors) == 1 else str(term): replace(
            whole,
            model=Formula(lhs=whole.model.lhs, rhs=[constant, term]),
            direct=[outcome, *_names([[term]], columns)],
        )
        for term in terms
    }


def as_effect(text: str, columns: Sequence[Any]) -> tuple[str, ...]:
    """The columns of an effect that is written `a`, `a^b` or `a:b`."""
    if text in columns:
        return (text,)
    return tuple(part.strip().strip("`") for part in _split(text, "^:"))


def _masked(text: str) -> str:
    """The text with whatever is quoted blanked out."""
    return _QUOTES.sub(lambda match: "#" * len(match[0]), text)


def _depths(text: str) -> list[int]:
    return list(accumulate((char in "([{") - (char in ")]}") for char in _masked(text)))


def _split(text: str, separators: str) -> list[str]:
    """Split at the separators that are outside all quotes and brackets."""
    pairs = enumerate(zip(_masked(text), _depths(text), strict=True))
    cuts = [-1, *(k for k, (char, depth) in pairs if char in separators and not depth), len(text)]
    return [text[start + 1 : end] for start, end in pairwise(cuts)]


def _without_shifts(text: str) -> tuple[str, dict[str, str]]:
    calls: dict[str, str] = {}
    while match := _SHIFT.search(_masked(text)):
        depths = _depths(text)
        end = depths.index(depths[match.end() - 1] - 1, match.end()) + 1
        call = text[match.start() : end]
        key = next((k for k, known in calls.items() if known == call), f"_shift_{len(calls)}_")
        calls[key], text = call, text[: match.start()] + key + text[end:]
    return text, calls


def _names(sides: Iterable[Any], columns: Sequence[Any]) -> list[str]:
    factors = [factor for side in sides for term in side for factor in term.factors]
    names = dict.fromkeys(name for factor in factors for name in _variables(factor, columns))
    return [name for name in names if name in columns or name not in _NOT_DATA]


def is_categorical(name: str, formula: str) -> bool:
    return bool(re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula))


def first_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]


def _variables(factor: Any, columns: Sequence[Any]) -> Iterator[str]:
    """formulaic's own list misses those in `poly(x, 2)`, and columns named like a transform."""
    from formulaic.transforms import TRANSFORMS

    if factor.eval_method.value == "lookup":
        yield factor.expr
    elif factor.eval_method.value == "python":
        yield from (match[1] or match[2] for match in _QUOTED_NAME.finditer(factor.expr))
        nodes = list(ast.walk(ast.parse(_QUOTED_NAME.sub("(0)", factor.expr).strip())))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        used = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
        own = {node.arg for node in nodes if isinstance(node, ast.arg)}  # as in a lambda
        own |= {node.id for node in used if isinstance(node.ctx, ast.Store)}
        python = own | {*vars(builtins), *TRANSFORMS}
        yield from (node.id for node in used if node.id in columns or node.id not in python)


def _quoted(formula: str, columns: Sequence[Any]) -> str:
    """Put backticks round the columns whose names are keywords or hold spaces and symbols."""

    def is_awkward(name: str) -> bool:
        if name.isidentifier():
            return keyword.iskeyword(name)
        # A name that spells a term in other columns, such as "a + b", keeps that meaning.
        words = set(re.findall(r"[^\W\d]\w*", name))
        is_term = words <= {*columns, "log", "exp"} and re.search(r"[-+*:/()^|]", name)
        return bool(words) and not is_term

    awkward = [name for name in map(str, columns) if is_awkward(name)]
    if not awkward:
        return formula
    names = "|".join(map(re.escape, sorted(awkward, key=len, reverse=True)))
    pattern = rf"{_QUOTES.pattern}|(?<![\w.])(?:{names})(?![\w.])"
    return re.sub(pattern, lambda match: match[1] or f"`{match[0]}`", formula)
