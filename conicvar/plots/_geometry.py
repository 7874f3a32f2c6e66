"""Cones of 2 x 2 symmetric matrices, and the estimators that they allow."""

from typing import Any

import numpy as np

from conicvar._design.cones.base import Cone
from conicvar._design.design import Design
from conicvar._design.priors import Prior
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array
from conicvar.plots import _style as style
from conicvar.plots._plane import AXES, CIRCLE, FeasibleSet, dual_rim, extreme_rays, name_of

#: The marker, its size and its colour, for W, ET and the optimum.
_MARKS = (("X", 10, style.RED), ("s", 9, "black"), ("*", 16, style.GREEN))


def cone(cone: Cone, *, ax: Any = None) -> Any:
    """A cone of 2 x 2 matrices [[a, b], [b, c]] inside its dual, on 3-D axes.

    Args:
        cone: A cone of size 2.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ConicVarError: If the matrices are not 2 x 2.
    """
    from matplotlib.patches import Patch

    ax, rays = _axes_3d(ax), extreme_rays(cone)
    # Both are cut off at the same cube, so that a cone which is its own dual coincides with it.
    rim, top = 1.4 * dual_rim(rays), 1.4 * np.vstack([rays, rays[:1]])
    _fan(ax, rim, style.ORANGE, 0.25)
    for edge in rim[:-1:15]:
        ax.plot(*np.column_stack([np.zeros(3), edge]), color=style.ORANGE, linewidth=0.8)
    _fan(ax, top, style.BLUE, 0.6)
    for ray in top if len(rays) <= 8 else ():
        ax.plot(*np.column_stack([np.zeros(3), ray]), color=style.BLUE, linewidth=2.5)
    ax.plot(*rim.T, "--", color=style.ORANGE, zorder=200)
    ax.plot([0], [0], [0], "k.")
    ax.set(xlim=(-1.4, 1.4), ylim=(-1.4, 1.4), zlim=(min(-0.2, rim[:, 2].min()), 1.4))
    ax.set_title(name_of(cone))
    labels = ((style.BLUE, "cone S"), (style.ORANGE, "dual S*: on or above this surface"))
    handles = [Patch(color=c, alpha=0.5, label=text) for c, text in labels]
    ax.legend(handles=handles, frameon=False, loc="upper center", fontsize="small")
    return ax


def cone_slice(cone: Cone, *, ax: Any = None) -> Any:
    """A cone of 2 x 2 matrices and its dual, cut at the matrices of trace 2.

    Args:
        cone: A cone of size 2.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ConicVarError: If the matrices are not 2 x 2.
    """
    ax, rays = style.axes(ax, width=4.4, height=4.6), extreme_rays(cone)
    x, y = np.meshgrid(*[np.linspace(-3, 3, 301)] * 2)
    margin = np.min(np.stack([x, y, np.ones(x.shape)], axis=-1) @ rays.T, axis=-1)
    _shade(ax, x, y, margin, style.ORANGE, "dual S*", hatch="..")
    ax.plot(CIRCLE.real, CIRCLE.imag, ":", color=style.GREY, label="PSD boundary", zorder=4)
    ax.fill(rays[:, 0], rays[:, 1], facecolor=style.BLUE, alpha=0.45, label="cone S")
    ax.plot(
        *np.vstack([rays, rays[:1]]).T[:2],
        color=style.BLUE,
        linewidth=2.5,
        marker="o" if len(rays) <= 8 else "",
    )
    if margin.min() < 0:  # Drawn last, so that it shows where the cone is its own dual.
        ax.contour(x, y, margin, [0], colors=[style.ORANGE], linestyles="dashed", zorder=5)
    ax.set(xlabel=AXES[0], ylabel=AXES[1], aspect="equal", title=f"{name_of(cone)}, at trace 2")
    _legend_below(ax)
    return ax


def feasible_set(
    design: Design,
    *,
    criterion: str = "minimal_correction",
    prior: Prior | None = None,
    ax: Any = None,
) -> Any:
    """The conservative 2 x 2 estimators, where W + S* meets (C2), with W, ET and the optimum.

    On ordinary axes this is the plane through those three points, with contours of the criterion.
    On 3-D axes it is the surface that bounds the set from below.

    Args:
        design: The mean space M, the covariance cone S and the weights W.
        criterion: "minimal_correction", "level" or "mse".
        prior: Where (μ, Σ) is expected to lie, from `conicvar.priors`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ConicVarError: If the matrices are not 2 x 2.
    """
    feasible = FeasibleSet(design, criterion, prior)
    if getattr(ax, "name", None) == "3d":
        _draw_floor(_axes_3d(ax), feasible)
    else:
        _draw_plane(ax := style.axes(ax, width=5.8, height=6.0), feasible)
    ax.set_title("Conservative estimators")
    return ax


def _draw_plane(ax: Any, feasible: FeasibleSet) -> None:
    plane = feasible.section()
    x, y = plane.x, plane.y
    _shade(ax, x, y, plane.c1, style.ORANGE, "W + S*, from (C1)")
    _shade(ax, x, y, plane.c2, style.SKY, "PSD on M, from (C2)")
    _shade(ax, x, y, plane.both, style.BLUE, "both: conservative")
    lines = {"colors": [style.GREY], "linestyles": "dashed", "linewidths": 0.9}
    contours = ax.contour(x, y, plane.values, feasible.levels, **lines)
    ax.clabel(contours, fmt=lambda value: f"{feasible.title} {value:.3g}", fontsize="small")
    for (label, place), (marker, size, colour) in zip(plane.marks.items(), _MARKS, strict=True):
        ax.plot(*place, marker, color=colour, ms=size, markeredgecolor="white", label=label)
    ax.set(xlabel=plane.labels[0], ylabel=plane.labels[1], aspect="equal")
    _legend_below(ax)


def _draw_floor(ax: Any, feasible: FeasibleSet) -> None:
    from matplotlib.colors import to_rgba

    steps = np.linspace(-feasible.reach, feasible.reach, 51) / 1.5
    x, y = np.meshgrid(*(centre + steps for centre in feasible.marks["ET"][:2]))
    # Every ray has height one, so a margin at height zero says how far a point must rise.
    c1, c2 = (-m for m in feasible.margins(np.stack([x, y, np.zeros(x.shape)], axis=-1)))
    c2 = c2 if len(feasible.means) else c1 - 1
    colours = np.where((c1 >= c2)[..., None], to_rgba(style.ORANGE, 0.45), to_rgba(style.SKY, 0.45))
    ax.plot_surface(
        x, y, np.maximum(c1, c2), facecolors=colours, linewidth=0, shade=False, rstride=1, cstride=1
    )
    for colour, label in ((style.ORANGE, "(C1) binds"), (style.SKY, "(C2) binds")):
        ax.plot([], [], [], "s", color=colour, label=label)
    for (label, place), (marker, size, colour) in zip(feasible.marks.items(), _MARKS, strict=True):
        ax.plot(*place[:, None], marker, color=colour, markersize=size, label=label, zorder=9)
    ax.legend(frameon=False, loc="upper center", fontsize="small", ncols=2)


def _axes_3d(ax: Any) -> Any:
    ax = style.axes(ax, width=5.0, height=5.0, projection="3d")
    if ax.name != "3d":
        raise ConicVarError("this plot needs axes with projection='3d'")
    ax.set(xlabel=AXES[0], ylabel=AXES[1], zlabel=AXES[2])
    ax.view_init(elev=16, azim=-62)
    ax.locator_params(nbins=4)
    ax.set_box_aspect((1, 1, 0.8), zoom=0.85)
    return ax


def _fan(ax: Any, rim: Array, colour: str, alpha: float) -> None:
    """The surface that joins the origin to a closed curve."""
    x, y, z = (np.outer([0, 1], coordinate) for coordinate in rim.T)
    ax.plot_surface(
        x, y, z, color=colour, alpha=alpha, linewidth=0, shade=False, cstride=1, rstride=1
    )
    ax.plot(*rim.T, color=colour, linewidth=1.2)


def _shade(
    ax: Any, x: Array, y: Array, margin: Array, colour: str, label: str, hatch: str | None = None
) -> None:
    if margin.max() > 0:
        ax.contourf(x, y, margin, [0, np.inf], colors=[colour], alpha=0.3, hatches=[hatch])
    if margin.min() < 0 < margin.max():
        ax.contour(x, y, margin, [0], colors=[colour], linewidths=1.2)
    ax.fill([], [], facecolor=colour, alpha=0.4, hatch=hatch, label=label)


def _legend_below(ax: Any) -> None:
    ax.legend(
        frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, fontsize="small"
    )
