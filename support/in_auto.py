"""Loops that are tested in auto: the batch under three PIs, runaways, and logs of steps."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import signal
from scipy.optimize import brentq

from relaytune import Model
from relaytune.control.margins import margins
from relaytune.control.pid import Pid, Scan
from relaytune.tuning.optimal import Designer, Specification
from support import rig
from support.simulated import merged

STARTS = ("best", "sluggish", "lively")
_LIVELY_PEAK = 4.0
_SETPOINT_SWINGS = 3


@cache
def starting_pi(plant, start, scan):
    best = Designer(plant, Specification(scan=scan)).best()
    if start == "sluggish":
        return Pid(best.kc / 5, 2 * best.ti)

    def too_lively(factor):
        return 1 / _LIVELY_PEAK - 1 / margins(plant, replace(best, kc=factor * best.kc), scan).peak

    if start == "lively":
        return replace(
            best, kc=best.kc * brentq(too_lively, 1, margins(plant, best, scan).gain_margin)
        )
    return best


def tables(plant, pid, seed, weight=1.0, wanders=False):
    ku, pu = plant.ultimate
    swing = 4 * rig.AMPLITUDE / (math.pi * ku)
    size = np.random.default_rng([seed, 13]).uniform(1.5, 3) / 2
    changes = {
        "loop": {"manual": False},
        "experiment": {"method": "setpoint", "setpoint_amplitude": _SETPOINT_SWINGS * swing},
        "driver": {
            "settings": {"kc": pid.kc, "ti": pid.ti},
            "setpoint_weight": weight,
            "locked": True,
        }
        | ({"wander": {"size": size, "time": 2 * pu}} if wanders else {}),
    }
    return merged(rig.tables(plant, seed), changes)


def runaway(seed):
    """A plant, and a PI that holds it poorly: with a peak of 3.5 to 8."""
    chance = np.random.default_rng([seed, 14])
    growth = 10 ** chance.uniform(1, 3)
    delay, lag = growth * chance.uniform(0.03, 0.2), growth * chance.uniform(0, 0.1)
    gain = float(chance.choice([-1, 1]) * 10 ** chance.uniform(-0.7, 0.7))
    plant = Model((gain,), tuple(np.polymul([growth, -1], [lag, 1]).tolist()), delay)
    ku, pu = plant.ultimate
    while True:
        kc = math.exp(chance.uniform(math.log(1 / abs(gain)), math.log(ku)))
        pid = Pid(kc, pu * 10 ** chance.uniform(-0.2, 1))
        if 3.5 < margins(plant, pid, Scan(pu / 100)).peak < 8:
            return plant, pid


def stepped_log(seed, steps=None, weight=1.0):
    """Time, PV, output and setpoint, and the plant. SciPy discretises it, and the PI is our own.

    A person steps the setpoint of a loop with a wandering load, by 1 to 3 swings, at odd times.
    """
    chance = np.random.default_rng([seed, 15])
    gain = float(chance.choice([-1, 1]) * 10 ** chance.uniform(-0.5, 0.5))
    lags, delay = [chance.uniform(15, 150), chance.uniform(1, 15)], int(chance.integers(3, 20))
    plant = Model.from_lags(gain, lags, delay)
    ku, pu = plant.ultimate
    best = starting_pi(plant, "best", Scan(1.0))
    kc, ti = best.kc * chance.uniform(0.4, 1.3), best.ti * chance.uniform(0.8, 2)
    swing = 4 * rig.AMPLITUDE / (math.pi * ku)
    count = int(chance.integers(3, 9)) if steps is None else steps
    lengths = (pu * chance.uniform(2, 6, (count or 5) + 1)).astype(int)
    moves = (
        swing * chance.uniform(1, 3, count) * (-1) ** np.cumsum(chance.choice([1, 1, 1, 0], count))
    )
    setpoint = np.repeat(np.cumsum([0, *moves, *[0] * (len(lengths) - count - 1)]), lengths)
    kept, size = math.exp(-1 / (2 * pu)), chance.uniform(0.75, 1.5)
    pushes = chance.normal(0, size * math.sqrt(1 - kept**2), len(setpoint))
    load, noise = (
        signal.lfilter([1], [1, -kept], pushes),
        chance.normal(0, 0.05 * swing, len(pushes)),
    )
    a, b, c, *_ = signal.cont2discrete(signal.tf2ss(plant.num, plant.den), 1.0)
    state, integral, pvs, outputs = np.zeros(len(a)), 0.0, [], [0.0] * delay
    for k, wanted in enumerate(setpoint):
        pvs.append(float(c[0] @ state) + noise[k])
        integral += (wanted - pvs[-1]) / ti
        outputs.append(plant.sign * kc * (weight * wanted - pvs[-1] + integral))
        state = a @ state + b[:, 0] * (outputs[k] + load[k])
    time = np.arange(len(pvs), dtype=float)
    return time, 60 + np.array(pvs), 50 + np.array(outputs[delay:]), 60 + setpoint, plant
