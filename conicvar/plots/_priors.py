"""What knowing the prior is worth."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

from conicvar._design.design import Design
from conicvar._design.priors import Family, with_factor
from conicvar._programs.solve.solve import solve
from conicvar._support.errors import ConicVarError
from conicvar.plots import _style as style

#: A smaller gap would not move a point in the figure.
PLOT_TOLERANCE = 1e-3


def guaranteed_gain(
    design: Design,
    families: Family | Mapping[str, Family],
    *,
    factors: Sequence[float | None] = (1, 1.5, 2, 3, 5, 10, None),
    ax: Any = None,
) -> Any:
    """The share of ET's MSE that the minimax estimator is sure to save, as less is known.

    Args:
        design: The mean space M, the covariance cone S and the weights W.
        families: A `priors.Family`, or several by name.
        factors: Each family is solved with each of these in place of its own factor.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        SolverError: If no answer could be verified.
        TooLargeError: If the work would pass a limit on size or memory.
    """
    named = families if isinstance(families, Mapping) else {"": families}
    if not all(isinstance(family, Family) for family in named.values()):
        raise ConicVarError("families must be a priors.Family, or several by name")
    ax = style.axes(ax)
    looks = cycle(zip(style.COLOURS, style.MARKERS, strict=True))
    for (name, family), (colour, marker) in zip(named.items(), looks, strict=False):
        best = (
            solve(design, "minimax", with_factor(family, f), tolerance=PLOT_TOLERANCE)
            for f in factors
        )
        gains = [100 * (1 - solution.value) for solution in best]
        ax.plot(gains, color=colour, marker=marker, label=style.literal(name), clip_on=False)
    ax.set_xticks(range(len(factors)), ["any" if f is None else f"{f:g}" for f in factors])
    ax.set(xlabel="each variance is known to within a factor of", ylabel="% of ET's MSE saved")
    ax.set(title="The guaranteed gain over ET", ylim=(0, None))
    if any(named):
        ax.legend(frameon=False)
    return ax
