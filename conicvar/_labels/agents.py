"""The one rule by which labels from different columns or files name the same agent or node.

Labels match when they are equal, and a whole number matches the text that spells it. Case and white
space count, but labels that differ in nothing else draw a warning.
"""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from conicvar._support.errors import warn
from conicvar._support.inputs import Array

_WHOLE = re.compile(r"(-?\d{1,40})(\.0*)?")


def common_codes(*label_sets: Iterable[Any]) -> list[Array]:
    """For each set of distinct labels, codes that are equal where the labels match."""
    sets = [list(labels) for labels in label_sets]
    keys = [[_key(label, padded=True) for label in labels] for labels in sets]
    if any(len(set(k)) < len(k) for k in keys):  # One set has both "07" and "7".
        keys = [[_key(label, padded=False) for label in labels] for labels in sets]
    distinct = sorted({key for part in keys for key in part}, key=_order)
    code = {key: k for k, key in enumerate(distinct)}
    return [np.array([code[key] for key in part], dtype=np.int64) for part in keys]


def positions_in(known: Iterable[Any], labels: Iterable[Any]) -> Array:
    """Where each of the distinct `labels` stands among the `known` ones; -1 if nowhere."""
    old, new = common_codes(known, labels)
    places = np.full(len(old) + len(new), -1)
    places[old] = np.arange(len(old))
    return places[new]


def near_twins(labels: Iterable[Any]) -> list[tuple[str, str]]:
    """Pairs of labels that differ only in case or in white space."""
    first, twins = dict[str, str](), []
    for label in dict.fromkeys(_key(x, padded=False) for x in labels if isinstance(x, str)):
        if isinstance(label, str):
            other = first.setdefault("".join(label.split()).casefold(), label)
            twins += [(other, label)] * (other != label)
    return twins


def warn_of_twins(labels: Iterable[Any], where: str) -> None:
    if twins := near_twins(labels):
        more = f", and so do {len(twins) - 1} more" if len(twins) > 1 else ""
        warn(f"{where}: {twins[0][0]!r} and {twins[0][1]!r} count as different labels{more}.")


def _key(label: Any, *, padded: bool) -> Any:
    label = label.item() if isinstance(label, np.number | np.str_) else label
    if not isinstance(label, str):
        return label
    if (match := _WHOLE.fullmatch(label)) and (padded or str(int(match[1])) == label):
        return int(match[1])
    return unicodedata.normalize("NFC", label)


def _order(key: Any) -> tuple[bool, Any]:
    """Numbers, and then the rest, so that codes depend on the labels alone."""
    is_number = isinstance(key, int | float)
    return not is_number, key if is_number else str(key)
