"""The design that most tests of intervals use."""

import numpy as np

import conicvar as cv


def of_a_mean(cone):
    n = cone.size
    return cv.Design(cv.means.Constant(n), cone, cv.weights.contrast(np.ones(n) / n))
