"""Holds back a jump of the PV until it persists, so that a spike causes no trip or move."""

import statistics
from collections import deque

_SPIKE_LENGTH = 3  # samples: a jump that lasts longer is real
_JUMP = 4  # times the jitter
_RECENT_STEPS = 16  # the jitter is the second largest of these
_FIRST_REACH = 8  # median distances: at the start, a sample further from the others is a spike
_REACH = 3  # times a real jump: a sample further from the new level is still a spike


class SpikeFilter:
    def __init__(self) -> None:
        self._steps: deque[float] = deque([0.0, 0.0], maxlen=_RECENT_STEPS)
        self._last: float | None = None
        self._held: list[tuple[float, float]] = []

    @property
    def jitter(self) -> float:
        """The size of a large recent step between samples."""
        return sorted(self._steps)[-2]

    def admit(self, time: float, pv: float) -> list[tuple[float, float]]:
        """Return the samples now known to be good, including any that were held back."""
        last = self._last
        if last is not None and abs(pv - last) <= _JUMP * self.jitter:
            self._held.clear()
            return self._accept([(time, pv)], last)
        self._held.append((time, pv))
        # The first samples have no reference, so twice as many are gathered.
        if len(self._held) <= _SPIKE_LENGTH * (2 if last is None else 1):
            return []
        held, self._held = self._held, []
        middle = statistics.median_high(pv for _, pv in held)
        if last is None:
            last = middle
            reach = _FIRST_REACH * statistics.median(abs(pv - middle) for _, pv in held)
        else:
            reach = _REACH * abs(middle - last) + _JUMP * self.jitter
        return self._accept([(t, pv) for t, pv in held if abs(pv - middle) <= reach], last)

    def _accept(self, samples: list[tuple[float, float]], last: float) -> list[tuple[float, float]]:
        for _, pv in samples:
            self._steps.append(abs(pv - last))
            last = pv
        self._last = last
        return samples
