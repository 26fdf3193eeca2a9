"""Cascades, curved valves and surge tanks: their rigs, and their scores on the true plant."""

import math

import numpy as np

import relaytune
from relaytune import Model
from relaytune.config.file import parse_config
from relaytune.control.pid import Pid, RunningPid, Scan
from relaytune.jobs.tune import tune_job
from relaytune_sim.plants.linear import LinearPlant
from support.pairs import site_of
from support.rig import score, tables
from support.simulated import merged


def _spread(random, low, high):
    return math.exp(random.uniform(math.log(low), math.log(high)))


def random_cascade(seed):
    """The slave's plant, and the one from its PV to the master's, 2 to 12 times slower."""
    random = np.random.default_rng([seed, 16])

    def plant(lag, integrator=False):
        minor = [lag * _spread(random, 0.05, 0.4) for _ in range(random.integers(3))]
        gain = _spread(random, 0.5, 2) * random.choice([-1.0, 1.0]).item()
        dead_time = lag * _spread(random, 0.08, 0.5)
        if integrator:
            return Model.from_lags(gain / lag, minor, dead_time, integrator=True)
        return Model.from_lags(gain, [lag, *minor], dead_time)

    return plant(10.0), plant(10 * _spread(random, 2, 12), integrator=seed % 4 == 0)


def cascade_loops(inner, outer, seed=1, changes=({}, {})):
    """The slave and the master, found in cascade and in auto on the simulator's slow settings."""
    seen = Model(outer.num, outer.den, outer.dead_time + inner.ultimate.pu / 2)
    slave = {"loop": {"name": "slave"}, "pv": {"range": [0, 100]}}
    slave["driver"] = {"pv0": 50.0, "mode": "cascade"}
    master = {"loop": {"name": "master"}, "experiment": {"amplitude": 5.0}}
    master["driver"] = {"dead_time": outer.dead_time, "mode": "auto", "slave": "slave"}
    master["driver"]["settings"] = {"kc": seen.ultimate.ku / 8, "ti": 5 * seen.ultimate.pu}
    loops = (
        merged(tables(inner, 2 * seed), slave),
        merged(tables(seen, 2 * seed + 1, noise=0.025), master),
    )
    return [merged(loop, change) for loop, change in zip(loops, changes, strict=True)]


def tune_cascade(inner, outer, seed=1, changes=({}, {}), **options):
    loops = cascade_loops(inner, outer, seed, changes)
    result = tune_job(site_of(loops, {"slave": "master"}), **{"keep": False} | options).run()
    return result, [loop["loop"]["sample_time"] for loop in loops]


def cascade_peaks(inner, outer, pids, periods):
    """max(Ms, Mt) of the slave with its master in manual, and of the master through it."""
    s = 2j * np.pi * np.geomspace(1e-7 / periods[1], 1 / periods[0], 6000)
    slave = inner.sign * inner.sampled(periods[0]).at(s) * pids[0].at(s)
    master = outer.sign * outer.sampled(periods[1]).at(s) * pids[1].at(s) * slave / (1 + slave)
    peaks = []
    for loop in (slave, master):
        turned = np.unwrap(np.angle((1 + loop) * 1j)) - np.pi / 2
        peak = max(abs(1 / (1 + loop)).max(), abs(loop / (1 + loop)).max())
        peaks.append(peak if abs(turned[-1]) < np.pi else math.inf)
    return peaks


RANGEABILITY, FLOWS = 50.0, (40.0, 90.0, 200.0)  # the gain goes as the flow, so fivefold


def curved_valve(seed):
    """The plant at a flow of 90, and the tables of a loop that rests there."""
    random = np.random.default_rng([seed, 17])
    lags = [10.0, *(10 * _spread(random, 0.1, 0.6) for _ in range(random.integers(3)))]
    gain = FLOWS[1] * math.log(RANGEABILITY) / 100
    plant = Model.from_lags(gain, lags, 10 * _spread(random, 0.1, 1))
    changes = {
        "pv": {"range": [0, 400], "limits": [5, 300]},
        "experiment": {"amplitude": 5.0, "setpoints": list(FLOWS)},
        "driver": {"pv0": FLOWS[1], "output0": 55.0, "rangeability": RANGEABILITY, "mode": "auto"},
    }
    return plant, merged(tables(plant, seed, noise=0.0125), changes)


def tune_curved_valve(seed):
    """The result; and at each flow, the peak and relative IAE of the one set and of its row."""
    plant, loop = curved_valve(seed)
    result = tune_job(parse_config(loop), keep=False).run()
    scan, rows = Scan(loop["loop"]["sample_time"]), []
    for row in result.schedule or ():
        there = plant.scaled(row.setpoint / FLOWS[1], 1.0)
        rows.append((score(there, result.settings.pid, scan), score(there, row.settings.pid, scan)))
    return result, rows


def surge_tank(seed):
    """One in four drains by gravity, and so has a long lag in place of its integrator."""
    random = np.random.default_rng([seed, 18])
    slope = _spread(random, 5e-4, 5e-3) * random.choice([-1.0, 1.0]).item()
    minor = [_spread(random, 2, 15) for _ in range(random.integers(3))]
    dead_time, lag = _spread(random, 3, 15), 8 / abs(slope)
    plant = Model.from_lags(slope, minor, dead_time, integrator=True)
    if seed % 4 == 0:
        plant = Model.from_lags(slope * lag, [lag, *minor], dead_time)
    keys = {"rule": "averaging", "max_deviation": random.uniform(8, 25)}
    keys["largest_load"] = random.uniform(5, 15)
    return plant, merged(tables(plant, seed), {"design": keys})


def after_the_largest_load(plant, pid, load, steps=6000):
    """The level and the output, stepped in time."""
    tank, controller = LinearPlant(plant, 0.0, 0.0), RunningPid(pid, plant.sign, 0.0)
    dt, rows = 6 * pid.ti / steps, []
    for step in range(1, steps + 1):
        output = controller.step(0.0, tank.pv, dt, (-math.inf, math.inf))
        tank.advance(step * dt, output, load)
        rows.append((plant.sign * tank.pv, output))
    return np.array(rows).T


def tune_surge_tank(seed):
    """The share of the allowed deviation that is used, and the undershoot over that."""
    plant, loop = surge_tank(seed)
    result, keys = relaytune.tune(loop), loop["design"]
    if result.status != "ok":
        return math.inf, math.inf
    pid = Pid(result.settings.kc, result.settings.ti)
    level, _ = after_the_largest_load(plant, pid, keys["largest_load"])
    return level.max() / keys["max_deviation"], -level.min() / level.max()
