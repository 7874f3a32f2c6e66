"""A network's links, and which of its nodes each row of the data has."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._labels.agents import positions_in
from conicvar._labels.ids import as_column, factorize, is_missing
from conicvar._labels.matching import Rows
from conicvar._labels.networks.surveys import strange_hub, warn_of_strangers
from conicvar._labels.text import require_one_spelling
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, Sparse, counted, preview

_REMEDY = "name each row's node with `nodes` (--node)"
#: A column of numbers is taken for the nodes only if its name says so, since any count could fit.
_NAMES_NODES = re.compile(r"id\b|\bid|node|unit|index", re.I)


@dataclass(frozen=True)
class Located:
    """A network that has been matched to the data."""

    #: Who is linked to whom, in either direction; each node is linked to itself.
    step: Sparse
    #: Each row's node.
    places: Array
    #: Where the links were found, such as "a matrix".
    origin: str
    #: What is wrong with an id that has no row and yet has many links, if there is one.
    hub: str | None = None

    def for_hops(self, hops: int) -> "Located":
        """An id with no row matters only if paths can pass through it."""
        if hops > 1 and self.hub:
            raise ConicVarError(self.hub)
        return self

    def summary(self) -> str:
        size, used = self.step.shape[0], np.unique(self.places)
        links = (self.step.nnz - size) // 2
        alone = np.sum(np.diff(self.step.indptr)[used] == 1)
        return (
            f"the network has {counted(size, 'node')} and {counted(links, 'link')}, read from "
            f"{self.origin}. Of the nodes, {size - len(used)} have no row in the fit; of those "
            f"that have, {alone} have no link."
        )


def every_node(nodes: Any) -> Any:
    """The data's distinct nodes. A categorical also has those whose rows were dropped."""
    is_categorical = isinstance(getattr(nodes, "dtype", None), pd.CategoricalDtype)
    labels = as_column(pd.Categorical(nodes).categories if is_categorical else nodes, "nodes")
    return factorize(labels[~is_missing(labels)], "nodes")[1]


def one_step(linked: Sparse) -> Sparse:
    """Links in both directions, and from each node to itself."""
    return sparse.csr_array(linked + linked.T + sparse.eye_array(linked.shape[0], dtype=bool))


@dataclass(frozen=True)
class Graph:
    """A network that was given as a matrix."""

    #: An edge list has no order of nodes, and leaves out those that have no link.
    is_edge_list: ClassVar[bool] = False

    step: Sparse
    labels: Any
    #: Whether the labels are the input's own, and not just positions.
    is_indexed: bool = False
    #: The file that it came from, if any.
    path: str | None = None

    def nodes_of(self, rows: Rows) -> Any:
        """Each row's node, if nobody said: by the index or column with the labels, or in order."""
        size = len(self.labels)
        found = dict(self._holding_the_labels(rows)) if self.is_indexed else {}
        if found and not self._is_numbered:
            return self._agreed(found)
        if self.is_edge_list:
            raise ConicVarError(f"no column of the data holds the edge list's labels; {_REMEDY}")
        if size not in (rows.count, rows.given):
            raise ConicVarError(
                f"adjacency is {size} x {size}, but the data have {rows.given or rows.count} "
                f"rows; give a node for each row, or {_REMEDY}"
            )
        if "the index" in found:
            return pd.Series(self.labels, self.labels)  # The rule for any pandas object decides.
        if rivals := [n for n, v in found.items() if np.any(np.diff(self._places(v)) < 0)]:
            raise ConicVarError(
                f"the network's nodes are numbered, so they may be the rows in turn; but "
                f"{rivals[0]} has those numbers in another order. To settle it, {_REMEDY}"
            )
        if len(rows.names) and not self._is_numbered:
            raise ConicVarError(
                f"no column has the network's labels ({preview(self.labels, 3)}); {_REMEDY}"
            )
        return np.asarray(self.labels)

    def for_its_own_nodes(self) -> "Graph":
        """For nodes that came from `nodes_of`, which count from 0 whichever rows are dropped."""
        return self if self.is_indexed else replace(self, is_indexed=True)

    def located(self, nodes: Any) -> Located:
        """The links, and the position in them of each of these labels."""
        codes, labels = factorize(nodes, "nodes")
        own, origin = self.labels, "a matrix"
        if not self.is_indexed and self._counts_from_one(every_node(nodes)):
            own, origin = own + 1, "a matrix whose nodes count from 1"
        places = positions_in(own, labels)
        odd = labels[places < 0]
        if len(odd):
            require_one_spelling([*own, odd[0]], "the network, with the data's nodes,")
            raise ConicVarError(
                f"the node {odd[0]} does not occur exactly once in adjacency, whose labels are "
                f"{preview(own, 3)}"
            )
        if self._is_numbered:
            return Located(self.step, places[codes], origin)
        by_place, where = dict(enumerate(own)), self.path or "the network"
        with_rows = positions_in(own, every_node(nodes))
        with_rows = with_rows[with_rows >= 0]
        warn_of_strangers(with_rows, by_place, where)
        hub = strange_hub(self.step, with_rows, by_place, where)
        return Located(self.step, places[codes], origin, hub)

    def _counts_from_one(self, labels: Any) -> bool:
        """A matrix with no labels is numbered from 0 or from 1. The nodes 0 and n tell which."""
        size = len(self.labels)
        found = positions_in(range(size + 1), labels)
        if found.min() <= 0 or found.max() == size:
            return bool(found.min() > 0)
        raise ConicVarError(
            f"{self.path or 'adjacency'} has no labels, and the data have neither node 0 nor node "
            f"{size}, so its rows may count from 0 or from 1. Label its columns with the nodes' ids"
        )

    def _agreed(self, found: dict[str, Any]) -> Array:
        (name, values), *others = found.items()
        if not all(np.array_equal(self._places(values), self._places(x)) for _, x in others):
            raise ConicVarError(f"the network's labels are in {preview(found)}; {_REMEDY}")
        is_a_count = self.is_edge_list and pd.api.types.is_numeric_dtype(values)
        if is_a_count and not _NAMES_NODES.search(name):
            raise ConicVarError(f"the edge list's numbers may be those in {name}; {_REMEDY}")
        return np.asarray(values)

    @cached_property
    def _is_numbered(self) -> bool:
        """Whether the labels may be no more than the row numbers that a program made up."""
        if not self.is_indexed:
            return True
        count = np.arange(len(self.labels))
        return not self.is_edge_list and any(
            np.array_equal(positions_in(count + first, self.labels), count) for first in (0, 1)
        )

    def _holding_the_labels(self, rows: Rows) -> Iterator[tuple[str, Any]]:
        """The columns that have most of the network's labels, or as many as they have rows."""
        candidates = {f"the column {name!r}": rows.column(name) for name in rows.names}
        if rows.index is not None and not isinstance(rows.index, pd.RangeIndex):
            if not self.is_edge_list and self._holds(rows.index):
                yield "the index", as_column(rows.index, "nodes")
                return
            candidates["the index"] = rows.index
        for text, values in candidates.items():
            if np.ndim(values) == 1 and self._holds(values):
                yield text, as_column(values, "nodes")

    def _holds(self, values: Any) -> bool:
        values = pd.Series(values).dropna()
        if not values.head(100).map(pd.api.types.is_hashable).all():
            return False
        known = positions_in(self.labels, values.unique()) >= 0
        enough = known.sum() > min(len(self.labels), len(values)) / 2
        return bool(enough and (self.is_edge_list or known.all()))

    def _places(self, values: Any) -> Array:
        codes, labels = factorize(values[~is_missing(values)], "nodes")
        return np.asarray(positions_in(self.labels, labels)[codes])
