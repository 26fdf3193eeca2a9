"""A recorded test, and estimates of its noise that need no model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Flag, auto
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from relaytune.control.model import Reals

Moves = tuple[Reals, Reals]  # the times, and the level relative to the initial output
_MAD_TO_SIGMA = 1.4826  # a normal distribution's σ over its median absolute deviation
_MIN_LEVELS = 3  # of the output, besides its first
_EDGE = 0.1  # of a range: a step shows the slope in its middle, and none shows it at the very end
_USUAL = (0.05, 0.95)  # quantiles
_GRID = 101
_FIRST_OUTPUTS = 16  # samples
_BEFORE_ITS_ROW = 0.75  # samples, as if it were sent soon after the row before
_MAX_LATE_SHARE = 0.25  # of the rows: more added rows would shorten the median sample time
_MAX_DISTINCT_SHARE = 0.8  # of the samples: a PV that repeats itself less is taken as unrounded

# A spike is a sample far from the median of its neighbours. The bounds are wide, because a true
# sample that is dropped may be the one that shows the dead time.
_SPIKE_WINDOW = 7  # samples: its median ignores up to three bad ones in a row
_PACE_WINDOW = 11  # samples, for the PV's usual change: longer, as a spike spoils two changes
_SPIKE_NOISE = 7  # σ, which normal noise does not reach even in a million rows
_SPIKE_RESOLUTION = 2.5  # steps of a coarse sensor, which may flicker by one or two
_SPIKE_RANGE = 0.02  # of the PV's range: a smaller spike does little harm to a fit
_SPIKE_PACE = 4  # usual changes, added to the bound: a median cuts off a sharp true peak

_MAX_LAG_DIVISOR = 4  # correlations beyond a quarter of the record rest on too few pairs
_CHANCE_CORRELATION = 1.5  # standard errors: the sum stops at the first correlation below this


class Excitation(Flag):
    MANUAL_TEST = auto()  # relaytune moved the output
    AUTO_TEST = auto()  # relaytune moved the setpoint, and the controller moved the output
    TRIAL = auto()  # relaytune closed the loop to try settings
    LOG = auto()  # someone else made the moves. A stretch of a survey is a log too
    ANY = MANUAL_TEST | AUTO_TEST | TRIAL | LOG


@dataclass(frozen=True, eq=False)
class Trace:
    """A record in which each output holds from its time stamp to the next.

    An unread PV is NaN, and one beyond the sensor's span is infinite. `initial_output` is the
    output before the first row.
    """

    time: Reals
    pv: Reals
    output: Reals
    initial_output: float
    split: float | None = None  # the output at which the gain is known to change
    working_point: float | None = None  # the output that the model is for, if not the initial one
    setpoint: Moves | None = None  # its moves, if the loop was closed
    late: float = 0.0  # how long after it moved each output was seen, on average
    kind: Excitation = Excitation.MANUAL_TEST
    initial_output_known: bool = True  # if not, a log may have begun just after a step
    cycle_time: float | None = None  # of a time-proportioned output
    first_setpoint: float | None = None  # from which its moves count, if that is known

    def retimed(self, time: Reals, pv: Reals, moves: Moves) -> Trace:
        when, level = moves
        rows = np.union1d(time, when)
        values = np.full(len(rows), np.nan)
        values[np.searchsorted(rows, time)] = pv
        output = self.initial_output + np.append(0.0, level)[np.searchsorted(when, rows, "right")]
        return replace(self, time=rows, pv=values, output=output)

    @cached_property
    def sample_time(self) -> float:
        return float(np.median(np.diff(self.time)))

    @cached_property
    def span(self) -> float:
        return float(self.time[-1] - self.time[0])

    @cached_property
    def samples(self) -> tuple[Reals, Reals]:
        read = np.isfinite(self.pv)
        return self.time[read], self.pv[read]

    @cached_property
    def interval(self) -> float:
        """The usual time between two values of the PV, where some rows have none."""
        return float(np.median(np.diff(self.samples[0])))

    @cached_property
    def usual_gap(self) -> float:
        """Half of the record lies in gaps at least this long."""
        gaps = np.diff(self.samples[0])
        return float(np.quantile(gaps, 0.5, weights=gaps, method="inverted_cdf"))

    @cached_property
    def travel(self) -> float:
        return float(np.ptp(np.append(self.moves[1], 0.0))) or 1.0

    @cached_property
    def outputs_covered(self) -> Reals:
        """A grid over the outputs that show the plant's slope, relative to the initial output."""
        levels = np.append(self.moves[1], 0.0)
        if self.setpoint:  # a controller's kicks are too brief to show anything
            return _covered(np.quantile(self.output - self.initial_output, _USUAL), 0.0)
        return _covered(levels, _EDGE)

    @cached_property
    def pvs_covered(self) -> Reals:
        return _covered(self.samples[1], _EDGE / 2)

    @cached_property
    def working_pv(self) -> float:
        """The PV before the first move; or its median, if the model is for another output."""
        time, pv = self.samples
        before = pv[time <= self.moves[0][:1].max(initial=time[0])]
        return float(np.median(before if self.working_point is None and len(before) else pv))

    @property
    def is_one_bump(self) -> bool:
        return len(self.moves[0]) <= 2

    @cached_property
    def shows_the_valve(self) -> bool:
        """With only two output levels, a valve fault looks like a different gain."""
        levels = self.moves[1]
        return len(np.unique(levels[levels != 0])) >= _MIN_LEVELS

    @cached_property
    def crosses_split(self) -> bool:
        levels = np.append(self.output, self.initial_output)
        return self.split is not None and bool(levels.min() < self.split < levels.max())

    @cached_property
    def moves(self) -> Moves:
        changed = np.diff(self.output, prepend=self.initial_output) != 0
        return self.time[changed], self.output[changed] - self.initial_output

    def rows(self, start: int, stop: int | None = None) -> Trace:
        before = float(self.output[start - 1]) if start else self.initial_output
        rows = slice(start, stop)
        time, pv, output = self.time[rows], self.pv[rows], self.output[rows]
        return replace(self, time=time, pv=pv, output=output, initial_output=before)

    def moved_at(self, sent: Reals) -> Trace:
        """Put each move at the time when it was sent, which is late on a slow link."""
        before = np.append(self.initial_output, self.output[:-1])
        rows, first = np.unique(np.searchsorted(self.time, sent) - 1, return_index=True)
        inside = (rows >= 0) & (rows < len(self.time) - 1)
        rows, sent = rows[inside], sent[first][inside]
        late = (self.output[rows] != before[rows]) & (sent < self.time[rows + 1])
        rows, sent = rows[late], sent[late]
        if len(rows) > _MAX_LATE_SHARE * len(self.time):
            return self
        output = self.output.copy()
        output[rows] = before[rows]
        return replace(
            self,
            time=np.insert(self.time, rows + 1, sent),
            pv=np.insert(self.pv, rows + 1, np.nan),
            output=np.insert(output, rows + 1, self.output[rows]),
        )

    def in_closed_loop(self, setpoint: Moves, scan: float) -> Trace:
        """Mark the trace as closed-loop, with the mean delay of an output that scans faster.

        The output is noisy, so the mean of its first few values serves as its initial value.
        """
        when = setpoint[0]
        quiet = int(np.searchsorted(self.time, when[0])) if len(when) else len(self.time)
        before = float(self.output[: min(max(quiet, 1), _FIRST_OUTPUTS)].mean())
        late = max(0.0, self.sample_time - scan) / 2
        return replace(self, initial_output=before, setpoint=setpoint, late=late)

    def since(self, time: float, until: float = math.inf) -> Trace:
        stop = int(np.searchsorted(self.time, until, "right"))
        return self.rows(int(np.searchsorted(self.time, time)), stop)


def _covered(values: Reals, edge: float) -> Reals:
    return np.asarray(values.min() + np.ptp(values) * np.linspace(edge, 1 - edge, _GRID))


def moves_of(time: Reals, setpoint: Reals) -> Moves:
    """Return the setpoint's moves, relative to its first known value."""
    time, setpoint = time[np.isfinite(setpoint)], setpoint[np.isfinite(setpoint)]
    changed = np.diff(setpoint, prepend=setpoint[:1]) != 0
    return time[changed], setpoint[changed] - setpoint[:1]


def logged_moves(time: Reals, setpoint: Reals) -> Moves:
    """Time each move before its row, because that row's output has already responded."""
    when, level = moves_of(time, setpoint)
    return when - _BEFORE_ITS_ROW * float(np.median(np.diff(time))), level


def resolution(pv: Reals) -> float:
    """Return the step size of a PV that takes few distinct values, or else 0."""
    levels = np.unique(pv)
    if len(levels) < 2 or len(levels) > _MAX_DISTINCT_SHARE * len(pv):
        return 0.0
    return float(np.diff(levels).min())


def white_noise(pv: Reals) -> float:
    """Estimate the noise's standard deviation from the differences between samples."""
    return _MAD_TO_SIGMA * float(np.median(abs(np.diff(pv)))) / math.sqrt(2)


def spikes(pv: Reals) -> NDArray[np.bool_]:
    """Mark samples far from a moving median. The median follows true steps."""
    if len(pv) <= _SPIKE_WINDOW:
        return np.zeros(len(pv), dtype=bool)
    smooth = median_filter(pv, size=_SPIKE_WINDOW, mode="mirror")
    steps = abs(np.diff(pv, prepend=pv[0]))
    noise = white_noise(pv)
    pace = median_filter(steps, size=_PACE_WINDOW, mode="mirror")
    floor = max(_SPIKE_RESOLUTION * resolution(pv), _SPIKE_RANGE * float(np.ptp(smooth)))
    odd = abs(pv - smooth) > np.maximum(_SPIKE_NOISE * noise, floor) + _SPIKE_PACE * pace
    return np.asarray(odd)


def correlation_length(residual: Reals) -> float:
    """Return how many samples of this residual are worth one independent sample."""
    n, centred = len(residual), residual - residual.mean()
    power = abs(np.fft.rfft(centred, 2 * n)) ** 2
    if not power.any():
        return 1.0
    correlation = np.fft.irfft(power)[: max(n // _MAX_LAG_DIVISOR, 2)]
    correlation /= correlation[0]
    chance = np.flatnonzero(correlation < _CHANCE_CORRELATION / np.sqrt(n))
    return float(1 + 2 * correlation[1 : chance[0] if len(chance) else None].sum())
