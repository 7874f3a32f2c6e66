"""Structured symmetric matrices, their symmetries, and eigenvalue truncation."""
