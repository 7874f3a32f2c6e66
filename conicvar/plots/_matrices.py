"""Spectra and heat maps."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from conicvar._design.design import Design, as_design
from conicvar._labels.ids import Ids, as_column, as_ids
from conicvar._labels.periods import as_periods
from conicvar._matrices.operators.base import Operator, as_operator
from conicvar._matrices.operators.kernels import KERNELS, Kernel
from conicvar._matrices.symmetry.layouts import reduce_alone
from conicvar._numerics.linalg import TOLERANCE, require_dense
from conicvar._programs.certificates.bounds import GAP_TOLERANCE
from conicvar._programs.solve.solution import Solution
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import as_columns
from conicvar.plots import _style as style

#: Heat maps show at most this many leading rows and columns.
HEATMAP_LIMIT = 400


def spectrum(weights: Any, *, ax: Any = None) -> Any:
    """The eigenvalues of W in order, and those of its truncation.

    Args:
        weights: The matrix W: an operator, an array or a sparse matrix.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        TooLargeError: If W has a block that is too large to diagonalise.
    """
    w = as_operator(weights, "weights")
    if (blocks := reduce_alone(w)) is None:
        require_dense(w.size, "plotting this spectrum")
    assert blocks is not None
    copies = np.repeat(blocks.symmetry.multiplicities, blocks.symmetry.packing.sizes)
    values = np.concatenate(blocks.eigenvalues)
    order = np.argsort(-values)
    values = values[order]
    edges = np.concatenate([[0], np.cumsum(copies[order])])
    ax, negative = style.axes(ax), values < -TOLERANCE * blocks.norm()
    ax.stairs(values, edges, baseline=None, color=style.BLUE, linewidth=3, label="W")
    ax.stairs(
        np.maximum(values, 0),
        edges,
        baseline=None,
        color=style.ORANGE,
        linewidth=1.8,
        linestyle="--",
        label="ET = W⁺",
        zorder=3,
    )
    if negative.any():
        label = f"{copies[order][negative].sum()} negative, raised to zero"
        ax.stairs(np.minimum(values, 0), edges, fill=True, color=style.RED, alpha=0.25, label=label)
        if values[0] > -30 * values[-1]:  # Otherwise the negative part would be invisible.
            ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(-values[-1])))
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    ax.set(xlabel="rank", ylabel="eigenvalue", title="What truncation changes")
    ax.legend(frameon=False)
    return ax


def spectral_windows(*, lags: int, kernels: Iterable[str] = KERNELS, ax: Any = None) -> Any:
    """Each kernel's Fourier transform. Where it is negative, the plug-in is not conservative.

    Args:
        lags: The largest lag that gets any weight.
        kernels: The kernels' names.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ConicVarError: If a kernel is unknown.
    """
    ax, frequencies = style.axes(ax), np.linspace(0, np.pi, 400)
    for k, name in enumerate(kernels):
        kernel = Kernel(name, lags)
        distances = np.arange(1, int(min(kernel.reach, 200 * (lags + 1))) + 1)
        window = 1 + 2 * np.cos(np.outer(frequencies, distances)) @ kernel(distances)
        dashes = ["-", "--", "-.", ":", (0, (5, 1))][k % 5]
        ax.plot(frequencies, window, color=style.COLOURS[k % 8], linestyle=dashes, label=name)
        ax.fill_between(frequencies, np.minimum(window, 0), color=style.RED, alpha=0.2, linewidth=0)
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    ax.set_xticks([0, np.pi / 2, np.pi], ["0", "π/2", "π"])
    ax.set(xlabel="frequency", ylabel="spectral window", title=f"Kernels with {lags} lags")
    ax.legend(frameon=False)
    return ax


def heatmap(matrix: Any, *, title: str = "", ax: Any = None) -> Any:
    """The entries of a symmetric matrix, with white for zero. At most 400 rows are shown.

    Args:
        matrix: An array, an operator or a solution.
        title: The title above it.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ConicVarError: If the matrix is not symmetric.
    """
    return _heatmap(as_operator(matrix, "matrix"), style.literal(title), ax)


def correction(
    weights: Any, a: Any, *, unit: Any = None, time: Any = None, axes: Sequence[Any] | None = None
) -> Any:
    """Heat maps of W, A and A - W, on three axes and one colour scale.

    Args:
        weights: The matrix W: an operator, an array or a sparse matrix.
        a: The estimator's matrix A: an array, a sparse matrix, an operator or a solution.
        unit: Each row's unit. If given, the rows are sorted and labelled by it.
        time: Likewise each row's period.
        axes: Three matplotlib axes. By default a new figure is made.

    Returns:
        The three axes.

    Raises:
        ConicVarError: If the matrices differ in size.
    """
    w = as_operator(weights, "weights")
    a = as_operator(a, "the estimator", w.size)
    if axes is None:
        import matplotlib.pyplot as plt

        _, axes = plt.subplots(1, 3, figsize=(11.5, 3.3), layout="constrained")
    assert axes is not None
    titles = ("weights W", "estimator A", "correction A − W")
    given = {name: ids for name, ids in (("unit", unit), ("period", time)) if ids is not None}
    labels = {name: np.asarray(as_column(ids, name)) for name, ids in given.items()}
    if any(len(values) != w.size for values in labels.values()):
        raise ConicVarError("unit and time must have one entry for each row")
    keys = [_periods(ids).codes for ids in reversed(given.values())]
    rows = np.lexsort([np.arange(w.size), *keys])[:HEATMAP_LIMIT]
    top = max(np.abs(matrix._entries(rows[:, None], rows)).max() for matrix in (w, a, a - w))
    for ax, matrix, title in zip(axes, (w, a, a - w), titles, strict=True):
        _heatmap(matrix, title, ax, top, rows)
        if labels:
            _label_rows(ax, {name: values[rows] for name, values in labels.items()})
    return axes


def certificate(design: Design, solution: Solution, *, axes: Sequence[Any] | None = None) -> Any:
    """The least favourable pair of a level solution, beside the two matrices that vanish on it.

    The prior's second moment splits into Σ*, in the cone, and Ω*, of means. Σ* is drawn beside
    A - W, and Ω* beside A. At the optimum the entries of each pair multiply and sum to zero. That
    is complementary slackness, and the second title of each row gives the sum.

    Args:
        design: The design that was solved.
        solution: The result of `solve` for the "level", without `coverage`.
        axes: Four matplotlib axes, for Σ*, A - W, Ω* and A. By default a new figure is made.

    Returns:
        The four axes.

    Raises:
        ConicVarError: If the solution has no such pair, or is of another size.
    """
    w = as_design(design).weights
    sigma, omega = (getattr(solution, name, None) for name in ("dual_sigma", "dual_mean_cov"))
    if sigma is None or omega is None:
        raise ConicVarError(
            "only a solution for the 'level', without coverage, has a least favourable pair. One "
            "that was saved before release 0.6 must be solved again"
        )
    a = as_operator(solution, "the solution", w.size)
    require_dense(w.size, "drawing a certificate")
    if axes is None:
        import matplotlib.pyplot as plt

        _, axes = plt.subplots(2, 2, figsize=(8.4, 6.8), layout="constrained")
    axes = list(np.ravel(np.array(axes, dtype=object)))
    if len(axes) != 4:
        raise ConicVarError(f"a certificate needs four axes, not {len(axes)}")
    rows = [
        (sigma, "Σ*: passes for variance", a - w, "A − W", "tr((A − W)Σ*)"),
        (omega, "Ω*: passes for means", a, "A", "tr(AΩ*)"),
    ]
    for k, (dual, title, primal, name, product) in enumerate(rows):
        slack = float(np.vdot(dual._dense(), primal._dense()))
        slack = slack if abs(slack) > GAP_TOLERANCE * abs(solution.value) else 0.0
        _heatmap(dual, title, axes[2 * k])
        _heatmap(primal, f"{name}, with {product} = {slack:.3g}", axes[2 * k + 1])
    return axes


def _label_rows(ax: Any, labels: dict[str, Any]) -> None:
    """Columns get the outer id at the middle of each group. Rows get every id, where that fits."""
    (outer, groups), *_ = labels.items()
    edges = np.flatnonzero(np.r_[True, groups[1:] != groups[:-1], True])
    shown = slice(None, None, -(-len(edges) // 12))
    middles = (edges[:-1] + edges[1:] - 1) / 2
    names = list(map(style.literal, groups[edges[:-1]]))
    ax.set_xticks(middles[shown], names[shown], rotation=90 * (max(map(len, names)) > 2))
    for edge in edges[1:-1] if len(edges) <= 25 else ():
        ax.axvline(edge - 0.5, color="white", linewidth=0.8)
        ax.axhline(edge - 0.5, color="white", linewidth=0.8)
    step = -(-len(groups) // 24)
    rows = [style.literal(", ".join(map(str, ids))) for ids in zip(*labels.values(), strict=True)]
    ax.set_yticks(range(0, len(rows), step), rows[::step], fontsize="x-small")
    ax.set(xlabel=outer, ylabel=", ".join(labels))


def witness(mean: Any, *, unit: Any = None, time: Any = None, ax: Any = None) -> Any:
    """A mean vector, such as ``check(...).witness.mean``, on the grid of units and periods.

    Args:
        mean: A vector of length n.
        unit: Each row's unit, such as its firm.
        time: Each row's period.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ConicVarError: If the ids have another length.
    """
    values = as_columns(mean, "mean")[:, 0]
    ax = style.axes(ax, width=5.0, height=3.2)
    if unit is None or time is None:
        ax.plot(values, marker="o" if len(values) <= 100 else "", color=style.BLUE)
        ax.axhline(0, color=style.GREY, linewidth=0.6)
        ax.set(xlabel="row", ylabel="mean", title="Witness mean")
        return ax
    units = as_ids(unit, "unit")
    periods = time if isinstance(time, Ids) else _periods(time)
    if not len(units) == len(periods) == len(values):
        raise ConicVarError("mean, unit and time must have one entry for each row")
    shown = (units.codes < HEATMAP_LIMIT) & (periods.codes < HEATMAP_LIMIT)
    cells = units.cross(periods)
    grid = np.full((min(units.count, HEATMAP_LIMIT), min(periods.count, HEATMAP_LIMIT)), np.nan)
    averages = (cells.sums(values) / cells.sizes)[cells.codes]
    grid[units.codes[shown], periods.codes[shown]] = averages[shown]
    _image(grid, ax).set(xlabel="period", ylabel="unit", title="Witness mean", aspect="auto")
    return ax


def _periods(time: Any) -> Ids:
    try:
        return as_periods(time)
    except ConicVarError:  # A second cluster dimension need not be time.
        return as_ids(time, "time")


def _heatmap(operator: Operator, title: str, ax: Any, top: float = 0.0, rows: Any = None) -> Any:
    rows = np.arange(min(operator.size, HEATMAP_LIMIT)) if rows is None else rows
    ax = _image(operator._entries(rows[:, None], rows), style.axes(ax, width=4.4), top)
    cut = f" (first {HEATMAP_LIMIT} rows)" if operator.size > HEATMAP_LIMIT else ""
    ax.set(title=title + cut, xlabel="column", ylabel="row")
    return ax


def _image(values: Any, ax: Any, top: float = 0.0) -> Any:
    top = top or np.nanmax(np.abs(values)) or 1.0
    image = ax.imshow(values, cmap=style.DIVERGING, vmin=-top, vmax=top, interpolation="nearest")
    ax.set_facecolor("#bbbbbb")  # Empty cells show through.
    ax.spines[:].set_visible(True)
    ax.locator_params(integer=True)
    ax.figure.colorbar(image, ax=ax, shrink=0.85)
    return ax
