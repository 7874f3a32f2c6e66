"""Weight matrices W, as lazy operators. The target of estimation is tr(WΣ).

Ids may be numbers, text, categoricals or tuples, in any row order. ``kernel`` is one of
"uniform", "bartlett", "parzen", "tukey_hanning" and "quadratic_spectral"; periods d apart get the
weight k(d / (lags + 1)). With ``spacing="observed"`` d counts the periods that occur in the data,
and with ``spacing="real"`` it is the distance between their labels.
"""

from typing import Any

from conicvar._labels.ids import as_ids, singletons
from conicvar._labels.periods import Periods, as_periods, consecutive
from conicvar._matrices.operators import linked as _linked, links as _links, panel as _panel
from conicvar._matrices.operators.base import Gram, Identity, Operator
from conicvar._matrices.operators.kernels import Kernel
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import as_columns, as_count, as_row_count, frozen

__all__ = [
    "c2nw",
    "cgm2",
    "chs",
    "cluster",
    "contrast",
    "dyadic",
    "hac",
    "identity",
    "multiway",
    "network",
    "spatial",
    "two_way",
]


def identity(n: int) -> Operator:
    """Independent observations: W = I.

    Args:
        n: The number of rows.

    Returns:
        The n x n matrix, as an operator.

    Raises:
        ConicVarError: If `n` is not a positive whole number.
    """
    return Identity(as_row_count(n))


def contrast(c: Any) -> Operator:
    """The variance of one estimate c'Y: W = cc'. A design with these weights remembers c.

    Args:
        c: Each row's weight in the estimate, such as 1/n for a mean.

    Returns:
        The n x n matrix, as an operator.

    Raises:
        ConicVarError: If `c` is not a vector, or is zero throughout.
    """
    column = as_columns(c, "c")
    if column.shape[1] != 1 or not column.any():
        raise ConicVarError("c must be a vector, with one weight for each row and not all zero")
    return Gram(frozen(column))


def cluster(ids: Any) -> Operator:
    """One-way clustering: one where two rows share an id.

    Args:
        ids: Each row's cluster.

    Returns:
        The n x n matrix, as an operator.

    Raises:
        ConicVarError: If an id is missing.

    References:
        Liang and Zeger (1986).
    """
    return _panel.cluster(as_ids(ids, "ids"))


def hac(
    n: int, *, lags: int, kernel: str = "bartlett", time: Any = None, spacing: str = "observed"
) -> Operator:
    """The kernel weight of the lag between rows, which are consecutive unless `time` is given.

    With several rows in a period, this is the Driscoll-Kraay matrix.

    Periods d apart get k(d / (lags + 1)). For Bartlett's kernel, k(x) = 1 - x.

    Args:
        n: The number of rows.
        lags: The largest lag that gets any weight.
        kernel: The weight by lag: "bartlett", "uniform", "parzen", "tukey_hanning" or
            "quadratic_spectral".
        time: Each row's period. With lags, the labels must have an order in time.
        spacing: "observed" counts lags in observed periods, and "real" in the labels' own distance.

    Returns:
        The n x n matrix, as an operator.

    Raises:
        ConicVarError: If an id is missing, the ids differ in length, or lags are asked of periods
            with no order.

    References:
        Newey and West (1987); Driscoll and Kraay (1998).
    """
    n, window = as_row_count(n), Kernel(kernel, lags)
    if time is None:
        return _panel.lagged(consecutive(singletons(n)), window)
    return _panel.lagged(_periods(time, window, spacing, n), window)


def two_way(unit: Any, time: Any) -> Operator:
    """One where two rows share a unit or a period.

    Args:
        unit: Each row's unit, such as its firm.
        time: Each row's period, or its cluster in a second dimension.

    Returns:
        The n x n matrix, as an operator.

    Raises:
        ConicVarError: If an id is missing.

    References:
        Cameron, Gelbach and Miller (2011).
    """
    return chs(unit, time, lags=0)


def cgm2(unit: Any, time: Any) -> Operator:
    """The sum of the two one-way matrices, with no subtraction of their intersection.

    Args:
        unit: Each row's unit, such as its firm.
        time: Each row's period, or its cluster in a second dimension.

    Returns:
        The n x n matrix, as an operator.

    Raises:
        ConicVarError: If an id is missing.

    References:
        Davezies, D'Haultfœuille and Guyonvarch (2021).
    """
    return c2nw(unit, time, lags=0)


def chs(
    unit: Any, time: Any, *, lags: int, kernel: str = "bartlett", spacing: str = "observed"
) -> Operator:
    """One within a unit, and the kernel weight of the lag between different units.

    On a balanced panel that is J_T ⊗ I_G + C ⊗ (J_G - I_G), where C holds the kernel's weights.

    Args:
        unit: Each row's unit, such as its firm.
        time: Each row's period. With lags, the labels must have an order in time.
        lags: The largest lag that gets any weight.
        kernel: The weight by lag: "bartlett", "uniform", "parzen", "tukey_hanning" or
            "quadratic_spectral".
        spacing: "observed" counts lags in observed periods, and "real" in the labels' own distance.

    Returns:
        The n x n matrix, as an operator.

    Raises:
        ConicVarError: If an id is missing, the ids differ in length, or lags are asked of periods
            with no order.

    References:
        Chiang, Hansen and Sasaki (2024).
    """
    return _panel.panel(unit, time, Kernel(kernel, lags), spacing)


def c2nw(
    unit: Any, time: Any, *, lags: int, kernel: str = "bartlett", spacing: str = "observed"
) -> Operator:
    """The paper's simple conservative matrix, J_T ⊗ I_G + (C + mI) ⊗ J_G.

    Here m is twice the sum of the kernel weights at lags 1 to `lags`, which for the Bartlett kernel
    is `lags` itself.

    Args:
        unit: Each row's unit, such as its firm.
        time: Each row's period. With lags, the labels must have an order in time.
        lags: The largest lag that gets any weight.
        kernel: The weight by lag: "bartlett", "uniform", "parzen", "tukey_hanning" or
            "quadratic_spectral".
        spacing: "observed" counts lags in observed periods, and "real" in the labels' own distance.

    Returns:
        The n x n matrix, as an operator.

    Raises:
        ConicVarError: If an id is missing, the ids differ in length, or lags are asked of periods
            with no order.

    References:
        Luther Yap, *Variance Estimation with Dependence and Heterogeneous Means*, Proposition 4.
    """
    return _panel.c2nw(_panel.panel(unit, time, Kernel(kernel, lags), spacing))


def multiway(
    *ids: Any, time: Any = None, lags: int = 0, kernel: str = "bartlett", spacing: str = "observed"
) -> Operator:
    """One where two rows share a cluster in any of the dimensions `ids`.

    Args:
        *ids: For each dimension, each row's cluster.
        time: Each row's period, as one more dimension.
        lags: Rows that share no cluster get the kernel weight of their lag, up to this one.
        kernel: The weight by lag: "bartlett", "uniform", "parzen", "tukey_hanning" or
            "quadratic_spectral".
        spacing: "observed" counts lags in observed periods, and "real" in the labels' own distance.

    Returns:
        The n x n matrix, as an operator.

    Raises:
        TooLargeError: If the clusters have over 255 distinct intersections.
        ConicVarError: If an id is missing, the ids differ in length, or lags are asked of periods
            with no order.

    References:
        Cameron, Gelbach and Miller (2011).
    """
    groups = [as_ids(values, f"dimension {k + 1}") for k, values in enumerate(ids)]
    lengths = {len(group) for group in groups}
    if len(lengths) != 1:
        raise ConicVarError(f"give dimensions of one length, not of {sorted(lengths) or 'none'}")
    window = Kernel(kernel, lags)
    return _linked.multiway(groups, _optional_periods(time, window, spacing, *lengths), window)


def spatial(
    latitude: Any,
    longitude: Any,
    *,
    cutoff: float,
    kernel: str = "uniform",
    distance: str = "great_circle",
    time: Any = None,
    lags: int = 0,
    lag_kernel: str = "bartlett",
    spacing: str = "observed",
    combine: str = "product",
) -> Operator:
    """k(d / cutoff) for rows at a distance d up to `cutoff`; with `time`, times the lag's weight.

    Args:
        latitude: In degrees, or the planar x.
        longitude: In degrees, or the planar y.
        cutoff: The largest distance that links two rows: in km, or in the coordinates' own units if
            they are planar.
        kernel: The weight by distance: "uniform", "bartlett" (or "triangular"), "epanechnikov",
            "parzen" or "tukey_hanning".
        distance: "great_circle" or "planar".
        time: Each row's period. With lags, the labels must have an order in time.
        lags: The largest lag that gets any weight.
        lag_kernel: The weight by lag: "bartlett", "uniform", "parzen", "tukey_hanning" or
            "quadratic_spectral".
        spacing: "observed" counts lags in observed periods, and "real" in the labels' own distance.
        combine: With periods, "product" links near places in near periods. "sum" links near places
            within a period, and one place across near periods.

    Returns:
        The n x n matrix, as an operator.

    Raises:
        TooLargeError: Beyond 40 million linked pairs.
        ConicVarError: If a coordinate is missing or out of range.

    References:
        Conley (1999).
    """
    kind = _linked.as_combination(combine, has_time=time is not None)
    _links.require_reach(cutoff, kernel, distance)
    places = _links.Places.of(latitude, longitude, distance)
    links = _links.by_distance(places, cutoff, kernel)
    window = Kernel(lag_kernel, lags)
    periods = _optional_periods(time, window, spacing, len(places.ids))
    return kind(places.ids, links, periods, window)


def dyadic(first: Any, second: Any) -> Operator:
    """One where two rows share an agent, in either role. Pairs may repeat, in either direction.

    Args:
        first: Each row's first agent.
        second: Its second agent.

    Returns:
        The n x n matrix, as an operator.

    Raises:
        ConicVarError: If an id is missing.

    References:
        Fafchamps and Gubert (2007).
    """
    return _linked.dyads(first, second)


def network(adjacency: Any, *, hops: int = 1, nodes: Any = None) -> Operator:
    """One where a path of at most `hops` links joins two rows.

    Args:
        adjacency: A square array or sparse matrix, a DataFrame of either entries or edges, or a
            networkx graph. Any entry other than zero is a link, in both directions.
        hops: The longest path that links two rows.
        nodes: Each row's label in the network. By default the rows are its nodes in turn, or in a
            graph the nodes 0, 1, and so on.

    Returns:
        The n x n matrix, as an operator.

    Raises:
        TooLargeError: Beyond 40 million linked pairs.
        ConicVarError: If a node is not in the matrix, or a table of edges has two readings.
    """
    from conicvar._labels.networks.forms import as_graph

    graph = as_graph(adjacency, by_label=nodes is not None)
    if nodes is None and graph.is_edge_list:
        raise ConicVarError("an edge list has no order of rows; give each row's label as `nodes`")
    if nodes is None and hasattr(adjacency, "edges") and not graph.labels.is_monotonic_increasing:
        raise ConicVarError(
            "a graph lists its nodes as it met them, which is no order of rows; give each row's "
            "label as `nodes`"
        )
    found = graph.located(graph.labels if nodes is None else nodes)
    found = found.for_hops(as_count(hops, "hops", 1))
    places, near = _links.by_hops(found.step, hops, found.places)
    return _linked.Neighbours(places, near, None, Kernel("bartlett", 0))


def _periods(time: Any, window: Kernel, spacing: str, n: int) -> Periods:
    periods = as_periods(time, ordered=window.lags > 0, spacing=spacing)
    if len(periods) != n:
        raise ConicVarError(f"time has {len(periods)} labels but n is {n}")
    return periods


def _optional_periods(time: Any, window: Kernel, spacing: str, n: int) -> Periods | None:
    if time is None and window.lags:
        raise ConicVarError(f"{window.lags} lags were asked for, but there are no time ids")
    return None if time is None else _periods(time, window, spacing, n)
