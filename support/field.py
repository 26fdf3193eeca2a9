"""The field batch: a plant of the ideal batch with one or two faults of a real loop."""

import math
from dataclasses import dataclass, field

import numpy as np

from relaytune import Model
from support import rig
from support.simulated import merged

SINGLE = (
    *("dead band", "stiction", "slow valve", "nonlinear valve", "split range"),
    *("time proportioning", "slow sensor", "periodic disturbance", "unmeasured disturbance"),
)
EFFECTS = (*SINGLE, "mixed")


@dataclass
class Case:
    """`plant` is what the settings are scored on, and `causes` the findings that are true."""

    plant: Model
    tables: dict
    causes: dict = field(default_factory=dict)


def case(plant, effect, seed):
    chance = np.random.default_rng([seed, EFFECTS.index(effect)])
    ku, pu = plant.ultimate
    swing = 4 * rig.AMPLITUDE / (math.pi * ku)
    rig_changes = {
        "loop": {"sample_time": pu / chance.uniform(60, 170)},
        "pv": {"limits": [-15 * swing, 15 * swing]},
    }
    made = Case(plant, merged(rig.tables(plant, seed), rig_changes))
    effects = [effect]
    while effects == ["mixed"] or set(effects) == {"dead band", "stiction"}:
        effects = chance.choice(SINGLE, 2, replace=False).tolist()
    # A time-proportioned output sets the resting output, which a split must lie near.
    for each in sorted(effects, key=lambda name: name != "time proportioning"):
        _add(made, each, pu, swing, chance.uniform)
    return made


def _add(made, effect, pu, swing, uniform):
    driver, output, delay = made.tables["driver"], made.tables["output"], 0.0
    if effect in ("dead band", "stiction"):
        band = made.causes["dead-band"] = uniform(2, 6)
        slip = uniform(0.3, 0.7) * band * (effect == "stiction")
        driver |= {"dead_band": band, "slack": uniform(0, 1), "slip": slip}
    elif effect == "slow valve":
        driver["valve_rate"] = made.causes["slow-valve"] = 17 / (uniform(0.1, 0.3) * pu)
    elif effect == "nonlinear valve":
        driver["rangeability"], made.causes["nonlinear-gain"] = 50.0, 50**0.2
    elif effect == "split range":
        output["split"], gain = driver["output0"] + uniform(-3, 3), uniform(0.25, 0.5)
        driver["split"], made.causes["split-gain"] = {"at": output["split"], "gain": gain}, 1 / gain
    elif effect == "time proportioning":
        driver["cycle_time"] = output["cycle_time"] = made.causes["ripple"] = pu / 10
        driver["output0"] = uniform(25, 75)
        delay = driver["output0"] / 100 * pu / 10
    elif effect == "slow sensor":
        driver["sensor_hold"], delay = pu / 10, pu / 20
    elif effect == "periodic disturbance":
        period = made.causes["periodic-upset"] = uniform(0.2, 4) * pu
        driver["sine"] = {"amplitude": uniform(0.3, 0.6) * swing, "period": period}
    else:
        size = made.causes["wandering-load"] = uniform(1.5, 3)
        driver["wander"] = {"size": size, "time": 2 * pu}
    made.plant = Model(made.plant.num, made.plant.den, made.plant.dead_time + delay)
