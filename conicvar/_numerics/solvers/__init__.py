"""The only door to cvxpy and its solvers, which are imported when first used."""
