"""The relay's input: the smoothed PV, its reference, and the hysteresis."""

import math
from dataclasses import dataclass
from typing import Self

from relaytune.experiments.probe import CLEAR, Response
from relaytune.experiments.record import Record
from relaytune.experiments.rest import Baseline

# With a weaker ratio of the two levels than this, the reference moves towards the strong side,
# so that the weak level can still bring the PV across it.
_CENTRED_RATIO = 0.5
_MAX_DRIFT = 0.05  # of the margin to the PV's limit

# Smoothing keeps noise from switching the relay, but it delays each switch. So the window is
# bounded by the length of the first move, in samples, divided by these.
_LONGEST_WINDOW_DIVISOR = 6
_SHORTEST_WINDOW_DIVISOR = 25

_HYSTERESIS = 3.0  # σ of the smoothed PV, which noise alone seldom exceeds
# Shares of the PV's first move. The floor covers noise that the baseline missed. The ceiling
# keeps the band well inside what the levels can reach.
_MIN_HYSTERESIS = 0.02
_MAX_HYSTERESIS = 0.3


@dataclass
class Reference:
    """The relay switches about the baseline plus `offset`, in PV units."""

    baseline: Baseline
    offset: float
    sign: float  # of the plant's gain
    window: int  # samples in the PV's moving mean
    follows_until: float = math.inf  # the baseline's drift is extrapolated until this time

    @classmethod
    def after_first_move(cls, baseline: Baseline, first: Response, weak_ratio: float) -> Self:
        offset = first.moved * max(0.0, _CENTRED_RATIO - weak_ratio)
        # A mean of this many samples brings the noise down to 1 / CLEAR of the first move.
        needed = (CLEAR * first.noise / first.moved) ** 2 * baseline.memory
        longest = first.samples // _LONGEST_WINDOW_DIVISOR
        window = max(1, min(round(needed), longest), first.samples // _SHORTEST_WINDOW_DIVISOR)
        return cls(baseline, offset, first.sign, window)

    def deviation(self, record: Record) -> tuple[float, float]:
        """Return the smoothed PV minus the baseline, and its mean time."""
        level, when = record.mean(self.window)
        return level - self.at(record, when), when

    def at(self, record: Record, time: float) -> float:
        """The drift is only an estimate, so it is capped to keep the PV from its limits."""
        level, reach = self.baseline.level, _MAX_DRIFT * record.pv_margin(self.baseline.level)
        drift = self.baseline.at(min(time, self.follows_until)) - level
        return level + min(max(drift, -reach), reach)

    def error(self, deviation: float) -> float:
        """Return the relay's error, which is positive where it calls for the high level."""
        return (self.offset - deviation) * self.sign

    def reverse(self) -> None:
        self.sign, self.offset = -self.sign, -self.offset


def choose_hysteresis(record: Record, reference: Reference, first: Response) -> float:
    """Return the user's hysteresis, or else one just above the smoothed PV's noise."""
    if record.plan.hysteresis is not None:
        return record.plan.hysteresis
    noise = first.noise * math.sqrt(min(1, reference.baseline.memory / reference.window))
    moved = abs(first.moved)
    return min(max(_HYSTERESIS * noise, _MIN_HYSTERESIS * moved), _MAX_HYSTERESIS * moved)
