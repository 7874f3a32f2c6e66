"""Checks a conicvar proof in exact arithmetic. Usage: python checker.py proof.json

The exit code is 0 if the proof holds, 1 if it does not, and 2 if the file cannot be read.

Y has a mean m in a subspace M, and a covariance S in a cone. Write <A, B> for tr(AB). The
estimator Y'AY of <W, S> has the bias <A - W, S> + m'Am, and is *conservative* if that is never
negative. The cone is a sum of parts. A part is either the positive semidefinite (PSD) matrices that
vanish off a pattern, or the nonnegative combinations of some PSD generators.
"""

import json
import re
import sys
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from math import lcm
from typing import Any

FORMAT = 1
#: The criteria that a proof can be about, with their names in a sentence.
CRITERIA = {"minimal_correction": "correction", "level": "level", "mse": "MSE"}
MAX_BYTES, MAX_ROWS, MAX_PARTS = 20_000_000, 60, 200
#: Characters in a number and in a matrix; bits in a common denominator and in a row of elimination.
MAX_DIGITS, MAX_TEXT, MAX_BITS, MAX_ROW_BITS = 4000, 2_000_000, 60_000, 400_000

Vector = list[Fraction]
Matrix = list[Vector]


class Unreadable(Exception):
    """The file is malformed, or too large."""


class Rejected(Exception):
    """The evidence does not prove the claim."""


def require(condition: bool, failure: str, kind: type[Exception] = Rejected) -> None:
    if not condition:
        raise kind(failure)


# Reading. Every number is a string such as "-7/2".


def number(text: Any) -> Fraction:
    short = isinstance(text, str) and len(text) <= MAX_DIGITS
    match = short and re.fullmatch(r"-?[0-9]+(/[1-9][0-9]*)?", text)
    require(bool(match), f"{text!r:.30} is not a fraction within the size limit", Unreadable)
    return Fraction(text)


def listed(items: Any, length: int | None = None) -> list[Any]:
    fits = isinstance(items, list) and len(items) <= MAX_PARTS and length in (None, len(items))
    require(fits, "a list has the wrong length", Unreadable)
    return list(items)


def keyed(table: Any, keys: str) -> Any:
    """A key that went unread could make a reader think that something else was proved."""
    require(isinstance(table, dict), "a table was expected", Unreadable)
    for key in sorted(set(table) - set(keys.split())):
        raise Unreadable(f"the key {key!r:.40} is unknown here")
    return table


def vectors(items: Any, n: int, count: int | None = None) -> Matrix:
    require(len(str(items)) <= MAX_TEXT, "a matrix is too long", Unreadable)
    result, common = [[number(x) for x in listed(v, n)] for v in listed(items, count)], 1
    for denominator in {x.denominator for v in result for x in v}:
        common = lcm(common, denominator)
        require(common.bit_length() <= MAX_BITS, "the denominators are too large", Unreadable)
    return result


def matrix(rows: Any, n: int) -> Matrix:
    result = vectors(rows, n, n)
    require(result == transposed(result), "a matrix is not symmetric")
    return result


# Linear algebra.


def transposed(a: Matrix) -> Matrix:
    return [list(column) for column in zip(*a, strict=True)]


def dot(u: Vector, v: Vector) -> Fraction:
    return sum((x * y for x, y in zip(u, v, strict=True) if x and y), Fraction(0))


def inner(a: Matrix, b: Matrix) -> Fraction:
    return sum(map(dot, a, b), Fraction(0))


def times(a: Matrix, v: Vector) -> Vector:
    return [dot(row, v) for row in a]


def outer(u: Vector, v: Vector) -> Matrix:
    return [[x * y for y in v] for x in u]


def add(a: Matrix, b: Matrix, factor: Fraction | int = 1) -> Matrix:
    """a + factor * b."""
    return [[x + factor * y for x, y in zip(*rows, strict=True)] for rows in zip(a, b, strict=True)]


def diagonal(n: int, value: Fraction | int) -> Matrix:
    return [[Fraction(value if i == j else 0) for j in range(n)] for i in range(n)]


def between(basis: Matrix, a: Matrix) -> Matrix:
    """The matrix of u'Av, for u and v in the basis."""
    return [times(basis, times(a, v)) for v in basis]


def complement(given: Matrix, n: int) -> Matrix:
    """A basis of the vectors that are orthogonal to all of those given."""
    basis = diagonal(n, 1)
    for v in given:
        products = times(basis, v)
        if any(products):
            k = next(k for k, product in enumerate(products) if product)
            pivot, size = basis.pop(k), products.pop(k)
            basis = add(basis, outer(products, pivot), -1 / size)
    return basis


def is_psd(a: Matrix) -> bool:
    # Rounding down moves no eigenvalue by more than n steps. That shortens most long fractions.
    step = max((abs(x) for row in a for x in row), default=0) or Fraction(1)
    rounded = [[Fraction(x * 2**80 // step) for x in row] for row in a]
    return eliminates(add(rounded, diagonal(len(a), -len(a)))) or eliminates(a)


def eliminates(a: Matrix) -> bool:
    """A matrix is PSD if and only if its pivot is positive and the Schur complement is PSD, or
    its first row is zero and the rest is PSD."""
    while a:
        (pivot, *row), a = a[0], [line[1:] for line in a[1:]]
        bits = sum(x.numerator.bit_length() for x in row)
        require(bits <= MAX_ROW_BITS, "the numbers grow too long", Unreadable)
        if pivot < 0 or (pivot == 0 and any(row)):
            return False
        if any(row):
            a = add(a, outer(row, row), -1 / pivot)
    return True


def psd(rows: Any, n: int, name: str) -> Matrix:
    result = matrix(rows, n)
    require(is_psd(result), f"{name} is not PSD")
    return result


def masked(a: Matrix, mask: Matrix) -> Matrix:
    return [[x * bool(y) for x, y in zip(*rows, strict=True)] for rows in zip(a, mask, strict=True)]


# The mathematics.


class Design:
    def __init__(self, problem: Any) -> None:
        self.n = n = len(listed(problem["weights"]))
        require(1 <= n <= MAX_ROWS, f"a proof has from 1 to {MAX_ROWS} rows", Unreadable)
        self.w, self.zero = matrix(problem["weights"], n), diagonal(n, 0)
        ((kind, given),) = problem["means"].items()
        given = vectors(given, n)
        #: Vectors that span M, and vectors that span its orthogonal complement.
        spans = {"span": (given, complement(given, n)), "complement": (complement(given, n), given)}
        self.inside, self.outside = spans[kind]
        self.parts: list[tuple[str, Matrix]] = []
        for part in listed(problem["cone"]):
            ((kind, rows),) = part.items()
            require(kind in ("pattern", "generator"), "a cone is of an unknown kind", Unreadable)
            self.parts.append((kind, matrix(rows, n) if kind == "pattern" else psd(rows, n, kind)))

    def require_conservative(self, a: Matrix, completions: Any) -> None:
        """If a PSD P equals A - W on a pattern, <A - W, S> = <P, S> >= 0 for each S on it."""
        require(is_psd(between(self.inside, a)), "m'Am is negative for some mean")
        excess = add(a, self.w, -1)
        for (kind, part), rows in zip(self.parts, listed(completions), strict=True):
            if kind == "generator":
                require(inner(excess, part) >= 0, "the bias at a generator is negative")
            else:
                difference = add(psd(rows, self.n, "a completion"), excess, -1)
                require(masked(difference, part) == self.zero, "a completion differs from A - W")

    def covariance(self, terms: Any) -> Matrix:
        """A member of the cone, from one term for each of its parts."""
        total = self.zero
        for (kind, part), term in zip(self.parts, listed(terms), strict=True):
            if kind == "generator":
                require(number(term) >= 0, "a generator has a negative coefficient")
                total = add(total, part, number(term))
            else:
                s = psd(term, self.n, "a covariance")
                require(masked(s, part) == s, "a covariance does not vanish off its pattern")
                total = add(total, s)
        return total

    def mean_square(self, rows: Any) -> Matrix:
        """A nonnegative combination of matrices mm' with m in M."""
        result = psd(rows, self.n, "a second moment of the means")
        require(not any(any(times(result, v)) for v in self.outside), "a mean is outside M")
        return result


def risk(design: Design, problem: Any, a: Matrix) -> tuple[Fraction, Matrix]:
    """The level or the MSE of A, and its gradient. Both are convex in A.

    Within a component of the prior, Y is normal with mean m and covariance C = sigma + mean_cov.
    """
    n, value, gradient = design.n, Fraction(0), design.zero
    shares = [number(component["probability"]) for component in listed(problem["prior"])]
    require(sum(shares) == 1 and min(shares) >= 0, "the prior's probabilities are not such")
    for p, component in zip(shares, problem["prior"], strict=True):
        sigma, (m,) = psd(component["sigma"], n, "sigma"), vectors([component["mean"]], n)
        c = add(sigma, psd(component["mean_cov"], n, "mean_cov"))
        second = add(c, outer(m, m))
        if problem["criterion"] == "level":
            value, gradient = value + p * inner(a, second), add(gradient, second, p)
            continue
        bias = inner(a, second) - inner(design.w, sigma)
        cac = between(c, a)
        cam = times(c, times(a, m))
        value += p * (bias**2 + 2 * inner(a, cac) + 4 * dot(times(a, m), cam))
        gradient = add(gradient, second, 2 * p * bias)
        gradient = add(gradient, add(cac, add(outer(cam, m), outer(m, cam))), 4 * p)
    return value, gradient


def minorant(design: Design, problem: Any, evidence: Any) -> tuple[Fraction, Matrix, Fraction]:
    """Return c, G and k such that the criterion at any A is >= c + <G, A> + k |A - B|^2."""
    n, curvature = design.n, Fraction(0)
    if problem["criterion"] == "minimal_correction":  # A maximum is at least any average.
        tilt = design.mean_square(evidence["tilt"])
        require(inner(tilt, diagonal(n, 1)) == 1, "the tilt does not have unit trace")
        return -inner(design.w, tilt), tilt, curvature
    b = matrix(evidence["tangent"], n) if problem["criterion"] == "mse" else design.zero
    value, gradient = risk(design, problem, b)
    if problem["criterion"] == "mse":  # If C >= fI, then 2 tr(DCDC) >= 2 f^2 |D|^2.
        for component, text in zip(problem["prior"], listed(evidence["floors"]), strict=True):
            c = add(matrix(component["sigma"], n), matrix(component["mean_cov"], n))
            f = number(text)
            require(f >= 0 and is_psd(add(c, diagonal(n, -f))), "a floor is not below the prior")
            curvature += 2 * number(component["probability"]) * f**2
    return value - inner(gradient, b), gradient, curvature


def optimum(design: Design, problem: Any, a: Matrix, evidence: Any) -> tuple[Fraction, Fraction]:
    """A lower bound for every admissible estimator, and an upper bound that A achieves."""
    n, annihilated = design.n, vectors(problem["annihilate"], design.n)
    support = matrix(problem["support"], n)
    design.require_conservative(a, evidence["completions"])
    require(not any(any(times(a, x)) for x in annihilated), "AX is not zero")
    require(masked(a, support) == a, "A does not vanish off its support")
    if problem["criterion"] == "minimal_correction":
        upper = number(evidence["correction"])
        room = add(add(design.w, a, -1), diagonal(n, upper))
        require(is_psd(between(design.inside, room)), "the correction is larger than stated")
    else:
        upper = risk(design, problem, a)[0]
    # Split G into S + O + (XL' + LX') + R. Any admissible A has <S, A> >= <W, S> and <O, A> >= 0,
    # and does not see XL' or what is off its support. That leaves <R, A>.
    constant, rest, curvature = minorant(design, problem, evidence)
    s = design.covariance(evidence["covariance"])
    rest = add(rest, add(s, design.mean_square(evidence["mean_square"])), -1)
    for x, prices in zip(annihilated, vectors(evidence["prices"], n), strict=True):
        rest = add(rest, add(outer(x, prices), outer(prices, x)), -1)
    rest, lower = masked(rest, support), constant + inner(design.w, s)
    if rest != design.zero:  # <R, A> + k |A - B|^2 >= <R, B> - |R|^2 / 4k
        require(curvature > 0, "the dual point does not add up to the gradient")
        lower += inner(rest, matrix(evidence["tangent"], n)) - inner(rest, rest) / (4 * curvature)
    if lower == upper:
        return lower, upper
    return shortened(lower, ROUND_FLOOR), shortened(upper, ROUND_CEILING)


def shortened(x: Fraction, direction: str) -> Fraction:
    """Bounds that do not meet are claimed to 12 digits, rounded outwards."""
    return Fraction(Context(12, direction).divide(x.numerator, x.denominator))


def known_parts(proof: Any) -> tuple[Any, Any, Any]:
    """The problem, the claim and the evidence, each with no key but those that its kind uses."""
    keyed(proof, "format problem claim estimator evidence")
    problem, claim, design = proof["problem"], proof["claim"], "weights means cone"
    if claim["kind"] == "conservative":
        keys = design, "kind", "completions"
    elif claim["kind"] == "counterexample":
        keys = design, "kind bias", "mean covariance"
    else:
        require(claim["kind"] == "optimum", "the claim is of an unknown kind", Unreadable)
        require(problem["criterion"] in CRITERIA, "the criterion is unknown", Unreadable)
        own = {"minimal_correction": "tilt correction", "level": "", "mse": "tangent floors"}
        evidence = f"completions covariance mean_square prices {own[problem['criterion']]}"
        keys = f"{design} criterion prior annihilate support", "kind lower upper", evidence
        for component in listed(problem["prior"]):
            keyed(component, "probability mean sigma mean_cov")
    return keyed(problem, keys[0]), keyed(claim, keys[1]), keyed(proof["evidence"], keys[2])


def verify(proof: Any) -> str:
    """Return in words what the proof shows, or raise."""
    known = type(proof["format"]) is int and proof["format"] == FORMAT
    require(known, f"this checker reads proofs of format {FORMAT}", Unreadable)
    problem, claim, evidence = known_parts(proof)
    design = Design(problem)
    n, a = design.n, matrix(proof["estimator"], design.n)
    setting = (
        f"The file's design has {n} rows, means in a space of dimension "
        f"{len(complement(design.outside, n))}, and a cone of {len(design.parts)} part(s).\n"
    )
    if claim["kind"] == "conservative":
        design.require_conservative(a, evidence["completions"])
        return setting + "Proved: its estimator is conservative."
    if claim["kind"] == "counterexample":
        (m,), s = vectors([evidence["mean"]], n), design.covariance(evidence["covariance"])
        require(not any(times(design.outside, m)), "the mean is outside M")
        bias = inner(add(a, design.w, -1), s) + dot(m, times(a, m))
        require(bias == number(claim["bias"]) < 0, "the bias is not as claimed, or not negative")
        return setting + f"Proved: its estimator is not conservative; the bias can be {bias}."
    name = CRITERIA[problem["criterion"]]
    lower, upper = number(claim["lower"]), number(claim["upper"])
    require(
        (lower, upper) == optimum(design, problem, a, evidence), "the bounds are not as claimed"
    )
    sides = " with AX = 0" * bool(problem["annihilate"])
    sides += " on the given support" * (not all(map(all, matrix(problem["support"], n))))
    value = f"exactly {lower}" if lower == upper else f"between {lower} and {upper}"
    return setting + f"Proved: the least {name} of a conservative estimator{sides} is {value}."


def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    require(len(dict(pairs)) == len(pairs), "a key is repeated", Unreadable)
    return dict(pairs)


def main(path: str) -> int:
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
        require(len(content) <= MAX_BYTES, f"it is over {MAX_BYTES:,} bytes long", Unreadable)
        print(verify(json.loads(content, object_pairs_hook=unique)))
    except Rejected as reason:
        print(f"Not proved: {reason}.")
        return 1
    except Exception as error:  # A missing key or a wrong type can surface anywhere.
        cause = error if isinstance(error, Unreadable | OSError) else repr(error)
        print(f"Cannot read {path} as a proof: {cause}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1] if len(sys.argv) == 2 else "(give one file)"))
