"""Watches a loop in auto before a test, to see whether it is calm or cycling. It only reads.

Holding a cycling output at its last value would drive the PV far beyond the cycle, so such a loop
is held at its mean output.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from relaytune.clock import Stop, now
from relaytune.config.loop import Config
from relaytune.control.model import Reals
from relaytune.driver import LinkError
from relaytune.points import CASCADE, RESTORED, Values
from relaytune.safety.claim import Claim
from relaytune.safety.device import Device
from relaytune.safety.envelope import ANY
from relaytune.safety.preflight import DRIFT, trip

# These are in samples.
_GLANCE = 12  # the wait for a loop at rest, which doubles if it has no setpoint
_SECOND_LOOK = 48  # from here on, a movement that is real but small also counts as calm
_LONG = 600  # about six Pu. From here on, one cycle is enough and a drift ends the watch
_LONGEST = 1500  # a sticky loop's cycle can take ten ultimate periods
_OF_THE_TIMEOUT = 0.25  # the most that the watch may add to the time that the user allowed

_SIGNIFICANT = 4.5  # standard errors, of a noise that is itself measured on few samples
_ROUNDING = 1e-9  # of a signal's level: a smaller change is floating-point error
# These are in amplitudes of the test.
_SMALL = 0.05  # an output held this far off costs the test little
_FAINT = 0.04  # rms. More output noise can hide a cycle during the shortest watch
_RESTLESS = 0.25  # rms: with more, a loop is not calm, whether by noise or by a quick cycle

_SMOOTHING = 24  # the output is averaged over this share of the watch, to find its crossings
_CROSSINGS = 4  # of its middle: two periods that overlap, so that each checks the other
_REGULAR = 1.4  # the periods of a cycle differ by less than this factor
_CLEAR_SWING = 8.0  # σ from trough to crest, which noise alone does not span


@dataclass(frozen=True)
class Watch:
    """What the loop was seen to do, with the setpoint and the settings in `values`."""

    values: Values
    swing: tuple[float, float]  # the lowest output and the highest
    calm: bool = False  # the controller was active, and held the PV at its setpoint
    mean: float | None = None  # the output to hold, in place of the last one
    period: float | None = None
    level: float | None = None  # as `mean`, for a calm loop whose output is only noisy

    def applies(self, config: Config, values: Values) -> bool:
        """Return whether the loop is still as it was during the watch."""
        drift = DRIFT * config.experiment.amplitude
        near = self.swing[0] - drift <= values["output"] <= self.swing[1] + drift
        return near and _same_orders(self.values, values)

    def as_held(self, values: Values) -> Values:
        held = self.level if self.mean is None else self.mean
        return values if held is None else values | {"output": held}


async def watch(device: Device, found: Values, stop: Stop) -> Watch:
    """End early, without a finding, on a trip or if someone changes the loop."""
    config, rows = device.config, list[tuple[float, float, float]]()
    period, timeout = config.loop.sample_time, config.experiment.timeout or math.inf
    glance = _GLANCE if "setpoint" in found else 2 * _GLANCE
    start = heard = now()
    end = start + min(_LONGEST * period, max(_OF_THE_TIMEOUT * timeout, (glance + 1) * period))
    while (due := start + (round((now() - start) / period) + 1) * period) <= end:
        await stop.sleep_until(due)
        if stop.error:
            raise stop.error
        try:
            values, heard = await device.read(config.watched), now()
        except LinkError:
            if now() - heard > config.silence:
                raise
            continue
        if trip(config, values) or math.isnan(values["output"]) or not _same_orders(found, values):
            break
        rows.append((heard, values["pv"], values["output"]))
        if len(rows) % glance == 0 and (seen := _judge(config, found, *np.array(rows).T)):
            return _as_stored(device, seen)
    return Watch(found, ANY)


def _same_orders(before: Values, after: Values) -> bool:
    moving = ("output", "setpoint") if before.get("mode") == CASCADE else ("output",)
    names = (name for name in RESTORED if name in before and name not in moving)
    return all(Claim(before[name]).matches(after[name], before[name]) for name in names)


def _as_stored(device: Device, seen: Watch) -> Watch:
    """An output that is only on or off has no mean to be held at."""

    def stored(output: float | None) -> float | None:
        if output is None:
            return None
        held = device.stored("output", output)
        return held if abs(held - output) <= _SMALL * device.config.experiment.amplitude else None

    return replace(seen, mean=stored(seen.mean), level=stored(seen.level))


def _judge(config: Config, found: Values, time: Reals, pv: Reals, output: Reals) -> Watch | None:
    """Return None while more samples are needed."""
    amplitude, swing = config.experiment.amplitude, (float(output.min()), float(output.max()))
    small, patient = _SMALL * amplitude, len(time) >= _SECOND_LOOK
    if np.ptp(output) > 2 * small and (cycle := _cycle(time, output)):
        return Watch(found, swing, mean=cycle[0], period=cycle[1])
    if len(time) >= _LONG and not _has_turned(output):
        return Watch(found, ANY)
    recent = max(_SECOND_LOOK, len(time) // 2)  # a disturbance may have passed
    pv, output = pv[-recent:], output[-recent:]
    setpoint = None if found.get("mode") == CASCADE else found.get("setpoint")
    error, pid = _offset(pv, setpoint), config.form.from_device(found)
    if patient and not np.ptp(output):  # at a limit, or in the controller's dead band
        return None if _movement(pv) else Watch(found, swing)
    if patient and pid:
        still = max(_movement(output), pid.kc * error) <= small
    elif patient:
        still = _movement(output) <= small and not (error and _movement(pv))
    else:
        moves = error or _movement(pv) or _movement(output)
        still = not moves and output.std() <= _FAINT * amplitude
    if not still:
        return None
    if output.std() > _RESTLESS * amplitude:
        return Watch(found, swing, mean=float(output.mean()))
    # A noise-free PV or a saturated output would be steady under any settings.
    low, high = config.output.range
    at_work = np.ptp(pv) > 0 and np.ptp(output) > 0 and low < output.min() and output.max() < high
    level = float(output.mean()) if output.std() > _FAINT * amplitude else None
    return Watch(found, swing, calm=bool(at_work), level=level)


def _noise(signal: Reals) -> float:
    """Estimate it from second differences, which hardly show a smooth movement."""
    bends = float(np.mean(np.diff(signal, 2) ** 2))
    return max(math.sqrt(bends / 6), _ROUNDING * float(abs(signal).max()))


def _movement(signal: Reals) -> float:
    """Return the range of the means of its thirds, or 0 if noise explains that."""
    moved = float(np.ptp([third.mean() for third in np.array_split(signal, 3)]))
    return moved if moved > _SIGNIFICANT * _noise(signal) * math.sqrt(6 / len(signal)) else 0.0


def _offset(pv: Reals, setpoint: float | None) -> float:
    """Return the mean PV's distance from the setpoint, or 0 if noise explains that."""
    offset = 0.0 if setpoint is None else abs(float(pv.mean()) - setpoint)
    return offset if offset > _SIGNIFICANT * _noise(pv) / math.sqrt(len(pv)) else 0.0


def _smoothed(output: Reals) -> tuple[Reals, int]:
    width = max(1, len(output) // _SMOOTHING)
    return np.convolve(output, np.ones(width) / width, "valid"), width


def _has_turned(output: Reals) -> bool:
    """A slow cycle turns back, and a drifting load does not."""
    smooth, _ = _smoothed(output)
    ends = smooth[[0, -1]]
    return bool(max(smooth.max() - ends.max(), ends.min() - smooth.min()) > np.ptp(smooth) / 4)


def _cycle(time: Reals, output: Reals) -> tuple[float, float] | None:
    """Return the mean over whole cycles, and their period."""
    smooth, width = _smoothed(output)
    middle, swing = (smooth.max() + smooth.min()) / 2, float(np.ptp(smooth))
    if swing < _CLEAR_SWING * _noise(output) / math.sqrt(width):
        return None
    # A crossing counts once the output is half way to the other extreme.
    outer = np.flatnonzero(abs(smooth - middle) > swing / 4)
    crossings = (outer[1:][np.diff(smooth[outer] > middle)] + width // 2)[-_CROSSINGS:]
    if len(crossings) < _CROSSINGS - (len(time) >= _LONG):
        return None
    periods = time[crossings[2:]] - time[crossings[:-2]]
    if periods.max() > _REGULAR * periods.min():
        return None
    means = [output[a:b].mean() for a, b in zip(crossings, crossings[2:], strict=False)]
    return float(np.mean(means)), float(periods.mean())
