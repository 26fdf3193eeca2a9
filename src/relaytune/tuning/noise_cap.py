"""The cost of a cap on the output's noise, and the PV filter that would avoid it."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from relaytune.control.model import DesignError, Model
from relaytune.control.pid import Pid
from relaytune.control.uncertainty import Uncertainty
from relaytune.tuning.optimal import Designer, Specification

_ROUND_TIMES = np.outer(10.0 ** np.arange(-4, 6), (1, 1.5, 2, 3, 5, 7)).ravel()  # seconds
_LONGEST_FILTER = 2.0  # ultimate periods. A longer filter would dominate the plant
_WORTH_A_FILTER = 0.95  # the disturbance IAE with the filter, divided by that without it


@dataclass(frozen=True)
class Price:
    """Disturbance IAE, relative to that of settings with no cap and no new filter."""

    capped: float
    pv_filter: float | None = None  # seconds; None where no filter does better than the cap
    filtered: float | None = None


def price(model: Model, spec: Specification, uncertainty: Uncertainty | None, pid: Pid) -> Price:
    """Compute the cost for settings `pid`, which the cap in `spec` has limited."""
    free = replace(spec, max_noise_gain=inf)
    designer = Designer(model, free, uncertainty)
    least = designer.load_iae(designer.robust(designer.best()))
    capped = designer.load_iae(pid) / least
    lag = _shortest_filter(model, spec)
    if lag is None:
        return Price(capped)
    designer = Designer(model, _with_filter(spec, lag), uncertainty)
    try:
        filtered = designer.load_iae(designer.robust(designer.best())) / least
    except DesignError:
        return Price(capped)
    return Price(capped, lag, filtered) if filtered < _WORTH_A_FILTER * capped else Price(capped)


def _shortest_filter(model: Model, spec: Specification) -> float | None:
    """Return the shortest PV filter with which the best settings stay under the cap."""
    period = spec.scan.period
    longest = _LONGEST_FILTER * model.sampled(period).time_scale
    lags = [float(lag) for lag in _ROUND_TIMES if 0 < period / 4 <= lag <= longest]
    lags = [lag for lag in lags if lag > spec.scan.pv_filter]

    def long_enough(lag: float) -> bool:
        filtered = _with_filter(spec, lag)
        try:
            pid = Designer(model, filtered).best()
        except DesignError:  # every longer filter fails too, so the bisection must go down
            return True
        return pid.noise_gain(filtered.scan) <= spec.max_noise_gain

    first = bisect_left(lags, True, key=long_enough)
    return lags[first] if first < len(lags) else None


def _with_filter(spec: Specification, lag: float) -> Specification:
    return replace(spec, max_noise_gain=inf, scan=replace(spec.scan, pv_filter=lag))
