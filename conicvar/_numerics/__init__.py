"""Linear algebra, and the door to the solvers."""
