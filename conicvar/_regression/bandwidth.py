"""The automatic number of lags."""

import numpy as np

from conicvar._labels.ids import Ids
from conicvar._labels.periods import Periods
from conicvar._support.inputs import Array

#: The bound on autoregressive coefficients of Andrews and Monahan (1992).
MAX_PERSISTENCE = 0.97
#: Period sums whose squares are below this share of the scores' hold only rounding error.
VANISHING = 1e-16


def automatic_lags(scores: Array, time: Periods, sites: Ids | None) -> tuple[int, list[str]]:
    """Andrews' AR(1) rule for the Bartlett kernel, as xtregtwo applies it, and any caveats.

    With ρ from an AR(1) without intercept for each column's period sums,
    M = ⌊1.8171 · (T · Σ ρ²/(1-ρ)⁴ / Σ (1-ρ²)²/(1-ρ)⁴)^⅓⌋. The rule explodes as ρ nears ±1, so
    ρ is held within ±0.97 and M is held to (T - 1)/2.

    Where one site's rows are linked only by the lags, the rule is also applied within the `sites`,
    with one ρ for all of them, and the larger M is taken.
    """
    sums = time.sums(scores)
    found = [_by_andrews(sums[:-1], sums[1:], scores, time.count)]
    if sites is not None:
        cells = sites.cross(time)
        sums = cells.sums(scores)
        follows = np.diff(cells.first(sites.codes)) == 0
        found.append(_by_andrews(sums[:-1][follows], sums[1:][follows], scores, time.count))
    return max(found)


def _by_andrews(earlier: Array, later: Array, scores: Array, periods: int) -> tuple[int, list[str]]:
    squares, notes = np.einsum("ij,ij->j", earlier, earlier), []
    # Sums can vanish by construction, as under period effects.
    informative = squares > VANISHING * np.einsum("ij,ij->j", scores, scores)
    if periods < 3 or not informative.any():
        return 0, []
    rho = np.einsum("ij,ij->j", later, earlier)[informative] / squares[informative]
    if np.abs(rho).max() > MAX_PERSISTENCE:
        largest = rho[np.abs(rho).argmax()]
        notes.append(
            f"the scores are very persistent (an AR(1) coefficient of {largest:.3f}), "
            f"so the automatic lags used ±{MAX_PERSISTENCE}; consider setting lags yourself."
        )
        rho = np.clip(rho, -MAX_PERSISTENCE, MAX_PERSISTENCE)
    ratio = np.sum(rho**2 / (1 - rho) ** 4) / np.sum((1 - rho**2) ** 2 / (1 - rho) ** 4)
    lags = int(1.8171 * (periods * ratio) ** (1 / 3))
    cap = (periods - 1) // 2
    if lags > cap:
        notes.append(
            f"the automatic rule gave {lags} lags for {periods} periods, so {cap} were used."
        )
    return min(lags, cap), notes
