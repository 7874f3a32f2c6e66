"""statsmodels: least squares, GLMs and the common discrete models."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from conicvar._labels.ids import from_polars
from conicvar._labels.matching import Rows
from conicvar._regression.fit import INVERSE_VARIANCE, WorkingRegression
from conicvar._regression.models.anchors import locate
from conicvar._regression.models.reading import Declared, Reading, as_clusters
from conicvar._support.errors import ConicVarError, warn
from conicvar._support.inputs import Array

SUPPORTED = "OLS, WLS, GLM, Logit, Probit, Poisson"


def read(result: Any) -> Reading | None:
    model, kind = result.model, type(result.model).__name__
    if kind not in SUPPORTED.split(", "):
        return None
    if getattr(result, "regularized", False) or any(
        word in type(result).__name__ for word in ("Regularized", "L1")
    ):
        raise ConicVarError(
            "a regularised fit has no sandwich covariance, since its terms were shrunk or chosen "
            "by the data. Fit the chosen terms without a penalty if that is what you mean"
        )
    params, parts = np.asarray(result.params), dict[str, Any]()
    constraints = getattr(result, "constraints", None)
    if kind in ("OLS", "WLS"):
        scores = model.wexog * np.asarray(result.wresid)[:, None]
        parts = {"information": model.wexog, "outcome": model.wendog}
        parts["r_squared"] = lambda: result.rsquared
        parts["weights"] = weights = np.asarray(model.weights) if kind == "WLS" else None
        roots = None if weights is None else np.sqrt(weights)
        parts["working"] = WorkingRegression(model.wexog, np.asarray(result.wresid), roots)
    else:
        # The bread is the observed Hessian's inverse; `normalized_cov_params` holds the expected.
        scale = {"scale": 1.0} if kind == "GLM" else {}
        scores = model.score_obs(params, **scale)
        hessian = _glm_information(model, params) if kind == "GLM" else -model.hessian(params)
        spread = np.sqrt(abs(params @ hessian @ params) / len(scores))
        parts = {"information": hessian, "is_root": False, "outcome": np.array([spread, -spread])}
        if constraints is None:
            parts["working"] = _working_regression(model, kind, params)
    if kind == "GLM":
        counts = np.asarray(model.freq_weights, dtype=float)
        parts |= {"weights": np.asarray(model.var_weights)}
        parts |= {"frequencies": counts if np.any(counts != 1) else None}
    return Reading(
        scores=scores,
        params=pd.Series(params, _names(model)),
        rows=_rows(model),
        outcome_name=str(model.endog_names),
        own=None if kind == "GLM" or constraints is not None else _own(result),
        constraints=None if constraints is None else np.atleast_2d(constraints.coefs),
        declared=partial(_declared, result),
        outcomes=np.asarray(model.endog) if np.ndim(model.endog) == 1 else None,
        is_glm=kind not in ("OLS", "WLS"),
        **parts,
    )


def _declared(result: Any, has_time: bool) -> Declared:
    kind = result.cov_type.lower()
    given = getattr(result, "cov_kwds", {})
    if kind == "cluster":
        return Declared(as_clusters(given["groups"]))
    lags = "auto" if given.get("maxlags") is None else int(given["maxlags"])
    if kind == "hac":
        return Declared(time=np.arange(len(result.model.endog)), lags=lags)
    if kind.startswith(("hac-", "nw-")) and not has_time:  # The result does not keep its ids.
        raise ConicVarError(
            f"this model's own errors are {kind}, and it does not say by which ids. Give `time`, "
            "`lags` and any `unit`, so that its dependence is not dropped"
        )
    return Declared()


def _working_regression(model: Any, kind: str, params: Array) -> WorkingRegression:
    """The last step of iteratively reweighted least squares, with Pearson's residuals."""
    with np.errstate(all="ignore"):
        if kind == "GLM":
            weights = model.hessian_factor(params, scale=1.0, observed=False)
            weights = np.where(model.iweights == 0, 0, weights)
            scores = model.score_factor(params, scale=1.0)
        elif kind == "Probit":
            index = model.predict(params, which="linear")
            scores = model.score_factor(params)
            weights = model.pdf(index) ** 2 / (model.cdf(index) * model.cdf(-index))
        else:
            mean = model.predict(params)
            weights = mean * (1 - mean) if kind == "Logit" else mean
            scores = model.endog - mean
    roots = np.sqrt(np.fmax(weights, np.finfo(float).tiny))
    x, name = model.exog * roots[:, None], "a GLM"
    return WorkingRegression(
        x, scores / roots, roots, approximates=name, weights_are=INVERSE_VARIANCE
    )


def _names(model: Any) -> list[str]:
    """statsmodels names the columns of an array after a pass over all of it, which takes a third as
    long as ET. Where the first rows show which column is the constant, that pass is not needed."""
    x = model.exog
    is_named = "xnames" in getattr(model.data, "_cache", ["xnames"])
    if is_named or not isinstance(model.data.orig_exog, np.ndarray):
        return list(model.exog_names)
    flat = np.flatnonzero(np.ptp(x[:100], axis=0) == 0)
    if len(flat) > 1 or np.any(x[:, flat] != 1):
        return list(model.exog_names)
    names = [f"x{k + 1}" for k in range(x.shape[1] - len(flat))]
    return [*names[: flat[0]], "const", *names[flat[0] :]] if len(flat) else names


def _glm_information(model: Any, params: Array) -> Array:
    """The model's own Hessian divides by the weights, and is NaN if one of them is zero."""
    with np.errstate(all="ignore"):
        factors = np.where(model.iweights == 0, 0, model.hessian_factor(params, scale=1.0))
    return np.asarray(model.exog.T * factors @ model.exog)


def _own(result: Any) -> tuple[str, Array] | None:
    if result.cov_type == "nonrobust":
        own = result.normalized_cov_params
        return None if own is None else ("bread", np.asarray(own))
    return ("ehw", np.asarray(result.cov_params())) if result.cov_type in ("HC0", "HC1") else None


def _rows(model: Any) -> Rows:
    data, count = model.data, len(model.endog)
    dropped, frame = getattr(data, "missing_row_idx", []), getattr(data, "frame", None)
    kept = np.delete(np.arange(count + len(dropped)), dropped) if len(dropped) else None
    known = {"positions": kept, "given": count + len(dropped), "index": data.row_labels}
    if frame is None:
        return Rows(count, **known)
    if type(frame).__module__.startswith("polars"):
        frame = from_polars(frame)
    frame = frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(frame)
    levels = [name for name in frame.index.names if name is not None and name not in frame]

    @cache
    def positions() -> Array:
        guesses = [np.arange(count) if kept is None else kept]
        if frame.index.is_unique and data.row_labels is not None:
            guesses.insert(0, frame.index.get_indexer(data.row_labels))
        if (anchors := _anchors(model, frame)) is None:
            warn("the model's data frame was assumed not to have changed since the fit.")
            return next((g for g in guesses if g.min() >= 0), guesses[-1])
        return locate(*anchors, guesses)

    def column(name: Any) -> Any:
        values = frame.index.get_level_values(name).to_series() if name in levels else frame[name]
        return values.iloc[positions()]

    return Rows(count, **known, names=[*frame, *levels], column=column)


def _anchors(model: Any, frame: Any) -> tuple[Any, Any] | None:
    """Some of the model's variables, as they are now in its frame and as they were fitted."""
    fitted = dict(zip(model.exog_names, model.exog.T, strict=True))
    if isinstance(model.endog_names, str) and model.endog.ndim == 1:
        fitted[model.endog_names] = model.endog
    numeric = frame.select_dtypes("number")
    plain = [name for name in fitted if list(numeric).count(name) == 1]
    # A dummy or a period alone would not notice that the rows had moved.
    if any(len(np.unique(fitted[name][:100])) > min(len(model.exog), 100) / 2 for name in plain):
        return numeric[plain], pd.DataFrame({name: fitted[name] for name in plain})
    spec: Any = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    renumbered = frame.reset_index(drop=True)
    try:
        if hasattr(spec, "get_model_matrix"):
            terms = spec.get_model_matrix(renumbered)
        else:
            import patsy

            terms = patsy.dmatrix(spec, renumbered, return_type="dataframe")
    except Exception:  # The formula is the user's code, and may need what is no longer there.
        terms = renumbered[[]]
    terms = terms.reindex(renumbered.index).assign(**{n: numeric[n].to_numpy() for n in plain})
    return (terms, pd.DataFrame({name: fitted[name] for name in terms})) if terms.size else None
