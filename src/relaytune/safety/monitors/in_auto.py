"""Monitors of a test in auto: the setpoint, and the controller's output."""

import math
from collections import deque
from itertools import pairwise

from relaytune.config.loop import Config
from relaytune.formatting import number
from relaytune.points import AUTO
from relaytune.safety.claim import SETPOINT_ROUNDING
from relaytune.safety.monitors.tick import Tick
from relaytune.safety.ownership import Ownership
from relaytune.safety.states import Alarm, Event

OVERWRITTEN = (
    "Something else keeps overwriting the setpoint, such as a master controller, a recipe or the "
    "device's program. Stop that for the test; or, for a slave, give `driver.points.mode` its "
    "value for `cascade`."
)
_SMALLER = "If the loop oscillates by itself, lower its gain. If not, lower `experiment.amplitude`."
_ON_THE_LIMIT = 0.002  # of the output's span: a register's rounding
_IN_A_ROW = 3  # samples. Fewer may be the controller's response to a spike
_SAMPLES_TO_SHOW = 5  # for a setpoint to come nearer to what was written
_SAMPLES_IF_ROUNDED = 30
_LOST_IN_ROUNDING = 0.25  # of a move: a setpoint that stays this near to ours has taken it
_SWINGS = 4  # in a row, from one turn of the output to the next
_GROWTH = 1.02  # from each to the next
_REGULAR = 1.5  # their lengths differ by less than this factor
_A_TURN, _LARGE = 0.5, 1.3  # amplitudes


def on_a_limit(config: Config, output: float) -> bool:
    (low, high), slack = config.output.bounds, _ON_THE_LIMIT * config.output.span
    return not low + slack < output < high - slack


class OnALimit:
    """A saturated controller has lost control, and an unstable plant could then diverge."""

    def __init__(self, config: Config) -> None:
        self._config, self._count = config, 0

    def check(self, tick: Tick) -> None:
        output = tick.values["output"]
        if not (tick.request.tests_in_auto and tick.is_sample and tick.in_auto):
            return
        self._count = self._count + 1 if on_a_limit(self._config, output) else 0
        if self._count >= _IN_A_ROW:
            raise Alarm(
                Event.OUTPUT_LIMIT,
                f"The controller drove the output to {number(output, self._config.output.unit)}, "
                f"which is on or beyond `output.limits`. {_SMALLER}",
            )


class SwingsGrow:
    """Detects a regular oscillation that grows past the amplitude, which no test move causes.

    A disturbance is not regular and growing. Up to one amplitude of the loop's oscillation before
    the first move is discounted.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self._turns: deque[tuple[float, float]] = deque(maxlen=_SWINGS + 1)  # time and output
        self._extreme: tuple[float, float] | None = None
        self._direction = 1.0
        self._setpoint: float | None = None
        self._low, self._high, self._own = math.inf, -math.inf, 0.0

    def check(self, tick: Tick) -> None:
        if not (tick.request.tests_in_auto and tick.is_sample and tick.in_auto):
            return
        amplitude, here = self._config.experiment.amplitude, (tick.time, tick.values["output"])
        self._note_own_swing(tick)
        back = (self._extreme[1] - here[1]) * self._direction if self._extreme else -1.0
        if self._extreme and back > _A_TURN * amplitude:
            self._turns.append(self._extreme)
            self._extreme, self._direction = here, -self._direction
            self._judge(amplitude)
        elif back < 0:
            self._extreme = here

    def _note_own_swing(self, tick: Tick) -> None:
        setpoint, output = tick.request.setpoint, tick.values["output"]
        if self._setpoint in (None, setpoint):
            self._setpoint = setpoint
            self._low, self._high = min(self._low, output), max(self._high, output)
        else:
            self._setpoint = math.nan  # no later setpoint equals NaN
            self._own = min((self._high - self._low) / 2, self._config.experiment.amplitude)

    def _judge(self, amplitude: float) -> None:
        if len(self._turns) <= _SWINGS:
            return
        lengths = [b[0] - a[0] for a, b in pairwise(self._turns)]
        swings = [abs(b[1] - a[1]) / 2 for a, b in pairwise(self._turns)]
        grows = all(b > _GROWTH * a for a, b in pairwise(swings))
        large = swings[-1] > _LARGE * amplitude + self._own
        if grows and large and max(lengths) <= _REGULAR * min(lengths):
            raise Alarm(
                Event.OUTPUT_LIMIT,
                "The loop's swings are growing: the output's amplitude has reached "
                f"±{number(swings[-1], self._config.output.unit, 2)}. Watch the loop, and lower "
                "its gain if it goes on oscillating. Or its valve may stick: try a test in "
                "manual.",
            )


class SetpointStays:
    """Detects a setpoint that is overwritten before each reading, and so never moves."""

    def __init__(self, config: Config, ownership: Ownership) -> None:
        self._config, self._ownership = config, ownership
        self._claim = ownership.claims["setpoint"]
        self._target = self._reading = self._claim.target
        self._move = self._since = 0.0
        self._samples = 0

    def check(self, tick: Tick) -> None:
        target, reading = self._claim.target, tick.values["setpoint"]
        if target != self._target:
            self._target, self._move = target, abs(target - self._reading)
        distance = abs(reading - target)
        closing, self._reading = distance < abs(self._reading - target), reading
        ours = tick.values["mode"] == AUTO and self._ownership.is_ours("setpoint")
        arrived = distance <= _LOST_IN_ROUNDING * self._move + self._claim.tolerance(target)
        if closing or arrived or not (ours and self._claim.is_acknowledged):
            self._since, self._samples = tick.time, 0
            return
        self._samples += tick.is_sample
        # If the device has only rounded it, a larger move will show.
        rounded = distance <= SETPOINT_ROUNDING * self._config.pv.span
        if rounded and reading != self._claim.found:
            self._samples = 0
        patience = _SAMPLES_IF_ROUNDED if rounded else _SAMPLES_TO_SHOW
        if self._samples > patience and tick.time - self._since >= self._config.settle_time:
            unit = self._config.pv.unit
            raise Alarm(
                Event.NOT_FOLLOWING,
                f"The setpoint does not stay: {number(target, unit, 6)} was written, and it reads "
                f"{number(reading, unit, 6)}. The device may limit or round it. Or: {OVERWRITTEN}",
            )
