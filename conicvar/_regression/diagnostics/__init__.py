"""How far a fit's standard errors can be trusted, and what its user should do about it."""
