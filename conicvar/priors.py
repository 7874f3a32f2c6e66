"""Priors over (μ, Σ), families of them, and shapes for their noise."""

from conicvar._design.noise import IndependentNoise, TensorNoise
from conicvar._design.priors import Family, Gaussian, Mixture, Point, Prior

__all__ = ["Family", "Gaussian", "IndependentNoise", "Mixture", "Point", "Prior", "TensorNoise"]
