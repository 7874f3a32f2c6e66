"""From a formula and a data frame to arrays. Missing values are handled here and nowhere else."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from conicvar._errors import ConicVarError, TooLargeError
from conicvar._inputs import Array, as_array, preview, suggest
from conicvar._labels.ids import as_column, is_missing
from conicvar._regression.formulas import first_line, is_categorical, parse

#: The most entries that a design matrix may have (4 GB).
ENTRY_LIMIT = 5e8


@dataclass(frozen=True)
class Rows:
    """The rows that a regression can use."""

    y: Array
    x: Array
    names: list[str]
    unit: Any
    time: Any
    absorb: list[Any]
    weights: Array | None
    dropped: int
    notes: list[str]


def _as_frame(data: Any) -> Any:
    if type(data).__module__.startswith("polars"):
        data = (data.collect() if hasattr(data, "collect") else data).to_pandas()
    elif isinstance(data, dict):
        data = pd.DataFrame(data)
    if not isinstance(data, pd.DataFrame):
        raise ConicVarError(f"data must be a pandas or polars frame, not {type(data).__name__}")
    levels = [name for name in data.index.names if name is not None and name not in data.columns]
    return (data.reset_index(levels) if levels else data).reset_index(drop=True)


def _column(frame: Any, key: Any, role: str) -> Any:
    """The labels that `key` names: a column, a list of columns, or the values themselves."""
    if key is None:
        return None
    several = isinstance(key, list | tuple) and len(key) != len(frame)
    if isinstance(key, str) or (several and all(isinstance(name, str) for name in key)):
        names = [key] if isinstance(key, str) else list(key)
        _require_columns(frame, names, role)
        key = frame[names]
    values = as_column(key, role)
    if len(values) != len(frame):
        raise ConicVarError(f"{role} has {len(values)} values but the data has {len(frame)} rows")
    return values


def usable_rows(formula: str, data: Any, unit: Any, time: Any, absorb: Any, weights: Any) -> Rows:
    frame = _as_frame(data)
    parsed, variables = parse(formula, list(frame.columns))
    _require_columns(frame, variables, "the formula")
    effects = [] if absorb is None else absorb if isinstance(absorb, list | tuple) else [absorb]
    labels = [_column(frame, unit, "unit"), _column(frame, time, "time")]
    labels += [_column(frame, key, "absorb") for key in effects]
    roles = ["the unit", "the period", *["an absorbed effect"] * len(effects)]
    named = [*((name, frame[name]) for name in variables), *zip(roles, labels, strict=True)]
    gaps = [(name, is_missing(values)) for name, values in named if values is not None]
    if weights is not None:
        weights = _checked_weights(_column(frame, weights, "weights"))
        gaps.append(("the weights, or zero there", weights == 0))
    keep = ~np.any([np.zeros(len(frame), dtype=bool), *(gap for _, gap in gaps)], axis=0)

    def causes() -> str:
        return "; ".join(f"{gap.sum()} in {name}" for name, gap in gaps if gap.any())

    if not keep.any():
        raise ConicVarError(f"none of the {len(frame)} rows is free of missing values ({causes()})")
    y, x = _matrices(formula, parsed, frame.loc[keep, variables])
    if len(x) < keep.sum():
        gaps.append(("terms of the formula", keep & ~np.isin(np.arange(len(frame)), x.index)))
        keep &= ~gaps[-1][1]
    notes = []
    if dropped := int((~keep).sum()):
        notes.append(
            f"{dropped} of {len(frame)} rows were dropped for missing values ({causes()})."
        )
    weights, unit, time, *absorbed = (v if v is None else v[keep] for v in (weights, *labels))
    names = list(map(str, x.columns))
    return Rows(_finite(y)[:, 0], _finite(x), names, unit, time, absorbed, weights, dropped, notes)


def _require_columns(frame: Any, names: Sequence[str], role: str) -> None:
    for name in names:
        if (count := list(frame.columns).count(name)) == 0:
            raise ConicVarError(
                f"{role} names {name!r}, which is not a column. {suggest(name, frame.columns)}"
            )
        if count > 1:
            raise ConicVarError(f"{role} names {name!r}, but {count} columns have that name")


def _checked_weights(values: Any) -> Array:
    weights, missing = np.zeros(len(values)), is_missing(values)
    weights[~missing] = as_array(values[~missing], "weights")
    if weights.min() < 0:
        raise ConicVarError(
            f"weights must not be negative, but row {weights.argmin()} has {weights.min():g}"
        )
    return weights


def _matrices(formula: str, parsed: Any, frame: Any) -> tuple[Any, Any]:
    frame, width = frame.copy(), 0
    for name, values in frame.items():
        if values.dtype.kind in "iubf":
            # Small integer types overflow in terms such as age**2, and float32 loses digits.
            numbers, factor = values.to_numpy(dtype=float), is_categorical(name, formula)
            whole = factor and np.array_equal(numbers, np.round(numbers))
            frame[name] = values.to_numpy(dtype=np.int64) if whole else numbers
            width += values.nunique() if factor else 0
        elif values.dtype.kind in "OUT":
            frame[name] = _categories(values, name, formula)
            width += len(getattr(frame[name].dtype, "categories", ()))
    if width * len(frame) > ENTRY_LIMIT:
        raise TooLargeError(
            f"the formula's categories would make {width} columns; absorb them instead"
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Undefined values are counted and reported instead.
            y, x = parsed.get_model_matrix(frame, context={"np": np})
    except Exception as error:
        raise ConicVarError(
            f"cannot evaluate the formula {formula!r}: {first_line(error)}"
        ) from None
    if y.shape[1] != 1:
        raise ConicVarError(
            f"the outcome must be one numeric column, but it gives {preview(y.columns)}"
        )
    return y, x


def _categories(values: Any, name: str, formula: str) -> Any:
    """Text becomes categories, unless it is numbers in disguise."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if pd.api.types.infer_dtype(values) in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
        "boolean",
    ):
        return values.astype(float)
    numeric = values.astype(str).str.fullmatch(r"\W*\d[\d.,' ]*([eE][-+]?\d+)?\W*")
    if numeric.mean() > 0.5 and not is_categorical(name, formula):
        example = values.iloc[pd.to_numeric(values, errors="coerce").isna().argmax()]
        raise ConicVarError(
            f"column {name!r} looks numeric but holds text, such as {example!r}. Convert it to "
            f"numbers, or write C({name}) to use it as categories"
        )
    return values.astype(str).astype("category")


def _finite(matrix: Any) -> Array:
    values: Array = matrix.to_numpy(dtype=float)
    if not np.isfinite(values).all():
        row, k = np.argwhere(~np.isfinite(values))[0]
        raise ConicVarError(
            f"{matrix.columns[k]} is infinite in row {matrix.index[row]}, as the log of zero is; "
            "drop such rows or change the term"
        )
    return values
