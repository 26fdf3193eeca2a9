"""Ciancone's correlation, computed by the optimisation of Marlin's *Process Control*, chapter 9.

It minimises the total IAE of three plants, scaled to 75, 100 and 125 %, while the output stays in a
narrowing band. The band and the noise are our choice, to come near the book's chart.
"""

from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from relaytune.control.model import Model, Reals
from relaytune.control.pid import Pid, Scan
from relaytune.control.response import Horizon, responses_over

# Times are in units of dead time plus lag; the band is a share of the output's final change.
BAND_START = 0.53
BAND_END = 0.1
BAND_TIME = 5.0
NOISE = 0.031  # the PV's peak noise, as a fraction of the disturbance
_SCAN = Scan(period=0.01)
_ERRORS = (0.75, 1.0, 1.25)


@lru_cache(maxsize=64)
def ciancone_correlation(fraction: float, derivative: bool, tune_for: str) -> Pid:
    """K·kc, ti/(θ+τ) and td/(θ+τ) for a plant whose θ/(θ+τ) is `fraction`."""
    horizon = Horizon(12.0, 256)
    band = BAND_END + (BAND_START - BAND_END) * np.exp(-horizon.time / BAND_TIME)
    plants = [Model.from_lags(1, [1 - fraction], fraction).scaled(k, k) for k in _ERRORS]

    def settings(x: Reals) -> Pid:
        return Pid(float(np.exp(x[0])), float(np.exp(x[1])), abs(float(x[2])) * derivative)

    def cost(x: Reals) -> float:
        pid, iae, excess = settings(x), 0.0, 0.0
        for plant in plants:
            found = responses_over(horizon, plant, pid, _SCAN)
            if tune_for == "load":
                iae, path = iae + found.load_iae, -found.load_output
            else:
                iae, path = iae + found.setpoint_iae, found.setpoint_output * plant.gain
            beyond = path - 1 + NOISE * pid.noise_gain(_SCAN) - band
            excess = max(excess, float(beyond.max()))
        return float(np.log(iae)) + 10 * excess

    x = np.array([np.log(0.3 / fraction**0.7), np.log(0.6), 0.05 * fraction])
    for size in (1.0, -0.3):
        simplex = np.vstack([x, x + size * np.diag([0.3, 0.3, 0.05])])
        options = {"initial_simplex": simplex, "xatol": 5e-3, "fatol": 1e-3}
        x = minimize(cost, x, method="Nelder-Mead", options=options).x  # type: ignore[call-overload]
    return settings(x)
