"""The one rule by which labels from different columns or files name the same agent or node.

Labels match when they are equal, and a whole number matches the text that spells it. Labels that
differ only in case are refused, by `text.require_one_spelling`.
"""

import re
import unicodedata
from collections.abc import Iterable
from itertools import count, repeat
from typing import Any

import numpy as np

from conicvar._support.inputs import Array

_WHOLE = re.compile(r"(-?\d{1,40})(\.0*)?")
_NUMPY_SCALAR = np.number, np.str_


def common_codes(*label_sets: Iterable[Any]) -> list[Array]:
    """For each set of distinct labels, codes that are equal where the labels match.

    Numbers come first and then the rest, each in order, so that codes depend on the labels alone.
    """
    keys = _keys(label_sets)
    distinct = set().union(*keys)
    numbers = {key for key in distinct if isinstance(key, (int, float))}
    ordered = [*sorted(numbers), *sorted(distinct - numbers, key=str)]
    return [_places(ordered, part) for part in keys]


def positions_in(known: Iterable[Any], labels: Iterable[Any]) -> Array:
    """Where each of the distinct `labels` stands among the `known` ones; -1 if nowhere."""
    return _places(*_keys([known, labels]))


def _keys(label_sets: Iterable[Iterable[Any]]) -> list[list[Any]]:
    """What is compared for each label. Leading zeros count only if one set has "07" and "7"."""
    sets = [labels.tolist() if hasattr(labels, "tolist") else list(labels) for labels in label_sets]
    keys = [[_key(label, padded=True) for label in labels] for labels in sets]
    if any(len(set(part)) < len(part) for part in keys):
        keys = [[_key(label, padded=False) for label in labels] for labels in sets]
    return keys


def _key(label: Any, *, padded: bool) -> Any:
    label = label.item() if isinstance(label, _NUMPY_SCALAR) else label
    if not isinstance(label, str):
        return label
    match = _WHOLE.fullmatch(label)
    if match and (padded or str(int(match[1])) == label):
        return int(match[1])
    return " ".join(unicodedata.normalize("NFC", label).split())


def _places(known: list[Any], keys: list[Any]) -> Array:
    place = dict(zip(known, count()))
    return np.fromiter(map(place.get, keys, repeat(-1)), np.int64, len(keys))
