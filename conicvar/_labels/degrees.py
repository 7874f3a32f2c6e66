"""Coordinates that are written as text, such as 45.2N, W 3.1° or 45°12′30″ S."""

import re
from typing import Any

import numpy as np

from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, as_array

_NUMBER = r"\d+(?:[.,]\d*)?|[.,]\d+"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW])?\s*(?P<sign>[-−+])?(?P<degrees>{_NUMBER})"
    rf"(?:\s*[°º˚: ]\s*(?P<minutes>{_NUMBER})(?:\s*['′’: ]\s*(?P<seconds>{_NUMBER}))?)?"
    r"\s*(?:[°º˚\"″”]|['′’]{1,2}|deg)?\s*(?P<after>[NSEW])?",
    re.I,
)
_HEMISPHERES = {"latitude": "NS", "longitude": "EW"}


def as_degrees(values: Any, name: str) -> Array:
    """`name` is "latitude" or "longitude"."""
    array = np.asarray(values)
    if array.dtype.kind in "OUT" and array.ndim == 1:
        angles = {x: _angle(x, name) for x in set(array) if isinstance(x, str)}
        values = [angles.get(x, x) for x in array]
    return as_array(values, name)


def _angle(text: str, name: str) -> float:
    try:
        return float(text)
    except ValueError:
        match = _ANGLE.fullmatch(text.strip())
    parts = [match[key] or "0" for key in ("degrees", "minutes", "seconds")] if match else []
    sizes = [float(part.replace(",", ".")) for part in parts]
    marks = [match[key] for key in ("before", "after", "sign") if match[key]] if match else []
    if not match or len(marks) > 1 or max(sizes[1:]) >= 60:
        raise ConicVarError(f"{name} holds {text!r}, which is no angle such as -3.1, 3.1W or 3°6′W")
    mark = "".join(marks).upper()
    if mark.isalpha() and mark not in _HEMISPHERES[name]:
        raise ConicVarError(f"{name} holds {text!r}. Are the two swapped? Latitude comes first")
    return (sizes[0] + sizes[1] / 60 + sizes[2] / 3600) * (
        -1 if mark in ("S", "W", "-", "−") else 1
    )
