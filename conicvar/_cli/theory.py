"""Sets the claims under a problem file's [theory] against what ``conicvar check`` found."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from conicvar._programs.certificates.bounds import GAP_TOLERANCE
from conicvar._support.inputs import suggest
from conicvar._support.reports import Table

#: A claim that a number is zero is true of anything this small.
ZERO = 1e-7


@dataclass(frozen=True)
class Claim:
    key: str
    stated: Any
    #: True, False, or None for undecided.
    holds: bool | None
    found: Any


def judged(theory: Mapping[str, Any], record: Any, path: str = "") -> Iterator[Claim]:
    """Each key of `theory` is a place in the JSON `record` of the check."""
    for name, stated in theory.items():
        found = record.get(name) if isinstance(record, dict) else None
        if isinstance(record, dict) and name not in record:
            yield Claim(path + name, stated, None, f"not computed. {suggest(name, record)}")
        elif isinstance(stated, dict):
            yield from judged(stated, found, f"{path}{name}.")
        elif found is None:
            yield Claim(path + name, stated, None, "undecided")
        else:
            yield Claim(path + name, stated, _verdict(name, stated, record), found)


def claims_table(claims: list[Claim]) -> Table:
    words = {True: "true", False: "FALSE", None: "undecided"}
    rows = [
        (
            words[claim.holds],
            f"{claim.key} = {_shown(claim.stated)}"
            + ("" if claim.holds else f" (found: {_shown(claim.found)})"),
        )
        for claim in claims
    ]
    return Table("Claims under [theory]", rows)


def _verdict(name: str, stated: Any, record: dict[str, Any]) -> bool | None:
    found = record[name]
    if name == "loewner" and isinstance(stated, list):
        return all(pair in map(list, found) for pair in stated)
    if isinstance(stated, bool | str) or isinstance(found, bool | str):
        return bool(isinstance(stated, type(found)) and stated == found)
    try:
        stated, found = np.asarray(stated, dtype=float), np.asarray(found, dtype=float)
    except (TypeError, ValueError):
        return None
    if stated.shape != found.shape:
        return False
    slack = GAP_TOLERANCE * np.abs(stated).max(initial=0) or ZERO
    if name == "value" and not record.get("certified", True):  # Only the bounds are known.
        bound = -np.inf if record["lower_bound"] is None else record["lower_bound"]
        return None if bound - slack <= stated <= found + slack else False
    return bool(np.all(np.abs(stated - found) <= slack))


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.8g}"
    return value if isinstance(value, str) else f"{json.dumps(value, default=str):.80}"
