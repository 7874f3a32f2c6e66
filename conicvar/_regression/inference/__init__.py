"""The ways of testing, one file each. `registry` lists them by name."""
