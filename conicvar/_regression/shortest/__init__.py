"""The shortest interval for one coefficient: its cone, its candidate scores, and its solve."""
