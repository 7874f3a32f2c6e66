"""The matrix-free algorithm: Douglas-Rachford on the whitened program, one `eigh` a step.

With A = FZF in whitened coordinates, each program has the form

    minimise  criterion(Z)  subject to  (C2) on Z,  slack ⪰ 0,  and  pairings(A - slack - W) = 0,

with one slack and one set of pairings for each piece of the cone. Everything but the last equation
is a function of eigenvalues, with a closed proximal map (`terms`). The equation is a projection
(`projection`), whose multiplier is the dual point Σ. `program` alternates between the two.
"""
