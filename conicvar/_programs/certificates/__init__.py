"""Repairs and lower bounds, verified in NumPy. Nothing here knows where a candidate came from."""
