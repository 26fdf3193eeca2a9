"""The curves of a report that come from the model: responses and Nyquist plots."""

from typing import Any

import numpy as np

from relaytune.control.margins import margins
from relaytune.control.model import Model
from relaytune.control.pid import Pid, Scan
from relaytune.control.response import Horizon, responses, responses_over
from relaytune.views.pages import series

_OFF_THE_PLOT = 8  # the loop's gain


class Prediction:
    """All curves share the time axis that suits the settings `chosen`."""

    def __init__(self, model: Model, scan: Scan, chosen: Pid) -> None:
        self._model, self._scan, self._plant = model, scan, model.sampled(scan.period)
        length = 6 * self._plant.time_scale
        if margins(model, chosen, scan).stable:
            found = responses(model, chosen, scan)
            length = max(1.6 * max(found.recovery_time, found.settling_time), length / 2)
        self._horizon = Horizon(length, 512)

    def curves(self, pid: Pid, scan: Scan | None = None) -> dict[str, Any]:
        """`scan` is for settings that ran with another filter or weight."""
        scan = scan or self._scan
        w = 2 * np.pi / self._plant.time_scale * np.geomspace(1e-3, 8, 500)
        s = 1j * self._plant.refined(w)
        loop = self._plant.sign * self._plant.at(s) * pid.at(s, scan)
        loop[abs(loop) > _OFF_THE_PLOT] = complex(np.nan, np.nan)  # a gap, and not a chord
        found = margins(self._model, pid, scan)
        curves: dict[str, Any] = {
            "nyquist": series(loop.real, loop.imag),
            "stable": found.stable,
        }
        if found.stable:
            response = responses_over(self._horizon, self._model, pid, scan)
            time = self._horizon.time
            curves["load"] = series(time, self._model.sign * response.load_pv)
            curves["setpoint"] = series(time, response.setpoint_pv)
            curves["ms"] = found.ms
        return curves
