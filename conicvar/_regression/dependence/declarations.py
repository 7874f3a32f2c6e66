"""The public declarations of dependence: which columns each needs, and what they then mean."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from conicvar._labels.ids import as_ids
from conicvar._labels.matching import Rows
from conicvar._labels.networks.forms import as_graph
from conicvar._operators import linked, links
from conicvar._regression.dependence.linkage import Link
from conicvar._regression.dependence.structures import Agents, Clusters, Distances, Hops, Structure
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import as_choice, as_count, counted


class Dependence(ABC):
    _takes_time: bool = True

    @abstractmethod
    def _keys(self, rows: Rows) -> dict[str, Any]:
        """The names or values of its columns, by role."""

    @abstractmethod
    def _structure(self, labels: Mapping[str, Any]) -> Structure:
        """`labels` has the rows that were used, by the same roles."""


class Multiway(Dependence):
    """Any dependence between rows that share a cluster in one of the `dimensions`.

    Args:
        *dimensions: For each, a column's name or the ids themselves.

    Raises:
        ConicVarError: If there is none.

    References:
        Cameron, Gelbach and Miller (2011).
    """

    def __init__(self, *dimensions: Any) -> None:
        if not dimensions:
            raise ConicVarError("Multiway needs at least one dimension")
        self._dimensions = {f"dimension {k + 1}": key for k, key in enumerate(dimensions)}

    def _keys(self, rows: Rows) -> dict[str, Any]:
        first, *others = self._dimensions.values()
        # A list of names would mean their combination, which is one dimension.
        if not others and rows.are_names(first) and len(first) > 1:
            raise ConicVarError(f"give each dimension by itself: Multiway{tuple(first)}")
        return self._dimensions

    def _structure(self, labels: Mapping[str, Any]) -> Structure:
        shared: dict[str, Link] = {}
        for role, key in self._dimensions.items():
            name = role if name_of(key, role) in shared else name_of(key, role)
            shared[name] = Link(name, "cluster", as_ids(labels[role], role), labels[role])
        return Clusters(list(shared.values()))

    def __repr__(self) -> str:
        return f"Multiway({', '.join(name_of(k, role) for role, k in self._dimensions.items())})"


class Spatial(Dependence):
    """Dependence between rows that are at most `cutoff` apart, as in `weights.spatial`.

    Without `time`, all the periods of two such places are linked.

    Args:
        latitude: In degrees, or the planar x. A column's name, or the values themselves.
        longitude: Likewise, or the planar y.
        cutoff: The largest distance that links two rows: in km, or in the coordinates' own units if
            they are planar.
        kernel: The weight by distance: "uniform", "bartlett" (or "triangular"), "epanechnikov",
            "parzen" or "tukey_hanning".
        distance: "great_circle" or "planar".
        combine: With periods, "product" links near places in near periods. "sum" links near places
            within a period, and one place across near periods.

    Raises:
        ConicVarError: If an option is unknown.

    References:
        Conley (1999).
    """

    def __init__(
        self,
        latitude: Any,
        longitude: Any,
        *,
        cutoff: float,
        kernel: str = "uniform",
        distance: str = "great_circle",
        combine: str = "product",
    ) -> None:
        self._combine = as_choice(combine, "combine", linked.COMBINATIONS)
        links.require_reach(cutoff, kernel, distance)
        self._coordinates = {"latitude": latitude, "longitude": longitude}
        self._reach = cutoff, kernel, distance
        if distance == "great_circle":
            links.require_latitude_first(name_of(latitude, ""), name_of(longitude, ""))

    def _keys(self, rows: Rows) -> dict[str, Any]:
        return self._coordinates

    def _structure(self, labels: Mapping[str, Any]) -> Structure:
        first, second = (np.asarray(labels[role]) for role in ("latitude", "longitude"))
        cutoff, kernel, distance = self._reach
        return Distances(links.Places.of(first, second, distance), cutoff, kernel, self._combine)

    def __repr__(self) -> str:
        cutoff, kernel, distance = self._reach
        summed = "" if self._combine == "product" else f", {self._combine}"
        unit = " km" if distance == "great_circle" else ""
        return f"Spatial({kernel} to {cutoff:g}{unit}{summed})"


class Dyadic(Dependence):
    """Any dependence between rows that share an agent, whether as `first` or as `second`.

    Args:
        first: Each row's first agent. A column's name, or the values themselves.
        second: Likewise its second agent.

    References:
        Fafchamps and Gubert (2007).
    """

    _takes_time = False

    def __init__(self, first: Any, second: Any) -> None:
        self._agents = {"first agent": first, "second agent": second}

    def _keys(self, rows: Rows) -> dict[str, Any]:
        return self._agents

    def _structure(self, labels: Mapping[str, Any]) -> Structure:
        return Agents(linked.dyads(*(labels[role] for role in self._agents)))

    def __repr__(self) -> str:
        return f"Dyadic({', '.join(name_of(key, role) for role, key in self._agents.items())})"


class Network(Dependence):
    """Dependence between rows that are at most `hops` links apart, as in `weights.network`.

    Args:
        adjacency: A square array or sparse matrix, a DataFrame of either entries or edges, or a
            networkx graph. Any entry other than zero is a link, in both directions.
        hops: The longest path that links two rows.
        nodes: Each row's node, as a column's name or the values: its label in the network, or in a
            matrix with no labels its position. By default it is the index or the column that holds
            the network's labels; if there is none, the rows are the nodes in turn.

    Raises:
        ConicVarError: If `adjacency` is neither a square matrix nor a table of edges.
    """

    def __init__(self, adjacency: Any, *, hops: int = 1, nodes: Any = None) -> None:
        self._graph = as_graph(adjacency, by_label=nodes is not None)
        self._hops, self._nodes = as_count(hops, "hops", 1), nodes

    def _keys(self, rows: Rows) -> dict[str, Any]:
        return {"node": self._graph.nodes_of(rows) if self._nodes is None else self._nodes}

    def _structure(self, labels: Mapping[str, Any]) -> Structure:
        graph = self._graph.for_its_own_nodes() if self._nodes is None else self._graph
        found = graph.located(labels["node"])
        return Hops(found.step, found.places, self._hops, (found.summary(),))

    def __repr__(self) -> str:
        return f"Network({counted(self._hops, 'hop')})"


def structure_of(dependence: Dependence, labels: Mapping[str, Any]) -> Structure:
    """What the declaration means for the rows with these labels."""
    return dependence._structure(labels)


def keys_of(dependence: Any, rows: Rows, unit: Any, time: Any, shifts: bool) -> dict[str, Any]:
    """Every id that a covariance needs, by role. Lags in a formula may need more than it does."""
    keys = {"unit": unit, "time": time}
    if dependence is None:
        return keys
    if not isinstance(dependence, Dependence):
        raise ConicVarError(
            f"dependence must come from conicvar.dependence, not be {dependence!r:.40}"
        )
    for role in ["unit"] if dependence._takes_time else keys:
        if keys[role] is not None and not shifts:
            raise ConicVarError(
                f"{dependence!r} says which rows are linked, so {role} would be ignored; drop one "
                "of the two, or list every dimension in dependence.Multiway"
            )
    return keys | dependence._keys(rows)


def name_of(key: Any, default: str) -> str:
    name = key if isinstance(key, str) else getattr(key, "name", None)
    return name if isinstance(name, str) and name else default
