"""Chooses the adapter, and words its failures."""

from importlib import metadata
from typing import Any

import numpy as np

from conicvar._regression.fit import Fit
from conicvar._regression.models import linearmodels_, pyfixest_, statsmodels_
from conicvar._regression.models.reading import Mismatch, Reading
from conicvar._support.errors import ConicVarError

#: By the top-level package of the result's class.
ADAPTERS: dict[str, Any] = {
    "statsmodels": statsmodels_,
    "linearmodels": linearmodels_,
    "pyfixest": pyfixest_,
}
_WAY_ROUND = "For any other, pass its scores to cv.meat and multiply by its bread on both sides"


def read_model(result: Any) -> tuple[Reading, Fit]:
    package = type(result).__module__.partition(".")[0]
    kind = type(getattr(result, "model", result)).__name__
    try:
        reading = ADAPTERS[package].read(result) if package in ADAPTERS else None
        if reading is not None:
            return reading, reading.verified()
    except (
        Mismatch,
        AttributeError,
        TypeError,
        ValueError,
        LookupError,
        np.linalg.LinAlgError,
    ) as error:
        raise ConicVarError(
            f"cannot read this {kind} from {package} {metadata.version(package)}: {error}. It must "
            "be a fitted result that converged and still has its data, and that release must be "
            f"one that conicvar knows. {_WAY_ROUND}"
        ) from None
    known = "; ".join(f"{name} ({adapter.SUPPORTED})" for name, adapter in ADAPTERS.items())
    raise ConicVarError(f"cannot read scores from this {kind}. vcov takes {known}. {_WAY_ROUND}")
