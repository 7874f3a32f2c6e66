"""Data files, problem files and saved solutions."""
