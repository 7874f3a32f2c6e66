"""Eigenvalue truncation, W⁺, by each method."""
