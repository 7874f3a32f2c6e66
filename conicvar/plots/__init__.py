"""Figures, in colour-blind safe colours. Each function takes matplotlib axes and returns them."""

from conicvar.plots._coefficients import coefficients
from conicvar.plots._coverage import coverage
from conicvar.plots._geometry import cone, cone_slice, feasible_set
from conicvar.plots._inference import bias_against_deviation, intervals, rejection_rates
from conicvar.plots._matrices import (
    certificate,
    correction,
    heatmap,
    spectral_windows,
    spectrum,
    witness,
)
from conicvar.plots._priors import guaranteed_gain

__all__ = [
    "bias_against_deviation",
    "certificate",
    "coefficients",
    "cone",
    "cone_slice",
    "correction",
    "coverage",
    "feasible_set",
    "guaranteed_gain",
    "heatmap",
    "intervals",
    "rejection_rates",
    "spectral_windows",
    "spectrum",
    "witness",
]
