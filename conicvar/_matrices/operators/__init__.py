"""Structured symmetric matrices that are never written out."""
