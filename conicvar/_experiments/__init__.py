"""Randomised experiments: from blocks or exposures to a design, and to its estimate."""
