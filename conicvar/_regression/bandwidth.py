"""The automatic number of lags."""

import numpy as np

from conicvar._labels.periods import Periods
from conicvar._support.inputs import Array

#: The bound on autoregressive coefficients of Andrews and Monahan (1992).
MAX_PERSISTENCE = 0.97
#: Period sums whose squares are below this share of the scores' hold only rounding error.
VANISHING = 1e-16


def automatic_lags(scores: Array, time: Periods) -> tuple[int, list[str]]:
    """Andrews' AR(1) rule for the Bartlett kernel, as xtregtwo applies it, and any caveats.

    With ρ from an AR(1) without intercept for each column's period sums,
    M = ⌊1.8171 · (T · Σ ρ²/(1-ρ)⁴ / Σ (1-ρ²)²/(1-ρ)⁴)^⅓⌋. The rule explodes as ρ nears ±1, so
    ρ is held within ±0.97 and M is held to (T - 1)/2.
    """
    sums, notes = time.sums(scores), []
    squares = np.einsum("ij,ij->j", sums[:-1], sums[:-1])
    # Sums can vanish by construction, as under period effects.
    informative = squares > VANISHING * np.einsum("ij,ij->j", scores, scores)
    if time.count < 3 or not informative.any():
        return 0, []
    rho = np.einsum("ij,ij->j", sums[1:], sums[:-1])[informative] / squares[informative]
    if np.abs(rho).max() > MAX_PERSISTENCE:
        largest = rho[np.abs(rho).argmax()]
        notes.append(
            f"the scores are very persistent (an AR(1) coefficient of {largest:.3f}), "
            f"so the automatic lags used ±{MAX_PERSISTENCE}; consider setting lags yourself."
        )
        rho = np.clip(rho, -MAX_PERSISTENCE, MAX_PERSISTENCE)
    ratio = np.sum(rho**2 / (1 - rho) ** 4) / np.sum((1 - rho**2) ** 2 / (1 - rho) ** 4)
    lags, cap = int(1.8171 * (time.count * ratio) ** (1 / 3)), (time.count - 1) // 2
    if lags > cap:
        notes.append(
            f"the automatic rule gave {lags} lags for {time.count} periods, so {cap} were used."
        )
    return min(lags, cap), notes
