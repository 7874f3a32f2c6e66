"""Reads scores and bread from other packages' fitted models, none of which is imported."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from conicvar._errors import ConicVarError
from conicvar._inputs import Array


@dataclass(frozen=True)
class Fit:
    """What a sandwich needs of a model: its covariance is bread · Var(Σ scores) · bread'."""

    scores: Array
    bread: Array
    names: list[Any]
    #: For each row that the model was given, whether it kept it.
    kept: Array
    #: The pandas index of the kept rows, where the model has one that means something.
    labels: Any = None
    #: The kept rows of a column, by its name; None if the model does not have it.
    column: Callable[[str], Any] = lambda name: None
    #: The unit and time ids, if the model was declared on a panel.
    panel: tuple[Any, Any] = (None, None)


def _statsmodels(result: Any) -> Fit | None:
    model = result.model
    kinds = {kind.__name__ for kind in type(model).__mro__}
    if "Regularized" in type(result).__name__ or "L1" in type(result).__name__:
        return None
    if type(model).__name__ in ("OLS", "WLS"):
        scores = model.wexog * np.asarray(result.wresid)[:, None]
        bread = np.asarray(result.normalized_cov_params)
    elif type(model).__name__ in ("GLM", "Logit", "Probit", "Poisson"):
        # The bread is the observed Hessian's inverse; `normalized_cov_params` holds the expected.
        params, scale = np.asarray(result.params), {"scale": 1.0} if "GLM" in kinds else {}
        scores, hessian = model.score_obs(params, **scale), -model.hessian(params, **scale)
        spread = np.sqrt(np.abs(np.diag(hessian)))
        spread = np.outer(*[np.where(spread, spread, 1)] * 2)
        bread = np.linalg.pinv(hessian / spread, rcond=1e-13) / spread
    else:
        return None
    kept = _kept(len(scores), getattr(model.data, "missing_row_idx", []))
    frame, labels = getattr(model.data, "frame", None), model.data.row_labels

    def column(name: str) -> Any:
        if frame is None or name not in frame:
            return None
        return frame[name][kept] if len(frame) == len(kept) else frame[name].loc[labels]

    return Fit(scores, bread, list(model.exog_names), kept, labels, column)


def _linearmodels(result: Any) -> Fit | None:
    model, names = result.model, list(result.params.index)
    params = result.params.to_numpy()[:, None]
    if type(model).__name__ in ("PanelOLS", "PooledOLS", "RandomEffects"):
        # The covariance estimator holds the transformed data, which already carry √w.
        estimator, index = result._deferred_cov.__self__, model.dependent.index
        x, levels = estimator._x, index.to_frame()
        scores, ids = x * (estimator._y - x @ params), (levels.iloc[:, 0], levels.iloc[:, 1])
        return Fit(scores, np.linalg.inv(x.T @ x), names, model.not_null, index, levels.get, ids)
    if type(model).__name__ == "IV2SLS":
        fitted = model._wz @ np.linalg.lstsq(model._wz, model._wx, rcond=None)[0]
        scores, index = fitted * (model._wy - model._wx @ params), model.dependent.pandas.index
        bread = np.linalg.inv(fitted.T @ fitted)
        return Fit(scores, bread, names, model.notnull, index, index.to_frame().get)
    return None


def _pyfixest(result: Any) -> Fit | None:
    if type(result).__name__ not in ("Feols", "Feiv", "Fepois"):
        return None
    if not hasattr(result, "_scores"):
        raise ConicVarError("this pyfixest model has no scores; fit it again without lean=True")
    scores, bread = result._scores, result._bread
    if result._is_iv:  # The scores are in instrument space.
        scores = scores @ (result._tXZ @ result._tZZinv).T
        bread = np.linalg.inv(result._tXZ @ result._tZZinv @ result._tZX)
    frame = getattr(result, "_data", None)
    kept = _kept(len(scores), sorted(getattr(result, "_na_index", [])))
    return Fit(
        scores,
        bread,
        list(result._coefnames),
        kept,
        None,
        lambda name: None if frame is None else frame.get(name),
    )


def _kept(count: int, dropped: Any) -> Array:
    kept = np.ones(count + len(dropped), dtype=bool)
    kept[np.asarray(dropped, dtype=int)] = False
    return kept


#: By the top-level package of the result's class.
ADAPTERS = {"statsmodels": _statsmodels, "linearmodels": _linearmodels, "pyfixest": _pyfixest}


def as_fit(result: Any) -> Fit:
    adapter = ADAPTERS.get(type(result).__module__.partition(".")[0])
    try:
        fit = adapter(result) if adapter else None
    except (AttributeError, TypeError):  # It is not a fitted result, or its data were removed.
        fit = None
    if fit is None:
        kind = type(getattr(result, "model", result)).__name__
        raise ConicVarError(
            f"cannot read scores from this {kind}. vcov takes fitted statsmodels (OLS, WLS, GLM, "
            "Logit, Probit, Poisson), linearmodels (PanelOLS, PooledOLS, RandomEffects, IV2SLS) "
            "and pyfixest (feols, fepois) models. For another, pass its scores to cv.meat and "
            "multiply by its bread on both sides"
        )
    return fit
