"""Shapes as plotly figures."""

from typing import Any

import numpy as np
import plotly.graph_objects as go
from contourpy import contour_generator

from conicvar._design.cones.base import Cone
from conicvar._support.inputs import Array
from conicvar.plots._plane import AXES, FeasibleSet, PlaneSection, dual_rim, extreme_rays
from conicvar.plots._style import BLUE, GREEN, GREY, ORANGE, RED, SKY

_LAYOUT = {
    "template": "none",
    "font": {"size": 15},
    "margin": {"l": 70, "r": 10, "t": 40, "b": 115},
    "legend": {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom", "x": 0},
    "uirevision": "kept",  # Moving a control leaves the reader's rotation alone.
}
_MARKS = (("x", 15, RED), ("square", 14, "black"), ("star", 20, GREEN))


def cone_and_dual(cone: Cone) -> Any:
    rays = extreme_rays(cone)
    axes = {
        f"{axis}axis": {"title": title, "range": [-1.5 if axis != "z" else -0.5, 1.5], "dtick": 1}
        for axis, title in zip("xyz", AXES, strict=True)
    }
    # Both are cut off at the same cube, so that a cone which is its own dual coincides with it.
    rim, top = 1.4 * dual_rim(rays), 1.4 * np.vstack([rays, rays[:1]])
    axes["zaxis"]["range"] = [min(-0.3, rim[:, 2].min()), 1.5]
    scene = {**axes, "aspectmode": "manual", "camera": {"eye": {"x": 0.5, "y": -1.85, "z": 0.7}}}
    scene["aspectratio"] = {"x": 1, "y": 1, "z": (1.5 - min(-0.3, rim[:, 2].min())) / 3}
    traces = [
        *_fan(top, "cone S", BLUE, 0.8, 1 if len(rays) <= 8 else 200),
        *_fan(rim, "dual S*: on or above", ORANGE, 0.3, 15),
    ]
    return go.Figure(
        traces, {**_LAYOUT, "scene": scene, "margin": {"l": 0, "r": 0, "t": 0, "b": 30}}
    )


def _fan(rim: Array, name: str, colour: str, opacity: float, spacing: int) -> list[Any]:
    """The surface that joins the origin to a closed curve, with some of its rays drawn."""
    corners = np.vstack([np.zeros(3), rim])
    sides = np.arange(1, len(rim))
    spokes = [row for end in rim[::spacing] for row in (np.zeros(3), end, np.zeros(3))]
    shared = {"name": name, "legendgroup": name, "hoverinfo": "skip"}
    triangles = {"i": 0 * sides, "j": sides, "k": sides + 1}
    line = {"color": colour, "width": 5}
    return [
        go.Mesh3d(**_xyz(corners), **triangles, color=colour, opacity=opacity, **shared),
        go.Scatter3d(**_xyz(np.vstack([rim, *spokes])), mode="lines", line=line, **shared),
    ]


def feasible_set(feasible: FeasibleSet, window: Any = None) -> Any:
    plane = feasible.section(window)
    traces = [
        _region(plane, plane.c1, "(C1): W + S*", ORANGE),
        _region(plane, plane.c2, "(C2): PSD on M", SKY),
        _region(plane, plane.both, "both: conservative", BLUE),
    ]
    contours = contour_generator(plane.x, plane.y, plane.values)
    lines = _joined([line for level in feasible.levels for line in contours.lines(level)])
    dashed = {"color": GREY, "dash": "dash", "width": 1}
    traces.append(go.Scatter(**lines, mode="lines", line=dashed, name=f"equal {feasible.title}"))
    for (name, place), (symbol, size, colour) in zip(plane.marks.items(), _MARKS, strict=True):
        marker = {"symbol": symbol, "size": size, "color": colour}
        traces.append(go.Scatter(**_xyz(place[None]), mode="markers", marker=marker, name=name))
    axes = {
        f"{axis}axis": {
            "title": label,
            "automargin": False,
            "range": [grid.min(), grid.max()],
            "zeroline": False,
        }
        for axis, label, grid in zip("xy", plane.labels, (plane.x, plane.y), strict=True)
    }
    et, best = (round(x, 6) + 0.0 for x in (feasible.solution.et_value, feasible.solution.value))
    title = {"text": f"{feasible.title}: {et:.3g} at ET, {best:.3g} at the optimum"}
    return go.Figure(traces, {**_LAYOUT, **axes, "title": title})


def _region(plane: PlaneSection, margin: Array, name: str, colour: str) -> Any:
    outlines = contour_generator(plane.x, plane.y, margin).filled(0, np.inf)[0]
    return go.Scatter(
        **_joined(outlines), mode="lines", fill="toself", line_color=colour, name=name, opacity=0.7
    )


def _joined(curves: Any) -> dict[str, Any]:
    """Curves as one trace, with a gap after each."""
    gap = np.full((1, 2), np.nan)
    return _xyz(np.vstack([gap, *(part for curve in curves for part in (curve, gap))]))


def _xyz(points: Array) -> dict[str, Any]:
    return dict(zip("xyz", points.T.astype(np.float32), strict=False))
