"""The solver's starting points for each structure."""

import math

import numpy as np

from relaytune.identify.parameters import Guess
from relaytune.identify.structures import Structure
from relaytune.identify.trace import Trace

# These values need only cover the plausible range. The factors in the functions below keep a start
# away from zero, from a bound, or from two equal poles.
_GRID_LAG_RATIO = 3  # a lag this many times shorter than the dead time, and one so much longer
_GRID_SPAN_DIVISOR = 3  # the longest dead time tried is a third of the record
_ECHO_LAGS = (2, 8, 30, 120)  # samples
_SECOND_LAG_SHARES = (0.2, 0.5, 0.8)  # of the dead time, handed to a second lag
_THIRD_LAG_SHARES = (0.25, 0.6, 0.9)  # of the dead time, handed to a third lag
_LONG_LAG_DIVISORS = (30, 8, 2, 0.5)  # the record's length over a long second lag
_LONG_LAG_DEAD_TIMES = (0.0, 0.3)  # of the first-order fit's dead time
_NEARLY_INTEGRATING = 0.2  # a slow pole's rate, per length of the record
_NEARLY_EQUAL = 0.7  # a slow pole's rate, over the second pole's
_SLOW_PAIR_DIVISORS = (40, 10, 2)  # the record's length over the shorter lag
_SLOW_PAIR_RATIOS = (2, 12)  # the longer lag over the shorter
_SLOW_PAIR_DEAD_TIMES = (0.25, 1.0)  # of the first-order fit's dead time
_EQUAL_LAG_DIVISORS = (5, 3, 2)  # the sum of two fitted lags over each of three equal ones
_EQUAL_LAG_DEAD_TIMES = (0.1, 0.5, 0.9)  # of the second-order fit's dead time
_MAX_LAG_RATIO = 3  # in that sum, the slow lag counts for at most so many of the other
_ZERO_DEAD_TIME_DIVISOR = 3  # an inverse response looks like dead time to a fit with no zero
_PAIR_LAGS = (1, 0.3)  # of the geometric mean of the second-order fit's lags
_PAIR_DAMPINGS = (0.3, 0.85)  # one resonant, and one that barely overshoots
_THIRD_DAMPING = 0.8  # a complex pair, for when two real lags are the wrong start
_SLOW_PATH_RATIOS = (3, 15, 80)  # a slow path's shorter lag over a quick path's lag
_SLOW_PATH_RATES = (0.3, 3)  # of its longer lag, per length of the record
_GROWTHS = (0.5, 2, 5, 12, 30)  # of an unstable pole, per length of the record
_SPRING_DAMPINGS = (0.01, 0.1)
_SPRING_PERIODS = 24  # from four samples to half the record


def grid(trace: Trace, count: int) -> list[Guess]:
    dt, span = trace.sample_time, trace.span
    return [
        {"dead_time": dead_time, "rate": 1 / lag}
        for dead_time in np.geomspace(dt / 2, span / _GRID_SPAN_DIVISOR, count).tolist()
        for lag in (dead_time / _GRID_LAG_RATIO + dt / 2, _GRID_LAG_RATIO * dead_time, span / 2)
    ]


def echoes(trace: Trace) -> list[Guess]:
    """Start at the peak of the cross-correlation, which a grid of dead times can miss."""
    moved, changed = np.diff(trace.output), np.diff(np.interp(trace.time, *trace.samples))
    size = 2 * len(moved)
    match = np.fft.irfft(np.fft.rfft(changed, size) * np.fft.rfft(moved, size).conj())
    match = abs(match[: len(moved) // 2 + 1])
    dt = trace.sample_time
    dead_time = max(int(np.argmax(match)) - 1, 0.5) * dt
    return [{"dead_time": dead_time, "rate": 1 / (samples * dt)} for samples in _ECHO_LAGS]


def slow_pairs(first: Guess, trace: Trace) -> list[Guess]:
    """A plant with a zero needs these, since it can hide long lags and imitate dead time."""
    span, dt = trace.span, trace.sample_time
    return [
        first | {"dead_time": dead_time, "lag": lag, "rate": 1 / (ratio * lag)}
        for dead_time in (dt, *(share * first["dead_time"] for share in _SLOW_PAIR_DEAD_TIMES))
        for lag in (span / divisor for divisor in _SLOW_PAIR_DIVISORS)
        for ratio in _SLOW_PAIR_RATIOS
    ]


def equal_lags(second: Guess) -> list[Guess]:
    """The other starts often miss three nearly equal lags if there is a zero."""
    total = second["lag"] + min(1 / (second["rate"] + 1e-300), _MAX_LAG_RATIO * second["lag"])
    return [
        second
        | {"dead_time": share * second["dead_time"], "rate": 0.8 / lag, "lag": lag, "damping": 0.9}
        for share in _EQUAL_LAG_DEAD_TIMES
        for lag in (total / divisor for divisor in _EQUAL_LAG_DIVISORS)
    ]


def from_second_order(structure: Structure, second: Guess, trace: Trace) -> list[Guess]:
    rate, lag = sorted((second["rate"], 1 / second["lag"]))
    lag, dead_time, dt = 1 / lag, second["dead_time"], trace.sample_time
    base = second | {"rate": rate, "lag": lag}
    if structure.fast == "lag":
        shorter = base | {"dead_time": dead_time / _ZERO_DEAD_TIME_DIVISOR}
        return [base, shorter] if structure.zeros else [base]
    if structure.slow == "none":
        mean = math.sqrt(lag / (rate + 0.1 / trace.span))
        return [base | {"lag": mean * k, "damping": z} for k in _PAIR_LAGS for z in _PAIR_DAMPINGS]
    starts = []
    for share in _THIRD_LAG_SHARES:
        third = share * dead_time + dt / 4
        mean = math.sqrt(lag * third)
        shorter = base | {"dead_time": (1 - share) * dead_time + dt / 10}
        damping = min((lag + third) / (2 * mean), 7.0) + 0.02
        starts.append(shorter | {"lag": mean, "damping": damping})
        pair_lag = (lag + third) / (2 * _THIRD_DAMPING)
        starts.append(shorter | {"lag": pair_lag, "damping": _THIRD_DAMPING})
    return starts


def second_lags(first: Guess, trace: Trace) -> tuple[list[Guess], list[Guess]]:
    """Return starts near the first-order fit, and starts with two long lags."""
    dt, span = trace.sample_time, trace.span
    dead_time, lag = first["dead_time"] + dt, 1 / (first["rate"] + 1 / span)
    near = [
        first | {"dead_time": dead_time * (1 - share), "lag": min(dead_time * share, lag / 2)}
        for share in _SECOND_LAG_SHARES
    ]
    far = [
        first | {"dead_time": dead_time * share + dt / 2, "lag": long, "rate": rate}
        for share in _LONG_LAG_DEAD_TIMES
        for long in (span / divisor for divisor in _LONG_LAG_DIVISORS)
        for rate in (_NEARLY_INTEGRATING / span, _NEARLY_EQUAL / long)
    ]
    return near, far


def beside_a_slow_path(quick: Guess, trace: Trace) -> list[Guess]:
    """The pair of poles is the quick path's lag and the slow path's shorter one."""
    own = max(1 / (quick.get("rate", 0.0) + 1 / trace.span), trace.sample_time / 2)
    own = min(own, quick.get("lag", own))
    return [
        quick | {"rate": rate, "lag": own * ratio**0.5, "damping": (1 + ratio) / 2 / ratio**0.5}
        for ratio in _SLOW_PATH_RATIOS
        for rate in (turns / trace.span for turns in _SLOW_PATH_RATES)
    ]


def unstable_poles(stable: Guess, trace: Trace) -> list[Guess]:
    """A stable fit has about the right dead time, but takes an unstable pole for a lag."""
    dead_time = stable["dead_time"] + trace.sample_time
    return [
        stable | {"dead_time": share * dead_time, "lag": lag, "growth": growth / trace.span}
        for share, lag in ((1.0, stable.get("lag", dead_time / 4)), (0.5, dead_time / 2))
        for growth in _GROWTHS
    ]


def springs(smooth: Guess, periods: list[float], trace: Trace) -> list[Guess]:
    """Start a lightly damped pair at each of these periods, and over the whole range."""
    dt = trace.sample_time
    periods = [*periods, *np.geomspace(4 * dt, trace.span / 2, _SPRING_PERIODS).tolist()]
    return [
        smooth | {"dead_time": dead_time, "lag": period / (2 * math.pi), "damping": damping}
        for period in periods
        for damping in _SPRING_DAMPINGS
        for dead_time in (smooth["dead_time"], 2 * dt)
    ]
