"""The one rule by which labels from different columns or files name the same agent or node.

Labels match when they are equal, and a whole number matches the text that spells it. Case and white
space count, but labels that differ in nothing else draw a warning.
"""

import re
import unicodedata
from collections.abc import Iterable
from itertools import count, repeat
from typing import Any

import numpy as np

from conicvar._support.errors import warn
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


def near_twins(labels: Iterable[Any]) -> list[tuple[str, str]]:
    """Pairs of labels that differ only in case or in white space."""
    first, twins = dict[str, str](), []
    for label in dict.fromkeys(_key(x, padded=False) for x in labels if isinstance(x, str)):
        if isinstance(label, str):
            other = first.setdefault("".join(label.split()).casefold(), label)
            if other != label:
                twins.append((other, label))
    return twins


def warn_of_twins(labels: Iterable[Any], where: str) -> None:
    if twins := near_twins(labels):
        more = f", and so do {len(twins) - 1} more" if len(twins) > 1 else ""
        warn(f"{where}: {twins[0][0]!r} and {twins[0][1]!r} count as different labels{more}.")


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
    if (match := _WHOLE.fullmatch(label)) and (padded or str(int(match[1])) == label):
        return int(match[1])
    return unicodedata.normalize("NFC", label)


def _places(known: list[Any], keys: list[Any]) -> Array:
    place = dict(zip(known, count()))
    return np.fromiter(map(place.get, keys, repeat(-1)), np.int64, len(keys))
