"""Monitors of the measurements: a PV that is lost or frozen, and the interlocks."""

import math
from itertools import pairwise

from relaytune.config.loop import Config
from relaytune.formatting import number
from relaytune.points import Values
from relaytune.safety.monitors.tick import Tick
from relaytune.safety.states import Alarm, Event

_BAD_READINGS = 3  # in a row: one or two may be a glitch of the link
_LEARNING = 30  # samples that show whether the PV is noisy
_NOISY_LEVELS = 5  # a PV with fewer distinct values at rest may well stay on one
_PASSING = 0.4  # of their range, between the first third of them and the last: a ramp has 0.67
_FLICKER = 1.75  # steps from its neighbours' mean: rounding a ramp with faint noise gives up to 1.5
_FROZEN_SAMPLES = 20
_FROZEN_RATIO = 4  # times the longest rest so far, for a sensor that updates slowly


def _lost(config: Config, how: str) -> Alarm:
    return Alarm(Event.PV_LOST, f"The PV of {config.loop.name} is lost: {how}.")


def _only_passing(pvs: list[float]) -> bool:
    """A coarse sensor on a cooling plant also shows many values, but in sequence."""
    levels, third = sorted(set(pvs)), len(pvs) // 3
    step = min(b - a for a, b in pairwise(levels))
    moved = abs(sum(pvs[-third:]) - sum(pvs[:third])) / third
    jitter = max(abs(b - (a + c) / 2) for a, b, c in zip(pvs, pvs[1:], pvs[2:], strict=False))
    return moved > _PASSING * (levels[-1] - levels[0]) and jitter < _FLICKER * step


class LostPv:
    def __init__(self, config: Config) -> None:
        self._config, self._bad = config, 0

    @property
    def undecided(self) -> bool:
        return self._bad > 0

    def check(self, tick: Tick) -> None:
        pv, signal = tick.values["pv"], self._config.pv
        self._bad = 0 if signal.plausible(pv) else self._bad + 1
        if math.isnan(pv) and self._bad >= _BAD_READINGS:
            raise _lost(self._config, "it is not a number, or the device marks it as bad")
        if self._bad > _BAD_READINGS:  # one more, since a spike can last three
            raise _lost(self._config, f"it reads {number(pv, signal.unit)}, outside `pv.range`")


class FrozenPv:
    """Detects a constant PV, if its noise has been seen to span several steps."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._first: list[float] = []
        self._noisy = False
        self._previous: float | None = None
        self._repeats = self._most_repeats = 0

    def check(self, tick: Tick) -> None:
        pv = tick.values["pv"]
        if not (tick.is_sample and self._config.pv.plausible(pv)):
            return
        if len(self._first) < _LEARNING:
            self._first.append(pv)
            rises = [b > a for a, b in pairwise(self._first) if a != b]
            turns = sum(a != b for a, b in pairwise(rises))
            self._noisy = turns >= 2 and len(set(self._first)) >= _NOISY_LEVELS
            self._noisy = self._noisy and not _only_passing(self._first)
        if pv == self._previous:
            self._repeats += 1
        else:
            self._most_repeats = max(self._most_repeats, self._repeats)
            self._previous, self._repeats = pv, 0
        longest = max(_FROZEN_SAMPLES, _FROZEN_RATIO * self._most_repeats)
        if self._noisy and self._repeats >= longest:
            raise _lost(self._config, f"it has frozen at {number(pv, self._config.pv.unit)}")


class Interlocks:
    def __init__(self, config: Config, patience: int = _BAD_READINGS) -> None:
        self._interlocks, self._patience = config.interlocks, patience
        self._unread = dict.fromkeys(self._interlocks, 0)

    @property
    def undecided(self) -> bool:
        return any(self._unread.values())

    def check(self, tick: Tick) -> None:
        self.check_values(tick.values)

    def check_values(self, values: Values) -> None:
        for point, lock in self._interlocks.items():
            value, (low, high) = values[point], lock.limits
            self._unread[point] = self._unread[point] + 1 if math.isnan(value) else 0
            if self._unread[point] >= self._patience:
                text = f'The interlock "{lock.name}" cannot be read. Check its sensor.'
                raise Alarm(Event.INTERLOCK, text)
            if value < low or value > high:
                raise Alarm(
                    Event.INTERLOCK,
                    f'The interlock "{lock.name}" tripped: it reads {number(value)}, outside '
                    f"{number(low)} to {number(high)}.",
                )
