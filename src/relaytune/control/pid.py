"""PID settings in the ideal form, which all internal code uses, and a sampled controller."""

import math
from dataclasses import dataclass

import numpy as np

from relaytune.control.model import Complexes, Model

_LEAST_FILTER = 1e-3  # fraction of td, which keeps an unfiltered derivative's gain finite


@dataclass(frozen=True)
class Scan:
    """How a controller computes, apart from kc, ti and td. Times are in seconds."""

    period: float = 0.0
    derivative_filter: float = 0.1  # the filter's time constant divided by td
    derivative_filter_time: float | None = None  # a fixed time constant, used instead
    pv_filter: float = 0.0  # a first-order lag that acts after the PV that relaytune reads
    setpoint_weight: float = 1.0  # of the proportional term: 0 is "P on PV"
    derivative_weight: float = 0.0  # 1 is "D on error"

    def derivative_lag(self, td: float) -> float:
        if self.derivative_filter_time is None:
            return self.derivative_filter * td
        return max(self.derivative_filter_time, _LEAST_FILTER * td)

    def time_scale(self, model: Model) -> float:
        """Return Pu with this controller's scan and PV filter included."""
        return model.filtered(self.pv_filter).sampled(self.period).time_scale


CONTINUOUS = Scan()


@dataclass(frozen=True)
class Pid:
    """u = kc (e + 1/ti ∫e dt + td de/dt). kc is positive; an infinite ti turns the integral off."""

    kc: float
    ti: float
    td: float = 0.0

    def at(self, s: Complexes, scan: Scan = CONTINUOUS) -> Complexes:
        """Return the transfer function from the PV to the output, without the feedback's sign."""
        algorithm = self.kc * (1 + (1 / self.ti) / s) + self.kc * self._derivative(s, scan)
        return np.asarray(algorithm / (1 + scan.pv_filter * s) if scan.pv_filter else algorithm)

    def from_setpoint(self, s: Complexes, scan: Scan = CONTINUOUS) -> Complexes:
        derivative = scan.derivative_weight * self._derivative(s, scan)
        return np.asarray(self.kc * (scan.setpoint_weight + (1 / self.ti) / s + derivative))

    def _derivative(self, s: Complexes, scan: Scan) -> Complexes:
        lag = scan.derivative_lag(self.td)
        if scan.derivative_filter_time is not None:  # a difference is itself half a scan late
            lag = max(lag, scan.period / 2)
        return np.asarray(self.td * s / (1 + lag * s))

    def derivative_jump(self, scan: Scan) -> float:
        """Return the derivative term in the scan after a unit step of its input."""
        return self.td and self.kc * self.td / (scan.derivative_lag(self.td) + scan.period)

    def jump_gain(self, scan: Scan) -> float:
        """Return the largest change of the output after a unit step of the PV."""
        return self.kc + self.derivative_jump(scan)

    def noise_gain(self, scan: Scan) -> float:
        """Return the output's rms for white noise of unit rms on the PV."""
        if not (scan.pv_filter and scan.period):
            return self.jump_gain(scan)
        angle = np.geomspace(min(scan.period / scan.pv_filter, 1) / 1000, np.pi, 400)  # per scan
        delay, kept = np.exp(-1j * angle), np.exp(-scan.period / scan.pv_filter)
        smoothing = scan.derivative_lag(self.td)
        power = abs(1 + self.td * (1 - delay) / (scan.period + smoothing * (1 - delay))) ** 2
        passed, weight = abs((1 - kept) / (1 - kept * delay)) ** 2, np.gradient(angle)
        return self.jump_gain(scan) * float(np.sqrt((weight * power) @ passed / (weight @ power)))


class RunningPid:
    """A sampled PID controller with anti-windup. It starts bumplessly from `output`."""

    def __init__(self, pid: Pid, sign: float, output: float, scan: Scan = CONTINUOUS) -> None:
        self.pid = pid
        self.sign = sign
        self.output = output
        self._scan = scan
        self._integral: float | None = None
        self._derivative = 0.0
        self._last_pv = self._last_setpoint = 0.0

    def step(self, setpoint: float, pv: float, dt: float, limits: tuple[float, float]) -> float:
        scan, gain = self._scan, self.sign * self.pid.kc
        if scan.pv_filter and self._integral is not None:
            pv += (self._last_pv - pv) * math.exp(-dt / scan.pv_filter)
        proportional = gain * (scan.setpoint_weight * setpoint - pv)
        if self._integral is None:
            self._integral = self.output - proportional
            self._last_pv, self._last_setpoint = pv, setpoint
        lag = scan.derivative_lag(self.pid.td)
        rise = pv - self._last_pv - scan.derivative_weight * (setpoint - self._last_setpoint)
        self._derivative = (lag * self._derivative - gain * self.pid.td * rise) / (lag + dt)
        self._last_pv, self._last_setpoint = pv, setpoint
        growth = gain * (setpoint - pv) * dt / self.pid.ti
        wanted = proportional + self._integral + growth / 2 + self._derivative
        self.output = min(max(wanted, limits[0]), limits[1])
        if (wanted - self.output) * growth <= 0:
            self._integral += growth
        return self.output
