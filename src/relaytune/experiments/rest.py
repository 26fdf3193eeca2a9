"""Measures the PV's level, drift and noise with the output held still."""

import math
from dataclasses import dataclass

import numpy as np

from relaytune.experiments.record import Experiment, Record
from relaytune.formatting import number
from relaytune.identify.trace import spikes

WINDOW = 32  # samples: gives the noise to about an eighth
_SIGNIFICANT = 3.5  # standard errors of the slope: a PV at rest seldom shows as much by chance
_BENT = 6  # the same, for the later half's slope, whose own error is about three times as large
_NEARLY_WHITE = 2.5  # samples of memory: with more, one window holds too few independent samples
_WINDOWS_FOR_SLOW_NOISE = 3  # more would measure it better, and delay the test
# Correlations between neighbouring samples.
_CHANCE_CORRELATION = 0.3  # white noise often shows nearly this much in one window
_MAX_CORRELATION = 0.85  # a memory of 12 samples, about the most that a window can show
# A ripple, from a time-proportioned output that the config does not mention.
_RIPPLE_SHARE = 0.65  # of the PV's variance: white noise puts 0.45 into one sine once in 200 times
_MIN_RIPPLES = 2.8  # cycles seen
_SHORTEST_RIPPLE = 3  # samples: the relay's own smoothing removes a faster one
_PADDING = 16  # periods tried, per cycle of the samples
_ROUNDING = 1e-11  # of the PV's level: a smaller range is floating-point error


@dataclass(frozen=True)
class Baseline:
    """`memory` is how many samples are worth one independent sample: 1 for white noise."""

    time: float
    level: float
    slope: float
    slope_error: float
    noise: float
    memory: float
    count: int
    sample_time: float

    @property
    def start(self) -> float:
        """The start of the baseline's samples, of which `time` is the middle."""
        return self.time - self.count * self.sample_time / 2

    def at(self, time: float) -> float:
        return self.level + self.slope * (time - self.time)

    def error_of_mean(self, count: int, noise: float) -> float:
        """Return the standard error of a mean of `count` samples minus this baseline."""
        return noise * math.sqrt(min(1, self.memory / count) + min(1, self.memory / self.count))


def wait_for_rest(record: Record, windows: int = 3) -> Experiment[Baseline]:
    """One window is enough for a PV at rest with white noise. Anything else is watched longer."""
    record.set(phase="measuring the noise")
    start = len(record.times)
    for watched in range(1, windows + 1):
        for _ in range(WINDOW):
            yield from record.sample()
        if not record.window and (period := _ripple(record.pvs[start:])):
            record.window = period * record.plan.sample_time
            return (yield from wait_for_rest(record, windows))
        baseline = _measure(record, max(start, len(record.times) - 2 * WINDOW))
        if not baseline.slope and (
            baseline.memory < _NEARLY_WHITE or watched >= _WINDOWS_FOR_SLOW_NOISE
        ):
            return baseline
        record.set(phase="waiting for the PV to come to rest")
    if baseline.slope:
        plan = record.plan
        record.warnings.append(
            f"The loop was not at rest: the PV was moving "
            f"{number(60 * baseline.slope, plan.pv_unit, 2)} a minute when the test began. "
            "The fit allows for that."
        )
    return baseline


def _ripple(pvs: list[float]) -> float | None:
    """Return the period, in samples, of a cycle that dominates the PV at rest."""
    count = np.arange(len(pvs))
    rest = pvs - np.polyval(np.polyfit(count, pvs, 1), count)
    power = abs(np.fft.rfft(rest, _PADDING * len(pvs))) ** 2
    peak = int(power.argmax())
    strong = power[peak] > _RIPPLE_SHARE * len(pvs) / 2 * (rest @ rest)
    moves = float(np.ptp(pvs)) > _ROUNDING * abs(pvs[0])
    seen = _MIN_RIPPLES * _PADDING <= peak <= _PADDING * len(pvs) / _SHORTEST_RIPPLE
    return _PADDING * len(pvs) / peak if strong and moves and seen else None


def _measure(record: Record, start: int) -> Baseline:
    time, pv = np.array(record.times[start:]), np.array(record.pvs[start:])
    kept, dt = ~spikes(pv), record.plan.sample_time
    time, pv = time[kept], pv[kept]
    centre, level = float(time.mean()), float(pv.mean())
    x, y = time - centre, pv - level
    slope = float(x @ y / (x @ x))
    rest = y - slope * x
    noise = float(rest.std(ddof=2))
    if float(np.ptp(pv)) <= _ROUNDING * abs(level):
        return Baseline(centre, level, 0.0, 0.0, 0.0, 1.0, len(pv), dt)
    likeness = float(np.clip(rest[1:] @ rest[:-1] / (rest @ rest + 1e-300), 0, _MAX_CORRELATION))
    memory = (1 + likeness) / (1 - likeness) if likeness > _CHANCE_CORRELATION else 1.0
    slope_error = noise * math.sqrt(memory / float(x @ x))
    if abs(slope) < _SIGNIFICANT * slope_error:
        return Baseline(centre, level, 0.0, 0.0, float(y.std(ddof=1)), memory, len(pv), dt)
    # A PV that is still settling bends: its slope at the end is not its mean slope.
    half = len(x) // 2
    late = float(np.polyfit(x[half:] / x[-1], y[half:], 1)[0] / x[-1])
    if abs(late - slope) > _BENT * slope_error:
        centre, level = float(time[half:].mean()), float(pv[half:].mean())
        return Baseline(centre, level, late, abs(late - slope), noise, memory, half, dt)
    return Baseline(centre, level, slope, slope_error, noise, memory, len(pv), dt)
