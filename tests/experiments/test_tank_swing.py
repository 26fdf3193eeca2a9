"""The slow swing that shows how a surge tank drains."""

from types import SimpleNamespace

import numpy as np
import pytest

from relaytune.identify.self_regulation import regulation_error
from support import skids
from support.commands import saved, succeeds
from support.simulated import heater, merged, run

# Three of the benchmark's tanks. After one swing, the last looks like an integrator.
DRAINS, INTEGRATES, BARELY_DRAINS = 96, 5, 104


def tuned(seed, reason=None, **changes):
    """The run, and the share of the allowed deviation that the largest load then uses."""
    plant, loop = skids.surge_tank(seed)
    done, keys = run(merged(loop, changes)), loop["design"]
    assert done.result.reason == reason, done.result.message
    level, _ = skids.after_the_largest_load(
        plant, done.result.settings.pid, keys["largest_load"], steps=2000
    )
    return done, level.max() / keys["max_deviation"]


def period(seed):
    return skids.surge_tank(seed)[0].ultimate.pu


@pytest.mark.parametrize("seed", [DRAINS, INTEGRATES])
def test_a_tank_uses_its_room_whether_or_not_it_drains(seed):
    done, used = tuned(seed)
    assert 0.85 <= used <= 1 and not done.result.warnings
    assert abs(done.rows[:, 2] - 50).max() <= 10


@pytest.mark.slow
@pytest.mark.parametrize("noise", range(3))
def test_self_regulation_that_the_first_swing_misses_is_found(noise):
    done, used = tuned(BARELY_DRAINS, driver={"seed": noise})
    assert 0.85 <= used <= 1 and not done.result.warnings


def test_a_sine_measures_the_drain_as_least_squares_says():
    time, size, w, noise = np.arange(4000.0), 3.0, 2 * np.pi / 1000, 0.1
    fit = SimpleNamespace(time=time, fitted=50 + size * np.sin(w * time), rms_error=noise)
    assert regulation_error(fit) == pytest.approx(
        noise / (size / w * np.sqrt(len(time) / 2)), rel=0.01
    )


def test_the_swing_keeps_to_half_of_the_allowed_deviation():
    done, _ = tuned(DRAINS, design={"max_deviation": 1.6, "largest_load": 0.5})
    swing = done.rows[done.rows[:, 0] > 3 * period(DRAINS), 1]
    assert 0.6 < np.abs(swing).max() < 0.8 + 0.15  # and the noise


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lag", "dead_time", "level", "dwell"), [(1000, 12, 75, 0), (2000, 8, 70, 60), (1000, 8, 65, 0)]
)
def test_a_quick_tank_near_its_limit_stays_well_inside_it(lag, dead_time, level, dwell):
    tables = heater(
        20,
        lag,
        dead_time,
        pv={"limits": [20, 80]},
        experiment={"amplitude": 20, "min_dwell": dwell, "response_within": 200},
        design={"rule": "averaging", "max_deviation": 20, "largest_load": 3},
        driver={"pv0": level, "noise": 0.1},
    )
    done = run(tables)
    assert done.result.status == "ok", done.result.message
    assert done.rows[:, 1].max() < level + 0.6 * (80 - level)


def test_a_swing_that_would_meet_the_timeout_is_left_out():
    done, used = tuned(DRAINS, experiment={"timeout": 7 * period(DRAINS)})
    assert done.result.duration < 4 * period(DRAINS) and used <= 1
    assert "deviate less" in " ".join(done.result.warnings)


@pytest.mark.slow
def test_a_load_that_overpowers_the_output_ends_the_swing_inside_the_limits():
    load = {"at": 4 * period(DRAINS), "size": 20}
    done, used = tuned(DRAINS, "plant-not-back", pv={"limits": [-4, 4]}, driver={"load": load})
    tested = done.rows[done.rows[:, 0] <= done.result.duration]
    assert np.abs(tested[:, 1]).max() < 2.5 and used <= 1


@pytest.mark.slow
def test_a_wandering_load_does_not_pass_for_a_drain():
    done, used = tuned(2, driver={"wander": {"size": 2, "time": 2 * period(2)}})
    assert [found.code for found in done.result.findings] == ["wandering-load"]
    assert 0.85 <= used <= 1


@pytest.mark.slow
def test_a_tanks_warning_survives_design_of_its_run():
    tables = merged(skids.surge_tank(BARELY_DRAINS)[1], {"experiment": {"method": "relay"}})
    tuned = succeeds("tune", saved(tables), "--out", "run", "--no-report")
    (warning,) = (text for text in tuned["warnings"] if "self-regulation" in text)
    assert warning in succeeds("design", "run")["warnings"]
