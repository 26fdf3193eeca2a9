"""Checks a closed-loop fit with the setpoint as an instrumental variable.

The output responds to disturbances, so a wrong noise model biases the fit towards the controller's
inverse. The setpoint is independent of them.
"""

import math
from typing import NamedTuple

import numpy as np

from relaytune.identify.prediction_error import Candidate

_DELAYS = 15  # after a move of the setpoint, at which its effect is looked for
_FIRST, _LAST = 1 / 16, 8.0  # of the model's time scale; but at least up to the next move
_MAX_PEAK = 1.5  # the largest rms response of the PV, relative to the setpoint's move
_RANK = 1e-6  # of the strongest: weaker directions among the delayed setpoints are rounding


class Instrumented(NamedTuple):
    t_statistic: float  # the PV's response to the setpoint, in standard errors
    error: float  # the fraction of that response which the model misses, beyond chance


def instrumented(best: Candidate) -> Instrumented | None:
    problem = best.problem
    if problem.trace.setpoint is None:
        return None
    when, level = problem.trace.setpoint
    scale = best.model.sampled(problem.trace.interval).time_scale
    usual = float(np.median(np.diff([*when, problem.time[-1]]))) if len(when) else 0.0
    first, last = max(_FIRST * scale, problem.trace.interval), max(_LAST * scale, usual)
    earlier = (problem.time - delay for delay in (0.0, *np.geomspace(first, first + last, _DELAYS)))
    delayed = [np.append(0.0, level)[np.searchsorted(when, at, "right")] for at in earlier]
    columns = np.diff(delayed, axis=0).T
    basis, strength, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    basis = basis[:, strength > _RANK * strength[0]]
    rows = np.array([best.caused, delayed[0]])
    caused, setpoint = (
        row - row.mean() for row in (best.noise.whiten(rows) if best.noise else rows)
    )
    count, rank, variance = len(caused), basis.shape[1], best.error / len(caused) or 1e-300
    response, missed = (float(np.sum((x @ basis) ** 2)) for x in (caused, best.residual))
    response -= rank * (float(caused @ caused) - response) / max(count - rank, 1)  # chance
    if response <= 0:
        return Instrumented(0.0, 0.0)
    # The cap discounts a setpoint that itself follows the PV, which is no valid instrument.
    most = _MAX_PEAK**2 * float(setpoint @ setpoint)
    missed -= (rank + 3 * math.sqrt(2 * rank)) * variance  # three σ of a χ²
    t_statistic = math.sqrt(min(response, most) / variance)
    return Instrumented(t_statistic, math.sqrt(max(missed, 0.0) / response))
