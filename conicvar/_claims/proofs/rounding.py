"""From a solution in floats to candidates in fractions. None is trusted until it is checked.

Rounding would push a singular PSD block out of the cone. So where a block's kernel has a basis of
small fractions, it is added to the equations: the point is rounded on its *face*.
"""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy import sparse

from conicvar._claims.proofs.elimination import LinearForm, corrections
from conicvar._claims.proofs.rationals import exact, largest_denominator, near, product
from conicvar._claims.proofs.systems import Block, System, Values
from conicvar._numerics.linalg import PRODUCT_ERROR, SOLVE_ACCURACY
from conicvar._support.inputs import Array

#: The grids to which a solution that is not unique is first moved, the coarsest first.
GRIDS = (1, 2, 4, 12, 60, 840)
#: The shares of an interior point that are mixed in, to leave room for rounding.
SHARES = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-3)
DIGITS = 13
#: A point is on a face if it misses its equations and its cones by less than this.
ON_FACE = 1e-11
#: Eigenvalues below each of these in turn are taken for zeros at an optimum, and below the next at
#: a point in the interior.
ZEROS_AT_OPTIMUM, ZERO_INSIDE = (1e-6, 1e-4, 1e-3), 1e-7
#: A solver finds a kernel only to about this, which is the root of its accuracy.
KERNEL_ERROR = 5e-5


class Face:
    """The solutions whose PSD blocks are singular wherever those of `x` are below `threshold`."""

    def __init__(self, system: System, x: Array, threshold: float) -> None:
        self.system = system
        self.kernels = dict[Block, Array]()
        self.is_rational = True
        matrix, target = system.linear
        rows = [matrix]
        for block in system.blocks:
            places = system.places[block]
            values, vectors = np.linalg.eigh(x[places])
            if (kernel := _rational_basis(vectors[:, values < threshold], threshold)) is None:
                self.is_rational = False
            elif len(kernel):
                self.kernels[block], entries = kernel, np.arange(places.size)
                layout = (np.ones(places.size), (entries, places.ravel()))
                select = sparse.csr_array(layout, shape=(places.size, system.length))
                rows.append(
                    sparse.kron(kernel.astype(float), sparse.eye_array(len(places))) @ select
                )
        self._matrix = sparse.vstack(rows, format="csr")
        self._target = np.pad(target, (0, self._matrix.shape[0] - len(target)))

    def nearest(self, x: Array) -> Array | None:
        """The orthogonal projection on the face's equations, if they have a solution."""
        from scipy.sparse.linalg import lsqr

        accuracy = {"atol": PRODUCT_ERROR, "btol": PRODUCT_ERROR, "iter_lim": 2000}
        for _ in range(3):
            missed = self._target - self._matrix @ x
            if np.abs(missed).max(initial=0) <= SOLVE_ACCURACY * (1 + np.abs(x).max()):
                return x
            x = x + lsqr(self._matrix, missed, **accuracy)[0]
        return x if np.abs(self._target - self._matrix @ x).max() < ON_FACE else None

    def least_eigenvalue(self, x: Array) -> float:
        """The least eigenvalue of any block, beyond its kernel."""
        spectra = (
            np.linalg.eigvalsh(x[self.system.places[block]])[len(self.kernels.get(block, ())) :]
            for block in self.system.blocks
        )
        return float(min((values.min(initial=np.inf) for values in spectra), default=np.inf))

    def made_exact(self, x: Array) -> Values | None:
        """Round to decimals, and then restore the equations in fractions."""
        point = exact(np.rint(x * 10**DIGITS)) / 10**DIGITS
        forms = np.array([LinearForm(value, {k: Fraction(1)}) for k, value in enumerate(point)])
        on_face = [
            product(k, forms[self.system.places[block]]) for block, k in self.kernels.items()
        ]
        changes = corrections(
            np.concatenate([self.system.residuals(forms), *map(np.ravel, on_face)])
        )
        if changes is None:
            return None
        for k, change in changes.items():
            point[k] += change
        return self.system.values(point)


def in_small_fractions(system: System, x: Array) -> Iterator[Values]:
    """Points on the face of `x` itself. Rounding equal entries alike keeps any symmetry."""
    for threshold in ZEROS_AT_OPTIMUM:
        face = Face(system, x, threshold)
        if not face.is_rational or face.nearest(x) is None:
            continue
        for grid in GRIDS:
            # The odd offset keeps entries such as 1/2 from being rounded both ways.
            point = face.nearest(np.floor(x * grid + 0.4871) / grid)
            if point is not None and face.least_eigenvalue(point) > -ON_FACE:
                guess = near(np.round(point, DIGITS), 2 * ON_FACE)
                # Entries that only pass for fractions have unrelated denominators.
                if math.lcm(*(entry.denominator for entry in guess)) < 10**24:
                    yield system.values(guess)


def from_inside(system: System, x: Array, inside: Array) -> Iterator[Values]:
    """Points near `x`, moved ever further towards a point `inside` the feasible set."""
    face = Face(system, inside, ZERO_INSIDE)
    for share in SHARES:
        point = face.nearest((1 - share) * x + share * inside)
        if point is not None and face.least_eigenvalue(point) > 1000 / 10**DIGITS:
            if (values := face.made_exact(point)) is None:
                return
            yield values


def _rational_basis(vectors: Array, threshold: float) -> Array | None:
    """Rows of small fractions with the span of the columns, if there are such."""
    from scipy.linalg import qr

    if not vectors.shape[1]:
        return exact(vectors.T)
    pivots = qr(vectors.T, pivoting=True)[2][: vectors.shape[1]]
    basis = near(
        np.linalg.solve(vectors[pivots].T, vectors.T).round(9), max(threshold, KERNEL_ERROR)
    )
    return basis if largest_denominator(basis) <= 64 else None
