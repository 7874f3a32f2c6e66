"""Baseline covariates: their columns, what can be wrong with them, and each way to adjust."""
