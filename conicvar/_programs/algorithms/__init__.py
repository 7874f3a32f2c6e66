"""Ways to find a candidate. `registry` lists them, and `verification` checks what they find."""
