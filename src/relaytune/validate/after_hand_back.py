"""Is the plant back, too? After the hand-back, the PV should do what the model says."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from relaytune.config.loop import Config
from relaytune.control.model import Model
from relaytune.formatting import duration, number
from relaytune.identify.bend import Bend
from relaytune.identify.simulate import simulate
from relaytune.identify.trace import Trace, resolution
from relaytune.identify.valve import Valve

# These are in time scales of the model.
FIRST_LOOK, SECOND_LOOK = 0.35, 1.0  # after the dead time; and more, if the first one finds it off
_HISTORY = 6.0
_EARLIER = (0.0, 0.5, 1.0, 2.0, 4.0)  # before the hand-back, at which the plant may have changed
_WINDOW = 1 / 8  # over which the PV is averaged
_AHEAD = 20.0  # over which the PV of a plant that integrates is projected
_NOISE = 4.0  # standard errors
_DEPARTS = 0.5  # of the largest recent move: no fit is so far off
_TO_TURN, _HOLDS_TO_TURN = 2.0, 4.0  # time scales, or else longest holds of the output
_LOOKS = 8  # in that time
_TURNED = 0.1  # of the way back from its extreme
_LOADS = 3.0  # standard deviations of an unmeasured disturbance


class Departure(NamedTuple):
    text: str
    needs_a_person: bool


@dataclass(frozen=True)
class AfterHandBack:
    """`home` is the output that held the plant. The rest are what the test found."""

    config: Config
    model: Model
    home: float
    noise: float
    valve: Valve | None = None
    load: float = 0.0  # the standard deviation of an unmeasured disturbance, in output units
    cycle: float = 0.0  # the range of a periodic disturbance, in PV units
    trial: float = math.inf  # since when a move beyond the amplitude is the answer to a load
    pv_bend: Bend | None = None

    @property
    def time_scale(self) -> float:
        return max(self.config.scan.time_scale(self.model), 8 * self.config.loop.sample_time)

    def departure(self, whole: Trace, since: float, back: float, closed: bool) -> Departure | None:
        """Compare the end of a trace with the model.

        Args:
            since: from when on the trace holds every move that matters.
            back: when the loop was handed back.
            closed: whether it is in auto.
        """
        config, model, scale = self.config, self.model, self.time_scale
        trace = replace(whole.since(back - _HISTORY * scale), initial_output=self.home)
        if np.isinf(trace.pv[-_LOOKS:]).all():
            text = "After the hand-back, the PV left the sensor's range. See to the plant now."
            return Departure(text, needs_a_person=False)  # it may be the sensor that has failed
        time, pv = trace.samples
        valve, amplitude = self.valve or Valve(), config.experiment.amplitude
        when, level = valve.moves(trace.moves, self.home, 0.0)
        predicted = simulate(model, (when - time[0], level), time - time[0])
        error = pv - (self.pv_bend.of(predicted) if self.pv_bend else predicted)
        window = max(_WINDOW * scale, 3 * trace.interval, config.output.cycle_time or 0.0)
        noise = _NOISE * self.noise * np.sqrt(2 * trace.interval / window)
        # The hand-back's move was made at some time before the row that first shows it.
        sooner = np.diff(trace.time)[trace.time[1:] > since].max(initial=0.0)
        unsure = simulate(model, (when - time[0], level), time - time[0] + sooner) - predicted
        timing = float(abs(unsure[time > time[-1] - window]).max())
        allowed, loads = noise + resolution(pv) + self.cycle + timing, [(0.0, 0.0, 0.0)]
        for earlier in _EARLIER:
            then = back + model.dead_time - earlier * scale
            before, after = (error[(time > x - window) & (time <= x)] for x in (then, time[-1]))
            if then - window >= since and len(before) and then < time[-1]:
                gap, age = float(np.median(after) - np.median(before)), float(time[-1] - then)
                excess = np.sign(gap) * max(abs(gap) - allowed, 0.0)
                loads.append((float(excess / self._step(age)), gap, age))
        load, gap, age = max(loads, key=lambda each: abs(each[0]))
        moves = max(
            amplitude, float(abs(trace.output - self.home)[trace.time < self.trial].max(initial=0))
        )
        if abs(load) < _DEPARTS * (moves + (valve.band or 0.0)) + min(
            _LOADS * self.load, amplitude
        ):
            return None
        final = self._step(age + _AHEAD * scale) if model.integrating else model.gain
        now = float(np.median(pv[time > time[-1] - window]))
        ends = time[-1] - time[0] + np.array([0.0, _AHEAD * scale * (not model.integrating)])
        to_come = float(np.diff(simulate(model, (when - time[0], level), ends))[0])
        ahead = now if closed else now + to_come + load * (final - self._step(age))
        return self._in_words(gap, load, now, ahead)

    def _step(self, age: float) -> float:
        """The largest response to a unit step within this time after the dead time."""
        ages = self.model.dead_time + np.linspace(0, age, 32)
        response = simulate(self.model, (np.zeros(1), np.ones(1)), ages)
        return float(np.sign(self.model.gain) * abs(response).max())

    def _in_words(self, gap: float, load: float, now: float, ahead: float) -> Departure:
        pv, unit = self.config.pv, self.config.output.unit
        text = (
            f"After the hand-back, the PV did not do what the model says. It is "
            f"{number(abs(gap), pv.unit, 2)} too {'high' if gap > 0 else 'low'}, as if the output "
            f"were {number(abs(load), unit, 2)} or more {'higher' if load > 0 else 'lower'}. A "
            "fan or a pump may have stalled, a valve stuck, or the load changed."
        )
        limit = pv.bounds[gap > 0]
        if (ahead - limit) * gap <= 0:
            return Departure(f"{text} Look at the plant.", False)
        where = "has passed" if (now - limit) * gap > 0 else "is heading past"
        danger = f"The PV {where} its limit of {number(limit, pv.unit)}. See to the plant now."
        return Departure(f"{danger} {text}", True)


def from_a_limit(
    config: Config, trace: Trace, back: float, scale: float | None, *, closed: bool
) -> tuple[float, Departure | None]:
    """After a stop at a limit of the PV, it should turn back. There may be no model to say when.

    Returns the time of the next look, or 0 and what was found. A `closed` loop is in auto.
    """
    (time, pv), (low, high) = trace.samples, config.pv.bounds
    moves = trace.moves[0][trace.moves[0] < back]
    if not (len(time) and len(moves)):
        return 0.0, None
    length = _TO_TURN * scale if scale else _HOLDS_TO_TURN * np.diff(moves, append=back).max()
    step = max(float(length) / _LOOKS, _LOOKS * config.loop.sample_time)
    read_at = float(trace.time[-1])  # also of a bad reading, so that a lost PV ends the watch
    if read_at < back + step / 2:
        return back + step, None
    if time[-1] < back:
        return 0.0, None
    smooth = median_filter(pv, _LOOKS - 1, mode="reflect")
    (earlier, then), now = np.interp([back - step, back], time, smooth), float(smooth[-1])
    # Extrapolate, since the PV may be heading for the farther limit.
    ahead = then + _LOOKS * (then - earlier) * (low < then < high)
    way, limit = (1.0, high) if high - ahead < ahead - low else (-1.0, low)
    extreme, start = way * (way * smooth[time >= back]).max(), float(np.clip(smooth[0], low, high))
    if way * (extreme - now) > _TURNED * abs(extreme - start):
        return 0.0, None
    if read_at < back + length:
        return read_at + step, None
    if way * (now - limit) <= 0:
        return 0.0, None
    text = (
        f"The PV is at {number(now, config.pv.unit)}, past its limit of "
        f"{number(limit, config.pv.unit)}, and has not turned back in the "
        f"{duration(time[-1] - back, 2)} since the hand-back. See to the plant now. A fan or a "
        "pump may have stalled, a valve stuck, or the load changed."
    )
    return 0.0, Departure(text, needs_a_person=not closed)
