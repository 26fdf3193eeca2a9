"""A model's gain, lags and dead time, with their 90 % intervals."""

import math
from typing import NamedTuple

import numpy as np

from relaytune.control.model import Model
from relaytune.control.uncertainty import QUANTILES, Interval, Uncertainty


class Intervals(NamedTuple):
    """An end is infinite where the data cannot tell a lag from an integrator."""

    gain: Interval
    lags: list[Interval]
    dead_time: Interval


def lags(model: Model) -> list[float]:
    """Return the time constants, longest first. A complex pair gives 1/ω twice."""
    return [float(1 / abs(pole)) for pole in model.poles]


def intervals(model: Model, uncertainty: Uncertainty) -> Intervals:
    rows = [
        _read_as(model, candidate.moved(step))
        for candidate, steps in zip(uncertainty.candidates, uncertainty.steps, strict=True)
        for step in steps
    ]
    ends = np.quantile(rows, QUANTILES, axis=0, method="nearest").T.tolist()
    gain, dead_time, *others = (
        (min(low, value), max(high, value))
        for value, (low, high) in zip(_read_as(model, model), ends, strict=True)
    )
    return Intervals(gain, others, dead_time)


def _read_as(model: Model, plant: Model) -> list[float]:
    """Express a plant of any structure as a gain, dead time and lags that match `model`'s."""
    poles, gain = [*[0j] * plant.integrating, *plant.poles], plant.gain
    if model.integrating and poles:  # the slowest lag stands for the integrator
        slowest = poles.pop(0)
        gain *= math.copysign(abs(slowest), -slowest.real) if slowest else 1.0
    found = [0.0] * len(model.poles)  # a lag that the plant lacks counts as 0
    for k, (ours, theirs) in enumerate(zip(model.poles, poles, strict=False)):
        if ours.real * theirs.real > 0:
            found[k] = 1 / abs(theirs)
        elif k == 0 and not model.integrating and abs(theirs) < 1 / model.time_scale + abs(ours):
            # The slow pole has reached zero or crossed it, so lag and gain grew without bound.
            found[k], gain = math.inf, math.copysign(math.inf, model.gain)
    return [gain, plant.dead_time, *found]
