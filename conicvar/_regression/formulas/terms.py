"""Evaluates a formula's terms with formulaic, on columns whose types cannot mislead it."""

import ast
import contextlib
import math
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from conicvar._labels.spellings import as_dates, looks_like_days
from conicvar._labels.text import require_one_spelling, tidied_labels
from conicvar._regression.formulas.parsing import Parsed, first_line, is_categorical
from conicvar._support.errors import ConicVarError, TooLargeError, warn
from conicvar._support.inputs import preview

#: The most entries that a design matrix may have (4 GB).
ENTRY_LIMIT = 5e8
_NUMBER = r"\W*\d[\d.,' ]*([eE][-+]?\d+)?"
#: A number with a flag after it, as in 2.4 p, 2.4(e) and 2.4*.
_FLAGGED = rf"{_NUMBER}([ (][a-z]{{1,3}})?\W*|\W*\d+[.,]\d+[a-z]{{1,3}}"


@contextlib.contextmanager
def evaluating(parsed: Parsed) -> Iterator[None]:
    """Pass on what the formula's code raises or warns of. Undefined values are counted instead."""
    try:
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
            warnings.simplefilter("always")
            yield
    except (ConicVarError, MemoryError):
        raise
    except Exception as error:
        cause = parsed.restored(first_line(error))
        raise ConicVarError(f"cannot evaluate the formula {parsed.text!r}: {cause}") from None
    for warning in caught:
        # Deprecations are addressed to the libraries' authors.
        if not any(word in warning.category.__name__ for word in ("Deprecat", "Future", "Pandas")):
            warn(str(warning.message))


def model_matrices(parsed: Parsed, frame: Any) -> tuple[Any, Any]:
    frame = frame.copy()
    truths = {
        name for name, values in frame.items() if pd.api.types.infer_dtype(values) == "boolean"
    }
    for pair in parsed.operands(ast.Add):
        if len(pair & truths) == 2:
            first, second = sorted(pair)
            raise ConicVarError(
                f"{first} and {second} are truth values, so their sum may mean either or a count; "
                f"write {first} | {second}, or 1 * {first} + {second}"
            )
    in_logic = set[str]().union(*parsed.operands(ast.BitAnd, ast.BitOr))
    for name, values in frame.items():
        is_declared = is_categorical(name, parsed.text)
        if name in truths:
            frame[name] = values.astype(bool)
        elif values.dtype.kind in "iuf":
            # Integers overflow in terms such as income**4, and float32 loses digits.
            numbers = values.to_numpy(dtype=float)
            stays_whole = (is_declared or name in in_logic) and _are_integers(numbers)
            frame[name] = values.to_numpy(dtype=np.int64) if stays_whole else numbers
        elif values.dtype.kind in "OUT":
            frame[name] = as_categories(values, name, None if is_declared else f"write C({name})")
    with evaluating(parsed):
        y, x = _materializer()(frame, context={"np": np}).get_model_matrix(parsed.model)
    if y.shape[1] != 1:
        raise ConicVarError(
            f"the outcome must be one numeric column, but it gives {preview(y.columns)}"
        )
    return y, x


def _are_integers(numbers: Any) -> bool:
    return bool(np.array_equal(numbers, np.round(numbers)) and np.abs(numbers).max() < 2**63)


def chosen_references(x: Any) -> list[int]:
    """formulaic keeps such a level's column in an interaction whose margin is not a term."""
    marks = []
    for factor, state in x.model_spec.factor_contrasts.items():
        base = getattr(state.contrasts, "base", None)
        levels = [level for level in state.levels if level == base]
        levels = levels or (list(state.levels[:1]) if "levels=" in factor.expr else [])
        marks += [f"{factor}[{level}]" for level in levels]
    return [k for k, name in enumerate(x.columns) if any(mark in name for mark in marks)]


@cache
def _materializer() -> Any:
    from formulaic.materializers import PandasMaterializer

    class Checked(PandasMaterializer):  # type: ignore[misc]
        """Steps in when the factors have been evaluated, and no column has been built."""

        @PandasMaterializer.override  # type: ignore[untyped-decorator]
        def _build_model_matrix(self, spec: Any, drop_rows: Any) -> Any:
            factors = self.factor_cache
            factors.update({name: _in_days(factor) for name, factor in factors.items()})
            width = sum(math.prod(_width(factors[f.expr]) for f in t.factors) for t in spec.formula)
            if width * self.nrows > ENTRY_LIMIT:
                raise TooLargeError(
                    f"the formula's categories would make {width} columns; absorb them instead"
                )
            return super()._build_model_matrix(spec, drop_rows)

    return Checked


def _width(factor: Any) -> int:
    values = factor.values.__wrapped__
    if factor.metadata.kind.value == "categorical":
        return int(pd.Series(values).nunique())
    return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])


def _in_days(factor: Any) -> Any:
    """A duration in days, and a date in days since 1970, whatever unit it is stored in."""
    values = factor.values.__wrapped__
    kind = getattr(getattr(values, "dtype", None), "kind", "")
    if kind not in ("m", "M") or factor.metadata.kind.value == "categorical":
        return factor
    values = pd.Series(values)
    if kind == "M":
        values = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
    days = (values / pd.Timedelta(days=1)).astype(float)
    return factor.replace(values=type(factor.values)(days, metadata=factor.metadata))


def as_categories(values: Any, name: str, declaration: str | None) -> Any:
    """Text becomes categories, unless it is dates or numbers in disguise.

    `declaration` says how the user could declare it categorical, and is None if they have.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    kind = pd.api.types.infer_dtype(values)
    if kind == "timedelta":
        return pd.to_timedelta(values)
    if kind in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
        "boolean",
    ):
        return values.astype(float)
    texts = tidied_labels(values.astype(str))
    if declaration is not None:
        if (dates := as_dates(texts, name)) is not None:
            return dates.dt.tz_localize(None)
        if looks_like_days(texts):
            raise ConicVarError(
                f"column {name!r} looks like dates, but not every value is one. Convert it to "
                f"dates, or {declaration} to use it as categories"
            )
        if texts.str.fullmatch(_FLAGGED).mean() > 0.5:
            is_odd = ~texts.str.fullmatch(_NUMBER)
            is_odd = is_odd if is_odd.any() else pd.to_numeric(texts, errors="coerce").isna()
            raise ConicVarError(
                f"column {name!r} looks numeric but holds text, such as "
                f"{values.iloc[is_odd.argmax()]!r}. Convert it to numbers, or {declaration} to use "
                "it as categories"
            )
    require_one_spelling(texts.unique(), f"column {name!r}")
    return texts.astype("category")
