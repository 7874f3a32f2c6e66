"""From scores and ids to a covariance matrix: the one path that every way in shares."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from conicvar._errors import ConicVarError, warn
from conicvar._inputs import Array, as_choice, as_columns, as_count, preview
from conicvar._labels.ids import Ids, as_column, as_ids, singletons
from conicvar._labels.periods import SPACINGS, Periods, as_periods, consecutive
from conicvar._linalg import positive_part, symmetrize
from conicvar._operators.base import Operator, as_operator, combine
from conicvar._operators.kernels import Kernel
from conicvar._operators.panel import Cluster, Lagged
from conicvar._regression.bandwidth import automatic_lags
from conicvar._regression.methods import METHODS, Layout

#: Fewer clusters than this draw a warning.
FEW_CLUSTERS = 10
SMALL_SAMPLE = ("none", "residual", "per_term", "min_clusters")


@dataclass(frozen=True)
class Options:
    """The choices that `meat`, `vcov` and `regress` share; `meat` describes them."""

    method: Any = "et"
    lags: int | str = "auto"
    kernel: str = "bartlett"
    spacing: str = "observed"
    small_sample: str | bool = "none"
    eigenvalue_correction: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.method, str):
            as_choice(self.method, "method", METHODS)
        if not (isinstance(self.lags, str) and self.lags == "auto"):
            object.__setattr__(self, "lags", as_count(self.lags, "lags (or 'auto')"))
        if isinstance(self.small_sample, bool):
            object.__setattr__(self, "small_sample", "per_term" if self.small_sample else "none")
        Kernel(self.kernel, 0)
        as_choice(self.spacing, "spacing", SPACINGS)
        as_choice(self.small_sample, "small_sample", SMALL_SAMPLE)


@dataclass(frozen=True)
class Covariance:
    matrix: Array
    lags: int
    #: The estimated relative error of an approximate truncation; zero if it is exact.
    error: float
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Sample:
    """Scores with their rows' labels. The covariance is bread · (scores' A scores) · bread'."""

    scores: Array
    unit: Any
    time: Any
    bread: Array | None = None
    names: tuple[str, ...] = ()
    #: Parameters that were estimated but have no column, such as absorbed effects.
    absorbed: int = 0

    def __post_init__(self) -> None:
        for name in ("unit", "time"):
            if (labels := getattr(self, name)) is not None:
                labels = labels if isinstance(labels, Ids) else as_column(labels, name)
                if len(labels) != len(self.scores):
                    raise ConicVarError(
                        f"{name} has {len(labels)} labels for {len(self.scores)} rows"
                    )
                object.__setattr__(self, name, labels)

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
        if isinstance(options.method, str):
            layout = self._layout(options, notes)
            operator, lags = METHODS[options.method].build(layout), layout.kernel.lags
            groups = self._group_counts(options.method, layout, notes)
        else:
            operator, lags, groups = as_operator(options.method, "method", len(self.scores)), 0, []
            notes += _leaning(operator)
        operator = self._adjusted(operator, options, groups)
        if self.bread is None or options.eigenvalue_correction:
            matrix, error = operator._form(self.scores)
            matrix = positive_part(symmetrize(matrix)) if options.eigenvalue_correction else matrix
            matrix = matrix if self.bread is None else self.bread @ matrix @ self.bread.T
        else:
            # With the bread applied first, an ill-conditioned one cannot magnify the error.
            matrix, error = operator._form(self.scores @ self.bread.T)
        matrix = symmetrize(matrix)
        if operator._is_psd() or options.eigenvalue_correction:
            np.fill_diagonal(matrix, np.maximum(np.diag(matrix), 0))  # Rounding alone is left.
        elif len(negative := np.flatnonzero(np.diag(matrix) < 0)):
            names = preview(self.names[k] if self.names else f"column {k}" for k in negative)
            notes.append(
                f"the variance estimate is negative for {names}, because these weights are not "
                "PSD; method='et' cannot be negative and is conservative."
            )
        return Covariance(matrix, lags, error, tuple(notes))

    def _layout(self, options: Options, notes: list[str]) -> Layout:
        name, n = options.method, len(self.scores)
        method = METHODS[name]
        if absent := [ids for ids in method.needs if getattr(self, ids) is None]:
            raise ConicVarError(f"method {name!r} needs {' and '.join(absent)} ids")
        unit = self.units if "unit" in method.uses or name == "newey_west" else None
        series = name == "newey_west" and self.time is None
        if series and unit is not None:
            raise ConicVarError("newey_west within units needs time ids")
        if method.has_lags and self.time is None and not series and options.lags not in (0, "auto"):
            raise ConicVarError(f"{options.lags} lags were asked for, but there are no time ids")
        if "time" not in method.uses or (self.time is None and not series):
            return Layout(n, unit, None, Kernel(options.kernel, 0))
        if not method.has_lags or options.lags == 0:
            time = self.periods if series else as_periods(self.time, ordered=False)
            return Layout(n, unit, time, Kernel(options.kernel, 0))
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
        return Layout(n, unit, time, Kernel(options.kernel, lags))

    def _group_counts(self, name: str, layout: Layout, notes: list[str]) -> list[int]:
        counts = []
        for dimension in METHODS[name].uses:
            if (ids := getattr(layout, dimension)) is not None:
                counts.append(ids.count)
                if ids.count < FEW_CLUSTERS:
                    notes.append(
                        f"{dimension} has only {ids.count} clusters; with so few, these standard "
                        "errors are noisy and tend to be too small."
                    )
        return counts

    def _adjusted(self, operator: Operator, options: Options, groups: list[int]) -> Operator:
        """Apply the small-sample factor."""
        if options.small_sample == "none":
            return operator
        n, k = len(self.scores), len(self.scores.T) + self.absorbed

        def factor(count: int) -> float:
            if n <= k or count < 2:
                raise ConicVarError(
                    f"a small-sample factor needs more rows ({n}) than parameters ({k}), and at "
                    "least two clusters"
                )
            return count / (count - 1) * (n - 1) / (n - k)

        if options.small_sample == "residual":
            return factor(n) * operator
        if options.small_sample == "min_clusters":
            return factor(min(groups, default=n)) * operator

        def count(term: Operator) -> int:
            if isinstance(term, Cluster | Lagged):
                return (term.ids if isinstance(term, Cluster) else term.cells).count
            return n if term._components().count == n else min(groups, default=n)

        return combine([(c * factor(count(term)), term) for c, term in operator._terms()])

    def announced(self, options: Options) -> Covariance:
        """`covariance`, with each note also issued as a warning."""
        result = self.covariance(options)
        for note in result.notes:
            warn(note)
        return result


def _leaning(operator: Operator) -> list[str]:
    """Scores sum to zero, so whatever weight A puts on the constant vector is lost on them."""
    n = operator.size
    ones = np.full((n, 1), n**-0.5)
    on_constant = float(operator._form(ones)[0][0, 0])
    if n <= 500:
        trace = float(np.trace(operator._dense()))
    else:
        probes = np.random.default_rng(0).standard_normal((n, 8))
        probes -= probes.mean(axis=0)
        trace = on_constant + float(np.trace(operator._form(probes)[0])) / 8
    if trace <= 0 or on_constant <= 0.25 * trace:
        return []
    return [
        f"this estimator puts {min(on_constant / trace, 1):.0%} of its weight on the sum of the "
        "scores, which is zero in a regression, so it may understate the variance; solve with "
        "annihilate set to a vector of ones."
    ]


def meat(
    scores: Any,
    *,
    unit: Any = None,
    time: Any = None,
    method: Any = "et",
    lags: int | str = "auto",
    kernel: str = "bartlett",
    spacing: str = "observed",
    small_sample: str | bool = "none",
    eigenvalue_correction: bool = False,
) -> Array:
    """Estimate the variance of the sum of the scores, as a k x k array.

    Args:
        scores: An array of shape (n,) or (n, k).
        unit: A label for each row.
        time: A period for each row. With lags, the labels must have an order in time.
        method: "et", "ehw", "cluster_unit", "cluster_time", "newey_west", "driscoll_kraay",
            "cgm", "cgm2", "chs", "chs_xtregtwo" or "c2nw"; or any n x n operator or solution.
        lags: A whole number, or "auto" for Andrews' rule.
        kernel: As in `conicvar.weights`.
        spacing: "observed" counts lags in observed periods, "real" in the labels' own distance.
        small_sample: "none"; "residual" for n/(n-k); "per_term" (or True) for G/(G-1) ·
            (n-1)/(n-k) with each term's own G; or "min_clusters" for the least G throughout.
        eigenvalue_correction: Set the negative eigenvalues of the k x k result to zero.
    """
    options = Options(method, lags, kernel, spacing, small_sample, eigenvalue_correction)
    return Sample(as_columns(scores, "scores"), unit, time).announced(options).matrix
