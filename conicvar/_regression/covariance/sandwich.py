"""From scores and ids to a covariance matrix: the one path that every way in shares."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from conicvar._labels.ids import Ids, as_ids, singletons
from conicvar._labels.periods import Periods, as_periods, consecutive
from conicvar._operators.base import Combination, Identity, Operator, as_operator
from conicvar._operators.kernels import Kernel
from conicvar._regression.covariance import remarks
from conicvar._regression.covariance.bandwidth import automatic_lags
from conicvar._regression.covariance.dependence import Declared, Dependence, name_of
from conicvar._regression.covariance.factors import Counts
from conicvar._regression.covariance.freedom import Parts
from conicvar._regression.covariance.methods import METHODS, Layout
from conicvar._regression.covariance.options import Options
from conicvar._regression.fit import Fit
from conicvar._support.errors import ConicVarError, TooLargeError, warn
from conicvar._support.inputs import ROW_LIMIT, Array
from conicvar._support.linalg import positive_part, symmetrize
from conicvar._truncation.balanced import BalancedTruncation
from conicvar._truncation.base import Truncation
from conicvar._truncation.truncation import truncate

#: A variance below this share of the one that ignores all dependence is zero by construction. It
#: allows for effects that another package absorbed to about six digits.
VANISHING = 1e-9
WITH_DEPENDENCE = ("ehw", "plug_in", "et")


@dataclass(frozen=True)
class Covariance:
    #: As computed. `reported` hides the variances that mean nothing.
    raw: Array
    #: A covariance of the size below which a variance is only rounding error.
    noise: Array
    lags: int
    #: The estimated relative error of an approximate truncation; zero if it is exact.
    error: float
    counts: Counts
    notes: tuple[str, ...]
    #: The weights on the scores, before any factor.
    operator: Operator
    #: The degrees of freedom of each term.
    df: Array
    #: What Satterthwaite's rule was applied to, if it was.
    parts: Parts | None = None
    #: The terms that have no variance to report.
    void: tuple[int, ...] = ()

    @property
    def reported(self) -> Array:
        matrix = self.raw.copy()
        matrix[self.void, :] = matrix[:, self.void] = np.nan
        return matrix


@dataclass(frozen=True, eq=False)
class Sample:
    """A fit with its rows' labels. The covariance is bread · (scores' A scores) · bread'."""

    fit: Fit
    unit: Any = None
    time: Any = None
    dependence: Dependence | None = None
    #: The labels that `dependence` needs, by role.
    linked: Mapping[str, Any] = field(default_factory=dict)
    #: What to call the unit and the time in a report.
    names: Mapping[str, str] = field(default_factory=dict)

    @staticmethod
    def of(
        fit: Fit, keys: Mapping[str, Any], labels: Mapping[str, Any], dependence: Any
    ) -> "Sample":
        """`keys` are the ids as the user gave them, and `labels` those of the fit's rows."""
        names = {role: name_of(keys[role], role) for role in ("unit", "time")}
        names = {} if names["unit"] == names["time"] else names
        linked = {role: labels[role] for role in keys if role not in ("unit", "time")}
        return Sample(fit, labels.get("unit"), labels.get("time"), dependence, linked, names)

    @property
    def scores(self) -> Array:
        return self.fit.scores

    @cached_property
    def influence(self) -> Array:
        """With the bread applied first, an ill-conditioned one cannot magnify an error."""
        return self.scores if self.fit.bread is None else self.scores @ self.fit.bread.T

    @cached_property
    def units(self) -> Ids | None:
        return None if self.unit is None else as_ids(self.unit, "unit")

    @cached_property
    def periods(self) -> Periods:
        """The periods in time order; without labels, the rows in the order given."""
        if self.time is None:
            return consecutive(singletons(len(self.scores)))
        return as_periods(self.time, spacing="real")

    def covariance(self, options: Options) -> Covariance:
        notes: list[str] = []
        declared, lags = self._estimator(options, notes)
        if self.fit.frequencies is not None and isinstance(declared.weights, Truncation):
            # Unlike a plug-in, a truncation depends on how many rows each cell has.
            return self._repeated.covariance(options)
        counts = Counts(self.fit, declared.clusters, declared.agents)
        notes += remarks.on_clusters(
            counts, {} if self.dependence else {"unit": self.unit, "time": self.time}
        )
        df, factor = self._freedom(options, counts, declared.independent)
        operator = counts.adjusted(declared.weights, options.small_sample) * factor
        # Where rows are independent, so are the copies of one row.
        copies = self.fit.frequencies if declared.independent else None
        matrix, error = self._sandwich(operator, copies, options.eigenvalue_correction)
        if operator._is_psd() or options.eigenvalue_correction:
            np.fill_diagonal(matrix, np.maximum(np.diag(matrix), 0))  # Rounding alone is left.
        doubts, void = remarks.on_variances(self.fit, np.diag(matrix), np.diag(self._noise))
        result = Covariance(
            raw=matrix,
            noise=self._noise,
            lags=lags,
            error=error,
            counts=counts,
            notes=(*notes, *doubts),
            operator=declared.weights,
            df=np.full(len(matrix), df),
            void=void,
        )
        return self.by_satterthwaite(result) if np.isnan(df) else result

    def by_satterthwaite(self, plain: Covariance) -> Covariance:
        """Each variance gets its own factor, and the correlations stay."""
        if plain.operator.size != len(self.scores):
            return self._repeated.by_satterthwaite(plain)
        parts = Parts.of(plain.operator, plain.raw, self.influence, plain.counts.row_weights)
        factors, df = np.transpose([parts.along(term) for term in np.eye(len(plain.raw))])
        return replace(
            plain, raw=plain.raw * np.sqrt(np.outer(factors, factors)), df=df, parts=parts
        )

    def _estimator(self, options: Options, notes: list[str]) -> tuple[Declared, int]:
        """The matrix A with the clusters that it uses, and its lags."""
        name, dependence = options.method, self.dependence
        if dependence is not None and not (isinstance(name, str) and name in WITH_DEPENDENCE):
            raise ConicVarError(f"with a dependence, method is one of {', '.join(WITH_DEPENDENCE)}")
        if not isinstance(name, str):
            notes += remarks.on_custom_matrix(
                operator := as_operator(name, "method", len(self.scores))
            )
            return Declared(operator), 0
        if dependence is None or name == "ehw":
            method, layout = METHODS[name], self._layout(options, notes)
            clusters = {d: ids for d in method.uses if (ids := getattr(layout, d)) is not None}
            return Declared(
                method.build(layout), clusters, independent=not clusters
            ), layout.kernel.lags
        timed = self if dependence._takes_time else replace(self, time=None)
        layout = timed._layout(options, notes)
        declared = dependence._declared(self.linked, layout.time, layout.kernel)
        if layout.time is not None and declared.clusters:
            declared.clusters.setdefault(self.names.get("time", "time"), layout.time)
        if name == "et":
            declared = replace(
                declared, weights=truncate(declared.weights, accuracy=options.accuracy)
            )
        return declared, layout.kernel.lags

    def _freedom(self, options: Options, counts: Counts, independent: bool) -> tuple[float, float]:
        """The degrees of freedom, or NaN if they differ by term, and the factor that they bring."""
        if options.inference == "normal":
            return np.inf, 1.0
        if counts.by_name:
            size, df = counts.fewest_clusters, counts.fewest_clusters - 1
        elif independent:
            size, df = counts.observations, counts.observations - counts.parameters
        else:
            raise ConicVarError(
                f"inference={options.inference!r} counts clusters, and spatial, network and custom "
                "weights have none; use 'normal'"
            )
        if df < 1:
            raise ConicVarError(f"inference={options.inference!r} has no degrees of freedom here")
        if options.inference == "satterthwaite" and counts.by_name:
            return np.nan, 1.0
        return df, size / df if options.small_sample == "none" else 1.0

    def _sandwich(
        self, operator: Operator, copies: Array | None = None, corrected: bool = False
    ) -> tuple[Array, float]:
        """bread · (scores' A scores) · bread', and the relative error of its diagonal."""
        exact = not any(
            isinstance(term, Truncation) and not isinstance(term, BalancedTruncation)
            for _, term in (
                operator.terms if isinstance(operator, Combination) else [(1, operator)]
            )
        )
        bread = self.fit.bread if corrected or (exact and self._is_well_conditioned) else None
        y = self.influence if bread is None else self.scores
        matrix, error = operator._form(y if copies is None else y / np.sqrt(copies)[:, None])
        matrix = positive_part(symmetrize(matrix)) if corrected else matrix
        return symmetrize(matrix if bread is None else bread @ matrix @ bread.T), error

    @cached_property
    def _is_well_conditioned(self) -> bool:
        """Whether the bread can wait until the end, which saves a pass over the rows."""
        if (bread := self.fit.bread) is None or not np.all(np.diag(bread) > 0):
            return False
        return bool(np.linalg.cond(bread / np.sqrt(np.outer(*[np.diag(bread)] * 2))) < 100)

    def announced(self, options: Options) -> Covariance:
        """`covariance`, with each note also issued as a warning."""
        result = self.covariance(options)
        for note in result.notes:
            warn(note)
        return result

    @cached_property
    def _noise(self) -> Array:
        rounding = 0.0 if self.fit.bread is None else self.fit.rounding**2 * self.fit.bread
        ehw = self._sandwich(Identity(len(self.scores)))[0]
        return np.asarray(VANISHING * ehw + rounding)

    @cached_property
    def _repeated(self) -> "Sample":
        """The sample with each row written out as often as its frequency says."""
        fit, counts = self.fit, self.fit.frequencies
        assert counts is not None
        if np.any(counts % 1):
            raise ConicVarError("ET needs frequency weights that are whole numbers")
        if counts.sum() > ROW_LIMIT:
            raise TooLargeError(f"for ET the frequency weights may sum to at most {ROW_LIMIT:,}")
        rows = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
        effects = {name: ids.take(rows) for name, ids in fit.effects.items()}
        scores = (fit.scores / counts[:, None])[rows]
        unit, time, *others = (
            labels if labels is None else getattr(labels, "iloc", labels)[rows]
            for labels in (self.unit, self.time, *self.linked.values())
        )
        fit = replace(fit, scores=scores, effects=effects, frequencies=None)
        linked = dict(zip(self.linked, others, strict=True))
        return replace(self, fit=fit, unit=unit, time=time, linked=linked)

    def _layout(self, options: Options, notes: list[str]) -> Layout:
        name, n = options.method, len(self.scores)
        method, layout = METHODS[name], partial(Layout, n, accuracy=options.accuracy)
        if absent := [ids for ids in method.needs if getattr(self, ids) is None]:
            raise ConicVarError(f"method {name!r} needs {' and '.join(absent)} ids")
        by_unit = ("unit" in method.uses or name == "newey_west") and self.dependence is None
        unit = self.units if by_unit else None
        series = name == "newey_west" and self.time is None
        if series and unit is not None:
            raise ConicVarError("newey_west within units needs time ids")
        if name == "newey_west" and self.fit.frequencies is not None and unit is None:
            raise ConicVarError("newey_west needs one row in each period, so no frequency weights")
        if method.has_lags and self.time is None and not series and options.lags not in (0, "auto"):
            raise ConicVarError(f"{options.lags} lags were asked for, but there are no time ids")
        if "time" not in method.uses or (self.time is None and not series):
            return layout(unit, None, Kernel(options.kernel, 0))
        if not method.has_lags or options.lags == 0:
            time = self.periods if series else as_periods(self.time, ordered=False)
            return layout(unit, time, Kernel(options.kernel, 0))
        lags = options.lags
        if isinstance(lags, str):
            lags, caveats = automatic_lags(self.scores, self.periods)
            notes += caveats
            if options.spacing == "real" and lags:  # The rule counts periods, not distance.
                lags = int(np.ceil(lags * np.median(np.diff(self.periods.positions))))
        if lags and options.spacing == "observed" and not self.periods.evenly_spaced:
            notes.append(
                "the periods are unevenly spaced, and lags count observed periods; "
                "spacing='real' measures their real distance."
            )
        if options.spacing == "observed" and lags >= self.periods.count > 1:
            notes.append(f"{lags} lags reach across all {self.periods.count} periods.")
        time = self.periods if options.spacing == "real" else self.periods.counted()
        return layout(unit, time, Kernel(options.kernel, lags))
