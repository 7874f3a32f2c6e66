"""The parts of a program that have a closed proximal map, each on a `Blocks.flat`."""

from dataclasses import dataclass, field

import numpy as np

from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._programs.reduced.spectra import Spectrum, Subspace, water_level
from conicvar._support.inputs import Array


@dataclass
class MeansTerm:
    """(C2), with a criterion that it can share an `eigh` with, or with none.

    The criterion is ⟨cost, Z⟩, or else (tr Z - `target`)² + 2‖Z‖² if there is a target.

    If `merged`, the unknown is X = Z - slack. Both Z and the slack are PSD, and the best way to
    split X is into its positive and negative parts, so one `eigh` serves both.
    """

    means: Subspace
    inside: Blocks  # the identity, less the directions that A annihilates
    cost: Blocks | None = None
    target: float | None = None
    merged: bool = False
    _last: tuple[Spectrum, Array, Array] = field(init=False)

    def __call__(self, point: Array, step: float) -> Array:
        v = self.inside.symmetry.unflatten(point)
        if self.cost is not None and not self.merged:
            v = v.plus(self.cost, -step)
        spectrum = Spectrum(v, self.means)
        values = spectrum.values
        shrink = 1.0 if self.target is None else 1 + 4 * step
        if self.target is not None:
            shift = self._shift(v, spectrum, step)
        else:
            shift = step if self.merged else 0.0
        # The criterion lowers each eigenvalue by `shift`, and (C2) stops it at zero.
        kept = np.maximum(values - shift, 0) / shrink
        stopped = np.maximum(shift - values, 0)
        if self.merged:
            self._last = spectrum, kept, np.minimum(stopped, shift) / step
            # The negative eigenvalues stay as they are, and they are usually the more numerous.
            return np.asarray(point - spectrum.compose(np.maximum(values, 0) - kept).flat())
        self._last = spectrum, kept, stopped / step
        lowered = v.plus(self.inside, -shift).plus(spectrum.compose(stopped))
        return lowered.times(1 / shrink).flat()

    def positive_part(self) -> Blocks:
        """Z, when the last point was merged."""
        spectrum, kept, _ = self._last
        return spectrum.compose(kept)

    def multiplier(self) -> Blocks:
        """The whitened Ω at the last point."""
        spectrum, _, stopped = self._last
        return spectrum.compose(stopped)

    def _shift(self, v: Blocks, spectrum: Spectrum, step: float) -> float:
        """step · 2(tr Z - θ), where tr Z itself depends on the shift."""
        assert self.target is not None
        shrink, copies = 1 + 4 * step, spectrum.copies
        free = round(self.inside.trace()) - copies.sum()  # directions that (C2) does not hold
        outside = v.trace() - copies @ spectrum.values if free else 0.0
        slope = shrink / (2 * step) + free
        total = shrink * self.target - outside
        shift = water_level(spectrum.values, copies, slope, total)
        return max(shift, 0.0) if self.merged else shift  # A conservative A has no negative bias.
