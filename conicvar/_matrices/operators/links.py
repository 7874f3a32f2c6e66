"""Which places are neighbours: by distance, or by hops in a network."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._labels.degrees import as_degrees
from conicvar._labels.ids import Ids
from conicvar._matrices.operators.kernels import WINDOWS
from conicvar._numerics.linalg import ROUNDING, TOLERANCE
from conicvar._support.errors import ConicVarError, TooLargeError, warn
from conicvar._support.inputs import Array, Sparse, as_array, as_choice, as_count

#: The mean radius of the Earth, in km.
RADIUS = 6371.0088
#: The most pairs of distinct places that may be linked. They take about 3 GB to find.
PAIR_LIMIT = 40_000_000
DISTANCES = ("great_circle", "planar")
SPATIAL_KERNELS: dict[str, Callable[[Array], Array]] = {
    **{name: WINDOWS[name] for name in ("uniform", "bartlett", "parzen", "tukey_hanning")},
    "triangular": WINDOWS["bartlett"],
    "epanechnikov": lambda x: 1 - x**2,
}


def require_reach(cutoff: Any, kernel: str, distance: str) -> None:
    as_choice(kernel, "kernel", SPATIAL_KERNELS), as_choice(distance, "distance", DISTANCES)
    if isinstance(cutoff, bool | str) or np.ndim(cutoff) or as_array(cutoff, "cutoff") <= 0:
        raise ConicVarError(f"cutoff must be a positive number, not {cutoff!r}")


#: No land lies within this many degrees of (0, 0).
OPEN_SEA = 4.0
#: Places form a grid through (0, 0) if this share of them have a coordinate of zero.
ON_THE_AXES = 0.02


@dataclass(frozen=True, eq=False)
class Places:
    """The distinct places of the rows, numbered so that neighbours are close in memory."""

    ids: Ids
    #: One row for each place: x and y, or on a sphere the three coordinates of a unit vector.
    points: Array

    @staticmethod
    def of(first: Any, second: Any, distance: str) -> "Places":
        from scipy.spatial import KDTree

        on_sphere = distance == "great_circle"
        x, y = _coordinates(first, second, on_sphere)
        distinct, codes = np.unique(x + 1j * y, return_inverse=True)
        _require_geocoded(distinct, on_sphere)
        points = np.column_stack([distinct.real, distinct.imag])
        if on_sphere:  # The chord grows with the arc, so a tree in three dimensions finds both.
            lat, lon = np.radians(points.T)
            points = np.column_stack(
                [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
            )
        order = KDTree(points).indices
        return Places(Ids(np.argsort(order)[codes]), points[order])

    @property
    def on_sphere(self) -> bool:
        return bool(self.points.shape[1] == 3)

    @property
    def unit(self) -> str:
        return "km" if self.on_sphere else "the coordinates' own units"

    def straight_line(self, cutoff: float) -> float:
        """The distance between the `points` of two places that are `cutoff` apart."""
        length = 2 * np.sin(min(cutoff / RADIUS, np.pi) / 2) if self.on_sphere else cutoff
        return float(length) * (1 + ROUNDING)

    def within(self, cutoff: float, kernel: str = "uniform") -> Sparse:
        """Places by places: the kernel's weight for each pair up to `cutoff` apart."""
        from scipy.spatial import KDTree

        points, reach = self.points, self.straight_line(cutoff)
        tree, sample = KDTree(points), points[:: max(1, len(points) // 200)]
        neighbours = tree.query_ball_point(sample, reach, return_length=True).mean() - 1
        _require_few(len(points) * neighbours / 2, f"a cutoff of {cutoff:g}")
        i, j = tree.query_pairs(reach, output_type="ndarray").astype(np.int32).T
        weights = np.ones(len(i))
        if kernel != "uniform":
            apart = np.sqrt(sum((axis[i] - axis[j]) ** 2 for axis in points.T))
            if self.on_sphere:
                apart = great_circle_distances(apart)
            weights = SPATIAL_KERNELS[kernel](np.minimum(apart / cutoff, 1))
        upper = sparse.csr_array((weights, (i, j)), shape=(len(points),) * 2)
        return upper + upper.T + sparse.eye_array(len(points), format="csr")

    def on_a_plane(self) -> Array:
        """Two coordinates for each place, in which no two places are further apart than before.

        A sphere is projected orthogonally on the plane that touches it at the places' centre.
        """
        if not self.on_sphere:
            return self.points
        x, y, z = self.points.mean(axis=0)
        lat, lon = np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)
        east = [-np.sin(lon), np.cos(lon), 0]
        north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
        return np.asarray(self.points @ np.transpose([east, north]))


def great_circle_distances(chords: Array) -> Array:
    """In km, from the straight lines between points on the unit sphere."""
    return np.asarray(2 * RADIUS * np.arcsin(np.minimum(chords / 2, 1)))


def by_distance(places: Places, cutoff: float, kernel: str) -> Sparse:
    """The weights between places."""
    links, count = places.within(cutoff, kernel), places.ids.count
    if count > 1 and links.nnz == count**2:
        warn(f"the cutoff, {cutoff:g} in {places.unit}, links every pair of places.")
    return links


def require_a_pair(places: Places, cutoff: float) -> None:
    """A cutoff that links no two places is probably in the wrong unit."""
    from scipy.spatial import KDTree

    if places.ids.count < 2:
        return
    nearest = KDTree(places.points).query(places.points, 2)[0][:, 1].min()
    nearest = great_circle_distances(nearest) if places.on_sphere else nearest
    if nearest > cutoff * (1 + TOLERANCE):
        raise ConicVarError(
            f"the cutoff, {cutoff:g} in {places.unit}, links no pair of places: the nearest are "
            f"{nearest:.3g} apart. Check its unit; or if only rows at one place are linked, give "
            "the place as `unit`"
        )


def _require_geocoded(places: Array, on_sphere: bool) -> None:
    """A place that could not be found is often given (0, 0). `places` are distinct, as x + iy."""
    others = places[places != 0]
    if len(others) in (0, 1, len(places)):
        return
    is_grid = np.mean((others.real == 0) | (others.imag == 0)) >= ON_THE_AXES
    apart = OPEN_SEA if on_sphere else np.hypot(np.ptp(others.real), np.ptp(others.imag))
    if not is_grid and np.abs(others).min() > apart:
        raise ConicVarError(
            "some rows are at (0, 0), far from every other place, as rows are that could not be "
            "located. Find their coordinates, or leave those empty so that the rows are dropped"
        )


def _coordinates(first: Any, second: Any, on_sphere: bool) -> tuple[Array, Array]:
    names = ("latitude", "longitude") if on_sphere else ("x", "y")
    x, y = map(as_degrees if on_sphere else as_array, (first, second), names)
    if x.ndim != 1 or x.shape != y.shape or not len(x):
        raise ConicVarError(
            f"{names[0]} has shape {x.shape} and {names[1]} {y.shape}; give one each for every row"
        )
    planar = "For projected coordinates, set distance to 'planar'"
    if on_sphere and (extreme := np.abs(x).max()) > 90:
        cause = "Are the two swapped? Latitude comes first" if np.abs(y).max() <= 90 else planar
        raise ConicVarError(
            f"latitude reaches {extreme:g}, but must be within ±90 degrees. {cause}"
        )
    if on_sphere and (extreme := np.abs(y).max()) > 360:
        raise ConicVarError(f"longitude reaches {extreme:g}, but must be within ±360. {planar}")
    if on_sphere:
        require_latitude_first(getattr(first, "name", None), getattr(second, "name", None))
    return x, y


def require_latitude_first(first: Any, second: Any) -> None:
    """Swapped coordinates can both be in range, and then only their names tell."""
    first, second = (name.lower() if isinstance(name, str) else "" for name in (first, second))
    if ("lon" in first or "lng" in first) and "lat" in second and "lat" not in first:
        raise ConicVarError(f"{first!r} and {second!r} look swapped: latitude comes first")


def by_hops(step: Sparse, hops: int, nodes: Array) -> tuple[Ids, Sparse]:
    """Paths may pass through nodes that are not among the rows' `nodes`."""
    used, codes = np.unique(nodes, return_inverse=True)
    hops = as_count(hops, "hops", 1)
    links = sparse.csr_array(
        (step[used] if hops == 1 else _reached(step, hops, used))[:, used], dtype=float
    )
    return Ids(codes), links


def require_a_link(step: Sparse, hops: int, nodes: Array) -> None:
    """A network that links no two of the data's nodes has probably been matched wrongly."""
    used = np.unique(nodes)
    if len(used) == 1 or step[used][:, used].nnz > len(used):
        return
    if by_hops(step, hops, nodes)[1].nnz == len(used):
        raise ConicVarError(
            f"with hops = {hops}, the network links no pair of the data's nodes. Check that both "
            "use the same ids; or if only rows at one node are linked, give the node as `unit`"
        )


def circles(step: Sparse, hops: int, nodes: Array) -> Sparse:
    """Rows by sets of nodes that are all within `hops` of each other: balls, or for one, edges."""
    if hops > 1:
        return sparse.csr_array(_reached(step, hops // 2, nodes), dtype=float)
    ends = np.array(sparse.triu(step).nonzero())
    edges = np.tile(np.arange(ends.shape[1]), 2)
    return (sparse.csr_array((np.ones(ends.size), (ends.ravel(), edges))) > 0).astype(float)[nodes]


def _reached(step: Sparse, hops: int, nodes: Array) -> Sparse:
    """For each of the `nodes`, those that it reaches. A sample goes first, to refuse in time."""
    from scipy.sparse.csgraph import dijkstra

    sample = nodes[:: max(1, len(nodes) // 100)]
    sizes = [
        np.isfinite(dijkstra(step, indices=k, unweighted=True, limit=hops)).sum() for k in sample
    ]
    _require_few(float(np.mean(sizes)) * len(nodes) / 2, f"{hops} hops")
    reached = newest = step[nodes]
    for _ in range(hops - 1):
        newest = (newest @ step) > reached
        if not newest.nnz:
            break
        reached = reached + newest
    return reached


def _require_few(pairs: float, cause: str) -> None:
    if pairs > PAIR_LIMIT:
        raise TooLargeError(
            f"{cause} would link about {pairs:.2g} pairs, and the limit is {PAIR_LIMIT:,}. Reach "
            "less far, or merge places that are close"
        )
