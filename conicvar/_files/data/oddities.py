"""Values that are read as they stand, but are probably not what the user means."""

import re
from typing import Any

import numpy as np
import pandas as pd

from conicvar._labels.agents import warn_of_twins
from conicvar._support.errors import warn

_CODE = re.compile(r"-?9{2,}(\.9+)?")
_SUMMARY = r"(grand |sub-?)?totals?:?|sum|summe|gesamt|average|mean"


def warn_of_missing_codes(values: Any, where: str) -> None:
    """A run of nines that lies further from the other values than they do from each other."""
    if values.dtype.kind not in "iuf" or values.isna().all():
        return
    distinct = np.unique(values.dropna().to_numpy(dtype=float))
    distinct = distinct[np.isfinite(distinct)]
    ends = np.concatenate([distinct[:3], distinct[-3:]])
    codes = {x for x in ends if _CODE.fullmatch(f"{x:.7g}")}
    rest = distinct[~np.isin(distinct, list(codes))]
    for code in codes if len(rest) else ():
        if max(rest[0] - code, code - rest[-1]) > np.ptp(rest) or code < 0 <= rest[0]:
            warn(
                f"{where}: {code:.7g} looks like a code for a missing value, but was used as a "
                f"number. If it is one, add --missing {code:.7g}."
            )


def warn_of_labels(values: Any, where: str, *, spellings: bool = True) -> None:
    """A summary row among the data, and labels that differ only in case or in spaces."""
    if values.dtype.kind not in "OUT":
        return
    labels = pd.Series([x for x in values.dropna().unique() if isinstance(x, str)], dtype=object)
    folded = labels.str.strip().str.casefold()
    for label in labels[folded.str.fullmatch(_SUMMARY).astype(bool)]:
        line = values.isin([label]).idxmax()
        warn(f"{where}, line {line}: {label!r} looks like a summary row, but was read as data.")
    if spellings:
        warn_of_twins(labels, where)
