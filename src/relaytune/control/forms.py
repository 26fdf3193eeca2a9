"""Exact conversion between the ideal form and the numbers that a device holds."""

import math
from dataclasses import dataclass
from typing import Literal

from relaytune.control.model import DesignError
from relaytune.control.pid import Pid

FormName = Literal["ideal", "series", "parallel"]
GainUnit = Literal["gain", "normalized", "band-percent", "band-units"]
IntegralUnit = Literal["seconds", "minutes", "per-second", "per-minute"]
DerivativeUnit = Literal["seconds", "minutes"]

_SECONDS = {"seconds": 1.0, "minutes": 60.0, "per-second": 1.0, "per-minute": 60.0}


def has_series_form(pid: Pid) -> bool:
    return pid.ti >= 4 * pid.td * (1 - 1e-9)


def from_series(kc: float, ti: float, td: float) -> Pid:
    factor = 1 + td / ti
    return Pid(kc * factor, ti * factor, td / factor)


def to_series(pid: Pid) -> tuple[float, float, float]:
    if not has_series_form(pid):
        raise DesignError("these settings have no series form, because ti is less than 4 × td")
    share = (1 + math.sqrt(max(0.0, 1 - 4 * pid.td / pid.ti))) / 2
    return pid.kc * share, pid.ti * share, pid.td / share


@dataclass(frozen=True)
class Form:
    """The form and units of a device's p, i and d. An i of 0 turns the integral off."""

    algorithm: FormName = "ideal"
    gain: GainUnit = "gain"
    integral: IntegralUnit = "seconds"
    derivative: DerivativeUnit = "seconds"
    pv_span: float = 100.0
    output_span: float = 100.0

    def __post_init__(self) -> None:
        if self.algorithm == "parallel" and self.gain.startswith("band"):
            raise DesignError('a parallel form has no band: use gain = "gain" or "normalized"')
        if self.algorithm == "parallel" and not self._repeats:
            raise DesignError(
                'a parallel form holds ki, a rate: use integral = "per-second" or "per-minute"'
            )

    @property
    def _repeats(self) -> bool:
        return self.integral.startswith("per-")

    def _gain_to_device(self, kc: float) -> float:
        normalized = kc * self.pv_span / self.output_span
        if self.gain == "band-percent":
            return 100 / normalized
        if self.gain == "band-units":
            return self.output_span / kc
        return normalized if self.gain == "normalized" else kc

    def _gain_from_device(self, p: float) -> float:
        at_unit_gain = self._gain_to_device(1.0)
        return at_unit_gain / p if self.gain.startswith("band") else p / at_unit_gain

    def to_device(self, pid: Pid, sign: float = 1.0) -> dict[str, float]:
        """Return p, i and d. `sign` is for devices that set the action by the gain's sign."""
        kc, ti, td = to_series(pid) if self.algorithm == "series" else (pid.kc, pid.ti, pid.td)
        p = sign * self._gain_to_device(kc)
        i = ti / _SECONDS[self.integral]
        i = 0.0 if math.isinf(ti) else 1 / i if self._repeats else i
        d = td / _SECONDS[self.derivative]
        if self.algorithm == "parallel":
            return {"p": p, "i": p * i, "d": p * d + 0.0}
        return {"p": p, "i": i, "d": d}

    def from_device(self, values: dict[str, float]) -> Pid | None:
        """Return None if p is 0 (no gain, or on/off control) or a value is not finite."""
        p, i, d = (abs(values.get(name, 0.0)) for name in "pid")
        if not p or not math.isfinite(p + i + d):
            return None
        if self.algorithm == "parallel":
            i, d = i / p, d / p
        ti = math.inf if not i else _SECONDS[self.integral] * (1 / i if self._repeats else i)
        settings = self._gain_from_device(p), ti, d * _SECONDS[self.derivative]
        return from_series(*settings) if self.algorithm == "series" else Pid(*settings)

    def labels(self, pv_unit: str = "") -> dict[str, str]:
        p = {
            "gain": "gain",
            "normalized": "gain (% per %)",
            "band-percent": "band (%)",
            "band-units": f"band ({pv_unit or 'PV units'})",
        }[self.gain]
        i, d = self.integral.replace("-", " "), self.derivative
        if self.algorithm == "parallel":
            return {"p": p, "i": f"ki ({i})", "d": f"kd ({d})"}
        i = f"repeats {i}" if self._repeats else f"integral time ({i})"
        return {"p": p, "i": i, "d": f"derivative time ({d})"}
