"""The least MSE for a regression with independent clusters, with nothing n x n in it."""
