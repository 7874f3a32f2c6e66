"""One HTML page of cones and feasible sets, which needs neither a network nor a kernel."""
