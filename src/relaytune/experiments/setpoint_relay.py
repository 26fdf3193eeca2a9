"""A relay on the setpoint, whose moves are sized by the output's response."""

import math
import statistics
from collections import deque
from itertools import pairwise

from relaytune.experiments.record import Experiment, FitAnswer, Reach, Record
from relaytune.experiments.rest import Baseline

# The first move starts at this fraction of the setpoint's allowed range, or less for a high kc, and
# doubles. So a kc that is far from the configured one does no harm.
_FIRST_SHARE = 1 / 16
_ENOUGH_AT_FIRST = 0.22  # of the output's range: doubling and reversing would then fill it
_PAUSE = 0.35  # of the time so far, before each doubling: an integral is slow to show
_SCANS_TO_SHOW = 3.0  # scans or samples, for the output to respond to the setpoint

_AIM = 0.85  # of the output's allowed range, which leaves a margin for noise
_TO_A_LIMIT = 0.7  # of the way to a limit of the output, or of the PV
_MAX_GROWTH = 1.5  # of the size, from one move to the next
_LEAST_SIZE = 0.25  # of the first move, so that a disturbance cannot shrink the moves to 0
_REMEMBERED = 4  # half-cycles, for the size and for the output's mean
_EASING = 0.6  # a factor on the size, if the output leaves its range during a move

_PV_SMOOTHING, OUTPUT_SMOOTHING = 5, 2  # samples
_HYSTERESIS = 4.0  # σ of the PV's noise
_HYSTERESIS_SHARES = (0.02, 0.25)  # of the size: at least, and at most
_UNEQUAL = 0.25  # the shortest half-cycle, as a fraction of the last one
_OVERDUE = 4.0  # usual half-cycles, after which a disturbance is holding the PV on one side

# Once there is a model: the least length of each half-cycle in turn, in half-periods at the
# design's frequency. Unequal ones show the plant at more frequencies than the relay's own.
_DWELLS = (0.4, 0.7, 0.3, 1.2, 1.0, 0.4, 1.8, 1.4)
_PATIENCE = 2.5  # such half-periods: waiting longer for the PV to cross would show little more
_LONGEST_DWELL = 0.6  # of the test so far, in case the model is too slow
_SHORTEST_DWELL = 2.0  # times the wait for the output's response, in case it is too fast


class SetpointRelay:
    """The setpoint is `size` from its centre, on the side that the PV has yet to reach."""

    def __init__(self, record: Record, baseline: Baseline, own_swing: float) -> None:
        plan = record.plan
        assert plan.in_auto
        self._record, self._loop, self._own_swing = record, plan.in_auto, own_swing
        self._level, self._noise = statistics.fmean(record.pvs), baseline.noise
        low, high = self._loop.limits
        self._largest = max(self._loop.setpoint - low, high - self._loop.setpoint)
        self._direction = 1.0 if high - self._loop.setpoint >= self._loop.setpoint - low else -1.0
        self._wait = _SCANS_TO_SHOW * max(plan.sample_time, self._loop.scan)
        self._mean, self._least = record.home, 0.0
        self._size = _FIRST_SHARE * min(self._largest, self._margin / (self._loop.kc or 1e-300))
        self._starts = [record.now]
        self._changed_at, self._overdue = record.now, math.inf
        self._swing = self._pv_swing = self._eased_at = 0.0  # in this half-cycle
        self._sizes: deque[float] = deque(maxlen=_REMEMBERED)  # that each would have allowed
        self._swings: deque[float] = deque(maxlen=_REMEMBERED)
        self._sign = 0.0  # the way that the output goes when the setpoint rises
        self._natural = self._half_period = 0.0  # the plain relay's half-cycle, and the design's
        self._disturbed, self._push = False, math.inf

    @property
    def moves(self) -> int:
        return len(self._starts)

    def relearn(self, answer: FitAnswer, half_period: float) -> None:
        self._natural = self._natural or self._usual
        if answer.model and answer.sure_of_sign and math.isfinite(answer.cost):
            self._sign, self._half_period = answer.model.sign, half_period
        if not answer.valid and answer.disturbed:  # such a model is often far too fast
            self._half_period = max(self._half_period, self._natural)
        self._disturbed |= answer.disturbed
        self._push = answer.push if self._disturbed else math.inf

    def first_move(self) -> Experiment[None]:
        """Double the move until the output has moved enough, and hold it until the PV follows."""
        record = self._record
        self._send()
        record.set(no_response_since=record.now, noise=self._noise)
        while True:
            yield from record.sample()
            self._observe()
            if not self._may_change:
                continue
            if self._swing >= _ENOUGH_AT_FIRST * self._margin or self._size >= self._largest:
                if self._has_crossed:
                    break
            elif record.now - self._changed_at >= _PAUSE * (record.now - self._starts[0]):
                self._size = min(2 * self._size, self._largest)
                self._send()
        since = record.outputs[record.index(self._starts[0]) :]
        self._sign = math.copysign(1.0, statistics.fmean(since) - self._mean) * self._direction
        self._least = _LEAST_SIZE * self._size
        record.set(no_response_since=None)

    def update(self) -> None:
        self._observe()
        if self._may_change and self._is_due:
            self._overdue = _OVERDUE * self._usual
            self._resize()
            self._direction = -self._direction
            self._starts.append(self._record.now)
            self._swing = self._pv_swing = self._eased_at = 0.0
            self._send()

    def come_home(self) -> Experiment[None]:
        """Wait for a slave to settle, so that its master does not resume during a swing."""
        record = self._record
        record.set(setpoint=self._loop.setpoint, phase="returning to the setpoint", ends_at=None)
        start = off_at = record.now
        while self._loop.slave and record.now - start < _OVERDUE * self._usual:
            yield from record.sample()
            off = abs(record.mean(_PV_SMOOTHING)[0] - self._level)
            if off > max(_HYSTERESIS_SHARES[1] * self._size, self._noise):
                off_at = record.now
            elif record.now - off_at > self._usual / 2:
                return

    def reach(self) -> Reach:
        swing = statistics.median(self._swings) if self._swings else self._swing
        return Reach(self._size, swing, at_its_bound=self._size >= self._largest)

    @property
    def _is_due(self) -> bool:
        length, so_far = self._record.now - self._starts[-1], self._starts[-1] - self._starts[0]
        half_period = self._half_period or self._natural * self._disturbed
        dwell = min(_DWELLS[self.moves % len(_DWELLS)] * half_period, _LONGEST_DWELL * so_far)
        if self._disturbed:  # switching on the PV would correlate the setpoint with the disturbance
            return length >= max(dwell, _SHORTEST_DWELL * self._wait)
        patience = max(_PATIENCE * half_period, self._natural) if half_period else self._overdue
        last = self._starts[-1] - self._starts[max(-2, -self.moves)]
        return length >= max(dwell, _UNEQUAL * last) and (self._has_crossed or length > patience)

    @property
    def _usual(self) -> float:
        """The median length of a half-cycle."""
        return statistics.median(b - a for a, b in pairwise([*self._starts, self._record.now]))

    @property
    def _margin(self) -> float:
        """How far the test may move the output, beyond the loop's own oscillation."""
        plan = self._record.plan
        near = min(abs(limit - self._mean) for limit in plan.output_limits) - self._own_swing
        return max(min(plan.amplitude, _TO_A_LIMIT * near), _FIRST_SHARE * plan.amplitude)

    @property
    def _may_change(self) -> bool:
        return self._record.now - self._changed_at >= max(self._wait, self._record.plan.min_dwell)

    @property
    def _has_crossed(self) -> bool:
        record, (least, most) = self._record, _HYSTERESIS_SHARES
        band = min(max(_HYSTERESIS * self._noise, least * self._size), most * self._size)
        if record.plan.hysteresis is not None:
            band = record.plan.hysteresis
        return (record.mean(_PV_SMOOTHING)[0] - self._level) * self._direction > band

    def _send(self, share: float = 1.0) -> None:
        (low, high), centre = self._loop.limits, self._loop.setpoint
        setpoint = centre + self._direction * share * self._size
        self._record.set(setpoint=min(max(setpoint, low), high))
        self._changed_at = self._record.now

    def _observe(self) -> None:
        """Reduce the move at once if it pushes the output out of its allowed range."""
        record = self._record
        away = statistics.fmean(record.outputs[-OUTPUT_SMOOTHING:]) - self._mean
        swing = abs(away) - self._own_swing
        self._swing = max(self._swing, swing)
        self._pv_swing = max(self._pv_swing, abs(record.mean(_PV_SMOOTHING)[0] - self._level))
        pushing = away * self._sign * self._direction >= 0 and math.isinf(self._push)
        if pushing and swing > max(self._margin, self._eased_at) and self._may_change:
            if self._eased_at:  # the output is pushed far enough, and the PV has yet to follow
                self._send(0.0)
            else:
                self._size = max(_EASING * self._size, self._least)
                self._send()
            self._eased_at = math.inf if self._eased_at else swing

    def _resize(self) -> None:
        record, last = self._record, self._size
        # The first move went only half the way that a reversal goes.
        swing = max(self._swing, 1e-9 * self._margin) * (2 if self.moves == 1 else 1)
        pv_margin = _TO_A_LIMIT * record.pv_margin(self._level)
        factor = min(_AIM * self._margin / swing, pv_margin / (self._pv_swing or 1e-300))
        self._sizes.append(self._size * (1.0 if self._eased_at else min(factor, 1e3)))
        self._swings.append(swing)
        self._size = max(min(*self._sizes, _MAX_GROWTH * self._size, self._largest), self._least)
        if math.isfinite(self._push):  # the output's swing is then mostly the disturbance's
            size = min(_AIM * self._margin / self._push, self._largest, _MAX_GROWTH**3 * last)
            self._size = max(self._size, min(size, last * pv_margin / (self._pv_swing or 1e-300)))
        if self.moves > _REMEMBERED:
            since = record.index(self._starts[-_REMEMBERED])
            self._mean = statistics.fmean(record.outputs[since:])
