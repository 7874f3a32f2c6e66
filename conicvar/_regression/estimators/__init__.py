"""The variance estimators, one file for each family. `registry` lists them by name."""
