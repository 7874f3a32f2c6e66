"""Small random designs, each stated both in like units and in very unequal ones."""

import contextlib
import warnings

import numpy as np
import reference as ref

import conicvar as cv

CONES = ["psd", "diagonal", "block", "band", "two way", "generated", "curve", "span", "sum"]
UNDECIDED = "undecided"


class Spanned(cv.cones.Cone):
    def __init__(self, matrices):
        self.matrices = matrices

    def span(self):
        return self.matrices


class Case:
    """Row i is multiplied by d[i], and each generator by a factor of its own."""

    def __init__(self, seed, ratio):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = int(rng.integers(6, 10))
        self.unit, self.time = np.divmod(np.arange(n), 3)
        self.kind, self.means = rng.choice(CONES), rng.choice(["any", "zero", "span", "span"])
        self.x = np.column_stack([np.ones(n), rng.normal(size=n)])[:, : rng.integers(1, 3)]
        c, noise = np.linalg.pinv(self.x)[-1], rng.normal(size=(n, n))
        half = c * (np.arange(n) >= n // 2)
        options = [np.outer(c, c), np.outer(half, half), ref.chs(self.unit, self.time, 0)]
        self.w = [*options, ref.same(self.unit), noise + noise.T][rng.integers(5)]
        lag = ref.distance(np.arange(n))
        self.sigma = {"curve": 0.3**lag, "diagonal": np.eye(n), "band": np.eye(n)}.get(
            self.kind, np.eye(n) + ref.same(self.unit) / 2
        )
        exponents = [np.arange(n) >= n // 2, rng.integers(2, size=n), rng.random(n)]
        self.d = ratio ** (1.0 * exponents[rng.integers(3)]) * 10.0 ** rng.integers(-3, 4)
        self.factors = ratio ** rng.uniform(-1, 1, 4)

    def stated(self, is_rescaled):
        d, factors = (self.d, self.factors) if is_rescaled else (np.ones(self.n), np.ones(4))
        return Statement(self, d, factors)


class Statement:
    def __init__(self, case, d, factors):
        n, unit, time, self.d, self.scale = case.n, case.unit, case.time, d, factors[3]
        shapes = [np.eye(n), ref.same(unit), ref.same(time)]
        generators = [self.covariance(x) * f for x, f in zip(shapes, factors, strict=False)]
        lag, cones = ref.distance(np.arange(n)), cv.cones
        cone = {
            "psd": lambda: cones.PSD(n),
            "diagonal": lambda: cones.Diagonal(n),
            "block": lambda: cones.Block(unit),
            "band": lambda: cones.Band(n, bandwidth=1),
            "two way": lambda: cones.TwoWay(unit, time),
            "generated": lambda: cones.Generated(generators),
            "curve": lambda: cones.Parametric(lambda r: self.covariance(r**lag), low=0, high=0.7),
            "span": lambda: Spanned(generators),
            "sum": lambda: cones.Block(unit) + cones.Generated(generators[2:]),
        }[case.kind]()
        self.x = case.x * d[:, None]
        means = {"any": cv.means.Unrestricted(n), "zero": cv.means.Zero(n)}
        self.design = cv.Design(
            means.get(case.means) or cv.means.Span(self.x), cone, self.form(case.w)
        )
        self.sigma = self.scale * self.covariance(case.sigma)
        mean_cov = {"any": np.eye(n), "zero": np.zeros((n, n))}.get(case.means, case.x @ case.x.T)
        self.mean_cov = self.scale * self.covariance(mean_cov)
        self.prior = cv.priors.Gaussian(sigma=self.sigma, mean_cov=self.mean_cov)

    def covariance(self, sigma):
        return sigma * np.outer(self.d, self.d)

    def form(self, a):
        return np.asarray(a) / np.outer(self.d, self.d)

    def in_like_units(self, a):
        return self.covariance(np.asarray(a))


def attempt(question, *arguments, **options):
    with warnings.catch_warnings(), contextlib.suppress(cv.SolverError):
        warnings.simplefilter("ignore")
        try:
            return question(*arguments, **options)
        except cv.InfeasibleError:
            return "infeasible"
    return UNDECIDED


def is_conservative(plain, rescaled, a):
    """Judged in like units, where no tolerance hides anything."""
    a = rescaled.in_like_units(a)
    verdict, size = cv.check(plain.design, a), np.abs(np.asarray(plain.design.weights)).max()
    return min(verdict.c1.upper, verdict.c2.upper) >= -1e-7 * max(size, np.abs(a).max())


def same_verdict(plain, rescaled):
    if UNDECIDED in (plain, rescaled) or None in (plain, rescaled):
        return None
    return plain == rescaled


def solves(case, plain, rescaled):
    """Each of these functions yields a label, and True, False or None for undecided."""
    for criterion, power in (("level", 1), ("mse", 2)):
        side = case.rng.choice(["none", "none", "annihilate", "unbiased", "min_df"])

        def solved(stated, criterion=criterion, side=side):
            values = {"annihilate": stated.x, "unbiased": True, "min_df": 2.0}
            options = {side: values[side]} if side in values else {}
            return attempt(cv.solve, stated.design, criterion, stated.prior, **options)

        first, second = solved(plain), solved(rescaled)
        label = f"{criterion}, {side}"
        if isinstance(first, str) or isinstance(second, str):
            yield label, same_verdict(first, second)
            continue
        value, bound = (x / rescaled.scale**power for x in (second.value, second.lower_bound))
        slack = 3e-5 * abs(first.value) + 1e-7 * np.abs(case.w).max() ** power
        is_true = bound <= first.value + slack and value >= first.lower_bound - slack
        is_true &= is_conservative(plain, rescaled, second.matrix)
        is_true &= not second.certified or value <= first.value + slack
        yield label, is_true and (second.certified or not first.certified or None)


def solves_that_depend_on_units(case, plain, rescaled):
    et = cv.truncate(rescaled.design.weights)
    yield "ET", is_conservative(plain, rescaled, et)
    yield "ET, checked", cv.check(rescaled.design, np.asarray(et)).conservative
    for label, options in (("minimal_correction", {}), ("level", {"spectral": True})):
        found = attempt(cv.solve, rescaled.design, label, rescaled.prior, **options)
        yield label, None if found == UNDECIDED else is_conservative(plain, rescaled, found.matrix)


def checks(case, plain, rescaled):
    row = np.diag(1.0 * (np.arange(case.n) == case.rng.integers(case.n)))
    et, size = ref.positive_part(case.w), np.abs(case.w).max()
    for name, a in {"W": case.w, "ET": et, "less": et - size * row / 5, "half": et / 2}.items():
        first, second = (cv.check(s.design, s.form(a)) for s in (plain, rescaled))
        yield f"check {name}", same_verdict(first.conservative, second.conservative)
        if second.witness is not None:
            mean, sigma = second.witness.mean, second.witness.sigma
            bias = np.sum(rescaled.form(a - case.w) * sigma) + mean @ rescaled.form(a) @ mean
            yield (
                f"witness {name}",
                bool(bias < 0 and np.isclose(bias, second.witness.bias, 1e-6, 0)),
            )


def memberships(case, plain, rescaled):
    v = 1.0 * np.isin(np.arange(case.n), case.rng.choice(case.n, 2, replace=False))
    for name, change in {"prior": 0, "more": np.outer(v, v), "less": -2 * np.diag(v)}.items():
        found = (
            attempt(s.design.cone.contains, s.covariance(case.sigma + change))
            for s in (plain, rescaled)
        )
        yield f"contains {name}", same_verdict(*found)


def identification(case, plain, rescaled):
    first, second = (attempt(cv.unbiased, s.design) for s in (plain, rescaled))
    yield "unbiased", same_verdict(*(x if x == UNDECIDED else x is None for x in (first, second)))
    if isinstance(second, cv.Operator):
        found = cv.risk(plain.design, rescaled.in_like_units(second), plain.prior)
        yield "its bias", bool(abs(found.bias) <= 1e-6 * np.sqrt(found.variance))
    yield (
        "impossibility",
        same_verdict(*(cv.impossibility(s.design).holds for s in (plain, rescaled))),
    )


def risks(case, plain, rescaled):
    et = ref.positive_part(case.w)
    rivals = {"wide": et + np.abs(case.w).max() * np.eye(case.n), "et": et}
    ranges, standings = [], []
    for s in (plain, rescaled):
        family = cv.priors.Family(sigma=[s.sigma, s.scale * s.covariance(np.eye(case.n))], factor=3)
        a = {name: s.form(matrix) for name, matrix in rivals.items()}
        found = cv.risk_range(s.design, a["wide"], family, baseline=a["et"])
        ranges.append([found.best, found.worst])
        standings.append(attempt(cv.compare, s.design, a, s.prior, criteria="mse"))
    yield "risk_range", bool(np.allclose(*ranges, rtol=1e-6))
    for name in rivals if UNDECIDED not in standings else ():
        yield (
            f"compare {name}",
            same_verdict(*(x.standings[name]["mse"].optimal for x in standings)),
        )
        yield "Loewner", standings[0].loewner == standings[1].loewner


QUESTIONS = [solves, solves_that_depend_on_units, checks, memberships, identification, risks]


def outcomes(seed, ratio):
    case = Case(seed, ratio)
    statements = case.stated(False), case.stated(True)
    return [
        (f"{label} on {case.kind}, {case.means}", outcome)
        for question in QUESTIONS
        for label, outcome in question(case, *statements)
    ]
