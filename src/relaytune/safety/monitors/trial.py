"""Monitors of a closed-loop trial: sustained oscillation, and the wrong controller action."""

import math
from dataclasses import dataclass

from relaytune.config.loop import Config
from relaytune.safety.monitors.tick import Tick
from relaytune.safety.states import Alarm, Event

OSCILLATES = (
    "The loop oscillates, and the swings do not die away. Lower the gain; or, if the period is "
    "many times ti, lengthen ti."
)
WRONG_ACTION = (
    "The PV moved away from the setpoint as the controller acted, so its action is the wrong one, "
    "unless a large disturbance came. Check the controller's action and `controller.action`."
)
_BAND = 0.06  # of the setpoint's step: an error within this is no swing
_NOISE_BAND = 4.0  # σ
_NOT_SHRINKING = 0.9  # of the swing one cycle earlier
_REGULAR = 2.0  # the half-waves of an oscillation differ in length by less than this factor
# These are in steps of the setpoint.
_WILD = 4.0  # an error, after the PV has crossed its setpoint
_AWAY = 2.5  # an error that has only grown: more than an inverse response gives
_AWAY_AND_PUSHING = 1.3  # the same, once the output has used up its amplitude


@dataclass
class _HalfWave:
    start: float
    end: float
    peak: float
    outside: float = 0.0  # its seconds outside the band, to which a late blip of noise adds little


class _SinceTheStep:
    """The error since the last setpoint step, as consecutive half-waves."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.setpoint: float | None = None
        self.step = self.band = self.error = self._time = 0.0
        self.waves: list[_HalfWave] = []
        self.has_arrived = False  # the PV has reached the setpoint since the step
        self.outputs_past: set[bool] = set()  # the sides on which it passed the amplitude since

    def update(self, tick: Tick) -> bool:
        """Return False while there is nothing to judge."""
        setpoint = tick.request.setpoint if tick.request.on_trial else None
        if setpoint is not None and self.setpoint not in (None, setpoint):
            self.step, self.waves = setpoint - (self.setpoint or 0.0), []
            self.has_arrived, self.outputs_past = False, set()
        self.setpoint = setpoint
        if setpoint is None or not self.step or not tick.fresh:
            return False
        self.band = max(_BAND * abs(self.step), _NOISE_BAND * tick.request.noise)
        for index in tick.new:
            self._add(tick.times[index], setpoint - tick.pvs[index])
        swing = tick.values["output"] - tick.request.output
        swinging = self.has_arrived and abs(self.error) > self.band  # else it is the PV's noise
        if swinging and abs(swing) > self.config.experiment.amplitude:
            self.outputs_past.add(swing > 0)
        return True

    def _add(self, time: float, error: float) -> None:
        self.error, last = error, self.waves[-1] if self.waves else None
        elapsed, self._time = time - self._time, time
        self.has_arrived |= error * math.copysign(1.0, self.step) <= 0
        if abs(error) <= self.band:
            return
        if last and last.peak * error > 0:
            last.end, last.peak = time, max(last.peak, error, key=abs)
            last.outside += elapsed
            return
        if last and time - last.end > max(last.outside, 2 * self.config.loop.sample_time):
            self.waves.clear()  # the loop had come to rest, so this is a new disturbance
        self.waves.append(_HalfWave(time, time, error))


class Growth:
    def __init__(self, config: Config) -> None:
        self._since = _SinceTheStep(config)

    def check(self, tick: Tick) -> None:
        since = self._since
        if not since.update(tick):
            return
        wild = since.has_arrived and abs(since.error) > _WILD * abs(since.step) + since.band
        # A person's load step may be of any size, so then only a lasting cycle counts.
        large = (wild and len(since.waves) > 1) or len(since.outputs_past) == 2
        undisturbed = not (tick.request.loads_invited or tick.request.load)
        if self._lasts() or (large and undisturbed):
            raise Alarm(Event.OSCILLATION, OSCILLATES)

    def _lasts(self) -> bool:
        """A stable loop's peaks fall from one cycle to the next."""
        since = self._since
        if len(since.waves) < 4:
            return False
        waves = since.waves[-4:]
        a, b, c, d = (abs(wave.peak) for wave in waves)
        first, second = waves[2].start - waves[1].start, waves[3].start - waves[2].start
        regular = max(first, second) <= _REGULAR * min(first, second)
        large = d > max(abs(since.step) / 2, 2 * since.band)
        return regular and large and c >= _NOT_SHRINKING * a and d >= _NOT_SHRINKING * b


class WrongAction:
    def __init__(self, config: Config) -> None:
        self._since, self._amplitude = _SinceTheStep(config), config.experiment.amplitude

    def check(self, tick: Tick) -> None:
        since = self._since
        if not since.update(tick) or since.has_arrived or tick.request.loads_invited:
            return
        swing = tick.values["output"] - tick.request.output
        right_way = swing * since.step * tick.request.sign > 0
        pushing = abs(swing) >= self._amplitude and not right_way
        steps = _AWAY_AND_PUSHING if pushing else _AWAY
        if abs(since.error) > steps * abs(since.step) + since.band:
            raise Alarm(Event.WRONG_ACTION, WRONG_ACTION)
