"""A live test or a log of a physical plant, and the score of the settings that it gives."""

import math
import time
import zlib
from dataclasses import dataclass
from functools import cached_property
from unittest import mock

import numpy as np

from relaytune.config.file import parse_config
from relaytune.control.margins import margins
from relaytune.control.model import decay_time
from relaytune.control.pid import Scan
from relaytune.jobs.fit import fit_samples
from relaytune.jobs.tune import tune_job
from relaytune.tuning.requirements import DesignKeys
from relaytune_sim.config import Simulation
from support import rig
from support.physical.plant import Running

_LIMITS, _VISITED = 15, 3  # swings of the PV, on each side of its level at rest
_LIFETIME = 6  # Pu, over which a plant changes in a live test
_LEVELS = (1.0, 0.5, 0.2, 0.0, -0.3, -0.6, -1.0)  # of the amplitude, in a log
_MAX_ROWS = 1500
_POINTS = 21  # steady states on each side of rest


@dataclass
class Case:
    kind: object
    seed: int

    def __post_init__(self):
        self.chance = np.random.default_rng([self.seed, zlib.crc32(self.kind.__name__.encode())])
        self.physics = self.kind(self.chance.uniform)
        at_rest = Running(self.physics)
        self.level, self.plant = at_rest.pv, at_rest.rough_model
        self.pu = self.plant.time_scale
        self.sample_time = self.pu / self.chance.uniform(40, 120)
        self.noise = self.chance.uniform(0.01, 0.05) * self.swing

    @cached_property
    def swing(self):
        """Half of the PV's range under a square wave of the amplitude, with a period of Pu."""
        levels = np.repeat([1.0, -1.0] * 3, 20) * self.physics.amplitude + self.physics.rest
        return float(np.ptp(_response(Running(self.physics), self.pu / 40, levels)[-40:])) / 2

    def tables(self):
        reach = _LIMITS * self.swing
        return {
            "loop": {"name": self.kind.__name__, "sample_time": self.sample_time},
            "pv": {
                "range": [self.level - 10 * reach, self.level + 10 * reach],
                "limits": [self.level - reach, self.level + reach],
            },
            "output": {"range": [0, 100]},
            "experiment": {"amplitude": self.physics.amplitude},
            # The plant that is named here is replaced.
            "driver": {"kind": "sim", "plant": "mixer", "noise": self.noise, "seed": self.seed},
        }

    def live(self):
        """The loop is scored wherever half the amplitude, or three swings, would take it."""
        running, started = Running(self.physics, _LIFETIME * self.pu), time.process_time()
        with mock.patch.object(Simulation, "build", lambda *_: running):
            result = tune_job(parse_config(self.tables()), keep=False, compare=False).run()
        sides, cpu = np.array([-1.0, 1.0]), time.process_time() - started
        outputs = self.physics.rest + sides * self.physics.amplitude / 2
        plants = self._visited(outputs, self.level + sides * _VISITED * self.swing, running.age)
        row = scored(result, plants, self.sample_time)
        return row | {"cpu": cpu, "time": (result.duration or 0.0) / self.pu}

    def samples(self):
        """Steps of several sizes, each held for one to three times the plant's lags and delay."""
        physics, settles = self.physics, decay_time(self.plant) + self.plant.dead_time
        levels = self.chance.permutation(_LEVELS) * physics.amplitude + physics.rest
        holds = self.chance.uniform(1, 3, len(levels) + 2) * settles
        dt = max(self.sample_time, holds.sum() / _MAX_ROWS)
        output = np.repeat([physics.rest, *levels, physics.rest], np.ceil(holds / dt).astype(int))
        pv = _response(Running(physics, dt * len(output)), dt, output)
        return dt * np.arange(len(pv)), pv + self.chance.normal(0, self.noise, len(pv)), output

    def log(self):
        """The loop is scored at every steady state within the log's outputs and PVs."""
        (when, pv, output), started = self.samples(), time.process_time()
        result = fit_samples(when, pv, output, DesignKeys(), compared=False)[0]
        cpu = time.process_time() - started
        plants = self._visited((output.min(), output.max()), (pv.min(), pv.max()), 1.0)
        return scored(result, plants, when[1]) | {"cpu": cpu, "time": math.nan}

    def _visited(self, outputs, pvs, age):
        physics = self.physics
        at_rest = physics.steady(physics.rest, age)
        plants = [physics.linear(at_rest, physics.rest, age)]
        for end in outputs:
            state = at_rest
            for output in np.linspace(physics.rest, end, _POINTS)[1:]:
                state = physics.steady(output, age, state)
                if state is None or not pvs[0] <= physics.reading(state, output) <= pvs[1]:
                    break
                plants.append(physics.linear(state, output, age))
        return plants


def _response(running, dt, outputs):
    """Each PV is read before that row's output is applied."""
    pvs = []
    for row, output in enumerate(outputs, 1):
        pvs.append(running.pv)
        running.advance(row * dt, float(output), 0.0)
    return np.array(pvs)


def scored(result, plants, sample_time):
    """The worst Ms or Mt on these plants, and the IAE on the one whose Ku is lowest."""
    ok, scan = result.status == "ok", Scan(sample_time)
    steepest = min(plants, key=lambda plant: plant.sampled(sample_time).ultimate.ku)
    row = {"ok": ok, "peak": math.inf, "iae": math.inf, "result": result}
    row |= {"reason": result.reason, "message": result.message, "plant": steepest}
    row |= {"findings": {finding.code: finding.size for finding in result.findings}}
    row["wrong_action"] = ok and result.settings.action != steepest.action
    if ok and not row["wrong_action"]:
        pid = result.settings.pid
        peak, row["iae"] = rig.score(steepest, pid, scan)
        row["peak"] = max(peak, *(margins(plant, pid, scan).peak for plant in plants[::4]))
    return row
