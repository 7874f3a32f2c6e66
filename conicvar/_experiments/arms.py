"""Which arm is the control. The sign of every effect depends on it, so it is never a guess.

What the user declared decides: `control=`, the order of an ordered categorical, or numeric codes.
The labels' wording decides only if it is plain, as in "treatment" and "control".
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import as_choice, preview

#: A label that can only mean the control arm, whatever the others are.
PLAIN_CONTROLS = (
    "control",
    "controls",
    "control group",
    "control arm",
    "ctrl",
    "placebo",
    "untreated",
)
#: Pairs of labels that are plain together, with the control first.
PLAIN_PAIRS = (("0", "1"), ("false", "true"), ("no", "yes"), ("n", "y"), ("c", "t"))
#: Wording that suggests a control arm, and failing that a treated one.
_SUGGESTS_CONTROL = re.compile(
    r"\b(control|ctrl?|placebo|sham|untreated|usual|tau|standard|wait\w*|comparison|baseline|none|"
    r"not?|without)"
    r"s?\b"
)
_SUGGESTS_TREATED = re.compile(r"\b(treat\w*|trt|intervention|active|experimental)\b")


def label_text(label: Any) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)


def control_among(labels: Sequence[Any], column: Any, name: str, control: Any) -> int:
    """The control's position among the `labels` of the `column`."""
    if control is not None:
        if control in labels:
            return labels.index(control)
        texts = list(map(label_text, labels))
        return texts.index(as_choice(str(control), "control", texts))
    words = [re.sub(r"[\s_]+", " ", label_text(label)).strip().lower() for label in labels]
    if (plain := _plain(words)) is not None:
        return plain
    declared = {}
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        declared["the order of its categories"] = 0
    codes = pd.to_numeric(pd.Series(words), errors="coerce")
    if codes.notna().all():
        declared["its lowest code"] = int(codes.argmin())
    suggested = _suggested(words)
    signs = declared | ({} if suggested is None else {"the wording of its labels": suggested})
    if declared and len(set(signs.values())) == 1:
        return next(iter(declared.values()))
    cause = "; ".join(f"by {why} it is {labels[k]!r}" for why, k in signs.items())
    raise ConicVarError(
        f"the control arm of {name} is not plain among {preview(map(repr, labels))}"
        f"{f' ({cause})' if cause else ''}. The sign of the effect depends on it, so name it with "
        "control= (--control)"
    )


def _plain(words: Sequence[str]) -> int | None:
    for control, treated in PLAIN_PAIRS:
        if sorted(words) == sorted([control, treated]):
            return words.index(control)
    plain = [k for k, word in enumerate(words) if word in PLAIN_CONTROLS]
    return plain[0] if len(plain) == 1 else None


def _suggested(words: Sequence[str]) -> int | None:
    is_control = np.array([bool(_SUGGESTS_CONTROL.search(word)) for word in words])
    if not is_control.any():
        is_control = np.array([not _SUGGESTS_TREATED.search(word) for word in words])
    return int(is_control.argmax()) if is_control.sum() == 1 else None
