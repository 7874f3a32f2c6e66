"""Figures that compare estimators."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from conicvar._claims.optimality import risk
from conicvar._claims.validity import check
from conicvar._design.design import Design
from conicvar._design.priors import Prior
from conicvar._support.inputs import as_choice
from conicvar.plots import _style as style

if TYPE_CHECKING:
    from conicvar._regression.results.regression import Regression
    from conicvar._regression.simulation.monte_carlo import Simulation


def intervals(
    fit: "Regression",
    *,
    term: str | None = None,
    methods: Iterable[str] | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Confidence intervals for one term, by default the last, under each method.

    Args:
        fit: The result of `regress` or `infer`.
        term: The term's name.
        methods: The methods' names. By default, those of the fit's `compare`.
        level: The intervals' nominal coverage.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ConicVarError: If the term or a method is unknown.
    """
    from conicvar._intervals.inference.reference import NORMAL
    from conicvar._regression.results.regression import half_width

    term = as_choice(term or fit.params.index[-1], "term", fit.params.index)
    errors, estimate = fit.compare(methods).loc[term], fit.params[term]
    halves = NORMAL.critical_value(level) * errors
    for method in errors.index:
        if fit.inference != "normal" or method == "shortest":
            halves[method] = half_width(fit, method, term, level)
    ax = style.axes(ax, height=3.4)
    for row, (method, error) in enumerate(errors.items()):
        colour = style.RED if method == "et" else style.BLUE
        ax.errorbar(estimate, row, xerr=halves[method], fmt="o", color=colour, capsize=3)
        if np.isnan(error):
            ax.annotate("  negative variance", (estimate, row), va="center", color=style.GREY)
    if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
        ax.axvline(0, color=style.GREY, linewidth=0.8, linestyle=":")
    ax.set_yticks(range(len(errors)), list(errors.index))
    ax.set_ylim(len(errors) - 0.5, -0.5)
    ax.set(
        xlabel=f"coefficient on {style.literal(term)}",
        title=f"{100 * level:g}% intervals by method",
    )
    return ax


def rejection_rates(simulation: "Simulation", *, ax: Any = None) -> Any:
    """Each method's rejection rate in each scenario, with two Monte Carlo standard errors.

    Args:
        simulation: The result of `simulate`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax = style.axes(ax, width=8.0, height=4.2)
    rates = simulation.rejection_rates
    for k, method in enumerate(rates.columns):
        places = np.arange(len(rates)) + 0.7 * ((k + 0.5) / len(rates.columns) - 0.5)
        colour = style.RED if method == "et" else style.COLOURS[k % 7]
        errors = 2 * simulation.standard_errors[method]
        ax.errorbar(
            places,
            rates[method],
            errors,
            fmt=style.MARKERS[k % 8],
            color=colour,
            label=method,
            markersize=5,
            clip_on=False,
        )
    ax.axhline(
        simulation.alpha, color=style.GREY, linestyle="--", linewidth=1, label="nominal level"
    )
    for border in range(1, len(rates)):
        ax.axvline(border - 0.5, color="#dddddd", linewidth=0.8)
    # A root scale keeps 0.05 and 0.10 apart when other rates are near one half.
    ax.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
    top = ax.get_ylim()[1]
    ax.set_yticks([tick for tick in (0, 0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8) if tick <= top])
    ax.set_xticks(range(len(rates)), [style.literal(name) for name in rates.index])
    ax.set(
        xlabel="scenario",
        ylabel="rejection rate (root scale)",
        title="How often a true hypothesis is rejected",
    )
    ax.set(xlim=(-0.5, len(rates) - 0.5), ylim=(0, top))
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def bias_against_deviation(
    design: Design, estimators: Mapping[str, Any], prior: Prior, *, ax: Any = None
) -> Any:
    """Each named estimator's bias and standard deviation; hollow if it is not conservative.

    Args:
        design: The mean space M, the covariance cone S and the weights W.
        estimators: The matrices, operators or solutions, by name.
        prior: Where (μ, Σ) is expected to lie, from `conicvar.priors`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ConicVarError: If an estimator or the prior does not fit the design.
    """
    ax, angles = style.axes(ax, height=4.8), np.linspace(0, np.pi, 200)
    risks = {name: risk(design, a, prior) for name, a in estimators.items()}
    for k, (name, r) in enumerate(risks.items()):
        colour, radius = style.COLOURS[k % 8], np.sqrt(r.mse)
        ax.plot(
            radius * np.cos(angles), radius * np.sin(angles), color=colour, linewidth=0.6, alpha=0.5
        )
        valid = check(design, estimators[name]).conservative
        caveat = {True: "", False: ", not conservative", None: ", validity undecided"}[valid]
        label = f"{style.literal(name)} (MSE {r.mse:.4g}{caveat})"
        marker = {"marker": style.MARKERS[k % 8], "fillstyle": "full" if valid else "none"}
        ax.plot(r.bias, np.sqrt(r.variance), ls="", color=colour, ms=8, label=label, **marker)
    reach = max(np.sqrt(r.mse) for r in risks.values()) or 1.0
    left = min(0.0, *(r.bias for r in risks.values())) - 0.15 * reach
    ax.axvspan(left, 0, color=style.RED, alpha=0.1, linewidth=0, label="falls short of the target")
    ax.set(xlim=(left, 1.1 * reach), ylim=(0, 1.1 * reach))
    ax.set(xlabel="bias", ylabel="standard deviation", title="Bias and noise; arcs have equal MSE")
    ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.16), fontsize="small")
    return ax
