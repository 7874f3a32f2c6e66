"""Reads who was treated, in which block and cluster, and says what is wrong with that."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from conicvar._labels.ids import Ids, as_ids, factorize, is_missing, singletons
from conicvar._labels.matching import Rows
from conicvar._regression.formulas.frames import usable_rows
from conicvar._regression.formulas.parsing import Parsed, parse
from conicvar._support.errors import ConicVarError, warned
from conicvar._support.inputs import Array, as_choice, preview

#: Labels that say which arm is which, in lower case.
CONTROL = re.compile(r"c|ctrl?|control.*|placebo|untreated|comparison|no|n|false|0|none|baseline")
TREATED = re.compile(r"t|trt|treat.*|intervention|active|yes|y|true|1")


@dataclass(frozen=True)
class Assignment:
    """The rows that can be used."""

    #: Their positions in the frame.
    rows: Array
    y: Array
    treated: Array
    blocks: Ids
    #: The units of randomisation: the clusters, or else the rows.
    clusters: Ids
    block_labels: Any
    outcome: str
    outcome_columns: list[str]
    treatment: str
    #: The labels of the control arm and of the other.
    arms: tuple[Any, Any]
    notes: list[str]

    @cached_property
    def block_of(self) -> Ids:
        """Each cluster's block."""
        return Ids(self.clusters.first(self.blocks.codes))


def read_assignment(
    formula: str, frame: Any, blocks: Any, clusters: Any, control: Any
) -> Assignment:
    name, outcome = _split(formula, frame)
    matched, notes, index = Rows.of(frame), list[str](), frame.index
    given = {"treatment": name, "blocks": blocks, "clusters": clusters}
    labels = {role: matched.labels(key, role) for role, key in given.items() if key is not None}
    keep = np.ones(len(frame), dtype=bool)

    def drop(rows: Array, cause: str, consequence: str) -> None:
        if (rows := rows & keep).any():
            keep[rows] = False
            notes.append(
                warned(f"{cause} ({_named(index[rows])}), which were dropped. {consequence}.")
            )
        if not keep.any():
            raise ConicVarError(f"no row is left: {notes[-1] if notes else 'the data are empty'}")

    for role, values in labels.items():
        drop(
            is_missing(values),
            f"some rows have no label for {role}",
            "The estimate is for the other rows",
        )
    arms = _arms(labels["treatment"][keep], index[keep], name, control)
    treated = np.zeros(len(frame), dtype=bool)
    treated[keep] = np.asarray(labels["treatment"][keep] == arms[1])
    if "clusters" in labels:
        _require_whole_clusters({k: v[keep] for k, v in labels.items()}, treated[keep], index[keep])
    found = usable_rows(outcome, frame, {"position": np.arange(len(frame))}, None, False)
    y = np.full(len(frame), np.nan)
    y[found.labels["position"]] = found.y
    drop(
        np.isnan(y),
        "the outcome is missing in some rows",
        "The guarantee then needs the loss to be unrelated to the treatment",
    )
    labels.setdefault("blocks", np.zeros(len(frame), dtype=np.int64))
    ids, lone = as_ids(labels["blocks"][keep], "blocks"), np.zeros(len(frame), dtype=bool)
    lone[keep] = np.isin(ids.sums(1.0 * treated[keep]) / ids.sizes, (0, 1))[ids.codes]
    drop(
        lone,
        f"blocks with one arm only, namely {preview(pd.unique(labels['blocks'][lone]))}, show no "
        "effect",
        "The estimate is for the other blocks",
    )
    codes, block_labels = factorize(labels["blocks"][keep], "blocks")
    units = (
        as_ids(labels["clusters"][keep], "clusters")
        if "clusters" in labels
        else singletons(keep.sum())
    )
    rows = np.flatnonzero(keep)
    return Assignment(
        rows,
        y[keep],
        treated[keep],
        Ids(codes),
        units,
        block_labels,
        found.outcome,
        outcome.direct,
        name,
        arms,
        notes,
    )


def _split(formula: str, frame: Any) -> tuple[str, Parsed]:
    """The treatment's column, and a formula for the outcome alone."""
    columns = list(frame.columns)
    parsed = parse(formula, columns)
    terms = [str(term).strip("`") for term in parsed.model.rhs if str(term) != "1"]
    if parsed.effects or parsed.shifts or len(terms) != 1 or terms[0] not in parsed.direct:
        raise ConicVarError(
            f"the formula must be 'outcome ~ treatment', with one column on the right; not "
            f"{formula!r}. Give blocks and covariates as `blocks` and `moderators`"
        )
    return terms[0], parse(f"{formula[: formula.rindex('~')]} ~ 1", columns)


def _arms(values: Any, index: Any, name: str, control: Any) -> tuple[Any, Any]:
    codes, levels = factorize(values, name)
    levels, counts = levels.tolist(), np.bincount(codes)
    if len(levels) > 2:
        odd = np.argsort(-counts, kind="stable")[2:]
        raise ConicVarError(
            f"{name} has {len(levels)} arms, and an estimate compares two: besides the largest, "
            f"there is {preview(repr(levels[k]) for k in odd)} in "
            f"{_named(index[np.isin(codes, odd)])}. Keep two arms at a time, or fix those labels"
        )
    if len(levels) < 2:
        raise ConicVarError(f"{name} is {levels[0]!r} in every row, so there is nothing to compare")
    first, second = levels
    if control is not None:
        texts = [f"{level:g}" if isinstance(level, float) else str(level) for level in levels]
        swapped = control == second or (
            control != first and as_choice(str(control), "control", texts) == texts[1]
        )
    else:
        a, b = (str(level).strip().lower() for level in levels)
        for_second = bool(CONTROL.fullmatch(b) or TREATED.fullmatch(a))
        swapped = (
            isinstance(first, str)
            and for_second
            and not (CONTROL.fullmatch(a) or TREATED.fullmatch(b))
        )
    return (second, first) if swapped else (first, second)


def _require_whole_clusters(labels: Mapping[str, Any], treated: Array, index: Any) -> None:
    codes, names = factorize(labels["clusters"], "clusters")
    faults = {
        "lies in several blocks": (
            as_ids(labels["blocks"], "blocks").codes if "blocks" in labels else 0 * codes,
            "The blocks would not be assigned independently. If clusters are numbered afresh in "
            "each block, give both columns as `clusters`",
        ),
        "has both arms": (
            treated,
            "So it was not assigned as a whole. If rows were randomised within it, it is a block",
        ),
    }
    for fault, (values, consequence) in faults.items():
        if len(odd := np.unique(codes[Ids(codes).first(values)[codes] != values])):
            more = f", and so do {len(odd) - 1} more" if len(odd) > 1 else ""
            rows = _named(index[codes == odd[0]])
            raise ConicVarError(f"cluster {names[odd[0]]} {fault} ({rows}){more}. {consequence}")


def _named(index: Any) -> str:
    return f"row {index[0]}" if len(index) == 1 else f"{len(index)} rows: {preview(index[:9], 8)}"
