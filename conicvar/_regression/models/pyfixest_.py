"""pyfixest: least squares with or without instruments, Poisson and the other GLMs."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from conicvar._labels.matching import Rows
from conicvar._regression.fit import INVERSE_VARIANCE, Instruments, WorkingRegression
from conicvar._regression.models.anchors import locate
from conicvar._regression.models.reading import Declared, Mismatch, Reading
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array

SUPPORTED = "feols, fepois, feglm"
#: Each class that is understood, with the functions that make it. Others, such as `did2s`, return
#: these classes too, but their scores leave out a first step.
_KINDS = {
    "Feols": ("feols", "twfe", "saturated"),
    "Feiv": ("feols",),
    "Fepois": ("fepois", "feglm", "feglm-poisson"),
    "Felogit": ("feglm", "feglm-logit"),
    "Feprobit": ("feglm", "feglm-probit"),
    "Fegaussian": ("feglm", "feglm-gaussian"),
}
_LINEAR = ("Feols", "Feiv")


def read(result: Any) -> Reading | None:
    kind = type(result).__name__
    if kind not in _KINDS:
        return None
    if result._method not in _KINDS[kind]:
        raise ConicVarError(
            f"this model comes from pyfixest's {result._method}, and only {SUPPORTED} are "
            "understood. Its scores may leave out an earlier step, which would make errors too "
            "small"
        )
    if not hasattr(result, "_scores"):
        raise ConicVarError("this pyfixest model has no scores; fit it again without lean=True")
    if not getattr(result, "convergence", True):
        raise ConicVarError(
            "this pyfixest model did not converge; fit it again with more iterations"
        )
    scores, information = result._scores, result._hessian
    if result._is_iv:  # The scores are in instrument space.
        scores = scores @ (result._tXZ @ result._tZZinv).T
        information = result._tXZ @ result._tZZinv @ result._tZX
    working = _working_regression(result, kind) if np.size(getattr(result, "_X", ())) else None
    is_root = working is not None and kind == "Feols"
    counted = result._has_weights and result._weights_type == "fweights"
    own = {"iid": "bread", "hetero": "ehw", "HC1": "ehw"}.get(result._vcov_type_detail)
    effects = getattr(result, "_fe", None)
    return Reading(
        scores=scores,
        params=pd.Series(result._beta_hat, list(result._coefnames)),
        rows=_rows(result),
        information=working.x if working and is_root else information,
        is_root=is_root,
        working=working,
        outcome=np.ravel(result._Y_untransformed if kind in _LINEAR else result._Y),
        outcome_name=str(result._depvar),
        own=None if own is None or counted else (own, result._vcov),
        frequencies=_frequencies(result) if counted else None,
        effects={} if effects is None else _named(result, np.asarray(effects)),
        r_squared=lambda: getattr(result, "_r2", None),
        declared=lambda _: _declared(result),
        instruments=Instruments(result._X, result._Z) if working and result._is_iv else None,
        outcomes=np.ravel(result._Y_untransformed),
        is_glm=kind not in _LINEAR,
    )


def _declared(result: Any) -> Declared:
    if result._vcov_type not in ("CRV", "HAC"):
        return Declared()
    if not hasattr(result, "_data"):
        raise ConicVarError(
            "this model has clusters or lags of its own, but has not kept its data. Give them as "
            "`unit` or `time`, or fit it again with store_data=True"
        )
    if result._vcov_type == "CRV":
        return Declared(list(result._clustervar))
    if result._vcov_type_detail == "NW" and result._panel_id is not None:
        return Declared([result._panel_id])  # Lags within units lie within their clusters.
    return Declared(time=result._time_id, lags="auto" if result._lag is None else result._lag)


def _as_given(result: Any) -> Array | None:
    """The regressors before the effects were removed. pyfixest does not keep them."""
    from pyfixest.estimation.formula.model_matrix import create_model_matrix

    if not hasattr(result, "_data"):
        return None
    frame = result._data.iloc[_rows_in_order(result)]
    names = list(result._coefnames)
    if not set(names) <= set(frame.select_dtypes(["number", "bool"])):
        frame = create_model_matrix(
            formula=result.FixestFormula,
            data=frame.reset_index(drop=True),
            drop_singletons=False,
            drop_intercept=result._drop_intercept,
            context=result._context,
        ).independent
    if len(frame) != len(result._X) or not set(names) <= set(frame):
        raise Mismatch("its regressors cannot be rebuilt from its data")
    return np.asarray(frame[names], dtype=float)


def _rows_in_order(result: Any) -> Array:
    """Where the model's rows are in its frame, which the user may have sorted since."""
    frame, count = result._data, len(result._scores)
    if result._copy_data or result._depvar not in frame:
        return np.arange(count)
    fitted = pd.DataFrame(np.asarray(result._Y_untransformed))
    return locate(frame[[result._depvar]], fitted, [np.arange(count)])


def _working_regression(result: Any, kind: str) -> WorkingRegression:
    x, is_glm = np.asarray(result._X), kind not in _LINEAR
    roots = np.sqrt(np.ravel(result._weights)) if result._has_weights or is_glm else None
    given = None
    if getattr(result, "_fe", None) is not None:
        given = _as_given(result)
    elif result._is_iv:
        given = x if roots is None else x / roots[:, None]
    working = WorkingRegression(x, np.ravel(result._u_hat), roots, given=given)
    if result._is_iv:
        fitted = np.asarray(result._Z) @ (result._tXZ @ result._tZZinv).T
        return replace(working, x=fitted, approximates="two-stage least squares")
    return (
        replace(working, approximates="a GLM", weights_are=INVERSE_VARIANCE) if is_glm else working
    )


def _named(result: Any, codes: Array) -> dict[str, Array]:
    """pyfixest has its own order of the effects. Unless it labels them, their sizes tell."""
    names = [name.strip() for name in result._fixef.split("+")]
    frame = getattr(result, "_data", None)
    columns = list(getattr(result._fe, "columns", []))
    labels = [str(column).removeprefix("__fixed_effect__(").removesuffix(")") for column in columns]
    if sorted(labels) == sorted(names):
        return {name: codes[:, labels.index(name)] for name in names}
    variables = {name: [part.strip() for part in name.split("^")] for name in names}
    if frame is None or not all(part in frame for parts in variables.values() for part in parts):
        unknown = [f"effect {k + 1} of {result._fixef}" for k in range(len(names))]
        return dict(zip(names if len(names) == 1 else unknown, codes.T, strict=True))
    by_levels = sorted(
        names, key=lambda name: frame.groupby(variables[name], observed=True).ngroups
    )
    found = dict(zip(by_levels, sorted(codes.T, key=lambda ids: len(np.unique(ids))), strict=True))
    return {name: found[name] for name in names}


def _frequencies(result: Any) -> Array:
    # A GLM overwrites `_weights` with its working weights.
    return np.asarray(result._weights_df, dtype=float).ravel()


def _rows(result: Any) -> Rows:
    count, frame = len(result._scores), getattr(result, "_data", None)
    dropped = sorted(result._na_index)
    separated = getattr(result, "n_separation_na", 0)
    given, positions = count + len(dropped) + separated, None
    if (
        getattr(result, "_sample_split_var", None) is None
        or str(result._sample_split_value) == "all"
    ):
        if not separated:
            positions = np.delete(np.arange(given), dropped)
        elif frame is not None:  # Its index counts the given rows.
            positions = np.sort(frame.index.to_numpy())
    known = positions, None if positions is None else given
    if frame is None:
        return Rows(count, *known, lost_index=True)

    order = cache(partial(_rows_in_order, result))
    return Rows(count, *known, None, True, list(frame), lambda name: frame[name].iloc[order()])
