"""What a user declares: mean spaces, covariance cones, priors and designs."""
