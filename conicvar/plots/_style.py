"""The palette, and the axes that a plot makes when it is given none."""

from typing import Any

# The palette of Okabe and Ito.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#555555",
)
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, GREY, "#000000", RED)
MARKERS = "os^Dv<>P"
DIVERGING = "RdBu_r"


def axes(ax: Any, *, width: float = 6.0, height: float = 3.8, **options: Any) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(width, height), layout="constrained", subplot_kw=options)
    if ax.name != "3d":
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: Any) -> str:
    """Users' text, with nothing for matplotlib to read as mathematics."""
    return str(text).replace("$", r"\$")
