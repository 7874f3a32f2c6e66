"""The result of a comparison: how each estimator stands against each optimum."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from conicvar._claims.validity import Validity
from conicvar._programs.certificates.bounds import GAP_TOLERANCE
from conicvar._programs.solve.solution import Solution
from conicvar._support.reports import Report, Table


@dataclass(frozen=True, eq=False)
class Standing:
    """One estimator under one criterion.

    Attributes:
        value: The criterion at the estimator.
        gap: How far `value` is above the optimum, relative to the larger of the two.
        optimal: False if the estimator is left out or beaten; None if the bounds cannot tell.
        optimum: The solution of the program. When the gap is positive, its `matrix` beats the
            estimator.
        left_out: Why the estimator is not ranked, if it is not. Then `gap` says nothing about its
            merit.
    """

    value: float
    gap: float
    optimal: bool | None
    optimum: Solution
    left_out: str | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Report):
    """The result of `compare`. Each mapping is keyed by the names of the estimators.

    Attributes:
        validity: Each estimator's verdict from `check`.
        standings: For each estimator, its `Standing` under each criterion.
        optima: The solution under each criterion.
        loewner: The pairs (a, b) with a ⪯ b, so that a's estimate is never the larger.
    """

    validity: Mapping[str, Validity]
    standings: Mapping[str, Mapping[str, Standing]]
    optima: Mapping[str, Solution]
    loewner: tuple[tuple[str, str], ...]

    def to_frame(self) -> Any:
        """One row for each estimator.

        Returns:
            A pandas data frame with the columns "conservative" and "left_out", and for each
            criterion its value, such as "mse", and "mse_gap", "mse_rank" and "mse_optimal". An
            estimator that is left out has no gap and no rank.
        """
        import pandas as pd

        frame = pd.DataFrame(index=pd.Index(list(self.validity), name="estimator"))
        frame["conservative"] = pd.array(
            [v.conservative for v in self.validity.values()], "boolean"
        )
        frame["left_out"] = [self._left_out(name) for name in self.validity]
        for criterion in self.optima:
            standings = [self.standings[name][criterion] for name in self.validity]
            frame[criterion] = [s.value for s in standings]
            frame[f"{criterion}_gap"] = [np.nan if s.left_out else s.gap for s in standings]
            ties_alike = (frame[f"{criterion}_gap"] / GAP_TOLERANCE).round()
            frame[f"{criterion}_rank"] = ties_alike.rank(method="min").astype("Int64")
            frame[f"{criterion}_optimal"] = pd.array([s.optimal for s in standings], "boolean")
        return frame

    def _left_out(self, name: str) -> str | None:
        return next((standing.left_out for standing in self.standings[name].values()), None)

    def _table(self) -> Table:
        words = {True: "yes", False: "no", None: "undecided"}

        def cell(standing: Standing) -> str:
            labels = {True: "optimal", False: f"gap {standing.gap:.1%}", None: "undecided"}
            label = "not ranked" if standing.left_out else labels[standing.optimal]
            return f"{standing.value + 0.0:.6g} ({label})"

        rows = [
            [name, words[validity.conservative], *map(cell, self.standings[name].values())]
            for name, validity in self.validity.items()
        ]
        best = [
            f"{s.value + 0.0:.6g} ({'certified' if s.certified else 'not certified'})"
            for s in self.optima.values()
        ]
        order = "; ".join(f"{low} ⪯ {high}" for low, high in self.loewner)
        headers = ["estimator", "conservative", *(c.replace("_", " ") for c in self.optima)]
        left_out: dict[str, list[str]] = {}
        for name, verdict in self.validity.items():
            if reason := self._left_out(name):
                why = " ".join([f"{reason}.", *(note.capitalize() for note in verdict.notes)])
                left_out.setdefault(why, []).append(name)
        notes = [
            f"{names[0]} is not ranked: {why}"
            + (f" The same goes for {', '.join(names[1:])}." if names[1:] else "")
            for why, names in left_out.items()
        ]
        notes += [f"in the Loewner order, {order}."] if order else []
        return Table(
            "Estimators against the optimum", [*rows, ["optimum", "yes", *best]], headers, notes
        )
