"""What every result with standard errors shares: reference distributions, tests and intervals."""
