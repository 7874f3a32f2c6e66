"""Checks on plain arguments, worded once."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
from scipy import sparse

from conicvar._support.errors import ConicVarError, TooLargeError

Array: TypeAlias = npt.NDArray[Any]
Sparse: TypeAlias = Any  # SciPy's sparse arrays carry no types.

#: The most rows that a problem file may declare, or a simulated panel may have.
ROW_LIMIT = 20_000_000
#: The most rows that any part of a design may be declared with. Their ids alone take 1.6 GB.
MOST_ROWS = 200_000_000
#: R stores a missing integer as this number, and hands it over as if it were one.
R_MISSING = -(2**31)
#: Where a covariance lies in a family.
Parameter = float | tuple[float, ...]


def as_array(values: Any, name: str) -> Array:
    """Return `values` as a finite float array, sharing memory where it can."""
    try:
        array = np.asarray(values.toarray() if sparse.issparse(values) else values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it has type {array.dtype}")
        array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ConicVarError(f"{name} must be an array of real numbers: {error}") from None
    # The extremes reveal any NaN or infinity without a mask the size of the array.
    least = array.min(initial=0)
    if least == R_MISSING:
        raise ConicVarError(f"{name} has {R_MISSING}, which is R's NA; drop those rows")
    if not np.isfinite([least, array.max(initial=0)]).all():
        bad = ~np.isfinite(array)
        where = ", ".join(str(i) for i in np.argwhere(np.atleast_1d(bad))[0])
        raise ConicVarError(f"{name} has NaN or infinite values, the first at index [{where}]")
    return array


def precision_of(values: Any) -> float:
    """The relative error to allow for in values stored in single precision; otherwise zero."""
    if (known := getattr(values, "precision", None)) is not None:
        return float(known)
    kinds = list(getattr(values, "dtypes", [])) if np.ndim(getattr(values, "dtypes", 0)) else []
    kinds = kinds or [getattr(values, "dtype", None)]
    # Such values are usually the result of a few operations, each of which rounds.
    return 8 * float(np.finfo(np.float32).eps) if any(kind == np.float32 for kind in kinds) else 0.0


def as_columns(values: Any, name: str, rows: int | None = None) -> Array:
    """Return a vector or matrix as a finite array of shape (rows, k)."""
    array = as_array(values, name)
    if array.ndim not in (1, 2) or len(array) == 0:
        raise ConicVarError(f"{name} has shape {array.shape} but must have shape (n,) or (n, k)")
    if rows is not None and len(array) != rows:
        raise ConicVarError(f"{name} has {len(array)} rows but {rows} are needed")
    return array[:, None] if array.ndim == 1 else array


def is_number(value: Any) -> bool:
    """Whether it is a real number, which True and False are not taken to be."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    """Return `value` as an integer of at least `minimum`."""
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if not whole or isinstance(value, bool) or value < minimum:
        raise ConicVarError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def as_row_count(n: Any) -> int:
    n = as_count(n, "n", 1)
    if n > MOST_ROWS:
        raise TooLargeError(f"n is {n:,}, and the limit is {MOST_ROWS:,} rows")
    return int(n)


def as_choice(value: Any, name: str, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise ConicVarError(f"unknown {name} {value!r}. {suggest(value, options)}")
    return value


def suggest(value: Any, choices: Iterable[Any]) -> str:
    """Name the choice nearest to a mistyped `value`, and list the rest."""
    options = {str(choice).lower(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(value).lower(), options, n=1, cutoff=0.5)
    hint = f"Did you mean {options[nearest[0]]!r}? " if nearest else ""
    return f"{hint}Choose from: {preview(options.values(), limit=20)}"


def preview(items: Iterable[Any], limit: int = 5) -> str:
    """Join the first few items with commas."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:limit]) + (", ..." if len(texts) > limit else "")


def listed(items: Iterable[Any], conjunction: str = "and") -> str:
    """Such as "a, b and c"."""
    *first, last = map(str, items)
    return f"{', '.join(first)} {conjunction} {last}" if first else last


def counted(number: int, noun: str) -> str:
    """Such as "1 lag" or "2 lags"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def parameter_text(parameter: Any, digits: int = 6) -> str:
    """A number, or a vector in brackets."""
    if np.ndim(parameter):
        return f"({', '.join(parameter_text(x, digits) for x in parameter)})"
    return f"{parameter + 0.0:.{digits}g}"


def frozen(array: Array) -> Array:
    """Return a read-only copy, so that a caller's later edits cannot reach a declared object."""
    copy = np.array(array)
    copy.setflags(write=False)
    return copy
