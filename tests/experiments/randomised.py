"""Small randomised designs, and every assignment of each."""

import itertools

import numpy as np
import pandas as pd


def assignments(blocks):
    """All ways to treat m of n units in each block (n, m), as rows of Booleans."""
    each = [
        [np.isin(range(n), chosen) for chosen in itertools.combinations(range(n), m)]
        for n, m in blocks
    ]
    return np.array([np.concatenate(parts) for parts in itertools.product(*each)])


def block_ids(blocks):
    return np.repeat(np.arange(len(blocks)), [n for n, _ in blocks])


def drawn(blocks, rng):
    """One assignment, with noise as the outcome."""
    treated = np.concatenate([rng.permutation(n) < m for n, m in blocks])
    y = rng.normal(size=len(treated))
    return pd.DataFrame({"block": block_ids(blocks), "treated": treated, "y": y})


def spillovers(treated, neighbours):
    """Treated, and untreated with no treated neighbour."""
    near = treated[:, neighbours].any(axis=2)
    return treated, ~treated & ~near


def coin_flips(n, p=0.5):
    treated = np.array(list(itertools.product([False, True], repeat=n)))
    return treated, np.where(treated, p, 1 - p).prod(axis=1)


def ring(n):
    return (np.arange(n)[:, None] + [-1, 1]) % n
