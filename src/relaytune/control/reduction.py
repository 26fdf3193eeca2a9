"""Model reduction to the simple forms that the classic rules need."""

import math
from typing import NamedTuple

import numpy as np

from relaytune.control.model import DesignError, Model
from relaytune.control.response import Horizon


class Lags(NamedTuple):
    """gain · exp(−dead_time s) / ((lag s + 1)(second s + 1)), without the gain's sign."""

    gain: float
    lag: float
    second: float
    dead_time: float


class Tangent(NamedTuple):
    """The steepest slope per unit step, and where that tangent meets the starting value."""

    slope: float
    dead_time: float


def _require_stable(model: Model) -> None:
    if model.runaway:
        raise DesignError(
            "it is for stable or integrating plants, and this one is open-loop unstable. Use "
            "`--rule optimal`"
        )


def half_rule(model: Model, *, keep_second: bool = False) -> Lags:
    """Apply Skogestad's (2003) half rule. An integrator gets an infinite `lag`.

    A complex pair counts as two equal lags of the same sum. A lead is subtracted from the smallest
    lag that is at least as long.
    """
    _require_stable(model)
    lags = [math.inf] * model.integrating + [float(-(1 / p).real) for p in model.poles]
    dead_time = model.dead_time
    for zero in model.zeros:
        lead = float(-(1 / zero).real)
        longer = [lag for lag in lags if lead <= lag < math.inf]
        if lead < 0:
            dead_time -= lead
        elif longer:
            lags[lags.index(min(longer))] -= lead
        else:
            raise DesignError("the model's lead is longer than its lags, so it has no simple form")
    lags = [*sorted(lags, reverse=True), 0.0, 0.0, 0.0]
    kept, dropped = lags[: 1 + keep_second], lags[1 + keep_second :]
    kept[-1] += dropped[0] / 2
    dead_time += sum(dropped) - dropped[0] / 2
    return Lags(abs(model.gain), kept[0], kept[1] if keep_second else 0.0, dead_time)


def tangent(model: Model) -> Tangent:
    """Apply the tangent method of Ziegler and Nichols (1942) to the model's step response."""
    _require_stable(model)
    if len(model.den) == 2 and len(model.num) == 1:
        return Tangent(abs(model.num[0] / model.den[0]), model.dead_time)
    lags = float(-(1 / model.poles).real.sum())
    if model.integrating:
        lead = float(-(1 / model.zeros).real.sum())
        return Tangent(abs(model.gain), model.dead_time + lags - lead)
    if not lags:
        raise DesignError("a plant with no lag has no reaction curve")
    horizon = Horizon(2 * lags, 2**14)
    pv = horizon.step(model.sign * Model(model.num, model.den).at(horizon.s))
    slope = np.gradient(pv, horizon.dt)
    at = int(np.argmax(slope))
    delay = max(0.0, float(horizon.time[at] - pv[at] / slope[at]))
    return Tangent(float(slope[at]), model.dead_time + delay)
