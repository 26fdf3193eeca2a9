"""Valve faults, as maps from the output to the valve's position."""

import math
from typing import NamedTuple

import numpy as np

from relaytune.control.model import Reals
from relaytune.identify.bend import Bend
from relaytune.identify.trace import Moves

MAX_VALVE_MOVES = 120  # the model loops over each move, which is slow
_STAIRS = 4  # a ramp is taken as this many steps, each at the middle of its stretch


class Valve(NamedTuple):
    """A valve's faults, in output units and seconds. None stands for a fault that it lacks."""

    band: float | None = None
    slack: float = 0.5
    slip: float = 0.0
    rate: float | None = None
    curve: float | None = None
    split: float | None = None  # the output at which the gain changes
    ratio: float = 1.0
    bend: Bend | None = None  # its centre is an output

    def moves(self, output: Moves, initial: float, at: float) -> Moves:
        """The valve's moves. These and `at`, where a curve's slope is 1, count from `initial`."""
        when, level = output
        if self.band is not None:
            level = behind_dead_band(level, self.band, self.slack, self.slip)
        if self.rate is not None:
            when, level = at_limited_rate((when, level), self.rate)
        if self.curve is not None:
            level = along_curve(level, self.curve, at)
        if self.bend is not None:
            level = self._bend_from(initial).of(level, at)
        if self.split is not None:
            level = across_split(level, self.split - initial, self.ratio)
        return when, level

    def slopes(self, level: Reals, initial: float, at: float) -> Reals:
        """Of its smooth curve, relative to the slope at `at`. Both count from `initial`."""
        if self.bend is not None:
            return self._bend_from(initial).slope(level, at)
        return np.exp((self.curve or 0.0) * (level - at))

    def _bend_from(self, initial: float) -> Bend:
        assert self.bend
        return self.bend._replace(centre=self.bend.centre - initial)


def behind_dead_band(level: Reals, band: float, slack: float, slip: float) -> Reals:
    """`band` is lost on a reversal. `slack` is the fraction of it that a first move up loses.

    A valve with stiction stays still until the output has moved a further `slip` of the band.
    """
    start = position = (slack - 0.5) * band
    positions, half, stuck = [], band / 2, band * (0.5 + slip)
    for output in level.tolist():
        if output - position > stuck:
            position = output - half
        elif position - output > stuck:
            position = output + half
        positions.append(position)
    return np.asarray(np.array(positions) - start)


def at_limited_rate(moves: Moves, rate: float) -> Moves:
    when, level = moves
    times, positions, position = [], [], 0.0
    ends = [*when[1:].tolist(), math.inf]
    for start, end, goal in zip(when.tolist(), ends, level.tolist(), strict=True):
        length = min(abs(goal - position) / rate, end - start)
        step = math.copysign(rate * length, goal - position)
        for stair in range(_STAIRS):
            times.append(start + length * (stair + 0.5) / _STAIRS)
            positions.append(position + step * (stair + 1) / _STAIRS)
        position += step
    return np.array(times), np.array(positions)


def along_curve(level: Reals, curve: float, at: float) -> Reals:
    """Model an equal-percentage valve, whose slope is 1 at `at` and grows by `curve` per unit."""
    return np.asarray(np.expm1(curve * level) / curve * math.exp(-curve * at)) if curve else level


def across_split(level: Reals, at: float, ratio: float) -> Reals:
    """`ratio` is the gain above over the gain below. The stronger side has a gain of 1."""
    above = np.maximum(level, at) - max(0.0, at)
    below = np.minimum(level, at) - min(0.0, at)
    return np.asarray(above * min(1.0, ratio) + below * min(1.0, 1 / ratio))
