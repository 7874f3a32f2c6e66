"""Symmetries of a design, and the blocks and eigenbases that they give."""
