"""Matrices for people to read: in fractions where they are such, and as formulas."""

from fractions import Fraction
from itertools import combinations

import numpy as np

from conicvar._labels.ids import Ids, one_group, singletons
from conicvar._matrices.operators.base import Operator
from conicvar._support.inputs import Array
from conicvar._support.reports import matrix_text

#: Up to this many rows, a report prints the matrix.
PRINT_LIMIT = 12
#: Up to this many, it looks for a formula.
FORMULA_LIMIT = 20_000
#: What is shown agrees with the matrix to this share of its largest entry.
ACCURACY = 1e-6
#: With larger denominators, numbers that are no fractions would too often pass for them.
DENOMINATORS = np.arange(1, 501)


def described(matrix: Operator, formula: str | None) -> list[tuple[str, str]]:
    """Rows for a report: the formula if there is one, and the entries if they are few."""
    rows = [("Y'AY", formula)] if formula else []
    if matrix.size <= PRINT_LIMIT:
        rows.append(("A, to 6 digits", matrix_text(cells(matrix._dense()))))
    return rows


def cells(values: Array) -> list[list[str]]:
    """Fractions if one small denominator serves every entry, and decimals otherwise."""
    slack = ACCURACY * np.abs(values).max()
    values = np.where(np.abs(values) <= slack, 0.0, values)
    distinct = np.unique(values)
    for q in DENOMINATORS[DENOMINATORS**2 * slack < 0.05].tolist():
        if np.abs(np.rint(q * distinct) / q - distinct).max() <= slack:
            return [[str(Fraction(round(q * x), q)) for x in row] for row in values.tolist()]
    return [[f"{x:.6g}" for x in row] for row in values]


def formula_of(matrix: Operator, weights: Operator) -> str | None:
    """Y'AY by the fewest sums of squares over the groups of `weights`, if it is made of them."""
    n = matrix.size
    unit, time = next(weights._declared_ids(), (None, None))
    if n > FORMULA_LIMIT:
        return None
    groups: dict[str, Ids | None] = {"Σ Y²": singletons(n), "(Σ Y)²": one_group(n)}
    groups |= {f"Σ ({'cluster' if time is None else 'unit'} sum)²": unit, "Σ (period sum)²": time}
    # Two random vectors, and what each piece makes of them, so that no small part goes unseen.
    noise = np.random.default_rng(0).standard_normal((n, 2))
    known = {name: ids for name, ids in groups.items() if ids is not None}
    probes = np.hstack([ids.sums(noise)[ids.codes] for ids in known.values()])
    probes /= np.linalg.norm(probes, axis=0)
    image = matrix._apply(probes)
    if not (top := np.abs(image).max()):
        return "0"
    sizes = np.linalg.norm(image / top, axis=0) + 0.01 * np.linalg.norm(image[:, :2] / top)
    pieces = {name: (ids.sums(probes)[ids.codes] / sizes).ravel() for name, ids in known.items()}
    wanted = (image / top / sizes).ravel()
    products = np.array([[a @ b for b in (*pieces.values(), wanted)] for a in pieces.values()])
    for count in range(1, len(pieces) + 1):
        for chosen in map(list, combinations(range(len(pieces)), count)):
            names = [list(pieces)[k] for k in chosen]
            factors = np.linalg.lstsq(products[np.ix_(chosen, chosen)], products[chosen, -1])[0]
            fitted = sum(weight * pieces[name] for weight, name in zip(factors, names, strict=True))
            if np.linalg.norm(fitted - wanted) <= 5 * ACCURACY:
                return _sum_text(top * factors, names)
    return None


def _sum_text(weights: Array, names: list[str]) -> str:
    spread = np.abs(weights).max() > 1000 * np.abs(weights).min()
    texts = [f"{weight:.6g}" for weight in weights] if spread else cells(weights[None])[0]
    terms = (f"{text} {name}".removeprefix("1 ") for text, name in zip(texts, names, strict=True))
    return " + ".join(terms).replace("+ -1 ", "- ").replace("+ -", "- ")
