"""The front doors with the paper's estimator, for tests whose reference is its dense formula."""

from functools import partial

import conicvar as cv

regress = partial(cv.regress, method="et")
infer = partial(cv.infer, method="et")
vcov = partial(cv.vcov, method="et")
