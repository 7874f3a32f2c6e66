"""Standard errors for regressions. Models and estimators meet at scores and bread."""
