"""How often an experiment's 95% interval covers the effect, and how long it is.

python tests/benchmarks/interval_coverage.py [ASSIGNMENTS]

The potential outcomes are fixed, and only the assignment is drawn. Lengths are relative to those
without moderators.
"""

import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import conicvar as cv

#: Each block's units, and how many of them are treated.
DESIGNS = {
    "50 pairs": [(2, 1)] * 50,
    "8 pairs": [(2, 1)] * 8,
    "16 blocks of 2 to 5": [(2, 1), (3, 1), (4, 1), (5, 4)] * 4,
    "6 pairs and 4 blocks of 10": [(2, 1)] * 6 + [(10, 5)] * 4,
    "a pair and 3 blocks of 8": [(2, 1)] + [(8, 4)] * 3,
    "10 pairs and a block of 20 with one treated": [(2, 1)] * 10 + [(20, 1)],
}
#: From the block's covariate, and from each unit's own noise.
EFFECTS = {
    "constant": lambda z, noise: 1 + 0 * z,
    "linear": lambda z, noise: 2 * z,
    "a wave": lambda z, noise: 3 * np.sin(2 * z),
    "by unit": lambda z, noise: 2 * noise,
}
POPULATIONS = 5


def trial(blocks, effect, draws, seed):
    """The coverage and the mean length, without and with the moderator."""
    rng = np.random.default_rng(seed)
    block = np.repeat(range(len(blocks)), [n for n, _ in blocks])
    z, (base, noise) = rng.normal(size=len(blocks))[block], rng.normal(size=(2, len(block)))
    gains, results = effect(z, noise), []
    for _ in range(draws):
        treated = np.concatenate([rng.permutation(n) < m for n, m in blocks])
        data = pd.DataFrame(
            {"block": block, "z": z, "treated": treated, "y": z + base + treated * gains}
        )
        for moderators in (None, ["z"]):
            fit = cv.experiment("y ~ treated", data, blocks="block", moderators=moderators)
            lower, upper = fit.conf_int().iloc[0]
            results.append((lower <= gains.mean() <= upper, upper - lower))
    return np.reshape(results, (draws, 2, 2)).mean(axis=0)


if __name__ == "__main__":
    draws = int((*sys.argv, 1000)[1]) // POPULATIONS
    print("design | for each effect: coverage, and with the moderator (its length)")
    for name, blocks in DESIGNS.items():
        cells = [name]
        for effect in EFFECTS.values():
            runs = Parallel(-1)(
                delayed(trial)(blocks, effect, draws, s) for s in range(POPULATIONS)
            )
            (plain, length), (moderated, shorter) = np.mean(runs, axis=0)
            cells.append(f"{plain:.3f}, {moderated:.3f} ({shorter / length:.2f})")
        print(" | ".join(cells), flush=True)
