"""One solve: validate, reduce, try a closed form, choose a method, and report."""
