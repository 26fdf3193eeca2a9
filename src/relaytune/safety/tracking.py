"""Recognises PV tracking, in which a controller in manual moves its setpoint with the PV."""

import math
import statistics
from collections import deque
from itertools import pairwise

_READINGS = 8  # of the PV: a setpoint that tracks may lag a few samples behind it
_PROOF = 3  # different setpoints at the PV, which no person would type
_STEPS = 3  # times the PV's noise, since the device may copy a different reading
# These are fractions of the PV's span.
_NEAR = 0.001
_NEAR_AT_FIRST = 0.01  # until there are enough readings to show the PV's noise


class Tracking:
    def __init__(self, span: float) -> None:
        self._span, self._pvs = span, deque[float](maxlen=_READINGS)
        self._low, self._high = math.inf, -math.inf
        self._dragged_to: set[float] = set()

    @property
    def seen(self) -> bool:
        return bool(self._dragged_to)

    def dragged_to(self, setpoint: float) -> None:
        if len(self._dragged_to) < _PROOF:
            self._dragged_to.add(setpoint)

    def note(self, pv: float) -> None:
        self._pvs.append(pv)
        self._low, self._high = min(self._low, pv), max(self._high, pv)

    def restart(self) -> None:
        self._pvs.clear()

    @property
    def has_learnt(self) -> bool:
        return len(self._pvs) == _READINGS

    def is_near(self, setpoint: float, resolution: float, pv: float) -> bool:
        """Return whether the setpoint is near this PV or a recent one."""
        pvs, share = [*self._pvs, pv], _NEAR if self.has_learnt else _NEAR_AT_FIRST
        # The median second difference estimates the noise, and ignores a spike.
        steps = [abs(b - a) for a, b in pairwise(b - a for a, b in pairwise(pvs))]
        usual = statistics.median_low(steps) if len(steps) > 1 else 0.0
        margin = max(share * self._span, _STEPS * usual) + resolution
        if len(self._dragged_to) == _PROOF:  # it may follow a filtered PV, far behind
            return min(self._low, pv) - margin <= setpoint <= max(self._high, pv) + margin
        return any(abs(setpoint - each) <= margin for each in pvs)
