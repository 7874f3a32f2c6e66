"""Pieces that are the PSD matrices of a linear subspace: zero patterns and users' cones."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from conicvar._design.cones.pieces import Completion, Margin, Pairing, Piece, Posed
from conicvar._matrices.operators.base import Gram, Operator
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._numerics.linalg import (
    EPSILON,
    PRODUCT_ERROR,
    ROUNDING,
    TOLERANCE,
    ZERO_SHARE,
    Packing,
    column_space,
    is_diagonal,
    least_step,
)
from conicvar._numerics.solvers.backend import SOLVED, run
from conicvar._numerics.solvers.constraints import Affine, Semidefinite, nonnegative
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, Sparse

#: Cliques of one size, as the rows of an array, for each size that occurs.
Cliques = Sequence[Array]
#: A point is moved into a section by at most this many times its own size.
LONGEST_STEP = 1e3
#: A point is projected on the inequalities at most this often. Those take part whose slack is
#: under this many times the worst violation.
PROJECTIONS, NEARLY_BINDING = 4, 100.0
#: Each of these takes an `eigh`, and leaves about a tenth of the most negative eigenvalue.
POLYAK_STEPS = 2
#: The search for a centre takes up to this many steps, to a least eigenvalue of this share of the
#: largest. If it fails, an interior-point solver is quick enough up to blocks of this size.
CENTRING_STEPS, CENTRAL, INTERIOR_POINT_SIZE = 30, 1e-4, 30
#: The most entries that the blocks on a pattern's cliques may have in a program.
CLIQUE_ENTRY_LIMIT = 2e7


class Section(Piece):
    """{Σ ⪰ 0 in the span of an orthonormal basis, with `inequalities @ x >= 0`}.

    B is in its dual if B = P + (nonnegative multiples of the inequalities) + (anything orthogonal
    to the span) for some P ⪰ 0.
    """

    def coordinates(self, sigma: Blocks) -> Array:
        return self.pairings(sigma)

    def admits(self, x: Array, tolerance: float) -> bool:
        sigma = self.member(x)
        signs = np.all(self.inequalities @ x >= -tolerance * np.linalg.norm(x))
        return bool(signs) and sigma.is_above(-tolerance * sigma.rough_norm())

    def nearly_feasible(self, x: Array) -> Array:
        """By subgradient steps on the distance to the PSD cone, with the length of Polyak (1969).

        They raise only the negative eigenvalues, where a multiple of I would raise them all.
        """
        for _ in range(POLYAK_STEPS):
            sigma = self.member(x)
            if sigma.is_above(-ZERO_SHARE * sigma.rough_norm()):
                break
            negative = sigma.negative_part()
            direction = self.coordinates(negative)
            if not direction.any():
                break
            x = x + direction * negative.inner(negative) / (direction @ direction)
        return x

    def make_feasible(self, x: Array, towards: Array) -> Array:
        towards = towards * (np.linalg.norm(x) / (np.linalg.norm(towards) or 1.0))
        step = step_into_psd(self.member(x), self.member(towards))
        if step is not None and self.admits(x + step * towards, ZERO_SHARE):
            return np.asarray(x + step * towards)
        step = least_step(
            lambda t: self.admits(x + t * towards, ZERO_SHARE), 4 * EPSILON, LONGEST_STEP
        )
        return np.zeros(len(x)) if step is None else x + step * towards

    def centre(self) -> Array:
        return self.coordinates(self.symmetry.identity())

    def margin(self, b: Blocks, proof: Completion | None = None) -> Margin:
        if self.is_full:
            return lowest_direction(b)
        return Margin(self.psd_part(b, proof).lowest(), np.inf)

    def has_margin(self, b: Blocks, proof: Completion | None, floor: float) -> bool:
        return (b if self.is_full else self.psd_part(b, proof)).is_above(floor)

    def has_margin_in(self, scales: Blocks, b: Blocks, proof: Completion | None) -> bool:
        psd = b if self.is_full else self.psd_part(b, proof)
        return psd.rescaled(scales).is_above(-TOLERANCE)

    def shortfall(self, b: Blocks, proof: Completion | None) -> Blocks:
        return (b if self.is_full else self.psd_part(b, proof)).negative_part()

    def footprint(self, *, dual: bool) -> tuple[Array, int]:
        return self.symmetry.packing.sizes, self.dimension

    def primal(self, x: Affine) -> Posed:
        psd = Semidefinite(x.then(self.basis.T), self.symmetry.packing.sizes)
        signs = nonnegative(x.then(self.inequalities))
        return Posed(
            psd.constraints + signs.constraints,
            x.value,
            lambda: Completion(self.symmetry.unpack(psd.multiplier()), signs.multiplier()),
        )

    def dual(self, pairing: Pairing, *, dense: bool = False) -> Posed:
        p = Affine.variable(self.symmetry.packing.length)
        multipliers = Affine.variable(len(self.inequalities))
        agreement = (
            pairing(self.basis) + -p.then(self.basis) + -multipliers.then(self.inequalities.T)
        )
        return self._pose(p, multipliers, [agreement.expression() == 0])

    def _pose(self, p: Affine, multipliers: Affine, equations: list[object]) -> Posed:
        psd = Semidefinite(p, self.symmetry.packing.sizes)
        return Posed(
            psd.constraints + nonnegative(multipliers).constraints + equations,
            lambda: self.basis @ psd.multiplier(),
            lambda: Completion(self.symmetry.unpack(p.value()), multipliers.value()),
        )

    def psd_part(self, b: Blocks, proof: Completion | None) -> Blocks:
        """The proof's P, corrected so that the decomposition of `b` holds exactly."""
        if proof is None:
            return b
        missing = self.pairings(b.plus(proof.psd, -1))
        missing -= self.inequalities.T @ np.maximum(proof.multipliers, 0)
        return proof.psd.plus(self.member(missing))


class SpanSection(Section):
    """A section with any orthonormal `basis`, and with `inequalities` on its coordinates."""

    def __init__(self, symmetry: Symmetry, basis: Sparse, inequalities: Array) -> None:
        self.symmetry, self._basis = symmetry, basis
        lengths = np.linalg.norm(inequalities, axis=1)
        self.inequalities = inequalities[lengths > 0] / lengths[lengths > 0, None]

    @staticmethod
    def of(span: list[Blocks], inequalities: list[Blocks]) -> "SpanSection":
        """From spanning matrices, and matrices H that require tr(HΣ) ≥ 0."""
        rows = np.array([matrix.vector() / (matrix.frobenius() or 1.0) for matrix in span])
        if not np.allclose(rows @ rows.T, np.eye(len(rows)), rtol=0, atol=ZERO_SHARE):
            rows = column_space(rows.T).T
        basis = sparse.csr_array(rows)
        seen = [basis @ h.vector() / (h.frobenius() or 1.0) for h in inequalities]
        # What rounding leaves of an H that is orthogonal to the span requires nothing.
        seen = [row for row in seen if np.linalg.norm(row) > ROUNDING]
        return SpanSection(span[0].symmetry, basis, np.reshape(seen, (len(seen), len(rows))))

    @property
    def basis(self) -> Sparse:
        return self._basis

    @property
    def dimension(self) -> int:
        return int(self.basis.shape[0])

    def make_feasible(self, x: Array, towards: Array) -> Array:
        # A step towards the centre would have to be huge to meet a tight inequality.
        return super().make_feasible(self._within_inequalities(x), towards)

    def centre(self) -> Array:
        return self._centre

    def _within_inequalities(self, x: Array) -> Array:
        """The nearest coordinates that meet the inequalities."""
        from scipy.optimize import nnls

        rows, size = self.inequalities, np.linalg.norm(x)
        for _ in range(PROJECTIONS):
            worst = -np.min(rows @ x, initial=0)
            if worst <= EPSILON * size:
                break
            # Only those that nearly bind take part, and each pass corrects what the last one left.
            near = rows[rows @ x < NEARLY_BINDING * worst]
            x = x + size * near.T @ nnls(near.T, -x / size, maxiter=100 * len(near))[0]
        return x

    @cached_property
    def _centre(self) -> Array:
        """A definite member if alternating projections find one, and otherwise a solver's."""
        x = traces = super().centre()
        for _ in range(CENTRING_STEPS):
            x = self._within_inequalities(x)
            sigma = self.member(x)
            if sigma.lowest() > CENTRAL * sigma.norm():
                return x
            floor = sigma.norm() / 10
            x = self.coordinates(sigma.spectral_map(partial(np.maximum, floor)))
        import cvxpy as cp

        # With nothing to optimise, an interior-point method stops well inside the feasible set.
        unknown = Affine.variable(self.dimension)
        constraints = [*self.primal(unknown).constraints, unknown.dot(traces) == 1]
        solver = "clarabel" if self.symmetry.packing.sizes.max() <= INTERIOR_POINT_SIZE else "scs"
        if run(cp.Problem(cp.Minimize(0), constraints), solver) not in SOLVED:
            raise ConicVarError("the cone's span and inequalities admit no PSD matrix but zero")
        return self._within_inequalities(unknown.value())


class NonnegativeSection(SpanSection):
    """Each inequality asks one coordinate, a covariance, not to be negative."""

    def _within_inequalities(self, x: Array) -> Array:
        return np.where(self.inequalities.any(axis=0), np.maximum(x, 0), x)


class PatternSection(Section):
    """The PSD matrices that vanish where `mask` does. Without a mask, all PSD matrices."""

    def __init__(
        self, symmetry: Symmetry, mask: Operator | None, cliques: Callable[[], Cliques | None]
    ) -> None:
        self.symmetry, self.mask, self._all_cliques = symmetry, mask, cliques
        self._allowed = None if mask is None else mask._entries(*symmetry.pairs) != 0
        self.is_full = self._allowed is None or bool(self._allowed.all())

    @cached_property
    def basis(self) -> Sparse:
        if self.is_full or self._allowed is None:
            return sparse.eye_array(self.symmetry.packing.length, format="csr")
        return self.symmetry.orbits(self._allowed)

    @property
    def dimension(self) -> int:
        if self._allowed is None:
            return self.symmetry.packing.length
        return int(self._allowed.sum())

    @cached_property
    def cliques(self) -> Cliques | None:
        """For a chordal pattern, one maximal clique from each class that the symmetry equates."""
        found = None if self.is_full else self._all_cliques()
        if found is None or max(c.shape[1] for c in found) > self.symmetry.packing.sizes.max():
            return None
        if sum(c.size * c.shape[1] for c in found) > CLIQUE_ENTRY_LIMIT:
            return None
        return found if self.symmetry.is_trivial else [self._distinct(c) for c in found]

    def contains(self, sigma: Blocks) -> bool:
        if self._allowed is not None and not self.is_full:
            i, j = (index[~self._allowed] for index in self.symmetry.pairs)
            scales = np.sqrt(np.abs(sigma._entries(i, i) * sigma._entries(j, j)))
            noise = ROUNDING * np.abs(sigma._entries(*self.symmetry.pairs)).max()
            if np.any(np.abs(sigma._entries(i, j)) > TOLERANCE * scales + noise):
                return False
        return sigma.is_above(-TOLERANCE * sigma.rough_norm())

    def margin(self, b: Blocks, proof: Completion | None = None) -> Margin:
        return super().margin(b, proof) if self.cliques is None else clique_margin(b, self.cliques)

    def has_margin(self, b: Blocks, proof: Completion | None, floor: float) -> bool:
        if self.cliques is None:
            return super().has_margin(b, proof, floor)
        return clique_margin(b, self.cliques).lower >= floor

    def has_margin_in(self, scales: Blocks, b: Blocks, proof: Completion | None) -> bool:
        if self.cliques is None:
            return super().has_margin_in(scales, b, proof)
        return self.has_margin(b.rescaled(scales), proof, -TOLERANCE)

    def shortfall(self, b: Blocks, proof: Completion | None) -> Blocks:
        return super().shortfall(b, proof) if self.cliques is None else b.times(0)

    def footprint(self, *, dual: bool) -> tuple[Array, int]:
        if not dual or self.cliques is None:
            return super().footprint(dual=dual)
        sizes = np.concatenate([[c.shape[1]] * len(c) for c in self.cliques])
        return sizes, self.dimension

    def dual(self, pairing: Pairing, *, dense: bool = False) -> Posed:
        if self.cliques is not None:
            rows = sparse.vstack([self._clique_rows(c) for c in self.cliques], format="csr")
            entries, equations = pairing(self.basis), []
            if dense:  # Overlapping cliques share entries; naming them avoids repeating dense rows.
                named = Affine.variable(self.dimension)
                entries, equations = named, [(entries + -named).expression() == 0]
            pick = rows @ self.basis.T
            pick.data[np.abs(pick.data) < PRODUCT_ERROR] = 0
            psd = Semidefinite(entries.then(pick), self.footprint(dual=True)[0])
            return Posed(psd.constraints + equations, lambda: pick.T @ psd.multiplier())
        if dense and not self.is_full:
            return super().dual(pairing)
        p = pairing(sparse.eye_array(self.symmetry.packing.length, format="csr"))
        if self._allowed is not None and not self.is_full:
            unseen = self.symmetry.orbits(~self._allowed)
            p += Affine.variable(unseen.shape[0]).then(unseen.T)
        return self._pose(p, Affine.variable(0), [])

    def _clique_rows(self, cliques: Array) -> Sparse:
        a, b = np.tril_indices(cliques.shape[1])
        rows = self.symmetry.entry_rows(cliques[:, a].ravel(), cliques[:, b].ravel())
        weights = np.tile(Packing.pack_one(np.ones((cliques.shape[1],) * 2)), len(cliques))
        return sparse.diags_array(weights) @ rows

    def _distinct(self, cliques: Array) -> Array:
        """Drop the cliques on which a generic fixed matrix repeats itself, perhaps reversed."""
        rng = np.random.default_rng(0)
        generic = self.symmetry.unpack(rng.standard_normal(self.symmetry.packing.length))
        values = generic._entries(cliques[:, :, None], cliques[:, None, :])
        values = values.reshape(len(cliques), -1)
        values = np.where(values[:, :1] <= values[:, -1:], values, values[:, ::-1])
        return np.asarray(cliques[np.unique(values, axis=0, return_index=True)[1]])


def step_into_psd(matrix: Blocks, direction: Blocks) -> float | None:
    """The least t ≥ 0 with matrix + t · direction ⪰ 0, if `direction` is positive definite."""

    def whitened(a: Array, d: Array) -> Array:
        if is_diagonal(d) and d.diagonal().min() > 0:
            return np.asarray(a / np.sqrt(np.outer(d.diagonal(), d.diagonal())))
        inverse = np.linalg.inv(np.linalg.cholesky(d))
        return np.asarray(inverse @ a @ inverse.T)

    try:
        return max(-matrix.map(whitened, direction).lowest(), 0.0)
    except np.linalg.LinAlgError:
        return None


def lowest_direction(b: Blocks) -> Margin:
    """The margin of `b` on the whole PSD cone: its least eigenvalue."""
    sector = int(np.argmin([values[0] for values in b.eigenvalues]))
    vector = np.linalg.eigh(b.blocks[sector])[1][:, :1]
    return Margin(b.lowest(), b.lowest(), Gram(b.symmetry.lift(sector, vector, copies=1)))


def clique_margin(b: Operator, cliques: Cliques) -> Margin:
    """The margin of `b` on a chordal pattern: the least eigenvalue on any maximal clique."""
    lowest, rows = np.inf, cliques[0][0]
    for same_size in cliques:
        for batch in np.array_split(same_size, 1 + same_size.size * same_size.shape[1] // 2**21):
            values = np.linalg.eigvalsh(b._entries(batch[:, :, None], batch[:, None, :]))[:, 0]
            if values.min(initial=np.inf) < lowest:
                lowest, rows = float(values.min()), batch[values.argmin()]
    vector = np.zeros((b.size, 1))
    vector[rows] = np.linalg.eigh(b._entries(rows[:, None], rows))[1][:, :1]
    return Margin(lowest, lowest, Gram(vector))
