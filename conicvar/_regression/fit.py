"""The record through which every model, ours or another package's, reaches a covariance."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from conicvar._labels.ids import Ids
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, as_choice

#: A regressor is the constant if it varies by less than this share of its size. Another package
#: may have absorbed the effects to only so many digits.
CONSTANT_SPREAD = 1e-6
#: A perfect fit leaves residuals of this share of the outcome's level, from rounding,
LEVEL_ROUNDING = 1e-13
#: and of this share of its standard deviation, from the iteration that absorbs effects.
ABSORBING_ERROR = 1e-8
#: The two readings of weights.
INVERSE_VARIANCE, POPULATION = "inverse_variance", "population"


@dataclass(frozen=True, eq=False)
class WorkingRegression:
    """The regression that gives a fit its leverage. Rows are scaled by their weights' roots."""

    #: The regressors, with any absorbed effects removed.
    x: Array
    residuals: Array
    #: None if there are no weights.
    roots: Array | None = None
    #: Whether another package removed the effects, which it may have done to only a few digits.
    is_rough: bool = False
    #: What it stands in for, in a phrase, unless the model is least squares itself.
    approximates: str | None = None
    #: How the weights are read, if that is known: as "population" or as "inverse_variance".
    weights_are: str | None = None
    #: The regressors as they were given, if effects or instruments have changed them since.
    given: Array | None = None
    #: An F for which xF is orthonormal, if the fit's own `root` is not one.
    root: Array | None = None
    #: Whether the rows are differences or the like, and not those of the user's outcome.
    is_transformed: bool = False

    @property
    def before_absorbing(self) -> Array:
        """The regressors as they were given, in the scaled rows."""
        if self.given is None:
            return self.x
        return self.given if self.roots is None else np.asarray(self.given * self.roots[:, None])

    def on_rows(self, rows: Array | slice) -> "WorkingRegression":
        roots, given = (None if part is None else part[rows] for part in (self.roots, self.given))
        return replace(
            self, x=self.x[rows], residuals=self.residuals[rows], roots=roots, given=given
        )

    @cached_property
    def noise_readings(self) -> list[Array | None]:
        """The variances that independent errors may have in these rows; None stands for equal ones.

        Weights may be inverse variances, and then the scaled rows have equal variances. But they
        are often populations, and then it is the original rows that do.
        """
        if self.roots is None or not np.ptp(self.roots) or self.weights_are == INVERSE_VARIANCE:
            return [None]
        of_populations = self.roots**2 / np.mean(self.roots**2)
        return [of_populations] if self.weights_are == POPULATION else [None, of_populations]


@dataclass(frozen=True, eq=False)
class Instruments:
    """What a first stage is fitted from. Rows are scaled, and any absorbed effects are removed."""

    regressors: Array
    #: With the exogenous regressors among them.
    instruments: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """The covariance of the `params` is bread · Var(Σ scores) · bread'."""

    scores: Array
    bread: Array | None = None
    #: An F with FF' = bread, which keeps the digits that nearly collinear terms cost the bread.
    root: Array | None = None
    #: None if there are only scores.
    working: WorkingRegression | None = None
    params: Array = field(default_factory=lambda: np.empty(0))
    names: tuple[Any, ...] = ()
    #: The absorbed effects by name.
    effects: dict[str, Ids] = field(default_factory=dict)
    #: Whether one of the columns is a constant, which the effects would also span.
    has_constant: bool = False
    #: Parameters that were absorbed besides the `effects`, such as slopes within groups.
    other_absorbed: int = 0
    #: How many identical observations each row stands for. Its score is their sum.
    frequencies: Array | None = None
    #: The size of a residual that is only rounding error.
    rounding: float = 0.0
    #: The terms that collinearity leaves unidentified, or that are `separated`.
    unidentified: tuple[int, ...] = ()
    #: The terms of a GLM that predict some outcomes perfectly, and so have no finite estimate.
    separated: tuple[int, ...] = ()
    instruments: Instruments | None = None
    #: The outcome as it was given, if it is known on these rows.
    outcomes: Array | None = None
    outcome: str = ""
    r_squared: float | None = None

    @property
    def observations(self) -> int:
        return len(self.scores) if self.frequencies is None else round(self.frequencies.sum())

    @property
    def has_leverage(self) -> bool:
        """Whether the formulas for leverage apply, at least approximately."""
        return self.working is not None

    @property
    def is_least_squares(self) -> bool:
        """Whether the estimates are linear in the outcome, which makes those formulas exact."""
        return self.working is not None and self.working.approximates is None

    def working_regression(self, subject: str) -> WorkingRegression:
        """The regressors and residuals, which `subject` needs."""
        if self.working is None:
            raise ConicVarError(
                f"{subject} needs the regressors of a least-squares fit, or of the one that stands "
                "in for a GLM or for instruments. There is none for bare scores, absorbed slopes, "
                "or a GLM with constraints"
            )
        return self.working

    @property
    def linear(self) -> WorkingRegression:
        """The working regression, for code that has already made sure of one."""
        return self.working_regression("allowing for leverage")

    @property
    def working_root(self) -> Array:
        """The F that makes the working regressors orthonormal."""
        own = self.linear.root
        root = self.root if own is None else own
        assert root is not None
        return root

    @property
    def frame(self) -> Array:
        """The G for which a sum s of the orthonormal regressors' scores moves the estimates by Gs.

        It is the `working_root`, unless the bread is not that of the working regression.
        """
        if self.linear.root is None:
            return self.working_root
        assert self.root is not None
        return np.asarray(self.root @ np.linalg.lstsq(self.linear.root, self.root)[0].T)

    def influence(self, directions: Array) -> Array:
        """For each row l of `directions`, a column c with l'β = c'Y."""
        x, root = self.linear.x, self.working_root
        return np.asarray(x @ (root @ (directions @ root).T))

    def with_weights_as(self, reading: str | None) -> "Fit":
        if reading is None:
            return self
        as_choice(reading, "weights_are", [INVERSE_VARIANCE, POPULATION])
        if self.working is None or self.working.roots is None or self.working.weights_are:
            return self
        return replace(self, working=replace(self.working, weights_are=reading))

    @cached_property
    def condition(self) -> float:
        """Of the bread, with each term on its own scale."""
        if self.bread is None or not np.all((variances := np.diag(self.bread)) > 0):
            return np.inf
        return float(np.linalg.cond(self.bread / np.sqrt(np.outer(variances, variances))))

    @cached_property
    def grand_means(self) -> tuple[int, ...]:
        """The constant, if it stands beside absorbed effects and so is only their average."""
        if not (self.has_constant and self.effects and self.working):
            return ()
        x = (
            self.working.x
            if self.working.roots is None
            else self.working.x / self.working.roots[:, None]
        )
        return tuple(np.flatnonzero(np.ptp(x, axis=0) <= CONSTANT_SPREAD * np.abs(x[0])).tolist())

    def repeated(self, rows: Array) -> "Fit":
        """The fit on these rows, which list each row as often as its frequency says."""
        assert self.frequencies is not None
        counts, linear = self.frequencies, self.working
        if linear is not None:
            share = counts**-0.5
            roots = 1.0 if linear.roots is None else linear.roots
            x, residuals = linear.x * share[:, None], linear.residuals * share
            linear = replace(linear, x=x, residuals=residuals, roots=roots * share).on_rows(rows)
        effects = {name: ids.take(rows) for name, ids in self.effects.items()}
        scores = (self.scores / counts[:, None])[rows]
        return replace(
            self, scores=scores, working=linear, effects=effects, frequencies=None, outcomes=None
        )


def rounding_of(outcome: Array) -> float:
    """What a perfect fit leaves: rounding in the outcome's level, and iteration in its spread."""
    mean = float(np.mean(outcome))
    square = float(np.vdot(outcome, outcome)) / len(outcome)
    return float(
        LEVEL_ROUNDING * np.sqrt(square) + ABSORBING_ERROR * np.sqrt(max(square - mean**2, 0.0))
    )


def least_squares(x: Array, y: Array, roots: Array | None = None) -> Fit:
    """For rows that are scaled by the `roots` of their weights already."""
    q, r = np.linalg.qr(x)
    root = np.linalg.inv(r)
    params = root @ (q.T @ y)
    linear = WorkingRegression(x, y - x @ params, roots)
    scores = x * linear.residuals[:, None]
    return Fit(scores=scores, bread=root @ root.T, root=root, params=params, working=linear)
