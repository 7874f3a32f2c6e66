"""Ways to find a candidate. What they return is verified elsewhere."""
