"""Reads scores and bread from other packages' fitted models, none of which is imported."""
