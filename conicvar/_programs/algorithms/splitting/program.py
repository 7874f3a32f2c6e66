"""Sets up the terms for a criterion, iterates, and reads candidates off the iterates."""

from collections.abc import Iterator

import numpy as np

from conicvar._design.cones.pieces import Completion, Rays
from conicvar._numerics.solvers.douglas_rachford import Prox, Step, douglas_rachford
from conicvar._programs.algorithms.splitting import terms
from conicvar._programs.algorithms.splitting.projection import MatrixSlack, Projection, RaySlack
from conicvar._programs.algorithms.verification import Iterate
from conicvar._programs.certificates.bounds import Evidence
from conicvar._programs.certificates.duality import DualPoint
from conicvar._programs.certificates.repair import Candidate
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.reduced.reduction import Reduced
from conicvar._programs.reduced.space import Space
from conicvar._programs.reduced.spectra import Subspace
from conicvar._support.inputs import Array

#: The first step for an MSE. Its curvature is 4 in every direction, whatever the data's scale.
MSE_STEP = 0.01


def may_merge(problem: Reduced) -> bool:
    """Whether Z and its slack can be one unknown, whose positive and negative parts they are."""
    one_section = len(problem.pieces) == 1 and not isinstance(problem.pieces[0], Rays)
    one_section = one_section and not len(problem.pieces[0].inequalities)
    free = problem.any_mean and not problem.restrictions
    return one_section and free and not problem.has_dominant_means


class SplitProgram:
    """The unknowns are one copy of Z for each term that involves it, and then the slacks."""

    def __init__(self, criterion: Criterion, space: Space) -> None:
        self.problem = problem = criterion.problem
        self.space = space
        self._criterion, self._whitening = criterion, criterion.whitening
        self._slacks: list[MatrixSlack | RaySlack] = [
            RaySlack(piece, criterion.dual_whitening)
            if isinstance(piece, Rays)
            else MatrixSlack(piece, criterion.dual_whitening)
            for piece in problem.pieces
        ]
        self._split_form = form = criterion.split()
        self._estimator = terms.MeansTerm(
            self._whitened(space),
            problem.residual_projector,
            form.cost,
            form.target,
            merged=form.is_spectral and may_merge(problem),
        )
        self._constraints = [
            constraint.prox(problem) for constraint in problem.restrictions.nonlinear
        ]
        self._terms: list[Prox] = [
            self._estimator,
            *(constraint.form for constraint in self._constraints),
        ]
        if form.prox is not None:
            self._terms.append(form.prox)
        copies, merged = len(self._terms), self._estimator.merged
        lengths = [int(np.sum(problem.symmetry.packing.sizes**2))] * copies
        for slack in [] if merged else self._slacks:
            self._terms.append(slack.prox)
            lengths.append(slack.length)
        ends = np.cumsum(lengths)
        self._parts = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self._copies = copies
        self._projection = Projection(
            problem.weights, self._whitening, self._slacks, copies, merged=merged
        )

    def steps(self) -> Iterator[Step]:
        """Iterate from the plug-in. `read` makes a candidate of the latest step."""
        plug_in = self._criterion.dual_whitening.root(self.problem.weights)
        plug_in = plug_in.compress(self._estimator.inside)
        start = np.zeros(self._parts[-1].stop)
        for part in self._parts[: self._copies]:
            start[part] = plug_in.flat()
        size = MSE_STEP
        if self._criterion.is_linear:  # The ratio of a primal solution's size to a dual one's
            dual = np.sqrt(self.problem.symmetry.n) if self._criterion.needs_prior else 1.0
            size = (plug_in.frobenius() or 1.0) / dual
        return douglas_rachford(self._prox, self._project, start, size)

    def read(self, step: Step) -> Iterate:
        problem, frame = self.problem, self._whitening.frame
        unflatten, x = problem.symmetry.unflatten, self._split(step.x)
        if self._estimator.merged:
            a = frame(self._estimator.positive_part())
            slack = a.plus(frame(unflatten(step.z)), -1)
            proofs: list[Completion | None] = [Completion(slack, np.zeros(0))]
        else:
            a = frame(unflatten(x[0]))
            parts = zip(self._slacks, x[self._copies :], strict=True)
            proofs = [slack.proof(part) for slack, part in parts]
        omega = self._whitening.root(self._estimator.multiplier())
        point = DualPoint(problem.pieces, self._projection.coordinates, omega)
        multipliers = [constraint.multiplier() for constraint in self._constraints]
        evidence = Evidence(point, self._split_form.second_moment())
        return Iterate(Candidate(a, proofs), evidence, multipliers)

    def _whitened(self, space: Space) -> Subspace:
        """The means that A can see, in whitened coordinates."""
        pairs = zip(self._whitening.frame.factors, space.projected_means, strict=True)
        return [None if v.shape[1] == len(v) else np.linalg.qr(f.dense @ v)[0] for f, v in pairs]

    def _split(self, vector: Array) -> list[Array]:
        return [vector[part] for part in self._parts]

    def _prox(self, point: Array, size: float) -> Array:
        pairs = zip(self._terms, self._split(point), strict=True)
        return _joined([term(part, size) for term, part in pairs])

    def _project(self, point: Array, size: float) -> Array:
        return _joined(self._projection(self._split(point), size))


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
