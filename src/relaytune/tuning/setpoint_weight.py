"""The setpoint weight that limits overshoot. It does not affect the stability margins."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relaytune.control.model import Model
from relaytune.control.pid import Pid, Scan
from relaytune.control.response import responses, responses_over

MOST_OVERSHOOT = 0.1
WEIGHT_STEP = 0.05  # a finer setpoint weight changes the overshoot by less than a model's error
_AIM = 0.08  # the overshoot allowed on the model, which leaves a margin for model error


class Weight(NamedTuple):
    value: float
    overshoot: float


def recommended_weight(model: Model, pid: Pid, scan: Scan, step: float) -> Weight:
    """Return the highest multiple of `step` that meets the aim, or else the least overshoot."""
    full = responses(model, pid, replace(scan, setpoint_weight=1.0))
    none = responses_over(full.horizon, model, pid, replace(scan, setpoint_weight=0.0))
    kick = full.setpoint_pv - none.setpoint_pv  # the response is linear in the weight
    options = [
        Weight(weight, max(float((none.setpoint_pv + weight * kick).max()) - 1, 0.0))
        for weight in np.arange(0, 1 + step / 1000, step).round(6).tolist()
    ]
    calm = [option for option in options if option.overshoot <= _AIM]
    return calm[-1] if calm else min(options, key=lambda option: option.overshoot)
