"""Lines up the tables and vectors of an exposure design, by their labels where they have any."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from conicvar._labels.agents import positions_in
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, preview


def row_labels(values: Any) -> Any:
    """The index of a pandas object, and None for anything else."""
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None


def column_labels(values: Any) -> Any:
    return pd.Index(values.columns) if hasattr(values, "columns") else None


def require_one_index(vectors: Mapping[str, Any]) -> None:
    """For units that have no labels, and so go by position: the vectors may not disagree."""
    labelled = {name: x.index for name, x in vectors.items() if isinstance(x, pd.Series)}
    first = next(iter(labelled), None)
    for name, index in labelled.items():
        if first is not None and not index.equals(labelled[first]):
            raise ConicVarError(
                f"{first} and {name} have different indexes, and the design's units have no labels "
                "to match them by. Give the design DataFrames, or pass arrays in the units' order"
            )


def matched(given: Any, wanted: Any, name: str, noun: str) -> Array | slice:
    """Where each of the `wanted` labels stands among as many `given` ones. Either may be None."""
    if given is None or wanted is None or given.equals(wanted):
        return slice(None)
    if not (given.is_unique and wanted.is_unique):
        raise ConicVarError(f"the labels of {name} must name each of the {noun} once")
    found = positions_in(given, wanted)
    if found.min() >= 0:
        return found
    if given.equals(pd.RangeIndex(len(given))):
        return slice(None)  # Those are no labels, but pandas' own count.
    raise ConicVarError(
        f"{name} has no label for the {noun} {preview(wanted[found < 0])}. Label both alike, or "
        "pass .to_numpy() if the order is right"
    )
