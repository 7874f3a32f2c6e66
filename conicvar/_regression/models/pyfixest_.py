"""pyfixest: least squares with or without instruments, Poisson and the other GLMs."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from conicvar._labels.matching import Rows
from conicvar._regression.fit import WorkingRegression
from conicvar._regression.models.anchors import locate
from conicvar._regression.models.reading import Reading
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
    if (kind := type(result).__name__) not in _KINDS:
        return None
    if result._method not in _KINDS[kind]:
        raise ConicVarError(
            f"this model comes from pyfixest's {result._method}, and only {SUPPORTED} are "
            "understood. Its scores may leave out an earlier step, which would make errors too "
            "small"
        )
    if not hasattr(result, "_scores"):
        raise ConicVarError("this pyfixest model has no scores; fit it again without lean=True")
    scores, information = result._scores, result._hessian
    if result._is_iv:  # The scores are in instrument space.
        scores = scores @ (result._tXZ @ result._tZZinv).T
        information = result._tXZ @ result._tZZinv @ result._tZX
    linear = None
    if kind == "Feols" and np.size(getattr(result, "_X", ())):
        roots = np.sqrt(np.ravel(result._weights)) if result._has_weights else None
        linear = WorkingRegression(np.asarray(result._X), np.ravel(result._u_hat), roots)
    counted = result._has_weights and result._weights_type == "fweights"
    own = {"iid": "bread", "hetero": "ehw", "HC1": "ehw"}.get(result._vcov_type_detail)
    effects = getattr(result, "_fe", None)
    return Reading(
        scores=scores,
        params=pd.Series(result._beta_hat, list(result._coefnames)),
        rows=_rows(result),
        information=information if linear is None else linear.x,
        is_root=linear is not None,
        linear=linear,
        outcome=np.ravel(result._Y_untransformed if kind in _LINEAR else result._Y),
        outcome_name=str(result._depvar),
        own=None if own is None or counted else (own, result._vcov),
        frequencies=_frequencies(result) if counted else None,
        effects={} if effects is None else _named(result._fixef, np.asarray(effects)),
        r_squared=lambda: getattr(result, "_r2", None),
    )


def _named(formula: str, codes: Array) -> dict[str, Array]:
    names = [name.strip() for name in formula.split("+")]
    return dict(zip(names, codes.T, strict=True))


def _frequencies(result: Any) -> Array:
    # A GLM overwrites `_weights` with its working weights.
    return np.asarray(result._weights_df, dtype=float).ravel()


def _rows(result: Any) -> Rows:
    count, frame = len(result._scores), getattr(result, "_data", None)
    dropped, separated = sorted(result._na_index), getattr(result, "n_separation_na", 0)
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

    @cache
    def order() -> Array:
        if result._copy_data or result._depvar not in frame:
            return np.arange(count)
        fitted = pd.DataFrame(np.asarray(result._Y_untransformed))
        return locate(frame[[result._depvar]], fitted, [np.arange(count)])

    return Rows(count, *known, None, True, list(frame), lambda name: frame[name].iloc[order()])
