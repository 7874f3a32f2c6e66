"""A problem in blocks, the coordinates of its unknown, and its criteria."""
