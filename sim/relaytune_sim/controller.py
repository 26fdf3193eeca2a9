"""A simulated single-loop controller around a simulated process, as named points."""

import math
from dataclasses import asdict, replace

from relaytune.config.loop import Config
from relaytune.control.model import Action
from relaytune.control.pid import Pid, RunningPid
from relaytune.points import AUTO, CASCADE, EXTRAS, MANUAL, TRAITS
from relaytune_sim.config import Simulation
from relaytune_sim.process import Process

_LOCKED = ("mode", "mode_command", "output", "manual_output")


class Controller:
    """Times are the controller's own seconds. The plant runs `speed` times faster."""

    def __init__(
        self, config: Config, simulation: Simulation, *, manual: bool, speed: float = 1.0
    ) -> None:
        self._config, self._simulation, self._speed = config, simulation, speed
        plant = simulation.build(sum(config.pv.bounds) / 2, sum(config.output.bounds) / 2)
        self.process = Process(simulation, plant, config.output.range)
        self.time = 0.0
        self.manual = manual if simulation.mode is None else simulation.mode == "manual"
        self.cascade = simulation.mode == "cascade"
        self.output = plant.output0
        self.setpoint = self._working_setpoint = self.process.true_pv
        self.manual_output = 0.0 if simulation.bump else self.output
        model = plant.rough_model
        self._sign = -1.0 if model.num[-1] * next(c for c in reversed(model.den) if c) < 0 else 1.0
        if model.runaway:  # an unstable plant needs the action opposite to its static gain
            self._sign = -self._sign
        first = simulation.settings.pid if simulation.settings else self._calm_settings()
        action: Action = "reverse" if self._sign > 0 else "direct"
        self.settings = config.form.to_device(first, config.controller.sign_of_gain(action))
        self.scan = config.scan
        if "setpoint_weight" in simulation.model_fields_set:
            self.scan = replace(self.scan, setpoint_weight=simulation.setpoint_weight)
        self._running: RunningPid | None = None
        self._scans = 0
        self._heartbeat, self._heard, self._fallback = 0.0, 0.0, (self.mode, self.output)

    @property
    def mode(self) -> float:
        return MANUAL if self.manual else CASCADE if self.cascade else AUTO

    @property
    def follows_its_master(self) -> bool:
        """A slave without a cascade mode follows its master in auto."""
        return self.cascade or not (self.manual or self._config.has_cascade_mode)

    def refuses(self, name: str) -> bool:
        return self._simulation.locked and name in _LOCKED

    @property
    def next_scan(self) -> float:
        return (self._scans + 1) * self._config.scan.period

    def advance(self, until: float) -> None:
        period = self._config.scan.period
        while (scan := (self._scans + 1) * period) <= until + 1e-9 * period:
            if self.manual and not self._heartbeat:
                self._scans = int(until / period + 1e-9)
                break
            self._scans += 1
            self.run_plant_to(min(scan, until))
            self._scan(period)
        self.run_plant_to(until)

    def read(self, name: str) -> float:
        """The mode is in the codes of `points`. Any other name is a signal of the plant."""
        if name == "pv":
            return self.process.measure()
        values = {
            "output": self.output,
            "manual_output": self.manual_output,
            "setpoint": self.setpoint,
            "setpoint_command": self.setpoint,
            "mode": self.mode,
            "heartbeat": self._heartbeat,
            "load": self.process.extra_load,
            **self.settings,
        }
        if name in (*EXTRAS, *TRAITS):
            return self._trait(name)
        return values[name] if name in values else self.process.plant.signals.get(name, 0.0)

    def write(self, name: str, value: float) -> None:
        if name in ("output", "manual_output"):
            self.manual_output = value
            if self.manual:
                self._drive(value)
        elif name == "mode":
            self._set_mode(value)
        elif name in ("setpoint", "setpoint_command"):
            self.setpoint = value
        elif name == "load":
            self.process.extra_load = value
        elif name == "heartbeat":
            if value != self._heartbeat:
                self._heartbeat, self._heard = value, self.time
        elif name in EXTRAS:
            self.scan, self._running = replace(self.scan, **{name: value}), None
        elif name in self.settings:
            self.settings[name], self._running = value, None

    def _trait(self, name: str) -> float:
        keys = self._config.controller
        low, high = keys.pv_range or self._config.pv.range
        values = asdict(self.scan) | {"pv_low": low, "pv_high": high}
        values |= {"sample_time": self.scan.period, "manual_gain": keys.manual_gain}
        return float(values[name] or 0.0)

    def _set_mode(self, mode: float) -> None:
        manual = mode == MANUAL
        if manual and not self.manual:
            self._fallback = (self.mode, self.output)
            self._drive(self.manual_output if self._simulation.bump else self.output)
        elif self.manual and not manual and self._simulation.bump:
            self._drive(self._config.output.range[0])  # it cleared its integrator
        if manual != self.manual:
            self.manual, self._running = manual, None
            self._working_setpoint = self.setpoint
        self.cascade = mode == CASCADE

    def run_plant_to(self, time: float) -> None:
        if time >= self.time:
            self.process.advance(time * self._speed)
            self.time = time

    def _drive(self, output: float) -> None:
        low, high = self._config.output.range
        self.output = min(max(output, low), high)
        self.process.move_valve(self.output)

    def _scan(self, period: float) -> None:
        patience = self._simulation.watchdog or max(5.0, 5 * self._config.loop.sample_time)
        if self._heartbeat and self.time - self._heard > patience:
            self._heartbeat = 0.0
            self._drive(self._fallback[1])
            self.manual, self.cascade = (self._fallback[0] == mode for mode in (MANUAL, CASCADE))
            self._running = None
        if self.manual:
            return
        self._move_setpoint(period)
        if self._running is None and (pid := self._config.form.from_device(self.settings)):
            self._running = RunningPid(pid, self._sign, self.output, self.scan)
        if self._running:
            pv = self.process.measure()
            limits = self._config.output.range
            self._drive(self._running.step(self._working_setpoint, pv, period, limits))
        if not self._simulation.bump:
            self.manual_output = self.output

    def _move_setpoint(self, period: float) -> None:
        """The master tracks its slave while that is not in cascade, so it resumes from there."""
        if self.cascade and (master := self._simulation.master):
            w = 2 * math.pi * self._speed / master.period
            self.setpoint += master.amplitude * w * math.cos(w * self.time) * period
        step = (self._simulation.setpoint_rate or math.inf) * period * self._speed
        low, high = self._working_setpoint - step, self._working_setpoint + step
        self._working_setpoint = min(max(self.setpoint, low), high)

    def _calm_settings(self) -> Pid:
        """Choose sluggish settings, as on a loop that nobody has tuned."""
        model = self.process.plant.rough_model.scaled(1.0, 1 / self._speed)
        if any(model.num) and any(model.den[-2:]) and model.num[-1]:
            point = model.sampled(self._config.scan.period).ultimate
            if point and model.runaway:  # midway between too little gain and too much
                kc = math.sqrt(point.ku / abs(model.gain))
                return Pid(float(f"{kc:.2g}"), float(f"{10 * point.pu:.2g}"))
            if point and math.isfinite(point.ku):
                return Pid(float(f"{point.ku / 8:.2g}"), float(f"{3 * point.pu:.2g}"))
        return Pid(1.0, 100 * self._config.scan.period)
