"""Decides which readings of one point can result from relaytune's own writes."""

import math

from relaytune.config.loop import Config
from relaytune.safety.states import Owner

# These are fractions of the output's span.
_EXACT = 0.002  # a register's rounding
_MEASURED = 0.01  # the noise of an analogue read-back
_OFFSET = 0.02  # how far such a read-back may lie from what was written
_DIGITS = 1e-4  # a read-back that differs by more is not a copy of what was written
_AMPLITUDES = 20  # the first two use this many amplitudes as the span, if that is less
SETPOINT_ROUNDING = 0.005  # of its own span: a device may keep it to fewer digits than it takes
_FLOAT32 = 1e-5  # of any other value
_FIRST_READINGS = 5  # these show whether the output's read-back is noisy


class Claim:
    """The mode or a setting. It is ours while it shows a value that we saw or sent."""

    def __init__(self, found: float) -> None:
        self.found = self.wanted = self.seen = self.target = found
        self.owner = Owner.OURS
        self.unconfirmed: list[tuple[float, float]] = []  # when each write went, and its value
        self.possible: list[tuple[float, float]] = []  # ranges that the device may jump to
        self.refused: float | None = None  # a device can refuse a write and still apply it
        self.unknown = False  # the next reading is ours, whatever it is
        self.dirty = False  # it must be written again, even if it reads right
        self.is_acknowledged = False  # the device has acknowledged our last write
        self._earlier_target = found

    def tolerance(self, value: float) -> float:
        return _FLOAT32 * abs(value) + 1e-12

    def matches(self, reading: float, value: float) -> bool:
        return abs(reading - value) <= self.tolerance(value)

    def holds(self, reading: float, value: float) -> bool:
        """Return whether it reads `value`, with no other write pending."""
        return self.matches(reading, value) and self.target == value and not self.dirty

    def sent(self, value: float, time: float) -> None:
        self._earlier_target, self.target, self.dirty = self.target, value, False
        self.unconfirmed.append((time, value))
        self.is_acknowledged = False

    def acknowledged(self, time: float) -> None:
        """A slow write's time to take effect counts from its acknowledgement."""
        self.is_acknowledged = True
        if self.unconfirmed:  # a command of several steps may have shown already
            self.unconfirmed[-1] = time, self.target

    def was_refused(self) -> None:
        if self.unconfirmed:
            self.refused, self.target = self.unconfirmed.pop()[1], self._earlier_target

    def settle(self, value: float) -> None:
        self.seen, self.unconfirmed, self.possible, self.refused = value, [], [], None
        self.unknown = False

    def is_at_rest(self, reading: float) -> bool:
        """Return whether this reading holds no new information."""
        waiting = self.unconfirmed or self.unknown or self.refused is not None
        return reading == self.seen and not waiting

    def can_be_ours(self, reading: float) -> bool:
        slack = self.tolerance(reading)
        ranges = [*self._ranges(), *self.possible]
        if self.refused is not None:
            ranges.append((self.refused, self.refused))
        return self.unknown or any(low - slack <= reading <= high + slack for low, high in ranges)

    def observe(self, reading: float, stale: float) -> bool:
        """Accept a reading as ours. Return True if it confirms our writes or is a new value.

        A write that was sent before `stale` has had time to take effect.
        """
        arrived = bool(self.unconfirmed) and self.matches(reading, self.target)
        news = self.unknown or not self.matches(reading, self.seen)
        # Several writes may be queued in a slow device, which can then show the last one early.
        alone = sum(time > stale for time, _ in self.unconfirmed) <= 1
        self.seen, self.refused = reading, None
        return (arrived and alone) or (news and not arrived)

    def _ranges(self) -> list[tuple[float, float]]:
        return [(x, x) for x in (self.seen, self.target, *(x for _, x in self.unconfirmed))]


class RampingClaim(Claim):
    """A setpoint or a load. A device that ramps or clamps it shows intermediate values."""

    def __init__(self, found: float, span: float) -> None:
        super().__init__(found)
        self.allowance = SETPOINT_ROUNDING * span  # a reading's tolerance just after a write

    def observe(self, reading: float, stale: float) -> bool:
        news = self.unknown or self.refused is not None
        self.seen, self.refused = reading, None
        waiting, self.unconfirmed = self.unconfirmed, [w for w in self.unconfirmed if w[0] > stale]
        if not waiting or self.unconfirmed[1:]:
            return news
        return not self.unconfirmed or self._has_arrived(reading)

    def _has_arrived(self, reading: float) -> bool:
        return self.matches(reading, self.target)

    def _ranges(self) -> list[tuple[float, float]]:
        ends = [x + side * self.allowance for _, x in self.unconfirmed for side in (-1, 1)]
        ends += [self.seen, self.target]
        return [(min(ends), max(ends))]


class OutputClaim(RampingClaim):
    """The output. Its read-back may be a measurement, with an offset and noise."""

    def __init__(self, found: float, config: Config) -> None:
        span = config.output.span
        super().__init__(found, span)
        scale = min(span, _AMPLITUDES * config.experiment.amplitude)
        self.allowance, self.rounding = _OFFSET * span, _EXACT * scale
        self._noise, self._digits = _MEASURED * scale, _DIGITS * span
        self.measured = "manual_output" in config.points
        self._readings, self._moved, self._was_off = 0, False, False

    def tolerance(self, value: float) -> float:
        return self._noise if self.measured or self._readings < _FIRST_READINGS else self.rounding

    def holds(self, reading: float, value: float) -> bool:
        return self.is_exactly(reading, value) and super().holds(reading, value)

    def is_at_rest(self, reading: float) -> bool:
        return super().is_at_rest(reading) and self._readings >= _FIRST_READINGS

    def is_arriving(self, reading: float) -> bool:
        """The first reading after a transfer to an unknown value also counts."""
        near = self.is_near(reading, self.target) and not self.is_near(self.seen, self.target)
        return near or self.unknown

    def is_exactly(self, reading: float, value: float) -> bool:
        return abs(reading - value) <= self._digits

    def is_near(self, reading: float, value: float) -> bool:
        return abs(reading - value) <= self.allowance

    def sent(self, value: float, time: float) -> None:
        self._moved, self._was_off = not self.is_near(self.seen, value), False
        super().sent(value, time)

    def observe(self, reading: float, stale: float) -> bool:
        if self._only_the_last_write_explains(reading):
            del self.unconfirmed[:-1]
        self._learn(reading, stale)
        self.possible = []  # the transfer to manual has shown its bump, if it makes one
        closing = abs(reading - self.target) < abs(self.seen - self.target) - self.rounding
        if closing and self.unconfirmed and math.isfinite(self.unconfirmed[-1][0]):
            # A ramp is still on its way, and may end anywhere within the allowance.
            time, value = self.unconfirmed[-1]
            self.unconfirmed[-1] = max(time, math.nextafter(stale, math.inf)), value
        return super().observe(reading, stale)

    def _only_the_last_write_explains(self, reading: float) -> bool:
        """Writes arrive in order, so the earlier ones can then have no more effect."""
        gaps = [x - self.target for x in (self.seen, *(x for _, x in self.unconfirmed[:-1]))]
        one_side = min(gaps) > 2 * self.allowance or max(gaps) < -2 * self.allowance
        return one_side and self.is_near(reading, self.target)

    def _learn(self, reading: float, stale: float) -> None:
        """A read-back is a measurement if it stays slightly off, or varies, after a write."""
        off = self.is_near(reading, self.target) and not self.is_exactly(reading, self.target)
        if self.unconfirmed:
            wavers = self._was_off and not self.is_exactly(reading, self.seen)
            self.measured |= off and (wavers or self.unconfirmed[-1][0] <= stale)
        else:
            self.measured |= off and self._readings < _FIRST_READINGS
        self._was_off, self._readings = off, self._readings + 1

    def _has_arrived(self, reading: float) -> bool:
        """Only a large move counts, since after a small one the reading may be the old one."""
        return self._moved and not self.measured and self.is_exactly(reading, self.target)
