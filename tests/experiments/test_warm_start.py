"""A TCLab that is still cooling from its last run, with its heater off."""

import numpy as np
import pytest

from relaytune import Model
from relaytune.client.tuning_loop import TuningLoop
from relaytune.config.file import parse_config
from relaytune.experiments.record import FitAnswer
from relaytune.handles import Request
from relaytune.jobs.verify import verify_job
from relaytune.safety.monitors.sensor import FrozenPv
from relaytune.safety.monitors.tick import Tick
from relaytune.store.run_folder import RunFolder
from support.rig import score
from support.simulated import Recording, merged, run

GAIN, AMBIENT, AMPLITUDE = 0.6, 21.0, 20.0
BOARD = Model.from_lags(GAIN, [150, 20], 10)


def warm(setpoint, was, off_for, noise=0.08, seed=1):
    """It was held at `was` until `off_for` seconds ago. The heat that it lost is a load."""
    return {
        "loop": {"name": "T1", "sample_time": 1},
        "pv": {"unit": "degC", "range": [-50, 150], "limits": [0, 85]},
        "output": {"unit": "%", "range": [0, 100], "safe": 0},
        "experiment": {"amplitude": AMPLITUDE, "setpoint": setpoint, "response_within": 90},
        "driver": {
            "kind": "sim",
            "plant": "tf",
            "num": list(BOARD.num),
            "den": list(BOARD.den),
            "dead_time": BOARD.dead_time,
            "pv0": was,
            "output0": 0,
            "load": {"at": -off_for, "size": (AMBIENT - was) / GAIN},
            "noise": noise,
            "resolution": 0.32,
            "seed": seed,
            "points": {"pv": {}, "output": {}},
        },
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setpoint", "was", "off_for"),
    [
        (50, 60, 40),
        (30, 75, 40),
        (65, 60, 40),
        (40, 75, 1),
        (50, 45, 150),
    ],
)
def test_a_warm_board_is_tuned_and_verified(setpoint, was, off_for, tmp_path):
    tables = warm(setpoint, was, off_for)
    tuned = run(tables, keep=True, out=tmp_path / "run")
    assert tuned.result.status == "ok", tuned.result.message
    peak, iae = score(BOARD, tuned.result.settings.pid, tuned.config.scan)
    assert peak <= 1.8
    assert iae <= 1.3

    folder = RunFolder(tmp_path / "run")
    tried = run(tables, job=lambda config: verify_job(config, folder.path, out=tmp_path / "trial"))
    assert tried.result.status == "ok", tried.result.message
    closed = tried.rows[np.isfinite(tried.rows[:, 3])]
    assert closed[0, 1] == pytest.approx(setpoint, abs=2)
    assert tried.loop.output == 0


def test_a_coarse_sensor_that_cools_and_comes_to_rest_is_not_frozen():
    monitor = FrozenPv(parse_config(warm(50, 45, 1)))
    # Down a step every five samples, with a flicker on each edge; then still.
    steps = [level - (sample == 3) for level in range(100, 94, -1) for sample in range(5)]
    for pv in 0.32 * np.array([*steps, *[94] * 30]):
        monitor.check(Tick(Request(0.0), {"pv": float(pv)}, is_sample=True))


class Loose(Recording):
    async def write(self, name, value):
        await super().write(name, value)
        self.loop.process.move_valve(0.0)


@pytest.mark.parametrize(("was", "off_for", "noise"), [(75, 1, 0.0), (45, 150, 0.08), (30, 1, 0.2)])
def test_a_loose_sensor_that_is_cooling_never_gets_more_than_the_amplitude(was, off_for, noise):
    done = run(warm(50, was, off_for, noise), Loose)
    assert done.result.status == "aborted"
    assert "did not respond" in done.result.message
    moves = done.driver.written("output")
    assert max(output for _, output in moves) <= AMPLITUDE
    assert moves[-1][0] - moves[0][0] <= 90 + 2


class Nudged(Loose):
    """It rises once, by chance, just after the first move."""

    def sensed(self, name, value):
        return value + 3 * (name == "pv" and self.loop.time > 85)


def test_a_rise_that_the_model_does_not_put_down_to_the_move_is_no_response(monkeypatch):
    monkeypatch.setattr(TuningLoop, "answer", lambda *_: FitAnswer(BOARD.scaled(0.01, 1.0)))
    done = run(warm(50, AMBIENT, 1), Nudged)
    assert "did not respond" in done.result.message
    assert max(output for _, output in done.driver.written("output")) <= AMPLITUDE


def test_a_sensor_that_passed_for_sound_cannot_keep_full_power(monkeypatch):
    # The worst that a model of such a record can do: ask for more, and expect nothing.
    faint = FitAnswer(Model.from_lags(0.3, [10], 2))
    monkeypatch.setattr(TuningLoop, "answer", lambda *_: faint)
    monkeypatch.setattr("relaytune.experiments.approach._Course.expected_rate", lambda *_: 0.0)
    monkeypatch.setattr("relaytune.experiments.approach._Course._check_reach", lambda *_: None)
    tables = merged(warm(50, AMBIENT, 1), {"experiment": {"timeout": 1000}})
    done = run(tables, Nudged)
    assert "did not respond" in done.result.message
    moves = done.driver.written("output")
    lifted = next(time for time, output in moves if output > AMPLITUDE)
    assert moves[-1][0] - lifted <= 90 + 2
