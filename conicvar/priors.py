"""Priors over (μ, Σ), for the level and MSE criteria, and shapes for their noise."""

from conicvar._model.noise import IndependentNoise, TensorNoise
from conicvar._model.priors import Gaussian, Mixture, Point, Prior

__all__ = ["Gaussian", "IndependentNoise", "Mixture", "Point", "Prior", "TensorNoise"]
