"""Several terms of several fits, as for an event study."""

import re
from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

import numpy as np

from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import as_choice
from conicvar.plots import _style as style

CONSTANTS = ("Intercept", "const")
#: The fits' marks at one term are spread over this share of the distance to the next.
SPREAD = 0.5


def coefficients(
    fits: Any, *, terms: Iterable[str] | None = None, level: float = 0.95, ax: Any = None
) -> Any:
    """Each term's estimate and interval, side by side for several fits.

    Where the terms are the levels of one variable, as in an event study, the axis shows the levels.
    Numbers are drawn to scale, which leaves a gap at the reference period.

    Args:
        fits: A result of `regress`, `infer` or `experiment`, or several by name.
        terms: The terms to draw, in this order. By default, all but the constant, in their own.
        level: The intervals' nominal coverage.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ConicVarError: If something is not a fit, or no fit has one of the `terms`.
    """
    from conicvar._intervals.inference.estimates import Estimates

    named = fits if isinstance(fits, Mapping) else {"": fits}
    if not named or not all(isinstance(fit, Estimates) for fit in named.values()):
        raise ConicVarError("fits must be a result of regress or infer, or several by name")
    known = _merged([list(fit.params.index) for fit in named.values()])
    shown = [term for term in known if term not in CONSTANTS] or known
    if terms is not None:
        asked = [terms] if isinstance(terms, str) else terms
        shown = [as_choice(term, "term", known) for term in asked]
    variable, labels = _levels(shown)
    ticks = _to_scale(labels) if variable else np.arange(len(shown))
    step = np.diff(ticks).min() if len(ticks) > 1 else 1.0
    ax = style.axes(ax)
    looks = cycle(zip(style.COLOURS, style.MARKERS, strict=True))
    for k, ((name, fit), (colour, marker)) in enumerate(zip(named.items(), looks, strict=False)):
        if not (own := [term for term in shown if term in fit.params.index]):
            continue
        offset = step * SPREAD * ((k + 0.5) / len(named) - 0.5)
        places = [ticks[shown.index(term)] + offset for term in own]
        estimates = fit.params[own].to_numpy()
        arms = np.abs(_ends(fit, own, level).T - estimates)
        look = {"fmt": marker, "color": colour, "label": style.literal(name)}
        ax.errorbar(places, estimates, arms, capsize=3, **look)
    is_crowded = sum(map(len, labels)) > 60
    ax.set_xticks(
        ticks,
        map(style.literal, labels),
        rotation=45 * is_crowded,
        ha="right" if is_crowded else "center",
    )
    ax.axhline(0, color=style.GREY, linewidth=0.8, linestyle=":")
    ax.set(xlabel=style.literal(variable), ylabel=f"estimate, with its {100 * level:g}% interval")
    if any(named):
        ax.legend(frameon=False)
    return ax


def _ends(fit: Any, terms: list[Any], level: float) -> Any:
    """Of the intervals. A regression may solve for each, so it is asked for these alone."""
    from conicvar._regression.results.regression import Regression

    if not isinstance(fit, Regression):
        return fit.conf_int(level=level).loc[terms].to_numpy()
    chosen = np.eye(len(fit.params))[fit.params.index.get_indexer(terms)]
    return fit.contrast(chosen).conf_int(level=level).to_numpy()


def _merged(lists: list[list[Any]]) -> list[Any]:
    """Every term once. One that only a later fit has comes after its neighbour there."""
    merged: list[Any] = []
    for terms in lists:
        place = 0 if set(terms) & set(merged) else len(merged)
        for term in terms:
            if term not in merged:
                merged.insert(place, term)
            place = merged.index(term) + 1
    return merged


def _levels(terms: list[Any]) -> tuple[str, list[str]]:
    """For terms such as C(year)[T.3], the variable and each one's level."""
    found = [re.fullmatch(r"(.*)\[(?:T\.)?([^\[\]]*)\](.*)", str(term)) for term in terms]
    parts = [match.groups() for match in found if match]
    if len(parts) < len(terms) or len({(before, after) for before, _, after in parts}) != 1:
        return "", list(map(str, terms))
    variable = re.sub(r"^[Ci]\(([^,()]+).*\)$", r"\1", parts[0][0])
    return variable + parts[0][2], [re.sub(r"\.0$", "", level) for _, level, _ in parts]


def _to_scale(levels: list[str]) -> Any:
    """The levels themselves if they are numbers in order, and otherwise even steps."""
    if all(re.fullmatch(r"-?\d+(\.\d+)?", level) for level in levels):
        numbers = np.array(levels, dtype=float)
        if np.all(np.diff(numbers) > 0):
            return numbers
    return np.arange(len(levels))
