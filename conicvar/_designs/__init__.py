"""A design together with its prior, side constraints and rival estimators."""
