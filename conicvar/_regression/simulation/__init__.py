"""Monte Carlo experiments on the paper's designs."""
