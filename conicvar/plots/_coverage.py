"""Coverage along a cone."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np

from conicvar._design.cones.base import listed_generators
from conicvar._design.cones.members import Continuum, Member, Vertices
from conicvar._design.design import Design, as_design
from conicvar._intervals.centre import as_coverage
from conicvar._intervals.factored import Factored
from conicvar._intervals.size.distribution import normal_critical_value
from conicvar._intervals.size.worst_case import SizeBound
from conicvar._matrices.operators.base import as_operator
from conicvar._numerics.chebyshev import grid
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import as_choice, precision_of
from conicvar.plots import _style as style

#: A family is drawn at so many values of its first parameter, and searched at so many of the rest.
DRAWN, SEARCHED = 33, 5
#: What a point is called if it stands for many generators.
GROUPS = {Continuum: "another family", Vertices: "unequal variances"}


def coverage(
    design: Design,
    estimators: Mapping[str, Any],
    *,
    level: float = 0.95,
    critical_values: Mapping[str, float] | None = None,
    ax: Any = None,
) -> Any:
    """Each interval's exact coverage along the cone, with normal errors and a zero mean.

    A family is drawn along its first parameter, at the worst of a few values of any others. Other
    generators are drawn as points. So are further families and bounded variances, each at the
    worst that is found.

    Args:
        design: A design with weights of rank one, and a cone on which coverage can be verified.
        estimators: The matrices, operators or solutions, by name.
        level: The coverage that is claimed.
        critical_values: By name, those that are not the normal one.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ConicVarError: If the weights are not of rank one, or the cone has no generators to list.
    """
    rays, others = listed_generators(as_design(design).cone)
    if others:
        raise ConicVarError(
            f"{others[0]!r} has no generators to draw along; conicvar.coverage searches it"
        )
    if not isinstance(estimators, Mapping) or not estimators:
        raise ConicVarError("estimators must map at least one name to a matrix")
    for name in critical_values or {}:
        as_choice(name, "a name in critical_values", estimators)
    normal = normal_critical_value(1 - as_coverage(level, "level"))
    family = next((ray for ray in rays if isinstance(ray, Continuum)), None)
    line = _slices(family) if family else []
    points = [ray for ray in rays if ray is not family]
    along = [np.ravel(members[0].parameter or 0.0)[0] for members in line]
    ax = style.axes(ax)
    looks = cycle(zip(style.COLOURS, style.MARKERS, strict=True))
    start, step = (along[-1], np.ptp(along) / 6) if line else (-1, 1)
    places = start + step * np.arange(1, len(points) + 1)
    for (name, a), (colour, marker) in zip(estimators.items(), looks, strict=False):
        a = as_operator(a, f"estimator {name!r}", design.size)
        interval = Factored.of(design, a, precision_of(a))
        z = (critical_values or {}).get(name, normal)
        sets = line + [_members_of(ray, interval, z) for ray in points]
        least = [1 - max(interval.case(m.sigma, z).size for m in each) for each in sets]
        label = style.literal(name)
        if line:
            ax.plot(along, least[: len(line)], color=colour, label=label)
        if points:
            ax.plot(places, least[len(line) :], marker, color=colour, label=None if line else label)
    if points:
        ticks = [x for x in ax.get_xticks() if line and along[0] <= x <= along[-1]]
        names = [ray.name if isinstance(ray, Member) else GROUPS[type(ray)] for ray in points]
        ax.set_xticks([*ticks, *places], [*(f"{x:g}" for x in ticks), *names])
    ax.axhline(level, color=style.GREY, linestyle=":")
    xlabel = family.name if family else "the generator"
    ax.set(xlabel=xlabel, ylabel="coverage", title="Coverage along the cone")
    ax.legend(frameon=False)
    return ax


def _slices(family: Continuum) -> list[list[Member]]:
    """For each value of the first parameter, the members that have it."""
    others = [np.linspace(-1, 1, SEARCHED)] * (family.dimension - 1)
    return [list(map(family.at, grid([np.array([x]), *others]))) for x in np.linspace(-1, 1, DRAWN)]


def _members_of(ray: Member | Continuum | Vertices, interval: Factored, z: float) -> list[Member]:
    if isinstance(ray, Vertices):
        places = SizeBound([ray], interval.c, interval.loadings).size(z).places
        return [seen.member for seen in places[:DRAWN]]
    return [ray] if isinstance(ray, Member) else [m for each in _slices(ray) for m in each]
