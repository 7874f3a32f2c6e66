"""The algorithms that write the program out in cvxpy, and give it to a general conic solver."""
