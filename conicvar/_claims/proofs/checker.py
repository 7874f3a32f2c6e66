"""Checks a conicvar proof in exact arithmetic. Usage: python checker.py proof.json

The exit code is 0 if the proof holds, 1 if it does not, and 2 if the file cannot be read.

Y has a mean m in a subspace M, and a covariance S in a cone. Write <A, B> for tr(AB). The
estimator Y'AY of <W, S> has the bias <A - W, S> + m'Am, and is *conservative* if that is never
negative. The cone is a sum of parts. A part is either the positive semidefinite (PSD) matrices that
vanish off a pattern, or the nonnegative combinations of some PSD generators.

A design that treats its units alike may state each matrix by a few small blocks: see `Layout`. No
theorem about symmetry is assumed. The estimator and the dual point merely have that form, and the
bounds that they give hold against every estimator.
"""

import json
import re
import sys
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from fractions import Fraction
from itertools import product
from math import lcm, prod
from typing import Any

#: Format 2 adds the problem's keys "exchangeable" and "unbiased".
FORMATS = (1, 2)
#: The criteria that a proof can be about, with their names in a sentence.
CRITERIA = {"minimal_correction": "correction", "level": "level", "mse": "MSE"}
MAX_BYTES, MAX_ROWS, MAX_PARTS, MAX_UNITS = 20_000_000, 60, 200, 10**12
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
    result = [[number(x) for x in listed(v, n)] for v in listed(items, count)]
    common = 1
    for denominator in {x.denominator for v in result for x in v}:
        common = lcm(common, denominator)
        require(common.bit_length() <= MAX_BITS, "the denominators are too large", Unreadable)
    return result


# Linear algebra.


def transposed(a: Matrix) -> Matrix:
    return [list(column) for column in zip(*a, strict=True)]


def dot(u: Vector, v: Vector) -> Fraction:
    return sum((x * y for x, y in zip(u, v, strict=True) if x and y), Fraction(0))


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


# Matrices by their blocks.


class BlockLayout:
    """How the file states a matrix. With no exchangeable factor, it gives every entry.

    Let N units be exchangeable. A matrix then has one block D within each unit and one block O
    between any two, and the file gives [D, O]. Such a matrix acts as D + (N - 1)O on vectors that
    are the same in every unit, and as D - O on vectors that sum to zero over the units. These two
    *sectors* have the multiplicities 1 and N - 1. A second factor splits each in the same way.

    Here a matrix is held as the block diagonal matrix of its sectors. That keeps sums, products
    and being PSD, and a trace only has to count each sector as often as it occurs. A vector has a
    place for every sector, is zero in all but one, and stands for each of its copies there.
    """

    def __init__(self, counts: list[int], size: int) -> None:
        self.counts, self.size = counts, size
        #: Each block, or sector, has a flag for each factor: whether it is O, or D - O.
        self.flags = list(product((False, True), repeat=len(counts)))
        self.n = size * len(self.flags)
        self.multiplicities = [self.weight(self.flags[0], flags) for flags in self.flags]

    def weight(self, sector: tuple[bool, ...], block: tuple[bool, ...]) -> int:
        """How often a block of entries counts in a sector."""
        total = 1
        for count, is_deviation, is_between in zip(self.counts, sector, block, strict=True):
            if is_between:
                total *= -1 if is_deviation else count - 1
        return total

    def from_blocks(self, blocks: list[Matrix]) -> Matrix:
        result = diagonal(self.n, 0)
        for k, sector in enumerate(self.flags):
            weights = [self.weight(sector, flags) for flags in self.flags]
            start = k * self.size
            for i, j in product(range(self.size), repeat=2):
                terms = (w * block[i][j] for w, block in zip(weights, blocks, strict=True))
                result[start + i][start + j] = sum(terms, Fraction(0))
        return result

    def to_blocks(self, a: Matrix) -> list[Matrix]:
        """Blocks from sectors. The sums undo themselves, but for a factor of the units."""
        twice, units = self.from_blocks(self.sectors(a)), prod(self.counts)
        return [[[x / units for x in row] for row in block] for block in self.sectors(twice)]

    def sectors(self, a: Matrix) -> list[Matrix]:
        spans = [slice(start, start + self.size) for start in range(0, self.n, self.size)]
        return [[row[span] for row in a[span]] for span in spans]

    def blocks(self, given: Any) -> list[Matrix]:
        stated = listed(given, len(self.flags)) if self.counts else [given]
        blocks = [vectors(rows, self.size, self.size) for rows in stated]
        require(all(b == transposed(b) for b in blocks), "a matrix is not symmetric")
        return blocks

    def matrix(self, given: Any) -> Matrix:
        return self.from_blocks(self.blocks(given))

    def psd(self, given: Any, name: str) -> Matrix:
        result = self.matrix(given)
        require(all(map(is_psd, self.sectors(result))), f"{name} is not PSD")
        return result

    def masked(self, a: Matrix, pattern: list[Matrix]) -> Matrix:
        """A with a zero in each entry where the pattern has one."""
        blocks = self.to_blocks(a)
        for k, i, j in product(range(len(blocks)), range(self.size), range(self.size)):
            if not pattern[k][i][j]:
                blocks[k][i][j] = Fraction(0)
        return self.from_blocks(blocks)

    def inner(self, a: Matrix, b: Matrix) -> Fraction:
        terms = (self.multiplicities[i // self.size] * dot(a[i], b[i]) for i in range(self.n))
        return sum(terms, Fraction(0))

    def sector_of(self, *members: Vector) -> int:
        used = {i // self.size for v in members for i, x in enumerate(v) if x}
        require(len(used) <= 1, "a vector is not within its sector")
        return max(used, default=0)

    def copies(self, sector: int) -> int:
        """The squared length of the simplest pattern over the units: all ones, or (1, -1, 0...)."""
        flags = zip(self.counts, self.flags[sector], strict=True)
        return prod(2 if is_deviation else count for count, is_deviation in flags)


# The mathematics.


class StatedDesign(BlockLayout):
    def __init__(self, problem: Any) -> None:
        counts = listed(problem.get("exchangeable", []))
        fits = len(counts) <= 2 and all(type(c) is int and 2 <= c <= MAX_UNITS for c in counts)
        require(fits, "exchangeable must list one or two counts of units", Unreadable)
        size = len(listed(problem["weights"][0] if counts else problem["weights"]))
        require(1 <= size <= MAX_ROWS, f"a block has from 1 to {MAX_ROWS} rows", Unreadable)
        super().__init__(counts, size)
        n, self.is_unbiased = self.n, problem.get("unbiased", False)
        require(type(self.is_unbiased) is bool, "unbiased must be true or false", Unreadable)
        self.w, self.zero = self.matrix(problem["weights"]), diagonal(n, 0)
        ((kind, given),) = problem["means"].items()
        given = vectors(given, n)
        for v in given:
            self.sector_of(v)
        #: Vectors that span M, and vectors that span its orthogonal complement.
        spans = {"span": (given, complement(given, n)), "complement": (complement(given, n), given)}
        self.inside, self.outside = spans[kind]
        #: Each pattern by its blocks of entries, and each generator as a matrix.
        self.parts: list[tuple[str, Any]] = []
        for part in listed(problem["cone"]):
            ((kind, rows),) = part.items()
            require(kind in ("pattern", "generator"), "a cone is of an unknown kind", Unreadable)
            content = self.blocks(rows) if kind == "pattern" else self.psd(rows, "a generator")
            self.parts.append((kind, content))

    def require_conservative(self, a: Matrix, completions: Any) -> None:
        """If a PSD P equals A - W on a pattern, <A - W, S> = <P, S> >= 0 for each S on it."""
        require(is_psd(between(self.inside, a)), "m'Am is negative for some mean")
        excess = add(a, self.w, -1)
        for (kind, part), rows in zip(self.parts, listed(completions), strict=True):
            if kind == "generator":
                require(self.inner(excess, part) >= 0, "the bias at a generator is negative")
            else:
                difference = self.masked(add(self.psd(rows, "a completion"), excess, -1), part)
                require(difference == self.zero, "a completion differs from A - W")

    def require_unbiased(self, a: Matrix) -> None:
        """With its whole diagonal, a pattern's PSD matrices span every matrix on it."""
        require(not any(map(any, between(self.inside, a))), "m'Am is not zero for every mean")
        excess = add(a, self.w, -1)
        for kind, part in self.parts:
            if kind == "generator":
                require(self.inner(excess, part) == 0, "the bias at a generator is not zero")
            else:
                require(all(part[0][i][i] for i in range(self.size)), "a pattern lacks a variance")
                require(self.masked(excess, part) == self.zero, "A is not W on a pattern")

    def covariance(self, terms: Any) -> Matrix:
        """A member of the cone, or under unbiasedness of its span: one term for each part."""
        total = self.zero
        for (kind, part), term in zip(self.parts, listed(terms), strict=True):
            if kind == "generator":
                require(self.is_unbiased or number(term) >= 0, "a generator's weight is negative")
                total = add(total, part, number(term))
            else:
                s = self.matrix(term) if self.is_unbiased else self.psd(term, "a covariance")
                require(self.masked(s, part) == s, "a covariance does not vanish off its pattern")
                total = add(total, s)
        return total

    def on_means(self, rows: Any, any_sign: bool) -> Matrix:
        """A combination of matrices mm' with m in M."""
        result = self.matrix(rows) if any_sign else self.psd(rows, "a second moment of the means")
        require(not any(any(times(result, v)) for v in self.outside), "a mean is outside M")
        return result


def risk(design: StatedDesign, problem: Any, a: Matrix) -> tuple[Fraction, Matrix]:
    """The level or the MSE of A, and its gradient. Both are convex in A.

    Within a component of the prior, Y is normal with mean m and covariance C = sigma + mean_cov.
    """
    value = Fraction(0)
    gradient = design.zero
    inner = design.inner
    shares = [number(component["probability"]) for component in listed(problem["prior"])]
    require(sum(shares) == 1 and min(shares) >= 0, "the prior's probabilities are not such")
    for p, component in zip(shares, problem["prior"], strict=True):
        sigma = design.psd(component["sigma"], "sigma")
        (m,) = vectors([component["mean"]], design.n)
        require(design.sector_of(m) == 0, "the prior's mean differs between units")
        all_units = [design.copies(0) * x for x in m]
        c = add(sigma, design.psd(component["mean_cov"], "mean_cov"))
        second = add(c, outer(m, all_units))
        if problem["criterion"] == "level":
            value = value + p * inner(a, second)
            gradient = add(gradient, second, p)
            continue
        bias = inner(a, second) - inner(design.w, sigma)
        cac = between(c, a)
        cam = times(c, times(a, all_units))
        value += p * (bias**2 + 2 * inner(a, cac) + 4 * dot(times(a, m), cam))
        gradient = add(gradient, second, 2 * p * bias)
        gradient = add(gradient, add(cac, add(outer(cam, m), outer(m, cam))), 4 * p)
    return value, gradient


def minorant(
    design: StatedDesign, problem: Any, evidence: Any
) -> tuple[Fraction, Matrix, Fraction]:
    """Return c, G and k such that the criterion at any A is >= c + <G, A> + k |A - B|^2.

    B is the point at which the bound touches the criterion, the evidence's "tangent".
    """
    n, curvature = design.n, Fraction(0)
    if problem["criterion"] == "minimal_correction":  # A maximum is at least any average.
        average = design.on_means(evidence["tilt"], any_sign=False)
        require(design.inner(average, diagonal(n, 1)) == 1, "the tilt does not have unit trace")
        return -design.inner(design.w, average), average, curvature
    b = design.matrix(evidence["tangent"]) if problem["criterion"] == "mse" else design.zero
    value, gradient = risk(design, problem, b)
    if problem["criterion"] == "mse":  # If C >= fI, then 2 tr(DCDC) >= 2 f^2 |D|^2.
        for component, text in zip(problem["prior"], listed(evidence["floors"]), strict=True):
            c = add(design.matrix(component["sigma"]), design.matrix(component["mean_cov"]))
            f = number(text)
            require(f >= 0 and is_psd(add(c, diagonal(n, -f))), "a floor is not below the prior")
            curvature += 2 * number(component["probability"]) * f**2
    return value - design.inner(gradient, b), gradient, curvature


def optimum(
    design: StatedDesign, problem: Any, a: Matrix, evidence: Any
) -> tuple[Fraction, Fraction]:
    """A lower bound for every estimator that meets the constraints, and the value of A."""
    n = design.n
    annihilated = vectors(problem["annihilate"], design.n)
    inner = design.inner
    support = design.blocks(problem["support"])
    if design.is_unbiased:
        require(evidence["completions"] == [], "an unbiased estimator needs no completions")
        design.require_unbiased(a)
    else:
        design.require_conservative(a, evidence["completions"])
    require(not any(any(times(a, x)) for x in annihilated), "AX is not zero")
    require(design.masked(a, support) == a, "A does not vanish off its support")
    if problem["criterion"] == "minimal_correction":
        upper = number(evidence["correction"])
        slack = add(add(design.w, a, -1), diagonal(n, upper))
        require(is_psd(between(design.inside, slack)), "the correction is larger than stated")
    else:
        upper = risk(design, problem, a)[0]
    # Split G into S + O + (XL' + LX') + R. Any feasible A has <S, A> >= <W, S> and <O, A> >= 0,
    # and does not see XL' or what is off its support. That leaves <R, A>.
    constant, rest, curvature = minorant(design, problem, evidence)
    s = design.covariance(evidence["covariance"])
    rest = add(rest, add(s, design.on_means(evidence["mean_square"], design.is_unbiased)), -1)
    for x, multipliers in zip(annihilated, vectors(evidence["prices"], n), strict=True):
        design.sector_of(x, multipliers)
        rest = add(rest, add(outer(x, multipliers), outer(multipliers, x)), -1)
    rest = design.masked(rest, support)
    lower = constant + inner(design.w, s)
    if rest != design.zero:  # <R, A> + k |A - B|^2 >= <R, B> - |R|^2 / 4k
        require(curvature > 0, "the dual point does not add up to the gradient")
        b = design.matrix(evidence["tangent"])
        lower += inner(rest, b) - inner(rest, rest) / (4 * curvature)
    if lower == upper:
        return lower, upper
    return shortened(lower, ROUND_FLOOR), shortened(upper, ROUND_CEILING)


def shortened(x: Fraction, direction: str) -> Fraction:
    """Bounds that do not meet are claimed to 12 digits, rounded outwards."""
    return Fraction(Context(12, direction).divide(x.numerator, x.denominator))


def known_parts(proof: Any) -> tuple[Any, Any, Any]:
    """The problem, the claim and the evidence, each with no key but those that its kind uses."""
    keyed(proof, "format problem claim estimator evidence")
    problem = proof["problem"]
    claim = proof["claim"]
    design = "weights means cone"
    sides = "annihilate support"
    if proof["format"] >= 2:
        design, sides = f"{design} exchangeable", f"{sides} unbiased"
    if claim["kind"] == "conservative":
        keys = design, "kind", "completions"
    elif claim["kind"] == "counterexample":
        keys = design, "kind bias", "mean covariance"
    else:
        require(claim["kind"] == "optimum", "the claim is of an unknown kind", Unreadable)
        require(problem["criterion"] in CRITERIA, "the criterion is unknown", Unreadable)
        own = {"minimal_correction": "tilt correction", "level": "", "mse": "tangent floors"}
        evidence = f"completions covariance mean_square prices {own[problem['criterion']]}"
        keys = f"{design} criterion prior {sides}", "kind lower upper", evidence
        for component in listed(problem["prior"]):
            keyed(component, "probability mean sigma mean_cov")
    return keyed(problem, keys[0]), keyed(claim, keys[1]), keyed(proof["evidence"], keys[2])


def verify(proof: Any) -> str:
    """Return in words what the proof shows, or raise."""
    known = type(proof["format"]) is int and proof["format"] in FORMATS
    require(known, f"this checker reads proofs up to format {FORMATS[-1]}", Unreadable)
    problem, claim, evidence = known_parts(proof)
    design = StatedDesign(problem)
    a = design.matrix(proof["estimator"])
    basis = complement(design.outside, design.n)
    rows = " x ".join(map(str, [*design.counts, design.size])).removesuffix(" x 1")
    dimension = sum(design.multiplicities[design.sector_of(v)] for v in basis)
    setting = (
        f"The file's design has {rows} rows, means in a space of dimension {dimension}, and a "
        f"cone of {len(design.parts)} part(s).\n"
    )
    if claim["kind"] == "conservative":
        design.require_conservative(a, evidence["completions"])
        return setting + "Proved: its estimator is conservative."
    if claim["kind"] == "counterexample":
        (m,) = vectors([evidence["mean"]], design.n)
        s = design.covariance(evidence["covariance"])
        require(not any(times(design.outside, m)), "the mean is outside M")
        from_mean = design.copies(design.sector_of(m)) * dot(m, times(a, m))
        bias = design.inner(add(a, design.w, -1), s) + from_mean
        require(bias == number(claim["bias"]) < 0, "the bias is not as claimed, or not negative")
        return setting + f"Proved: its estimator is not conservative; the bias can be {bias}."
    lower, upper = number(claim["lower"]), number(claim["upper"])
    bounds = optimum(design, problem, a, evidence)
    require((lower, upper) == bounds, "the bounds are not as claimed")
    estimator = "an unbiased estimator" if design.is_unbiased else "a conservative estimator"
    if problem["annihilate"]:
        estimator += " with AX = 0"
    if not all(all(row) for block in design.blocks(problem["support"]) for row in block):
        estimator += " on the given support"
    value = f"exactly {lower}" if lower == upper else f"between {lower} and {upper}"
    return (
        setting + f"Proved: the least {CRITERIA[problem['criterion']]} of {estimator} is {value}."
    )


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
