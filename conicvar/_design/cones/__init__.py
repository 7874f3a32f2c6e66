"""Covariance cones: their declarations, and the working pieces that they reduce to."""
