"""Structured matrices, their symmetry, and eigenvalue truncation."""
