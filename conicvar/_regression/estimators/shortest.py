"""The shortest interval that holds its level under the shocks that the dependence declares.

Its optimum would exploit a cone that is too narrow, by leaning on the rows that are quiet under
every generator. So the variance that is reported is never below ET's, which follows every row.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from conicvar._intervals.inference.reference import NORMAL, Reference
from conicvar._matrices.operators.base import Gram, Identity
from conicvar._regression import remarks
from conicvar._regression.counts import Counts
from conicvar._regression.dependence.shocks import Shocks
from conicvar._regression.estimators.base import (
    Estimate,
    Estimator,
    clustered,
    counting_periods,
    declared_structure,
    for_leverage,
    timing,
)
from conicvar._regression.estimators.et import ET
from conicvar._regression.identification import way_out
from conicvar._regression.options import Options
from conicvar._regression.residuals.forms import Form
from conicvar._regression.sample import Sample
from conicvar._regression.sandwich import sandwich
from conicvar._regression.shortest.program import Interval, Program
from conicvar._support.errors import quietly
from conicvar._support.inputs import Array, listed, preview
from conicvar._support.threads import side_by_side

#: The standard error is scaled so that the normal interval at this level is the shortest.
LEVEL = 0.95
#: In a combination of up to so many terms, each one's slope has shocks of its own.
SEPARATE_SLOPES = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class ShortestEstimate(Estimate):
    """Variances that are solved for when they are first asked for. `covariance` is ET's."""

    allows_for_leverage = is_calibrated = True

    program: Program
    has_automatic_lags: bool
    _solved: dict[bytes, Interval] = field(default_factory=dict)

    def forms(self, directions: Array) -> Iterator[Form]:
        for direction, found in zip(directions, self._intervals(directions), strict=True):
            scores = self.program.scores(self.sample.makers.influence(direction[None])[:, 0])
            cells = sparse.csr_array(sum(factor.T for factor, _ in scores.terms))
            loadings = np.zeros((cells.shape[0], 1)) if found.obstacle else found.loadings
            yield Form([cells], Gram(loadings))

    def variances(self, directions: Array) -> Array:
        own = [found.variance for found in self._intervals(directions)]
        return np.asarray(np.maximum(own, self.covariance.along(directions)))

    def references(self, directions: Array) -> Sequence[Reference]:
        return [found.reference for found in self._intervals(directions)]

    def matrix(self, variances: Array) -> Array:
        """V + DRD, with ET's V and its correlations R. D² is what each variance adds to ET's."""
        floor = self.covariance.matrix
        errors = np.sqrt(np.maximum(np.diag(floor), 0))
        inverse = np.divide(1, errors, out=np.zeros(len(errors)), where=errors > 0)
        added = np.sqrt(np.maximum(variances - errors**2, 0)) * inverse
        matrix = floor * (1 + np.outer(added, added))
        np.fill_diagonal(matrix, variances)  # Where ET's is zero, nothing is correlated with it.
        return np.asarray(matrix)

    def jointly(self, matrix: Array) -> tuple[Array, Array, Sequence[Reference]]:
        """Combinations of the q rows of `matrix`, with intervals that each miss in 5%/q.

        Returns the q x q mixing, and each combination's variance and reference. The combinations
        are uncorrelated both under noise and under the longest shocks, so they do not depend on
        how the hypothesis is written. Every one allows for the slopes of all the terms involved.
        """
        from scipy.linalg import eigh

        c = self.sample.makers.influence(matrix)
        slopes = self._slopes(np.flatnonzero(matrix.any(axis=0)))
        mixing = eigh(self.program.longest_shocks(c, slopes), c.T @ c)[1].T
        level = 1 - (1 - LEVEL) / len(matrix)
        found = side_by_side(
            lambda mix: self.program.solve(c @ mix, slopes, level), list(mixing), "the joint test"
        )
        floors = self.covariance.along(mixing @ matrix)
        variances = np.maximum([each.variance for each in found], floors)
        return mixing, variances, [each.reference for each in found]

    def promise(self) -> list[str]:
        is_exact = self.sample.fit.is_least_squares
        kinds = [
            _in_words(kind.shocks) for kind in self.program.kinds if not kind.shocks.is_precaution
        ]
        notes = [
            "with normal errors and strictly exogenous regressors, each interval covers "
            f"{'at least' if is_exact else 'about'} its level under any sum of these, each acting "
            f"on the level or on the term's slope: {'; '.join(kinds)}. Shocks of one "
            "kind have one variance throughout. No error is below ET's, which allows for any "
            "heteroskedasticity in large samples."
        ]
        if self.has_automatic_lags:
            notes.append(
                f"lags={self.lags} was chosen from the residuals, which the guarantee does not "
                "allow for. Give the lags as a number to have it in full."
            )
        return notes

    def doubts(self, directions: Array) -> list[str]:
        """Terms that have no interval for one reason share one note."""
        blocked: dict[tuple[str, bool], list[str]] = {}
        for direction, found in zip(directions, self._intervals(directions), strict=True):
            if found.obstacle:
                names = [self.sample.fit.names[k] for k in np.flatnonzero(direction)]
                term = names[0] if len(names) == 1 else f"the contrast of {preview(names)}"
                blocked.setdefault((found.obstacle, found.is_hidden), []).append(term)
        return [self._on_an_obstacle(terms, *why) for why, terms in blocked.items()]

    def _intervals(self, directions: Array) -> list[Interval]:
        keys = [(direction + 0.0).tobytes() for direction in directions]
        new = {key: d for key, d in zip(keys, directions, strict=True) if key not in self._solved}
        if new:
            found = side_by_side(self._solve, list(new.values()), "the shortest interval")
            self._solved.update(zip(new, found, strict=True))
        return [self._solved[key] for key in keys]

    def _solve(self, direction: Array) -> Interval:
        fit, used = self.sample.fit, np.flatnonzero(direction)
        if not len(used) or np.isin(used, [*fit.grand_means, *fit.unidentified]).any():
            return Interval(reference=NORMAL)
        if len(used) <= SEPARATE_SLOPES:
            slopes = self._slopes(used)
        else:
            slopes = {"the slopes together": self._regressors @ direction}
        return self.program.solve(
            self.sample.makers.influence(direction[None])[:, 0], slopes, LEVEL
        )

    def _slopes(self, terms: Array) -> dict[str, Array]:
        names, x = self.sample.fit.names, self._regressors
        return {f"the slope of {names[k]}": np.ascontiguousarray(x[:, k]) for k in terms}

    @property
    def _regressors(self) -> Array:
        return self.sample.fit.linear.before_absorbing

    def _on_an_obstacle(self, terms: Sequence[str], generator: str, is_hidden: bool) -> str:
        kind = "period" if "period" in generator else "row" if "noise" in generator else "cluster"
        verb, them = ("is", "it") if len(terms) == 1 else ("are", "them")
        if is_hidden:
            return (
                f"{preview(terms)} {verb} not identified, so the error is NaN. This moves {them} "
                f"and leaves no trace in the residuals: {generator}. {way_out(self.sample, kind)}."
            )
        return (
            f"no interval can be verified for {preview(terms)}, so the error is NaN. Too little of "
            f"the data shows how large this is: {generator}. {way_out(self.sample, kind)}."
        )


def _in_words(shocks: Shocks) -> str:
    if shocks.time is None:
        return shocks.name
    declared = shocks.courses
    if not (lags := max(course.lags for course in declared)):
        return shocks.describe(declared[0])
    lengths = {course.lags for course in declared if course.is_flat}
    shapes = [f"are flat for {'up to ' if len(lengths) > 1 else ''}{lags + 1} periods"]
    if smooth := [str(course.lags + 1) for course in declared if not course.is_flat]:
        shapes.append(f"rise and fall smoothly over {listed(smooth, 'or')}")
    return f"{shocks.name} that {', or '.join(shapes)}"


class Shortest(Estimator):
    name = "shortest"
    uses = ("unit", "time")
    has_lags = takes_dependence = True
    reads = ("kernel", "accuracy")

    def estimate(self, sample: Sample, options: Options) -> ShortestEstimate:
        sample = for_leverage(self.name, sample, options)
        fit, structure = sample.fit, declared_structure(sample)
        when = timing(sample, options)
        floor = ET().estimate(sample, replace(options, lags=when.kernel.lags))
        linkage = structure.linkage(when)
        if linkage.links:
            linkage = counting_periods(linkage, structure, when)
        else:
            linkage = clustered(sample, {})
        # Where even the variance that ignores dependence vanishes, so does every other.
        plain = np.diag(sandwich(fit, Identity(sample.size))[0].matrix).copy()
        plain[list(fit.grand_means)] = np.inf
        doubts, void = remarks.on_variances(fit, plain, np.diag(sample.noise.matrix))
        with quietly():  # ET has said whatever there is to say of the links.
            program = Program(sample, structure, when)
        return ShortestEstimate(
            sample=sample,
            linkage=linkage,
            covariance=floor.covariance,
            counts=Counts(fit, linkage.clusters, linkage.agents),
            lags=when.kernel.lags,
            error=floor.error,
            notes=(*remarks.on_grand_means(fit), *doubts),
            remarks=when.remarks,
            void=(*fit.grand_means, *void),
            program=program,
            has_automatic_lags=sample.is_timed and options.lags == "auto",
        )
