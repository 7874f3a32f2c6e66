"""From a formula and a data frame to arrays. Missing values are handled here and nowhere else."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from conicvar._labels.ids import as_ids, from_polars, is_missing
from conicvar._labels.matching import Rows
from conicvar._regression.effects import singleton_rows
from conicvar._regression.formulas.parsing import Parsed, as_effect
from conicvar._regression.formulas.shifts import Shifts
from conicvar._regression.formulas.terms import chosen_references, evaluating, model_matrices
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, as_array

_ROLES = {"unit": "the unit", "time": "the period"}


@dataclass(frozen=True)
class Arrays:
    """The rows that a regression can use."""

    y: Array
    x: Array
    outcome: str
    names: list[str]
    #: By role: the ids, and the weights of either kind.
    labels: dict[str, Any]
    effects: dict[str, Any]
    #: The positions of the columns that stand for a reference level which the user chose.
    references: list[int]
    dropped: int
    notes: list[str]


def as_frame(data: Any) -> Any:
    """A pandas frame, whose named index levels are columns too."""
    if type(data).__module__.startswith("polars"):
        data = from_polars(data)
    elif isinstance(data, dict):
        try:
            data = pd.DataFrame({k: _exact(v) for k, v in data.items()})
        except ValueError as error:
            raise ConicVarError(f"data is not a table: {error}") from None
    if not isinstance(data, pd.DataFrame):
        raise ConicVarError(f"data must be a pandas or polars frame, not {type(data).__name__}")
    levels = [name for name in data.index.names if name is not None and name not in data.columns]
    return data.reset_index(levels).set_axis(data.index) if levels else data


def _exact(values: Any) -> Any:
    """A list of integers with gaps would become floats, which can merge long ids."""
    gaps = isinstance(values, list) and pd.api.types.infer_dtype(values).startswith("integer")
    return np.array(values, dtype=object) if gaps and pd.isna(values).any() else values


def usable_rows(
    parsed: Parsed,
    frame: Any,
    keys: Mapping[str, Any],
    absorb: Any,
    drop_singletons: bool,
    panel: Any = None,
) -> Arrays:
    """`keys` gives, by role, the name or the values of each id and weight."""
    rows = Rows.of(frame)
    for name in (*parsed.direct, *parsed.shifted):
        rows.labels(name, "the formula")
    labels = {role: rows.labels(key, role) for role, key in keys.items() if key is not None}
    effects = _effects(parsed, absorb, rows)
    variables, notes = _variables(parsed, frame, labels if panel is None else _panel(panel, rows))
    gaps = [(parsed.restored(name), is_missing(values)) for name, values in variables.items()]
    for role in labels:
        if role.endswith("weights"):
            labels[role] = _checked_weights(labels[role], role)
            gaps.append((f"the {role}, or zero there", labels[role] == 0))
        else:
            gaps.append((_ROLES.get(role, role), is_missing(labels[role])))
    gaps += [("an absorbed effect", is_missing(values)) for values in effects.values()]
    keep = ~np.any([np.zeros(len(frame), dtype=bool), *(gap for _, gap in gaps)], axis=0)

    def causes() -> str:
        return "; ".join(f"{gap.sum()} in {name}" for name, gap in gaps if gap.any())

    def require_rows() -> None:
        if not keep.any():
            raise ConicVarError(f"none of the {len(frame)} rows is usable ({causes()})")

    require_rows()
    y, x = model_matrices(parsed, variables[keep])
    references = chosen_references(x)
    if len(x) < keep.sum():
        gaps.append(("terms of the formula", keep & ~np.isin(np.arange(len(frame)), x.index)))
        keep &= ~gaps[-1][1]
    if missing := int((~keep).sum()):
        notes.append(
            f"{missing} of {len(frame)} rows were dropped for missing values ({causes()})."
        )
    if drop_singletons and effects and keep.any():
        counts = labels["frequency_weights"][keep] if "frequency_weights" in labels else None
        alone = singleton_rows([as_ids(v[keep], "absorb") for v in effects.values()], counts)
        if alone.any():
            notes.append(f"{alone.sum()} singleton rows were dropped.")
            gaps.append(("singletons", alone))
            keep[np.flatnonzero(keep)[alone]] = False
            y, x = y[~alone], x[~alone]
    require_rows()
    y, x = (matrix.rename(columns=lambda name: parsed.restored(str(name))) for matrix in (y, x))
    labels, effects = ({k: v[keep] for k, v in kind.items()} for kind in (labels, effects))
    dropped = int((~keep).sum())
    return Arrays(
        _finite(y)[:, 0],
        _finite(x),
        y.columns[0],
        list(x),
        labels,
        effects,
        references,
        dropped,
        notes,
    )


def _effects(parsed: Parsed, absorb: Any, rows: Rows) -> dict[str, Any]:
    given = [] if absorb is None else absorb if isinstance(absorb, list | tuple) else [absorb]
    effects: dict[str, Any] = {}
    for key in (*parsed.effects, *given):
        key = as_effect(key, rows.names) if isinstance(key, str) else key
        named = isinstance(key, list | tuple) and len(key) < rows.count
        name = "^".join(map(str, key)) if named else getattr(key, "name", None)
        name = str(name) if named or name not in (None, *effects) else f"effect {len(effects) + 1}"
        effects[name] = rows.labels(key, "absorb")
    return effects


def _panel(panel: Any, rows: Rows) -> dict[str, Any]:
    if not isinstance(panel, tuple | list) or len(panel) != 2:
        raise ConicVarError(f"panel must be a pair, (unit, time); not {panel!r:.60}")
    return {role: rows.labels(key, "panel") for role, key in zip(_ROLES, panel, strict=True)}


def _variables(parsed: Parsed, frame: Any, labels: Mapping[str, Any]) -> tuple[Any, list[str]]:
    """The columns that the terms read, with each lag, lead and diff worked out on all the rows."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    variables = frame[parsed.direct].reset_index(drop=True)
    shifts = Shifts(len(frame), labels.get("unit"), labels.get("time"))
    sources = {name: _as_numbers(frame[name].reset_index(drop=True)) for name in parsed.shifted}
    for key, call in parsed.shifts.items():
        with evaluating(parsed):
            scope = {**TRANSFORMS, "np": np, **sources, **shifts.functions()}
            variables[key] = stateful_eval(call, scope, {}, {}, None)
    return variables, shifts.notes


def _as_numbers(values: Any) -> Any:
    return values.astype(float).mask(is_missing(values)) if values.dtype.kind in "iubf" else values


def _checked_weights(values: Any, role: str) -> Array:
    weights, missing = np.zeros(len(values)), is_missing(values)
    weights[~missing] = as_array(values[~missing], role)
    if weights.min(initial=0) < 0:
        raise ConicVarError(
            f"{role} must not be negative, but row {weights.argmin()} has {weights.min():g}"
        )
    if role == "frequency_weights" and len(odd := np.flatnonzero(weights % 1)):
        raise ConicVarError(f"{role} count rows, but row {odd[0]} has {weights[odd[0]]:g}")
    return weights


def _finite(matrix: Any) -> Array:
    values: Array = matrix.to_numpy(dtype=float)
    if not np.isfinite(values).all():
        row, k = np.argwhere(~np.isfinite(values))[0]
        raise ConicVarError(
            f"{matrix.columns[k]} is infinite in row {matrix.index[row]}, as the log of zero is; "
            "drop such rows or change the term"
        )
    return values
