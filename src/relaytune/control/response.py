"""Closed-loop step responses by numerical inverse Laplace transform, with exact dead time."""

from dataclasses import dataclass

import numpy as np

from relaytune.control.model import Complexes, Model, Reals
from relaytune.control.pid import CONTINUOUS, Pid, Scan

_DAMPING = 11.0  # the next period of the FFT leaks in by exp(−11)
SETTLED = 0.02  # the settling band, as a fraction of the step


class Horizon:
    """A time grid, and the values of s from which a step response on it is computed."""

    def __init__(self, length: float, points: int = 1024) -> None:
        self.dt = length / points
        self.time = np.arange(points) * self.dt
        harmonics = np.arange(points + 1)
        self.s: Complexes = (_DAMPING + 2j * np.pi * harmonics) / (2 * length)
        hann = np.cos(np.pi * harmonics / (2 * points)) ** 2  # keeps jumps from ringing
        self._step = hann / self.s / self.dt
        self._growth = np.exp(_DAMPING * self.time / (2 * length))

    def step(self, transfer: Complexes) -> Reals:
        return np.asarray(np.fft.irfft(transfer * self._step)[: len(self.time)] * self._growth)

    def iae(self, error: Reals) -> float:
        return float(abs(error).sum() - abs(error[0]) / 2) * self.dt


@dataclass(frozen=True)
class Responses:
    """Responses to unit steps of the setpoint and load disturbance, for a positive plant gain."""

    horizon: Horizon
    setpoint_pv: Reals
    setpoint_output: Reals
    load_pv: Reals
    load_output: Reals

    @property
    def load_iae(self) -> float:
        return self.horizon.iae(self.load_pv)

    @property
    def setpoint_iae(self) -> float:
        return self.horizon.iae(1 - self.setpoint_pv)

    @property
    def overshoot(self) -> float:
        return max(0.0, float(self.setpoint_pv.max()) - 1)

    @property
    def settling_time(self) -> float:
        return self._last_above(abs(1 - self.setpoint_pv), SETTLED)

    @property
    def recovery_time(self) -> float:
        return self._last_above(abs(self.load_pv), SETTLED * abs(self.load_pv).max())

    @property
    def output_travel(self) -> float:
        """The travel after a unit load disturbance, which is at least 1."""
        return float(abs(np.diff(self.load_output)).sum())

    def _last_above(self, error: Reals, band: float) -> float:
        return float(self.horizon.time[np.flatnonzero(error > band).max(initial=0)])


def responses_over(
    horizon: Horizon, model: Model, pid: Pid, scan: Scan = CONTINUOUS, load: Model | None = None
) -> Responses:
    s = horizon.s
    plant = model.sign * model.sampled(scan.period).at(s)
    feedback = pid.at(s, scan)
    sensitivity = 1 / (1 + plant * feedback)
    output = pid.from_setpoint(s, scan) * sensitivity
    disturbed = (load.at(s) if load else plant) * sensitivity
    steps = map(horizon.step, (plant * output, output, disturbed, -feedback * disturbed))
    return Responses(horizon, *steps)


def responses(
    model: Model, pid: Pid, scan: Scan = CONTINUOUS, load: Model | None = None
) -> Responses:
    """Compute the closed loop's step responses, until a stable loop has settled.

    Args:
        model: the plant.
        pid: the settings.
        scan: the controller's scan period, filters and setpoint weights.
        load: the disturbance's path to the PV. By default it enters at the plant's input.

    Returns:
        The PV and the output after each unit step, with IAE, overshoot and settling time.
    """
    scale = scan.time_scale(model)
    length = 10 * max(scale, pid.ti if np.isfinite(pid.ti) else 0.0)
    for _ in range(6):
        points = 2 ** int(np.clip(np.ceil(np.log2(80 * length / scale)), 11, 15))
        found = responses_over(Horizon(length, points), model, pid, scan, load)
        if max(found.settling_time, found.recovery_time) < length / 2:
            break
        length *= 3
    return found
