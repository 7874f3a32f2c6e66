"""What an adapter reads off a model, and the checks that turn it into a `Fit`.

Adapters read private attributes, which a new release of their package may change. So the scores
must sum to zero, and where the model holds a covariance that we can rebuild, it must come out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from conicvar._labels.ids import as_ids
from conicvar._labels.matching import Rows
from conicvar._numerics.linalg import PRODUCT_ERROR, TOLERANCE, null_space
from conicvar._regression.dependence.multiway import Multiway
from conicvar._regression.fit import Fit, Instruments, WorkingRegression, rounding_of
from conicvar._regression.residuals.maker import needing
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import R_MISSING, Array, as_columns

#: A Newton step from the estimates may be this many of their standard errors, and no more.
STEP_LIMIT = 0.1
#: How closely the model's own covariance must be reproduced, up to its small-sample factor.
AGREEMENT = 1e-3
#: Below this ratio of eigenvalues, the information is factorised from its root and not directly.
ILL_CONDITIONED = 1e-8
#: Below this ratio of singular values, the regressors are collinear.
COLLINEAR = 1e-11
#: Regressors times residuals must give the scores to this share, which allows for absorbed effects.
SAME_SCORES = 1e-6
#: A term is not identified if it has this much of a direction in which the information is zero.
UNIDENTIFIED = 1e-6
#: An outcome is predicted perfectly if its squared Pearson residual is below this.
PERFECT = 1e-3


class Mismatch(Exception):
    """What was read does not behave as a fitted model's parts do."""


@dataclass(frozen=True)
class Declared:
    """The dependence that a model's own covariance allows for. Ids have a label for each row."""

    clusters: Sequence[Any] = ()
    time: Any = None
    lags: int | str = "auto"

    @property
    def unit(self) -> Any:
        return self.clusters[0] if len(self.clusters) == 1 else None

    @property
    def dependence(self) -> Multiway | None:
        return Multiway(*self.clusters) if len(self.clusters) > 1 else None


def as_clusters(groups: Any) -> list[Any]:
    """One column of ids or several, in any container."""
    if isinstance(groups, tuple) or (
        isinstance(groups, list) and np.ndim(groups[0]) > 0 and len(groups) == 2
    ):
        return [np.asarray(ids) for ids in groups]
    if isinstance(groups, pd.DataFrame):
        return [ids.to_numpy() for _, ids in groups.items()]
    return list(np.reshape(np.asarray(groups), (len(groups), -1)).T)


@dataclass(frozen=True, kw_only=True)
class Reading:
    scores: Array
    params: Any  # a pandas Series
    rows: Rows
    #: The inverse of the bread; or, if it has a row for each score, a root of that.
    information: Array
    is_root: bool = True
    #: The outcome on the scale of the residuals.
    outcome: Array
    outcome_name: str
    #: The model's own covariance, if it is a multiple of the "bread" or of "ehw".
    own: tuple[str, Array] | None = None
    #: The regressors and residuals whose products are the scores.
    working: WorkingRegression | None = None
    #: The rows R of any constraints Rβ = r.
    constraints: Array | None = None
    weights: Array | None = None
    frequencies: Array | None = None
    effects: dict[str, Any] = field(default_factory=dict)
    has_constant: bool = False
    other_absorbed: int = 0
    #: Called only if it is wanted, since it can cost more than the covariance.
    r_squared: Callable[[], float | None] = lambda: None
    #: The unit and time ids, if the model was declared on a panel.
    panel: tuple[Any, Any] = (None, None)
    #: Called only if the user gives no clusters, since it may refuse. It is told if they gave time.
    declared: Callable[[bool], Declared]
    instruments: Instruments | None = None
    #: The outcome as it was given, if it is known on these rows.
    outcomes: Array | None = None
    is_glm: bool = False

    @property
    def used(self) -> Array | slice:
        """Rows of zero weight are no part of the sample."""
        zero = [w == 0 for w in (self.weights, self.frequencies) if w is not None and not w.all()]
        return ~np.any(zero, axis=0) if zero else slice(None)

    def verified(self) -> Fit:
        scores = as_columns(self.scores, "the model's scores")
        used = self.used
        if scores.shape != (self.rows.count, len(self.params)):
            raise Mismatch(f"its scores have shape {scores.shape}")
        for values in (self.outcome, self.outcomes, self.working and self.working.x):
            if values is not None and np.any(np.asarray(values) == R_MISSING):
                raise ConicVarError(
                    f"the model was fitted to {R_MISSING}, which is R's NA, as if that were a "
                    "number; drop those rows, and fit it again"
                )
        bread, root, unidentified = self._bread()
        rounding = rounding_of(self.outcome)
        instruments = self.instruments and Instruments(
            self.instruments.regressors[used], self.instruments.instruments[used]
        )
        fit = Fit(
            scores=scores[used],
            bread=bread,
            root=root,
            working=self._working(scores, root),
            other_absorbed=self.other_absorbed,
            params=self.params.to_numpy(dtype=float),
            names=tuple(self.params.index),
            effects={name: as_ids(np.asarray(v)[used], name) for name, v in self.effects.items()},
            has_constant=self.has_constant,
            frequencies=None if self.frequencies is None else self.frequencies[used],
            rounding=rounding,
            unidentified=unidentified,
            instruments=instruments,
            outcome=self.outcome_name,
            outcomes=None if self.outcomes is None else self.outcomes[used],
        )
        separated = _separated(fit) if self.is_glm else ()
        ehw = bread @ (scores.T @ scores) @ bread
        noise = rounding**2 * len(scores) * np.diag(bread)
        step = bread @ (np.ones(len(scores)) @ scores)
        is_far = step**2 > STEP_LIMIT**2 * np.abs(np.diag(ehw)) + np.abs(noise)
        if np.delete(is_far, separated).any():
            raise Mismatch("its scores do not sum to zero, as they would if the fit had converged")
        if (
            self.own is not None
            and not (unidentified or separated)
            and np.all(np.diag(ehw) > noise)
        ):
            _require_proportional({"bread": bread, "ehw": ehw}[self.own[0]], self.own[1])
        return replace(fit, separated=separated, unidentified=tuple({*unidentified, *separated}))

    def _working(self, scores: Array, root: Array | None) -> WorkingRegression | None:
        linear = self.working
        if linear is None or root is None:
            return None
        some, used = slice(None, None, 1 + len(scores) // 100), self.used
        products = linear.x[some] * linear.residuals[some, None]
        if not np.allclose(
            products, scores[some], rtol=SAME_SCORES, atol=TOLERANCE * np.abs(products).max()
        ):
            if linear.approximates:  # The scores themselves are all that ET needs.
                return None
            raise Mismatch("its regressors and residuals do not give its scores")
        linear = replace(linear.on_rows(used), is_rough=bool(self.effects))
        if linear.approximates is None:
            return linear
        # Unless a GLM's link is canonical, its bread is not that of its working regression.
        turned = linear.x @ root
        values, vectors = np.linalg.eigh(turned.T @ turned)
        if values.min() <= ILL_CONDITIONED:
            return None
        return replace(linear, root=root @ (vectors / np.sqrt(values)) @ vectors.T)

    def _bread(self) -> tuple[Array, Array | None, tuple[int, ...]]:
        """The information's inverse where the estimates may move, its root, and the open terms."""
        given = self.information
        square = given.T @ given if self.is_root else given
        if not np.isfinite(square).all():
            raise Mismatch("its Hessian is not finite")
        lengths = np.sqrt(np.abs(np.diag(square)))
        lengths[lengths == 0] = 1
        free = np.eye(len(lengths))
        if self.constraints is not None:
            scaled = self.constraints / lengths
            free = null_space(scaled / np.linalg.norm(scaled, axis=1, keepdims=True))
        frame = free / lengths[:, None]
        values, vectors = np.linalg.eigh(frame.T @ square @ frame)
        regular = np.abs(values) > PRODUCT_ERROR * values.max(initial=0)
        if self.is_root and len(values) and values[0] < ILL_CONDITIONED * values[-1]:
            _, singular, right = np.linalg.svd(np.linalg.qr(given @ frame, mode="r"))
            values = singular**2
            vectors = right.T
            regular = singular > COLLINEAR * singular[0]
        half, flat = frame @ vectors[:, regular], free @ vectors[:, ~regular]
        open_terms = np.flatnonzero(np.linalg.norm(flat, axis=1) > UNIDENTIFIED)
        root = half / np.sqrt(values[regular]) if np.all(values[regular] > 0) else None
        return half / values[regular] @ half.T, root, tuple(open_terms.tolist())


def _separated(fit: Fit) -> tuple[int, ...]:
    """The terms of a GLM that rest only on rows whose outcome is predicted perfectly."""
    if fit.working is None or (y := fit.outcomes) is None:
        return ()
    is_binary = np.isin(y, (0, 1)).all()
    squares = fit.working.residuals**2
    is_perfect = (is_binary | (y == 0)) & (squares < PERFECT * max(squares.mean(), is_binary))
    if not is_perfect.any():
        return ()
    return tuple(np.flatnonzero(needing(fit, np.flatnonzero(is_perfect)) > UNIDENTIFIED).tolist())


def _require_proportional(ours: Array, theirs: Array) -> None:
    errors = np.sqrt(np.diag(ours))
    ours, theirs = (np.asarray(x) / np.outer(errors, errors) for x in (ours, theirs))
    if np.isfinite(theirs).all() and np.linalg.cond(ours) < 1 / ILL_CONDITIONED:
        factor = np.trace(theirs) / len(theirs)
        if not np.abs(theirs - factor * ours).max() <= AGREEMENT * factor:
            raise Mismatch("its scores and bread do not reproduce its own covariance")
