"""The three programs: reduction, closed forms, SDPs, and the certificates for their answers."""
