"""What becomes of an estimator when it sees residuals, and not the errors themselves."""
