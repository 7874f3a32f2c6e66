"""A regression's weights and its HC and CR estimators, worked out in fractions from X.

Their entries in floats are rounded, and most of these estimators lie on the boundary of the
conservative ones. Reading the floats as fractions would refute an estimator that is valid.
"""

import numpy as np

from conicvar._claims.proofs import rationals
from conicvar._claims.proofs.rationals import congruent, exact, product, solved_in_range
from conicvar._matrices.operators.residuals import ESTIMATORS, InfluenceSquare, ResidualEstimator
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array


def entries(operator: InfluenceSquare | ResidualEstimator) -> Array:
    x = rationals.short(operator.x, "the regressors")
    c = product(x, solved_in_range(product(x.T, x), exact(operator.contrast)[:, None]))
    if isinstance(operator, InfluenceSquare):
        return product(c, c.T)
    maker = exact(np.eye(len(x))) - rationals.projector(x.T)  # It makes residuals of outcomes.
    power = ESTIMATORS[operator.name][0]
    middle = exact(np.zeros(maker.shape))
    for rows in operator.clusters.members():
        block, own = np.ix_(rows, rows), c[rows]
        if power == -0.5 and len(rows) > 1:
            raise ConicVarError(
                f"no exact proof: {operator.name} takes the square root of a matrix, which is "
                "irrational. Check it without exact=True"
            )
        inverted = solved_in_range(maker[block], own) if power else own
        # HC2 and the leave-out estimator correct one of the two factors, and HC3 and CR3 both.
        once = power == -0.5 or operator.name == "leave_out"
        middle[block] = product(own if once else inverted, inverted.T)
    if operator.name != "leave_out":
        return congruent(maker, middle)
    one_sided = product(middle, maker)
    return np.asarray((one_sided + one_sided.T) / 2)
