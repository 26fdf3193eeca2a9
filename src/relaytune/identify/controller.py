"""Identifies a controller's algorithm from its setpoint, PV and output, without a plant model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.optimize import minimize_scalar

from relaytune.control.model import Reals
from relaytune.control.pid import CONTINUOUS, Scan
from relaytune.identify.trace import Trace

CLEAR = 0.5  # an algorithm that leaves more of the output's changes unexplained is ignored
_MAX_POINTS = 2000
# The PV's noise is averaged out over a window. A long one shows the integral best.
_WINDOWS = (6, 12, 24)  # windows in the usual time between two reversals of the setpoint
_SHARP = 0.12  # no other window is tried once the unexplained fraction is below this
_GAP = 3  # windows between two means. Their difference removes the integral's initial value
_MIN_DIFFERENCES = 5  # that do not overlap
_ON_A_STOP = 4  # points in a row at the output's own extreme: the device may be clamping it
_EASINGS = np.log(np.geomspace(0.03, 30, 9))  # in times between setpoint reversals
_WORTH_IT = 0.7  # a setpoint ramp, filter or unexplained lead must cut the error to this fraction
_WEIGHTS = (-0.05, 1.05)
_WEIGHT_ERROR = 0.35  # the estimate of a setpoint weight can be off by this
_TINY = 1e-300
Bounds = tuple[float, float]
_ANY_LEAD = (-math.inf, math.inf)


def lagged(values: Reals, kept: float) -> Reals:
    """Filter by y[k] = x[k] + kept · y[k−1]. `scipy.signal` is too slow to import."""
    return np.asarray(solve_banded((1, 0), np.outer([1, -kept], np.ones(len(values))), values))


class Easing(NamedTuple):
    """The rate limit or the filter that a device applies to a new setpoint."""

    rate: float = math.inf
    lag: float = 0.0

    def of(self, setpoint: Reals, dt: float) -> Reals:
        """`setpoint` is relative to its value before the first sample."""
        if self.lag:
            kept = math.exp(-dt / self.lag)
            return lagged((1 - kept) * setpoint, kept)
        if math.isinf(self.rate):
            return setpoint
        eased, at, step = [], 0.0, self.rate * dt
        for goal in setpoint.tolist():
            at += min(max(goal - at, -step), step)
            eased.append(at)
        return np.array(eased)


@dataclass(frozen=True)
class Algorithm:
    """output = kc (weight · setpoint − PV) + ki ∫ error dt. Both are positive for reverse action.

    `unexplained` is the residual, as a fraction of the output's changes.
    """

    kc: float
    ki: float
    weight: float
    easing: Easing
    unexplained: float

    def weighs_below(self, scan: Scan) -> bool:
        """Return whether the setpoint weight is clearly less than the configured one."""
        return self.weight < scan.setpoint_weight - _WEIGHT_ERROR


def clearest(
    trace: Trace, lead: Bounds = _ANY_LEAD, scan: Scan = CONTINUOUS, td: float = 0.0
) -> "tuple[Changes, Algorithm] | None":
    """Fit with the best window. `lead` bounds td minus any scan delay, in seconds."""
    found = []
    for windows in _WINDOWS:
        changes = Changes(trace, windows, scan, td)
        if changes.enough:
            free = changes.algorithm(_ANY_LEAD)
            algorithm = free if lead == _ANY_LEAD else changes.algorithm(lead)
            if free.unexplained < _WORTH_IT * algorithm.unexplained:
                algorithm = free
            if algorithm.unexplained < _SHARP:
                return changes, algorithm
            found.append((changes, algorithm))
    return min(found, key=lambda each: each[1].unexplained, default=None)


class Changes:
    """The signals on an even grid, as differences between moving averages."""

    def __init__(
        self, trace: Trace, windows: int, scan: Scan = CONTINUOUS, td: float = 0.0
    ) -> None:
        assert trace.setpoint is not None
        when, level = trace.setpoint
        fine = np.arange(trace.time[0], trace.time[-1], trace.interval)
        size = math.ceil(len(fine) / _MAX_POINTS)
        # A setpoint that is sent after a sample shows in the output of the next.
        setpoint = np.append(0.0, level)[np.searchsorted(when, fine - trace.interval / 2)]
        pv = np.interp(fine, *trace.samples)
        if scan.pv_filter:
            pv = pv[0] + Easing(lag=scan.pv_filter).of(pv - pv[0], trace.interval)
        signals = pv, np.interp(fine, trace.time, trace.output)
        self._pv, self._output, self._setpoint = (
            values[: len(fine) // size * size].reshape(-1, size).mean(axis=1)
            for values in (*signals, setpoint)
        )
        self._kick, self._smoothing = scan.derivative_weight * bool(td), scan.derivative_lag(td)
        self._dt, self._travel = size * trace.interval, float(np.ptp(self._setpoint))
        turns = when[np.diff(np.sign(np.diff(level, prepend=0.0)), prepend=0.0) != 0]
        self._usual = float(np.median(np.diff([*turns, trace.time[-1]]))) if len(turns) else 0.0
        self._window = max(1, round(self._usual / windows / self._dt))
        self._gap = _GAP * self._window
        self._rows = self._free_rows()

    @property
    def enough(self) -> bool:
        return self._travel > 0 and self._rows.sum() > _MIN_DIFFERENCES * self._gap

    def algorithm(self, lead: Bounds, gains: Bounds | None = None) -> Algorithm:
        """Fit the algorithm. If `gains` is given, kc and ki are fixed at those values."""

        def eased(ramps: bool, log_time: float) -> Algorithm:
            time = self._usual * math.exp(log_time)
            easing = Easing(self._travel / time) if ramps else Easing(lag=time)
            return self._solve(easing, lead, gains)

        def left(ramps: bool, log_time: float) -> float:
            return eased(ramps, log_time).unexplained

        def best(ramps: bool) -> Algorithm:
            near, step = min(_EASINGS, key=partial(left, ramps)), _EASINGS[1] - _EASINGS[0]
            bounds = near - step, near + step
            found = minimize_scalar(partial(left, ramps), bounds=bounds, options={"xatol": 0.01})
            return eased(ramps, found.x)

        plain = self._solve(Easing(), lead, gains)
        other = min(best(True), best(False), key=lambda algorithm: algorithm.unexplained)
        return other if other.unexplained < _WORTH_IT * plain.unexplained else plain

    def _of(self, values: Reals) -> Reals:
        means = uniform_filter1d(values, self._window, mode="nearest")
        return np.asarray((means[self._gap :] - means[: -self._gap])[self._rows])

    def _free_rows(self) -> np.ndarray:
        output = self._output
        stopped = np.zeros(len(output), dtype=bool)
        for stop in (output.min(), output.max()):
            stopped |= (output == stop) & ((output == stop).sum() >= _ON_A_STOP)
        stopped[[0, -1]] = True  # a mean needs both of its sides
        near = maximum_filter1d(stopped, self._gap + self._window + 2)
        return np.asarray(~near[self._gap // 2 :][: max(len(output) - self._gap, 0)])

    def _solve(self, easing: Easing, lead: Bounds, gains: Bounds | None) -> Algorithm:
        """Regress the output. The last two columns absorb a late scan and a sensor offset.

        In closed loop the PV is a filtered setpoint, so an unbounded lead or weight could imitate
        any gain. So could the rate of a ramped setpoint, which is why the raw one is used.
        """
        setpoint, pv = easing.of(self._setpoint, self._dt), self._pv - self._pv.mean()
        error, rate = setpoint - pv, np.gradient(pv, self._dt)
        if self._kick:  # the derivative kick outlasts a window, and would be mistaken for gain
            steps = np.diff(pv - self._kick * setpoint, prepend=pv[0]) / self._dt
            rate = Easing(lag=self._smoothing).of(steps, self._dt)
        signals = [-pv, (np.cumsum(error) - error / 2) * self._dt, -rate, setpoint]
        signals += [np.gradient(self._setpoint), np.arange(len(pv), dtype=float)]
        columns, output = np.array([self._of(each) for each in signals]).T, self._of(self._output)
        bounds, algorithms = {2: lead, 3: _WEIGHTS}, []  # as shares of the first column's weight
        for shares in product(*([None, *filter(math.isfinite, ends)] for ends in bounds.values())):
            held = {k: x for k, x in zip(bounds, shares, strict=True) if x is not None}
            found = _least_squares(columns, output, gains or (), held)
            kc, ki, _, kick, *_ = found.tolist()
            free = [k for k in bounds if k not in held]
            if all(bounds[k][0] <= found[k] / (kc or _TINY) <= bounds[k][1] for k in free):
                left = float((output - columns @ found).std() / (output.std() or _TINY))
                algorithms.append(Algorithm(kc, ki, kick / (kc or _TINY), easing, left))
                if not held:
                    break
        return min(algorithms, key=lambda algorithm: algorithm.unexplained)


def _least_squares(
    columns: Reals, target: Reals, first: Sequence[float], held: dict[int, float]
) -> Reals:
    """Fix the `first` coefficients, and tie those in `held` to multiples of coefficient 0."""
    ties = np.eye(columns.shape[1])
    ties[list(held), 0] = list(held.values())
    free = [k for k in range(len(first), len(ties)) if k not in held]
    given, tied = ties[:, : len(first)] @ np.array(first), columns @ ties[:, free]
    size = np.linalg.norm(tied, axis=0) + _TINY
    solved = np.linalg.lstsq(tied / size, target - columns @ given)[0] / size
    return np.asarray(given + ties[:, free] @ solved)
