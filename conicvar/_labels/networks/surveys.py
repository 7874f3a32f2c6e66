"""What surveys put where an id should be: several ids, or a word or code for nobody.

Taken as a node, either makes standard errors too small. A label that is one of the data's own nodes
is never touched.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from conicvar._labels.agents import positions_in
from conicvar._labels.networks.columns import Column
from conicvar._support.errors import warn
from conicvar._support.inputs import Array, Sparse, counted, preview

#: In order of preference, since a name may hold a comma or a space.
_SEPARATORS = [r"\s*[;|]\s*", r"\s*(?:[,;|/&+]|\band\b)\s*", r"[\s,;|/&+]+"]
_NOBODY = re.compile(
    r"nobody|no[- ]?one|none|no friends?|n/?a|nil|null|missing|unknown|refused|skip(ped)?|dk|"
    r"don'?t know|not applicable|[-.?]+|-\d+(\.0)?",
    re.I,
)
#: Ids with no row draw a warning if they are this share of the network's. One of them is a hub if
#: it links the second share of the data's nodes. Fewer than the third number never count.
MANY_STRANGERS, HUB, FEW = 0.25, 0.1, 5


def with_lists_split(ends: Sequence[Column], nodes: Any) -> list[Column]:
    """A column with cells such as "2, 3, 4" becomes one for each place in a list. It goes last."""
    first, *others = sorted((_split(end, nodes) for end in ends), key=lambda parts: len(parts) > 1)
    return [*first, *(part for parts in others for part in parts)] if len(first) == 1 else [*ends]


def _split(column: Column, nodes: Any) -> list[Column]:
    strangers = _strangers(column, nodes)
    texts = [x for x in strangers if isinstance(x, str) and not _NOBODY.fullmatch(x)]

    def reading(separator: str) -> dict[str, list[str]]:
        parts = {text: re.split(separator, text.strip("[](){} ")) for text in texts}
        return {text: [x.strip("'\"") for x in each if x] for text, each in parts.items()}

    def evidence(lists: dict[str, list[str]]) -> int:
        """The cells of which most parts are nodes."""
        named = list({x for each in lists.values() for x in each})
        known = {x for x, k in zip(named, positions_in(nodes, named), strict=True) if k >= 0}
        return sum(2 * len(known & {*each}) > len({*each}) for each in lists.values())

    if not texts or not evidence(lists := max(map(reading, _SEPARATORS), key=evidence)):
        return [column]
    cells = [lists.get(label, [label]) for label in column.labels]
    places = (pd.Series(place, column.labels.index, object) for place in zip_longest(*cells))
    return [Column.of(column.name, place) for place in places]


def without_padding(column: Column, nodes: Any) -> Column:
    """A negative number counts as padding only if no node of the data has such a label."""
    strangers = _strangers(column, nodes)
    padding = [label for label in strangers if _NOBODY.fullmatch(str(label).strip())]
    if padding and any(re.match(r"-\d", str(node)) for node in nodes):
        padding = [label for label in padding if not re.match(r"-\d", str(label))]
    if not padding:
        return column
    return Column.of(column.name, column.labels.astype(object).mask(column.labels.isin(padding)))


def strange_hub(step: Sparse, used: Array, labels: Mapping[int, Any], where: str) -> str | None:
    """The complaint about a node that is not among the `used`, yet is linked to many of them."""
    strangers = np.setdiff1d(list(labels), used)
    friends = step[strangers][:, used].sum(axis=1)
    if friends.max(initial=0) < max(FEW, HUB * len(used)):
        return None
    return (
        f"{where}: the id {_spelled(labels[strangers[friends.argmax()]])} matches no row, yet is "
        f"linked to {friends.max()} of the data's {len(used)} nodes, and would join them all. If "
        "it stands for nobody, remove it, or give it to --missing. If it is a node, give it a row, "
        "whose other values may be missing"
    )


def warn_of_strangers(used: Array, labels: Mapping[int, Any], where: str) -> None:
    """For the network's nodes, with their `labels` by position, that are not among the `used`."""
    strangers = np.setdiff1d(list(labels), used)
    if len(strangers) >= max(FEW, MANY_STRANGERS * len(labels)):
        named = preview((_spelled(labels[k]) for k in strangers), 4)
        warn(
            f"{where}: of {counted(len(labels), 'id')}, {len(strangers)} match no row ({named}). "
            "They only pass links on. If they are misspelt, or lists of ids, links are lost."
        )


def _strangers(column: Column, nodes: Any) -> Any:
    """The column's labels that are none of the data's nodes."""
    return column.distinct[positions_in(nodes, column.distinct) < 0]


def _spelled(label: Any) -> str:
    return repr(str(label)) if isinstance(label, str) else str(label).removesuffix(".0")
