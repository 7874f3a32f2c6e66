"""linearmodels: panel estimators, two-stage least squares and absorbing least squares."""

from dataclasses import replace
from typing import Any

import numpy as np

from conicvar._labels.ids import as_ids
from conicvar._labels.matching import Rows
from conicvar._regression.effects import column_rank, parameter_count
from conicvar._regression.fit import Instruments, WorkingRegression
from conicvar._regression.models.reading import Declared, Reading, as_clusters
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array

_PANELS = ("PanelOLS", "PooledOLS", "RandomEffects", "FirstDifferenceOLS")
SUPPORTED = ", ".join([*_PANELS, "IV2SLS", "AbsorbingLS"])
_OWN = {"unadjusted": "bread", "homoskedastic": "bread", "robust": "ehw", "heteroskedastic": "ehw"}


def read(result: Any) -> Reading | None:
    kind = type(result.model).__name__
    if kind in _PANELS:
        return _panel(result)
    # A first stage is an `_OLS`, which is two-stage least squares with nothing to instrument.
    readers = {"IV2SLS": _two_stage, "_OLS": _two_stage, "AbsorbingLS": _absorbing}
    return readers[kind](result) if kind in readers else None


def _panel(result: Any) -> Reading:
    # The covariance estimator holds the transformed data, which already carry √w.
    model, estimator = result.model, result._deferred_cov.__self__
    index, given = result.resids.index, model._original_index
    levels, effects = index.to_frame(), {}
    for k, name in enumerate(["entity_effects", "time_effects"]):
        if getattr(model, name, False):
            effects[str(levels.columns[k])] = index.codes[k]
    if getattr(model, "other_effects", False):
        others = model._other_effect_cats
        effects |= dict(zip(map(str, others.vars), others.values2d.T, strict=True))
    positions = given.get_indexer(index) if given.is_unique else np.flatnonzero(model.not_null)
    positions = positions if len(positions) == len(index) and positions.min() >= 0 else None
    labelled = index if hasattr(model.dependent._original, "index") else None
    return _linear(
        result,
        estimator._x,
        estimator._x,
        estimator._y,
        estimator.name,
        weights=_panel_weights(model, index),
        declared=lambda _: _declared_in_a_panel(estimator, levels),
        outcomes=model.dependent.values2d[:, 0]
        if len(model.weights.values2d) == len(index)
        else None,
        rows=Rows(len(index), positions, len(given), labelled, False, list(levels), levels.get),
        outcome=model.dependent.values2d,
        outcome_name=str(model.dependent.vars[0]),
        effects=effects,
        given=model.exog.values2d if effects else None,
        has_constant=bool(model.has_constant),
        panel=(levels.iloc[:, 0], levels.iloc[:, 1]),
        r_squared=lambda: result.rsquared_inclusive if effects else result.rsquared,
    )


def _panel_weights(model: Any, index: Any) -> Array:
    weights = model.weights.dataframe.iloc[:, 0]
    if len(weights) == len(index):
        return np.asarray(weights)
    # A first difference has the sum of its two rows' variances.
    variances = (1 / weights).unstack().sort_index(axis=1)
    return np.asarray(1 / (variances + variances.shift(axis=1)).stack().reindex(index))


def _declared_in_a_panel(estimator: Any, levels: Any) -> Declared:
    entity, period = levels.iloc[:, 0], levels.iloc[:, 1]
    if estimator.name == "Clustered":
        clusters = as_clusters(estimator._clusters)
        return Declared([ids for ids in clusters if len(np.unique(ids)) < len(ids)])
    if estimator.name == "Driscoll-Kraay":
        return Declared(time=period, lags=_lags(estimator._bandwidth))
    return Declared([entity] if estimator.name.startswith("Autocorrelation") else [])


def _declared_in_a_cross_section(result: Any, rows: int) -> Declared:
    given = result.cov_config
    if given.get("clusters") is not None:
        return Declared(as_clusters(given["clusters"]))
    if "bandwidth" in given:
        return Declared(time=np.arange(rows), lags=_lags(given["bandwidth"]))
    return Declared()


def _lags(bandwidth: float | None) -> int | str:
    return "auto" if bandwidth is None else int(np.ceil(bandwidth))


def _two_stage(result: Any) -> Reading:
    model = result.model
    fitted = model._wx
    if model.endog.shape[1]:
        fitted = model._wz @ np.linalg.lstsq(model._wz, model._wx, rcond=None)[0]
    facts = _cross_section(result, model.notnull)
    if model.endog.shape[1]:
        given = np.hstack([model.exog.ndarray, model.endog.ndarray])
        facts |= {"instruments": Instruments(model._wx, model._wz), "given": given}
    return _linear(result, fitted, model._wx, model._wy, result.cov_type, **facts)


def _absorbing(result: Any) -> Reading:
    model = result.model
    effects = {str(k): v.cat.codes for k, v in model._absorb_inter.cat.items()}
    x, y = model.absorbed_exog.to_numpy(), model.absorbed_dependent.to_numpy()
    if x.shape[1] != len(result.params):
        raise ConicVarError("some regressors were absorbed; fit the model again without them")
    facts = _cross_section(result, ~model._drop_locs)
    facts |= {"effects": effects, "has_constant": bool(model._has_constant_exog)}
    reading = _linear(result, x, x, y, result.cov_type, given=model.exog.ndarray, **facts)
    if not (model._interaction_list or model._absorb_inter.cont.shape[1]):
        return reading
    of_effects = parameter_count([as_ids(v, k) for k, v in effects.items()], []) if effects else 0
    slopes = column_rank(model._regressors) - of_effects
    return replace(reading, working=None, other_absorbed=slopes)


def _cross_section(result: Any, kept: Array) -> dict[str, Any]:
    dependent, known = result.model.dependent, dict[str, Any]()
    if hasattr(dependent.original, "index"):  # For arrays, the package makes an index up.
        levels = dependent.pandas.index.to_frame()
        names = [name for name in dependent.pandas.index.names if name is not None]
        known = {"index": dependent.pandas.index, "names": names, "column": levels.get}
    return {
        "rows": Rows(int(kept.sum()), np.flatnonzero(kept), len(kept), **known),
        "weights": result.model.weights.ndarray,
        "outcome": dependent.ndarray,
        "outcomes": dependent.ndarray[:, 0],
        "declared": lambda _: _declared_in_a_cross_section(result, int(kept.sum())),
        "outcome_name": str(dependent.cols[0]),
        "r_squared": lambda: result.rsquared,
    }


def _linear(
    result: Any,
    fitted: Array,
    x: Array,
    y: Array,
    cov_type: str,
    weights: Any,
    given: Array | None = None,
    **facts: Any,
) -> Reading:
    """`fitted` is `x` itself unless there are instruments. `given` is `x` with its effects."""
    residuals = y - x @ result.params.to_numpy()[:, None]
    roots = None if weights is None or not np.ptp(weights) else np.sqrt(np.ravel(weights))
    return Reading(
        scores=fitted * residuals,
        params=result.params,
        information=fitted,
        working=WorkingRegression(
            fitted,
            residuals[:, 0],
            roots,
            approximates=None if fitted is x else "two-stage least squares",
            given=given if given is not None and given.shape == x.shape else None,
            is_transformed=type(result.model).__name__ in ("RandomEffects", "FirstDifferenceOLS"),
        ),
        own=_own(result, _OWN.get(cov_type.lower())),
        **facts,
    )


def _own(result: Any, kind: str | None) -> tuple[str, Array] | None:
    try:
        return None if kind is None else (kind, result.cov.to_numpy())
    except np.linalg.LinAlgError:  # It has none for a collinear fit.
        return None
