"""Cones of correlations that fall with the distance between places."""

import numbers
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from conicvar._design.cones.curves import Box
from conicvar._design.cones.parametric import CorrelationModel
from conicvar._design.cones.patches import interpolation_factor
from conicvar._matrices.operators.base import Explicit, Operator
from conicvar._matrices.operators.links import DISTANCES, RADIUS, Places, great_circle_distances
from conicvar._numerics.linalg import require_dense
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, as_choice, is_number

#: For each model, so many ranges apart the correlation is below rounding error.
VANISHING = {"exponential": 37.0, "gaussian": 6.1, "matern": 60.0, "spherical": 1.0}
#: Along a sphere these are no covariances, so they take the distance through it.
BY_CHORD = ("gaussian", "matern")
#: At its usual smoothnesses, Matérn's correlation is exp(-u) times these, which is far quicker.
POLYNOMIALS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}


class Spatial(CorrelationModel):
    """Correlations that fall with the distance, for every range up to a limit, and their sums.

    With u the distance over the range, the models are::

        exponential   exp(-u)
        gaussian      exp(-u²)
        matern        2^(1 - ν) u^ν K_ν(u) / Γ(ν), for the smoothness ν
        spherical     1 - 3u/2 + u³/2 up to u = 1, and zero beyond

    The shortest ranges leave distinct places uncorrelated. Rows at one place are always perfectly
    correlated; add `IID` to give them noise of their own.

    Args:
        latitude: In degrees, or the planar x.
        longitude: In degrees, or the planar y.
        max_range: The longest range: in km, or in the coordinates' own units if they are planar.
        distance: "great_circle" or "planar". On a sphere, the Gaussian and Matérn models take the
            chord, since along the arc they are not covariances.
        model: "exponential", "gaussian", "matern" or "spherical".
        smoothness: For the Matérn model, ν from 0.5 to 10. By default it is 1.5.

    Raises:
        TooLargeError: Beyond 6,000 rows.
        ConicVarError: If a coordinate is missing or out of range.

    References:
        Müller and Watson (2022), *Spatial Correlation Robust Inference*.
    """

    _parameter_name = "the range"
    _places: Places

    def __init__(
        self,
        latitude: Any,
        longitude: Any,
        *,
        max_range: float,
        distance: str = "great_circle",
        model: str = "exponential",
        smoothness: float | None = None,
    ) -> None:
        from scipy.spatial import KDTree

        self._model = as_choice(model, "model", VANISHING)
        if smoothness is not None and self._model != "matern":
            raise ConicVarError(f"smoothness belongs to the model 'matern', not to {model!r}")
        self._smoothness = 1.5 if smoothness is None else smoothness
        if not (isinstance(self._smoothness, numbers.Real) and 0.5 <= self._smoothness <= 10):
            raise ConicVarError(f"smoothness must be a number from 0.5 to 10, not {smoothness!r}")
        if not (is_number(max_range) and 0 < max_range < np.inf):
            raise ConicVarError(f"max_range must be a positive number, not {max_range!r}")
        require_dense(int(np.size(latitude)), "a spatial cone")
        self._places = Places.of(latitude, longitude, as_choice(distance, "distance", DISTANCES))
        points = self._places.points * (RADIUS if self._places.on_sphere else 1.0)
        nearest = KDTree(points).query(points, k=2)[0][:, 1]
        nearest = nearest[nearest > 0].min(initial=np.inf)  # A pole has many longitudes.
        ends = np.array([min(nearest / VANISHING[self._model], max_range), max_range], dtype=float)
        self._describe(len(self._places.ids), Box(ends[0], ends[1], is_geometric=True))
        if self._model == "spherical":  # It has only two derivatives.
            self._degree = 1

    @property
    def _points(self) -> Array:
        return np.linspace(-1, 1, 25)[:, None]

    def _remainder(self, low: float, high: float) -> float:
        """In the logarithm of the range, the spherical model's second derivative is at most 3.

        The others are mixtures of exp(-u) or of exp(-u²), which are at most one in size while that
        logarithm is within π/4 of the real line. So by Cauchy's estimate their Taylor coefficient
        of order q is at most (4/π)^q.
        """
        radius = (high - low) / 4 * float(np.log(self._box.high / self._box.low))
        factor = interpolation_factor(self._degree)
        if self._model != "spherical":
            return factor * (self._n - 1) * (4 / np.pi * radius) ** (self._degree + 1)
        return factor * self._most_within(self._box.parameter(np.array([high]))) * 1.5 * radius**2

    def _most_within(self, reach: Any) -> int:
        """The most rows at other places that any one row has within this distance."""
        from scipy.spatial.distance import squareform

        return int((squareform(self._distances < reach) @ self._places.ids.sizes).max())

    def __repr__(self) -> str:
        return f"Spatial(n={self.size}, max_range={self._box.high:g}, model={self._model!r})"

    @cached_property
    def _distances(self) -> Array:
        """Between each pair of places, in the order of `pdist`."""
        from scipy.spatial.distance import pdist

        apart = np.asarray(pdist(self._places.points))
        if not self._places.on_sphere:
            return apart
        return RADIUS * apart if self._model in BY_CHORD else great_circle_distances(apart)

    def _correlations(self, parameter: float) -> Operator:
        from scipy.spatial.distance import squareform

        codes = self._places.ids.codes
        matrix = squareform(self._of_distance(np.minimum(self._distances / parameter, 100.0)))
        np.fill_diagonal(matrix, 1.0)
        return Explicit(matrix[np.ix_(codes, codes)])

    def _of_distance(self, u: Array) -> Array:
        if self._model == "spherical":
            return np.where(u < 1, (1 - u) ** 2 * (1 + u / 2), 0.0)
        if self._model == "matern" and self._smoothness in POLYNOMIALS:
            return np.asarray(np.polyval(POLYNOMIALS[self._smoothness], u) * np.exp(-u))
        if self._model == "matern":
            nu, u = self._smoothness, np.maximum(u, 1e-20)
            return np.asarray(2 ** (1 - nu) * u**nu * special.kv(nu, u) / special.gamma(nu))
        return np.asarray(np.exp(-(u**2) if self._model == "gaussian" else -u))
