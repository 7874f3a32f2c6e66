"""The schema of problem files. Each table validates itself and builds what Python would."""
