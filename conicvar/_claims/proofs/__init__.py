"""Exact proofs. The search may guess as it likes, because `checker` has the last word."""
