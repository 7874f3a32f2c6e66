"""Reads who was treated, in which block and cluster, and says what is wrong with that."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from conicvar._experiments.arms import control_among
from conicvar._labels.ids import Ids, as_ids, factorize, is_missing, rank_integers, singletons
from conicvar._labels.matching import Rows
from conicvar._regression.formulas.frames import usable_rows
from conicvar._regression.formulas.parsing import Parsed, parse
from conicvar._support.errors import ConicVarError, warned
from conicvar._support.inputs import Array, preview

#: More arms than this are taken for a dose, or for a mistake.
ARM_LIMIT = 30
_AS_CATEGORIES = re.compile(r"C\(\s*`?([^`(),]+?)`?\s*\)")


@dataclass(frozen=True)
class Shares:
    """Each cluster's share of the rows in its block and arm."""

    cell_of: Ids
    values: Array


@dataclass(frozen=True)
class Assignment:
    """The rows that can be used."""

    #: Their positions in the frame.
    rows: Array
    y: Array
    #: Each row's arm, with the control as 0.
    arm: Array
    blocks: Ids
    #: The units of randomisation: the clusters, or else the rows.
    clusters: Ids
    block_labels: Any
    outcome: str
    outcome_columns: list[str]
    treatment: str
    #: The arms' labels, with the control first.
    arms: tuple[Any, ...]
    notes: list[str]

    @cached_property
    def block_of(self) -> Ids:
        """Each cluster's block."""
        return Ids(self.clusters.first(self.blocks.codes))

    @property
    def is_clustered(self) -> bool:
        return self.clusters.count < len(self.y)

    @cached_property
    def cells(self) -> Ids:
        """Each row's block and arm, numbered by block and then by arm. None is empty."""
        return Ids(len(self.arms) * self.blocks.codes + self.arm)

    @cached_property
    def shares(self) -> Shares:
        cell_of = Ids(self.clusters.first(self.cells.codes))
        shares = self.clusters.sizes / self.cells.sizes[cell_of.codes]
        return Shares(cell_of, shares)

    @cached_property
    def has_unequal_clusters(self) -> bool:
        """Whether the clusters of some arm in some block differ in size."""
        cell_of, sizes = self.shares.cell_of, self.clusters.sizes
        return not np.array_equal(cell_of.first(sizes)[cell_of.codes], sizes)

    def by_block(self, values: Array) -> Array:
        """One value for each cell, as blocks by arms."""
        return values.reshape(self.blocks.count, len(self.arms))


def read_assignment(
    formula: str, frame: Any, blocks: Any, clusters: Any, control: Any
) -> Assignment:
    name, outcome = _split(formula, frame)
    matched, index = Rows.of(frame), frame.index
    notes: list[str] = []
    given = {"treatment": name, "blocks": blocks, "clusters": clusters}
    labels = {role: matched.labels(key, role) for role, key in given.items() if key is not None}
    keep = np.ones(len(frame), dtype=bool)

    def drop(rows: Array, cause: str, consequence: str) -> None:
        rows = rows & keep
        if rows.any():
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
    arm = np.zeros(len(frame), dtype=np.int64)
    arm[keep], arms = _arms(labels["treatment"][keep], index[keep], name, control)
    if "clusters" in labels:
        _require_whole_clusters({k: v[keep] for k, v in labels.items()}, arm[keep], index[keep])
    found = usable_rows(outcome, frame, {"position": np.arange(len(frame))}, None, False)
    y = np.full(len(frame), np.nan)
    y[found.labels["position"]] = found.y
    drop(
        np.isnan(y),
        "the outcome is missing in some rows",
        "The guarantee then needs the loss to be unrelated to the treatment",
    )
    labels.setdefault("blocks", np.zeros(len(frame), dtype=np.int64))
    ids = as_ids(labels["blocks"][keep], "blocks")
    incomplete = np.zeros(len(frame), dtype=bool)
    present = _arms_present(ids, arm[keep])
    incomplete[keep] = (present < len(arms))[ids.codes]
    named = preview(pd.unique(labels["blocks"][incomplete]))
    if len(arms) == 2:
        drop(
            incomplete,
            f"blocks with one arm only, namely {named}, show no effect",
            "The estimate is for the other blocks",
        )
    else:
        drop(
            incomplete,
            f"the blocks {named} lack an arm",
            "Every comparison is for the other blocks. To use these, compare two arms at a time",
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
        arm[keep],
        Ids(codes),
        units,
        block_labels,
        found.outcome,
        outcome.direct,
        name,
        arms,
        notes,
    )


def _arms_present(blocks: Ids, arm: Array) -> Array:
    """How many arms each block has."""
    return np.bincount(blocks.cross(Ids(rank_integers(arm)[0])).first(blocks.codes))


def _split(formula: str, frame: Any) -> tuple[str, Parsed]:
    """The treatment's column, and a formula for the outcome alone."""
    columns = list(frame.columns)
    if isinstance(formula, str) and formula.count("~") > 1:
        raise ConicVarError(
            "experiment takes no instruments. With non-compliance, give the arm that was assigned, "
            "for the effect of the offer; for the effect on compliers, fit two-stage least squares "
            "in linearmodels or pyfixest and pass it to infer"
        )
    parsed = parse(formula, columns)
    terms = [str(term) for term in parsed.model.rhs]
    names = [column_of(term) for term in terms if term != "1"]
    remedy = None
    if any(len(term.factors) > 1 for term in parsed.model.rhs):
        remedy = "For a subgroup's effect, call experiment on that subgroup's rows"
    elif parsed.effects:
        remedy = "Give the blocks as blocks="
    elif len(names) > 1:
        remedy = "Give baseline variables to adjust for as covariates=, and blocks as blocks="
    elif parsed.shifts or not names or names[0] not in parsed.direct:
        remedy = "Make that a column first, and name its control arm with control="
    elif "1" not in terms:
        remedy = "An effect is a difference from the control, so keep the intercept"
    if remedy:
        raise ConicVarError(
            f"the formula must be 'outcome ~ treatment', with one column on the right; not "
            f"{formula!r}. {remedy}"
        )
    outcome = parse(f"{formula[: formula.rindex('~')]} ~ 1", columns)
    return names[0], outcome


def column_of(term: str) -> str:
    """Arms are categories anyway, so C(arm) is arm."""
    match = _AS_CATEGORIES.fullmatch(term)
    return match[1] if match else term.strip("`")


def _arms(values: Any, index: Any, name: str, control: Any) -> tuple[Array, tuple[Any, ...]]:
    """Each row's arm, and the arms' labels with the control first."""
    codes, found = factorize(values, name)
    labels, counts = found.tolist(), np.bincount(codes)
    if len(labels) < 2:
        raise ConicVarError(f"{name} is {labels[0]!r} in every row, so there is nothing to compare")
    if len(labels) > ARM_LIMIT:
        raise ConicVarError(
            f"{name} has {len(labels):,} values, and an experiment may have up to {ARM_LIMIT} "
            "arms. For the slope on a dose, use regress"
        )
    if len(labels) > 2 and len(odd := np.flatnonzero(counts == 1)):
        raise ConicVarError(
            f"{name} has {len(labels)} arms, but {preview(repr(labels[k]) for k in odd)} in "
            f"{_named(index[np.isin(codes, odd)])} looks like a slip: it occurs once. "
            "Correct or drop those rows"
        )
    first = control_among(labels, values, name, control)
    order = [first, *(k for k in range(len(labels)) if k != first)]
    return np.argsort(order)[codes], tuple(labels[k] for k in order)


def _require_whole_clusters(labels: Mapping[str, Any], arm: Array, index: Any) -> None:
    codes, names = factorize(labels["clusters"], "clusters")
    faults = {
        "lies in several blocks": (
            as_ids(labels["blocks"], "blocks").codes if "blocks" in labels else 0 * codes,
            "The blocks would not be assigned independently. If clusters are numbered afresh in "
            "each block, give both columns as `clusters`",
        ),
        "has both arms" if arm.max() == 1 else "has several arms": (
            arm,
            "So it was not assigned as a whole. If rows were randomised within it, it is a block",
        ),
    }
    for fault, (values, consequence) in faults.items():
        odd = np.unique(codes[Ids(codes).first(values)[codes] != values])
        if len(odd):
            more = f", and so do {len(odd) - 1} more" if len(odd) > 1 else ""
            rows = _named(index[codes == odd[0]])
            raise ConicVarError(f"cluster {names[odd[0]]} {fault} ({rows}){more}. {consequence}")


def _named(index: Any) -> str:
    return f"row {index[0]}" if len(index) == 1 else f"{len(index)} rows: {preview(index[:9], 8)}"
