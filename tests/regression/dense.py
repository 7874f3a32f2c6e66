"""Regressions with every effect written out as dummies, and their estimators as matrices."""

import numpy as np
import pandas as pd
import reference as ref


def panel(seed, units=14, periods=6, treated=4):
    """Unequal units with holes, in shuffled rows, with a late treatment, weights and a region."""
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(rng.permutation(units * periods), periods)
    data = pd.DataFrame({"unit": unit, "time": time, "region": unit % 5})
    data["law"] = 1.0 * ((unit < treated) & (time >= 2 + unit % 2))
    data["x"], data["w"] = rng.lognormal(size=len(data)), rng.lognormal(size=len(data))
    data["y"] = rng.normal(size=len(data)) + rng.normal(size=units)[unit] * data.x
    return data[(rng.random(len(data)) > 0.12) | (unit < treated)]


class Dense:
    def __init__(self, data, terms, effects=(), weights=None):
        roots = np.ones(len(data)) if weights is None else np.sqrt(data[weights].to_numpy())
        dummies = [pd.get_dummies(data[name]) for name in effects] or [np.ones(len(data))]
        self.x = np.column_stack([data[terms], *dummies]).astype(float) * roots[:, None]
        self.y, inverse = data.y.to_numpy() * roots, np.linalg.pinv(self.x, 1e-12)
        self.c = dict(zip(terms, inverse, strict=False))
        self.m = np.eye(len(data)) - self.x @ inverse

    def columns(self, term, ids, power):
        """v_g = M[:, g] M_gg^power c_g."""
        found = []
        for rows in (np.flatnonzero(np.asarray(ids) == g) for g in np.unique(ids)):
            values, vectors = np.linalg.eigh(self.m[np.ix_(rows, rows)])
            powers = np.where(values > 1e-11, values.clip(1e-11) ** power, 0)
            found.append(self.m[:, rows] @ vectors @ (powers * (self.c[term][rows] @ vectors)))
        return np.transpose(found)

    def clustered(self, term, ids, power):
        return (v := self.columns(term, ids, power)) @ v.T

    def weighted(self, term, w):
        return self.m @ (np.outer(self.c[term], self.c[term]) * w) @ self.m

    def jackknife(self, term, ids):
        """By fitting again without each cluster."""
        k, whole, total = list(self.c).index(term), self.c[term] @ self.y, 0.0
        for rest in (np.asarray(ids) != g for g in np.unique(ids)):
            total += (np.linalg.lstsq(self.x[rest], self.y[rest], 1e-12)[0][k] - whole) ** 2
        return total

    def least(self, term, a, ids):
        ratios, c = [], self.c[term]
        for rows in (np.flatnonzero(np.asarray(ids) == g) for g in np.unique(ids)):
            if c[rows] @ c[rows] > 1e-16 * (c @ c):
                block = a[np.ix_(rows, rows)] + 1e-13 * (c @ c) * np.eye(len(rows))
                ratios.append(1 / (c[rows] @ np.linalg.solve(block, c[rows])))
        return min(ratios)


def freedom(a):
    return np.trace(a) ** 2 / np.sum(a**2)


def et(data, lags):
    return ref.positive_part(ref.chs(data.unit.to_numpy(), data.time.to_numpy(), lags))


def event_study(units=40, periods=10):
    unit, time = ref.balanced(units, periods)
    data = pd.DataFrame({"unit": unit, "time": time})
    terms = [f"e{t}" for t in range(periods) if t != 4]
    for term in terms:
        data[term] = 1.0 * ((unit < units // 2) & (time == int(term[1:])))
    return data.assign(y=np.random.default_rng(0).normal(size=len(data))), terms


def safe_freedom(a, weights=None):
    """The fewer of those for weights that are inverse variances, and for equal variances."""
    return (
        min(freedom(a), freedom(a * np.sqrt(np.outer(weights, weights))))
        if weights is not None
        else freedom(a)
    )
