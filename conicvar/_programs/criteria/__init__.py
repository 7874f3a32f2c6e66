"""The criteria, one file each. `registry` lists them, and nothing else compares their names."""
