"""From scores and ids to a covariance matrix."""
