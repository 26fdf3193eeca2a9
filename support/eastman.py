"""The Tennessee Eastman plant under Ricker's loops, from `tep-studio`, with one loop as ours."""

import asyncio
import copy
import math
from dataclasses import dataclass

import numpy as np
from tep_studio import TEP_SCHEMA, RickerMultiLoopController, TennesseeEastmanProcess
from tep_studio.control.registry import RICKER_MODE1

from relaytune.config.loop import Config
from relaytune.control.pid import Pid, RunningPid
from relaytune.driver import Driver, DriverConfig, Point
from relaytune.jobs.tune import tune_job
from relaytune.points import AUTO, CASCADE, MANUAL
from support.simulated import in_virtual_time

HOUR = 3600.0
STEP = RICKER_MODE1.nominal.ts_base * HOUR  # 1.8 s: Ricker's scan, and the plant's own step
_RANDOM_UPSETS = (8, 11, 12)  # the feed's composition, and the two cooling waters' temperatures
_WARM_UP = HOUR  # under Ricker's settings, for the upsets to get going
_SLAVE = "separator_temperature"
_TIMEOUT = 24 * HOUR

_LOAD = 1e-3  # amplitudes: small, so that two runs differ by the linear response
_FIRST_LOOK, _LAST_LOOK = HOUR / 2, 32 * HOUR  # the runs are doubled until the response is over
_OVER = 0.03  # of the load: a tail this small moves Ms by about as much
_SHRINKING = 0.5  # at the last look: the swing in the later half, over that in the quarter before
_RUNAWAY = 10.0  # loads
_ON_A_STOP = 0.05  # of the time: with a valve on its stop for longer, the loop is not linear
_PADDING = 8  # the spectrum is this much finer than the record resolves, to land on the peak
_SINES = 16  # periods: the first half of them are for the start to die away


@dataclass(frozen=True)
class Loop:
    """Levels keep to Downs and Vogel's normal limits. A ratio is a flow over the production."""

    pv_unit: str
    pv_range: tuple[float, float]
    pv_limits: tuple[float, float]
    output_unit: str
    output_range: tuple[float, float]
    sample_time: float
    amplitude: float
    setpoint_amplitude: float
    valve: str  # where its output ends up


# By their names in Ricker's table.
LOOPS = {
    "reactor_temperature": Loop(
        "degC", (0, 200), (100, 150), "%", (0, 100), 3.6, 2, 0.5, "reactor_cooling_water_valve"
    ),
    "separator_temperature": Loop(
        "degC", (0, 150), (60, 100), "%", (0, 100), 9, 3, 1, "separator_cooling_water_valve"
    ),
    "reactor_level": Loop(
        "%", (0, 100), (50, 100), "degC", (0, 120), 18, 3, 3, "separator_cooling_water_valve"
    ),
    "separator_level": Loop(
        "%", (0, 100), (30, 100), "", (0, 1), 9, 0.02, 8, "separator_underflow_valve"
    ),
    "stripper_level": Loop(
        "%", (0, 100), (30, 100), "", (0, 1), 9, 0.02, 8, "stripper_underflow_valve"
    ),
}


def rickers(name):
    """His settings for this loop, and the sign of the plant's gain."""
    loop = getattr(RICKER_MODE1, name)
    return Pid(abs(loop.kc), loop.ti_hours * HOUR), math.copysign(1.0, loop.kc)


class _OtherLoops(RickerMultiLoopController):
    """One loop's output is given, and the setpoint that it would have had is noted."""

    def __init__(self, name):
        super().__init__()
        self._ours, self.output, self.setpoint = getattr(RICKER_MODE1, name).name, None, None

    def _update(self, loop, setpoint, meas):
        if loop.name != self._ours:
            return super()._update(loop, setpoint, meas)
        self.setpoint = setpoint
        return self.output


class Plant:
    """Our loop's controller scans at its sample time. A slave follows its master while in auto."""

    def __init__(self, name, upset, seed):
        self.loop, ricker = LOOPS[name], getattr(RICKER_MODE1, name)
        self._pv = TEP_SCHEMA.index("measurements", ricker.pv)
        self._valve = TEP_SCHEMA.index("manipulated_variables", self.loop.valve)
        upsets = [float(upset and number in _RANDOM_UPSETS) for number in range(1, 29)]
        # Euler's method, as in Downs and Vogel's own program.
        self._process = TennesseeEastmanProcess(solver_method="Euler")
        self._measured, _ = self._process.reset(seed=seed, disturbances=upsets)
        self._others = _OtherLoops(name)
        self._others.reset(self._measured)
        self.output, self.load, self.manual = ricker.x0, 0.0, False
        self.own_setpoint = None  # in place of Ricker's, or of a master's
        self.pid, self._sign = rickers(name)
        self._running, self._steps, self.steps_on_a_stop = None, 0, 0
        self.advance(_WARM_UP)

    @property
    def time(self):
        return self._steps * STEP

    @property
    def pv(self):
        return math.nan if self.shut_down else float(self._measured[self._pv])

    @property
    def setpoint(self):
        return self._others.setpoint if self.own_setpoint is None else self.own_setpoint

    @property
    def shut_down(self):
        return bool(self._process.kernel.shutdown_status()[0])

    def twin(self):
        """The same plant from now on, down to its noise."""
        twin = copy.copy(self)
        twin._others, twin._running = copy.deepcopy((self._others, self._running))
        twin._process = TennesseeEastmanProcess(solver_method="Euler")
        twin._process.restore(self._process.snapshot())
        return twin

    def advance(self, until):
        """Through the kernel, because the process's own `advance` spends its time on reports."""
        process, kernel, hours = self._process, self._process.kernel, STEP / HOUR
        while self.time + STEP <= until + STEP / 100 and not self.shut_down:
            if self._steps % round(self.loop.sample_time / STEP) == 0:
                self._scan()
            self._others.output = self.output + self.load
            valves, _ = self._others.compute_action(self._measured, time=process.time)
            self.steps_on_a_stop += not 0 < valves[self._valve] < 100
            kernel.set_inputs(valves)
            process.state = process.state + hours * kernel.derivatives(process.time, process.state)
            self._steps += 1
            process.time = self._steps * hours
            self._measured = kernel.outputs(process.time, process.state)["measurements"]

    def _scan(self):
        if self.manual or self._others.setpoint is None:
            self._running = None
            return
        if self._running is None or self._running.pid != self.pid:
            self._running = RunningPid(self.pid, self._sign, self.output)
        self.output = self._running.step(
            self.setpoint, self.pv, self.loop.sample_time, self.loop.output_range
        )


class EastmanDriver(Driver):
    """With a setpoint point, the slave is found in cascade. Its master does not track it."""

    simulated = True
    device = "Tennessee Eastman"

    def __init__(self, config, plant):
        super().__init__(config.driver, config.points)
        self.plant, self._start = plant, plant.time
        self.mode = CASCADE if config.points["mode"].cascade else AUTO

    async def connect(self):
        return

    async def close(self):
        return

    async def read(self, names):
        plant = self._caught_up()
        values = {"pv": plant.pv, "output": plant.output, "mode": self.mode}
        values |= {"p": plant.pid.kc, "i": plant.pid.ti, "setpoint": plant.setpoint}
        return {name: self.points[name].reading(values[name]) for name in names}

    async def write(self, name, value):
        plant = self._caught_up()
        if name == "mode":
            self.mode, plant.manual = value, value == MANUAL
            if "setpoint" in self.points:
                plant.own_setpoint = None if value == CASCADE else plant.setpoint
        elif name == "setpoint" and self.mode == AUTO:
            plant.own_setpoint = value
        elif name == "output" and plant.manual:
            plant.output = value

    def _caught_up(self):
        self.plant.advance(self._start + asyncio.get_running_loop().time())
        return self.plant


def config(name, method="auto"):
    loop = LOOPS[name]
    points = {name: Point() for name in ("pv", "output", "p", "i")}
    points["mode"] = Point(manual=1, auto=0)
    experiment = {"amplitude": loop.amplitude, "timeout": _TIMEOUT, "method": method}
    if method == "setpoint":
        experiment["setpoint_amplitude"], points["setpoint"] = loop.setpoint_amplitude, Point()
        points["mode"] = Point(manual=1, auto=0, cascade=CASCADE if name == _SLAVE else None)
    return Config.model_validate(
        {
            "loop": {"name": name.replace("_", " "), "sample_time": loop.sample_time},
            "pv": {"unit": loop.pv_unit, "range": loop.pv_range, "limits": loop.pv_limits},
            "output": {"unit": loop.output_unit, "range": loop.output_range},
            "experiment": experiment,
            "driver": DriverConfig[Point](kind="sim", points=points),
        }
    )


def tune(name, upset, seed, method="auto"):
    """The job, once it has run on the loop as found in auto."""
    loop = config(name, method)
    with in_virtual_time(EastmanDriver(loop, Plant(name, upset, seed)), real=False):
        job = tune_job(loop, keep=False, compare=False)
        job.run()
    return job


def measured_ms(name, pid, upset, seed):
    """Infinite for a loop that runs away, cycles, leans on a valve's stop or trips the plant.

    Two runs share their noise and upsets, and one gets a load step at the loop's output. What
    reaches the plant then differs by the step response of the sensitivity function.
    """
    plain = Plant(name, upset, seed)
    plain.pid, start, stops = pid, plain.time, plain.steps_on_a_stop
    loaded, response, length = plain.twin(), [], _FIRST_LOOK
    loaded.load = _LOAD * plain.loop.amplitude
    while True:
        while plain.time < start + length:
            for plant in (plain, loaded):
                plant.advance(plant.time + plant.loop.sample_time)
            response.append(1 + (loaded.output - plain.output) / loaded.load)
            if plain.shut_down or loaded.shut_down or abs(response[-1]) > _RUNAWAY:
                return math.inf
        if (plain.steps_on_a_stop - stops) * STEP > _ON_A_STOP * length:
            return math.inf
        half = len(response) // 2
        earlier, later = response[half // 2 : half], response[half:]
        if max(map(abs, later)) < _OVER:
            return peak_of(response)
        if length >= _LAST_LOOK:
            cycles = min(later) < -_OVER and max(later) > _OVER
            lasts = cycles and np.ptp(later) > _SHRINKING * np.ptp(earlier)
            return math.inf if lasts else peak_of(response)
        length *= 2


def sine_sensitivity(name, pid, period, seed):
    """The sensitivity at one period, the slow way: by a sine in place of the load step."""
    plain = Plant(name, False, seed)
    plain.pid, dt, size = pid, plain.loop.sample_time, _LOAD * plain.loop.amplitude
    loaded, reached = plain.twin(), []
    angles = 2 * np.pi * np.arange(0, _SINES * period, dt) / period
    for angle in angles:
        loaded.load = size * math.sin(angle)
        for plant in (plain, loaded):
            plant.advance(plant.time + dt)
        reached.append((loaded.load + loaded.output - plain.output) / size)
    steady = slice(len(angles) // 2, None)
    waves = np.column_stack([np.sin(angles), np.cos(angles)])[steady]
    return float(np.hypot(*np.linalg.lstsq(waves, reached[steady])[0]))


def peak_of(step_response):
    """The largest gain of a sampled system, over all frequencies."""
    pulses = np.diff(step_response, prepend=0.0)
    return float(abs(np.fft.rfft(pulses, _PADDING * len(pulses))).max())
