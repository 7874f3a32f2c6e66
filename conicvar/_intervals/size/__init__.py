"""The size of a test under normal errors: exactly, bounded over a cone, and as a constraint."""
