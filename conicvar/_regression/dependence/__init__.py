"""Which rows may be correlated: as the user declares it, and as the estimators need it."""
