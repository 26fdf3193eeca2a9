"""Tests whether a fit's errors depend on the output's moves, which a disturbance's cannot.

The fit has removed every linear dependence. So this correlates the prediction errors with products
of the modelled response and its rate, after Billings and Voon (1986).
"""

import math

import numpy as np

from relaytune.control.model import Reals
from relaytune.identify.search import Search

# The powers of the response and of its rate in each product.
_PRODUCTS = ((2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (1, 2), (0, 3))
_EVIDENCE = 30.0  # a χ² with seven degrees of freedom exceeds this once in 10,000 records


def nonlinear_evidence(search: Search) -> float:
    """The squared error that the products would remove, in variances of one sample."""
    best = search.best
    response, rate = _scaled(best.caused), _scaled(np.gradient(best.caused, best.problem.time))
    removed = best.explained_together(np.array([response**a * rate**b for a, b in _PRODUCTS]))
    return removed / search.variance(best)


def nonlinear_error(search: Search) -> float:
    """The rms of the errors that follow the moves, over the response's. 0 if chance explains it."""
    best, evidence = search.best, nonlinear_evidence(search)
    if evidence <= _EVIDENCE:
        return 0.0
    beyond_chance = (evidence - len(_PRODUCTS)) * search.variance(best)
    return math.sqrt(beyond_chance * search.count / best.error) / max(best.t_statistic, 1.0)


def _scaled(values: Reals) -> Reals:
    return np.asarray((values - values.mean()) / (values.std() or 1.0))
