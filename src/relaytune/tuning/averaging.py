"""Averaging level control: the smoothest output that keeps a tank's level within bounds.

The lowest gain gives the smoothest output. A shorter integral time would allow a still lower gain,
but the level would cycle slowly, so the loop is critically damped.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from relaytune.control import parameters
from relaytune.control.margins import margins
from relaytune.control.model import DesignError, Model
from relaytune.control.pid import Pid
from relaytune.control.response import responses
from relaytune.control.uncertainty import Interval, Uncertainty
from relaytune.tuning.known_plant import KnownPlant
from relaytune.tuning.optimal import Specification
from relaytune.tuning.rules import RuleOptions

_USED = 0.95  # fraction of the allowed deviation. The rest covers noise and model error
_KNOWN_REGULATION = 0.12  # of the largest disturbance. It changes the deviation by a tenth
_REGULATION_QUANTILES = (0.02, 0.95)  # further out on the side that would overfill the tank
_HIDDEN_REGULATION = 3.7  # standard errors between those quantiles
_SEEN_LAG = 2.0  # relay periods. An unmeasured disturbance can imitate a longer lag
_LEAST_LOOP_GAIN = 0.25  # enough to return a self-regulating tank's level to its setpoint
_STEP = 1.1  # the ratio between the gains that are tried
_UNMEASURED = (
    "The test could not measure the tank's self-regulation, so the settings assume the least. If "
    "it drains by gravity, its level will deviate less than `max_deviation`."
)


class Surge(NamedTuple):
    """The level's largest deviation and the output's fastest rate, after the disturbance."""

    deviation: float
    output_rate: float


class Averaging(NamedTuple):
    pid: Pid
    surge: Surge
    warnings: tuple[str, ...] = ()


def averaging(plants: Sequence[KnownPlant], spec: Specification, options: RuleOptions) -> Averaging:
    """Design averaging PI settings for one tank, from models at one or more levels."""
    load, allowed = options.largest_load, options.max_deviation
    if not (load and allowed):
        raise DesignError("it needs `--largest-load` and `--max-deviation`")
    if spec.derivative:
        raise DesignError("derivative action makes the output less smooth; use `--controller pi`")
    tanks = list(map(_as_a_tank, plants))
    measured = all(
        not x.uncertainty or (self_regulation_is_known(x, options) and not x.randomly_disturbed)
        for x in plants
    )

    def pid(kc: float) -> Pid:
        return Pid(kc, max(_critical_ti(tank, kc) for tank in tanks))

    def surge(kc: float) -> Surge:
        each = [responses(tank, pid(kc), spec.scan) for tank in tanks]
        rate = max(float(abs(np.diff(x.load_output)).max()) / x.horizon.dt for x in each)
        return Surge(load * max(float(x.load_pv.max()) for x in each), load * rate)

    # An ideal tank deviates by 2/e · load/kc. Self-regulation adds 1/gain to kc.
    regulation = [0.0 if tank.integrating else 1 / abs(tank.gain) for tank in tanks]
    kc = max(max(load / allowed / 2 - x, _LEAST_LOOP_GAIN * x) for x in regulation)
    least = math.inf
    while all(margins(tank, pid(kc), spec.scan).peak <= spec.ms for tank in tanks):
        found = surge(kc)
        if found.deviation > _USED * allowed:
            kc, least = kc * _STEP, found.deviation
        elif math.isinf(least):
            note = "The level stays within `max_deviation` without control, so the gain is minimal."
            return Averaging(pid(kc), found, (note,))
        else:
            kc = brentq(lambda x: surge(x).deviation - _USED * allowed, kc / _STEP, kc, rtol=1e-3)
            return Averaging(pid(kc), surge(kc), () if measured else (_UNMEASURED,))
    reach = f", because it deviates by at least {least:.3g}" if math.isfinite(least) else ""
    raise DesignError(
        f"a load disturbance of {load:g} is too large for averaging control to hold the level "
        f"within {allowed:g}{reach}. Raise `--max-deviation`, or use `--rule optimal`"
    )


def self_regulation_is_known(plant: KnownPlant, options: RuleOptions) -> bool:
    """Return whether all the likely models give nearly the same deviation of the level."""
    load, allowed = options.largest_load, options.max_deviation
    model, uncertainty = plant.full_model(), plant.uncertainty
    if not (load and allowed and uncertainty and _is_a_tank(model)):
        return True
    slowest, fastest = _regulation_rates(uncertainty)
    error = max(fastest - slowest, _HIDDEN_REGULATION * plant.regulation_error)
    return error * allowed < _KNOWN_REGULATION * fill_rate(model) * load


def fill_rate(tank: Model) -> float:
    """Return the level's initial rate of change, per second and unit of output."""
    return abs(tank.gain) / (1.0 if tank.integrating else parameters.lags(tank)[0])


def _is_a_tank(model: Model) -> bool:
    return model.integrating or not (model.runaway or model.resonance or not len(model.poles))


def _regulation_rates(uncertainty: Uncertainty) -> Interval:
    """Return an interval for 1 / longest lag, which is 0 for an integrator."""
    rates = [
        0.0 if plant.integrating else max(-plant.poles[0].real, 0.0)
        for candidate, steps in zip(uncertainty.candidates, uncertainty.steps, strict=True)
        for plant in map(candidate.moved, steps)
    ]
    slowest, fastest = np.quantile(rates, _REGULATION_QUANTILES)
    return float(slowest), float(fastest)


def _as_a_tank(plant: KnownPlant) -> Model:
    """Use the longest likely lag, because it gives the largest deviation."""
    model, uncertainty = plant.full_model(), plant.uncertainty
    if not _is_a_tank(model):
        raise DesignError("it needs a level, which integrates or has one long lag")
    if model.integrating or model.poles[0].imag or uncertainty is None:
        return model
    pole = max(model.poles[0].real, -_regulation_rates(uncertainty)[0])
    if plant.randomly_disturbed and parameters.lags(model)[0] > _SEEN_LAG * model.time_scale:
        pole = 0.0
    den = model.den[0] * np.poly(np.append(model.poles[1:], pole)).real
    return Model(model.num, tuple(den.tolist()), model.dead_time)


def _critical_ti(tank: Model, kc: float) -> float:
    """Only the longest lag matters at so low a gain."""
    loop_gain = kc * abs(tank.gain)
    if tank.integrating:
        return 4 / loop_gain
    return 4 * parameters.lags(tank)[0] * loop_gain / (1 + loop_gain) ** 2
