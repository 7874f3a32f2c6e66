"""Cones of 2 x 2 symmetric matrices, drawn from the cone objects themselves.

The matrix [[a, b], [b, c]] is the point ((a - c)/2, b, (a + c)/2). These axes keep the angles of
the trace inner product, and make the PSD cone round.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from conicvar._errors import ConicVarError
from conicvar._inputs import Array
from conicvar._model.cones import membership
from conicvar._model.cones.base import Cone
from conicvar._model.design import Design
from conicvar._model.priors import Prior
from conicvar._programs.solve import solve
from conicvar._symmetry.symmetry import Symmetry
from conicvar._truncation.truncation import truncate
from conicvar.plots import _style as style

_LABELS = ("(a − c)/2", "b", "(a + c)/2")
_CIRCLE = np.exp(2j * np.pi * np.arange(121) / 120)


def cone(cone: Cone, *, ax: Any = None) -> Any:
    """A cone of 2 x 2 matrices [[a, b], [b, c]] beside its dual, on 3-D axes."""
    from matplotlib.patches import Patch

    ax, rays = _axes_3d(ax), _extreme_rays(cone)
    # The dual is everything above a surface: the least height at which each ray is satisfied.
    rim = 1.3 * np.column_stack([_CIRCLE.real, _CIRCLE.imag])
    heights = np.max(-rim @ rays[:, :2].T, axis=1)
    _fan(ax, np.column_stack([rim, heights]), style.ORANGE, 0.3)
    _fan(ax, 1.3 * np.vstack([rays, rays[:1]]), style.BLUE, 0.55)
    if len(rays) <= 8:
        for ray in 1.3 * rays:
            ax.plot(*np.column_stack([np.zeros(3), ray]), color=style.BLUE, linewidth=2.5)
    ax.plot([0], [0], [0], "k.")
    ax.set(
        xlim=(-1.4, 1.4), ylim=(-1.4, 1.4), zlim=(min(-0.2, heights.min()), 1.4), title=_name(cone)
    )
    labels = ((style.BLUE, "cone S"), (style.ORANGE, "dual S*: on or above this surface"))
    ax.legend(
        handles=[Patch(color=c, alpha=0.5, label=text) for c, text in labels],
        frameon=False,
        loc="upper center",
        fontsize="small",
    )
    return ax


def cone_slice(cone: Cone, *, ax: Any = None) -> Any:
    """The same cone and dual, cut at the matrices of trace 2."""
    ax, rays = style.axes(ax, width=4.4, height=4.6), _extreme_rays(cone)
    x, y = np.meshgrid(*[np.linspace(-3, 3, 301)] * 2)
    margin = np.min(np.stack([x, y, np.ones(x.shape)], axis=-1) @ rays.T, axis=-1)
    _shade(ax, x, y, margin, style.ORANGE, "dual S*")
    ax.plot(_CIRCLE.real, _CIRCLE.imag, ":", color=style.GREY, label="PSD boundary", zorder=4)
    ax.fill(rays[:, 0], rays[:, 1], facecolor=style.BLUE, alpha=0.7, label="cone S")
    ax.plot(
        *np.vstack([rays, rays[:1]]).T[:2],
        color=style.BLUE,
        linewidth=2.5,
        marker="o" * (len(rays) <= 8),
    )
    if margin.min() < 0:  # Drawn last, so that it shows where the cone is its own dual.
        ax.contour(x, y, margin, [0], colors=[style.ORANGE], linestyles="dashed", zorder=5)
    ax.set(xlabel=_LABELS[0], ylabel=_LABELS[1], aspect="equal", title=f"{_name(cone)}, at trace 2")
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

    On ordinary axes this is the plane through those three points. On 3-D axes it is the surface
    that bounds the set from below.
    """
    rays = _extreme_rays(design.cone)
    projector = np.asarray(design.means.projector)
    directions = np.column_stack([_CIRCLE.real, _CIRCLE.imag]) @ projector
    means = np.array([_point(2 * np.outer(v, v) / (v @ v)) for v in directions if v @ v > 0.1])
    optimum = solve(design, criterion, prior).matrix
    w, et, best = (
        _point(np.asarray(m)) for m in (design.weights, truncate(design.weights), optimum)
    )

    def margins(points: Array) -> tuple[Array, Array]:
        c2 = np.min(points @ means.T, axis=-1) if len(means) else np.ones(points.shape[:-1])
        return np.min((points - w) @ rays.T, axis=-1), c2

    marks = {
        "W": (w, "X", style.RED),
        "ET": (et, "s", "black"),
        f"optimum ({criterion.replace('_', ' ')})": (best, "*", style.GREEN),
    }
    reach = 1.6 * max(np.linalg.norm([et - w, best - w, w], axis=1).max(), 1e-12)
    steps = np.meshgrid(*[np.linspace(-reach, reach, 201)] * 2)
    if getattr(ax, "name", None) == "3d":
        _draw_floor(_axes_3d(ax), margins, steps, et, marks, len(means) > 0)
    else:
        ax = style.axes(ax, width=5.2, height=5.4)
        _draw_plane(ax, margins, steps, (w, et, best), marks)
    ax.set_title("Conservative estimators")
    return ax


def _draw_plane(
    ax: Any, margins: Any, steps: Sequence[Array], corners: Sequence[Array], marks: dict[str, Any]
) -> None:
    w, et, best = corners
    frame: list[Array] = []
    for direction in (et - w, best - w, *np.eye(3)[[2, 0, 1]] * np.abs(steps[0]).max()):
        direction = direction - sum((direction @ known) * known for known in frame)
        if len(frame) < 2 and np.linalg.norm(direction) > 1e-4 * np.abs(steps[0]).max():
            frame.append(direction / np.linalg.norm(direction))
    x, y = steps[0] / 1.3, steps[1] / 1.3 + np.linalg.norm(et - w)
    c1, c2 = margins(w + y[..., None] * frame[0] + x[..., None] * frame[1])
    _shade(ax, x, y, c1, style.ORANGE, "W + S*, from (C1)")
    _shade(ax, x, y, c2, style.SKY, "PSD on M, from (C2)")
    _shade(ax, x, y, np.minimum(c1, c2), style.BLUE, "both", hatch="//")
    for label, (point, marker, colour) in marks.items():
        size = 15 if marker == "*" else 9
        ax.plot(
            (point - w) @ frame[1],
            (point - w) @ frame[0],
            marker,
            color=colour,
            markersize=size,
            markeredgecolor="white",
            label=label,
        )
    upward = (
        "from W towards ET" if np.linalg.norm(et - w) > 1e-4 * np.abs(steps[0]).max() else "from W"
    )
    ax.set(
        xlabel="distance across, in the plane of the three points",
        ylabel=f"distance {upward}",
        aspect="equal",
    )
    _legend_below(ax)


def _draw_floor(
    ax: Any,
    margins: Any,
    steps: Sequence[Array],
    centre: Array,
    marks: dict[str, Any],
    has_means: bool,
) -> None:
    from matplotlib.colors import to_rgba

    x, y = (centre[k] + step[::4, ::4] / 1.5 for k, step in enumerate(steps))
    # Every ray has height one, so a margin at height zero says how far a point must rise.
    c1, c2 = (-m for m in margins(np.stack([x, y, np.zeros(x.shape)], axis=-1)))
    c2 = c2 if has_means else c1 - 1
    colours = np.where((c1 >= c2)[..., None], to_rgba(style.ORANGE, 0.45), to_rgba(style.SKY, 0.45))
    ax.plot_surface(
        x, y, np.maximum(c1, c2), facecolors=colours, linewidth=0, shade=False, rstride=1, cstride=1
    )
    for colour, label in ((style.ORANGE, "(C1) binds"), (style.SKY, "(C2) binds")):
        ax.plot([], [], [], "s", color=colour, label=label)
    for label, (point, marker, colour) in marks.items():
        ax.plot(
            *point[:, None],
            marker,
            color=colour,
            markersize=14 if marker == "*" else 8,
            label=label,
            zorder=9,
        )
    ax.legend(frameon=False, loc="upper center", fontsize="small", ncols=2)


def _point(matrix: Array) -> Array:
    (a, b), (_, c) = matrix
    return np.array([(a - c) / 2, b, (a + c) / 2])


def _extreme_rays(cone: Cone) -> Array:
    """The cone's members of trace 2 that reach furthest in each direction, in order."""
    if not isinstance(cone, Cone) or cone.size != 2:
        raise ConicVarError("only cones of 2 x 2 matrices fit in three dimensions")
    pieces, symmetry, rays = cone._unreduced(), Symmetry.trivial(2), list[Array]()
    for x, y in ((z.real, z.imag) for z in _CIRCLE[:-1] * np.exp(0.01j)):
        direction = symmetry.only(0, np.array([[x, y], [y, -x]]))
        if (witness := membership.dual_margin(pieces, direction, 0.0).witness) is None:
            raise ConicVarError("the cone holds nothing but zero")
        ray = _point(2 * np.asarray(witness))
        if all(np.linalg.norm(ray - known) > 1e-4 for known in rays):
            rays.append(ray)
    return np.array(rays)


def _name(cone: Cone) -> str:
    return " + ".join(type(part).__name__ for part in cone._summands())


def _axes_3d(ax: Any) -> Any:
    ax = style.axes(ax, width=5.0, height=5.0, projection="3d")
    if ax.name != "3d":
        raise ConicVarError("this plot needs axes with projection='3d'")
    ax.set(xlabel=_LABELS[0], ylabel=_LABELS[1], zlabel=_LABELS[2])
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
