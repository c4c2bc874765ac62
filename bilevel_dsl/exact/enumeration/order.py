"""Bayesian optimisation over a list, to evaluate a good case early. The order affects no bound.

Least bound first evaluates the fewest cases, but says nothing where the bounds are equal, and a limit may then end the
search before it has seen a good one. So a Gaussian process is fitted to the values so far, and the cases are ranked by
their lower confidence bound: the predicted value less one standard deviation.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from bilevel_dsl.ir.expression import Array
from bilevel_dsl.ir.runtime import work

RANKED = 100
"""So many cases are chosen in this way. A fit to more would cost as much as their evaluation."""

# The kernel falls by a factor e over this many times the mean squared distance, so the fit is nearly additive.
_LENGTH = 4.0
# This on the kernel's diagonal keeps it definite.
_NUGGET = 1e-6
# Cases are drawn at random until so many have a feasible point.
_FIRST_VALUES = 3


def promise(cases: Array, values: Array, random: np.random.Generator) -> Array:
    """Less is better. `values` is NaN for a case not yet evaluated. One without a point counts as the worst."""
    is_known, finite = ~np.isnan(values), values[np.isfinite(values)]
    if len(finite) < _FIRST_VALUES:
        return random.random(len(cases))
    known = np.minimum(values[is_known], finite.max())
    known -= known.mean()
    distances = cdist(cases, cases[is_known], "sqeuclidean")
    kernel = np.exp(-distances / (_LENGTH * distances.mean()))
    weights = cho_solve(cho_factor(kernel[is_known] + _NUGGET * np.eye(len(known))), np.c_[known, kernel.T])
    amplitude = known @ weights[:, 0] / len(known)
    variances = amplitude * (1 - (kernel * weights[:, 1:].T).sum(axis=1))
    work.charge(work.EVALUATION, kernel.size)
    return kernel @ weights[:, 0] - np.sqrt(np.maximum(variances, 0.0))
