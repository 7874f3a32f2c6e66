"""A fit's interval for x on many outcomes at once, from the quadratic form of its variance."""

import numpy as np
import pandas as pd
from scipy import stats

import conicvar as cv

Z = stats.norm.ppf(0.975)
#: An oracle who knows the variance finds an effect of this many standard errors 80% of the time.
EFFECT = Z + stats.norm.ppf(0.8)


def regressors(formula, frame):
    """With x first, then the other terms, a constant and the effects' dummies."""
    terms, _, effects = formula.partition("~")[2].partition("|")
    columns = [frame[[term.strip() for term in terms.split("+")]], np.ones(len(frame))]
    dummies = [pd.get_dummies(frame[name.strip()]) for name in effects.split("+") if name]
    return np.column_stack([*columns, *dummies]).astype(float)


class Intervals:
    def __init__(self, formula, frame, options):
        fit = cv.regress(formula, frame, **options)
        term = fit.contrast("x")
        self.method = fit.method
        self.critical = np.ptp(term.conf_int().to_numpy()) / 2 / term.std_errors.iloc[0]
        self.forms = [fit.estimator("x")]
        if fit.method == "shortest":  # It is never below ET.
            floor = cv.regress(formula, frame, **options | {"method": "et"}).estimator("x")
            self.forms.append(floor)

    def halves(self, errors):
        variances = [np.sum(errors * (np.asarray(a) @ errors), axis=0) for a in self.forms]
        return self.critical * np.sqrt(np.abs(np.max(variances, axis=0)))

    def judged(self, misses, errors):
        """Size, length over the oracle's, and power. `misses` are the errors of the estimate."""
        halves, spread = self.halves(errors), np.sqrt(np.mean(misses**2))
        shifted = np.abs(misses + EFFECT * spread * np.array([[1], [-1]]))
        return (
            np.mean(np.abs(misses) > halves),
            halves.mean() / Z / spread,
            np.mean(shifted > halves),
        )
