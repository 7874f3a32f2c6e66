"""What a value says about a link: a number, a truth value, or nothing."""

from typing import Any

import numpy as np
import pandas as pd

from conicvar._labels.ids import is_missing
from conicvar._support.inputs import Array

TRUTH_VALUES = dict.fromkeys(["true", "t", "yes", "y"], 1.0) | dict.fromkeys(
    ["false", "f", "no", "n"], 0.0
)


def strengths(values: Any) -> Array | None:
    """The values as numbers, with NaN where they are missing; None if some are other text."""
    values = pd.Series(values)
    if values.dtype.kind in "biuf":
        return np.asarray(values.to_numpy(dtype=float, na_value=np.nan))
    codes, distinct = values.astype(object).mask(is_missing(values)).factorize()
    spelled = [TRUTH_VALUES.get(str(x).strip().casefold(), str(x)) for x in distinct]
    numbers = pd.to_numeric(pd.Series(spelled, dtype=object), errors="coerce")
    return None if numbers.hasnans else np.append(numbers.to_numpy(dtype=float), np.nan)[codes]


def is_indicator(numbers: Array) -> bool:
    return bool(np.isin(numbers[~np.isnan(numbers)], (0, 1)).all())
