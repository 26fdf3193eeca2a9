"""Plants on which other tuners have failed their users."""

import numpy as np
import pytest

from support.simulated import Recording, heater, run


@pytest.mark.slow
def test_a_weak_heater_is_tuned_near_full_power():
    run(heater(0.55, 400, 15, cold=True, experiment={"setpoint": 77})).assert_tuned()


def test_a_setpoint_out_of_reach_is_named_within_three_lags():
    done = run(heater(0.55, 400, 15, cold=True, experiment={"setpoint": 85}))
    assert done.result.status == "aborted"
    assert "out of reach" in done.result.message
    assert done.result.duration < 3 * 400
    assert done.loop.output == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_approach_does_not_coast_past_the_limit(seed):
    changes = {
        "experiment": {"setpoint": 220},
        "pv": {"limits": [100, 240]},
        "driver": {"seed": seed},
    }
    done = run(heater(8, 200, 10, cold=True, **changes))
    done.assert_tuned()
    assert max(done.driver.true_pvs) < 240


@pytest.mark.slow
def test_a_plant_that_heats_far_faster_than_it_cools_stays_near_the_setpoint():
    done = run(heater(10, 120, 4, cold=True, experiment={"setpoint": 200}))
    done.assert_tuned()
    pv = np.array(done.driver.true_pvs)
    assert abs(pv[np.argmax(pv > 195) :] - 200).max() <= 12


def test_a_cooler_gets_direct_action():
    done = run(heater(-0.3, 120, 10, cold=True, experiment={"setpoint": 12}))
    done.assert_tuned()
    assert done.result.settings.action == "direct"


@pytest.mark.slow
@pytest.mark.parametrize("pv0", [100.2, 100, 100.26])
def test_a_coarse_sensor_causes_no_false_switch(pv0):
    sensor = {"noise": 0, "resolution": 0.5, "pv0": pv0}
    done = run(heater(1, 900, 60, driver=sensor, experiment={"response_within": None}))
    done.assert_tuned()
    time, output = np.array(done.driver.written("output")[:-1]).T
    assert np.diff(time[np.diff(np.sign(output - 50), prepend=0) != 0]).min() > 60


def test_a_very_slow_plant_meets_no_hidden_time_limit():
    run(heater(0.2, 14400, 1800, experiment={"amplitude": 20})).assert_tuned()


def test_a_timeout_keeps_the_trace(tmp_path):
    tables = heater(0.2, 14400, 1800, experiment={"amplitude": 20, "timeout": "1 h"})
    result = run(tables, keep=True, out=tmp_path / "run").result
    assert result.status == "aborted"
    assert "experiment.timeout" in result.message
    assert len((tmp_path / "run" / "trace.csv").read_text().splitlines()) == 1 + 3600 // 180


def test_no_two_moves_are_closer_than_the_dwell():
    done = run(heater(0.3, 3600, 300, experiment={"amplitude": 30, "min_dwell": "10 min"}))
    done.assert_tuned()
    times, _ = np.array(done.driver.written("output")).T
    assert np.diff(times[:-1]).min() >= 600 - 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_filtered_noise_is_not_taken_for_the_plant(seed):
    run(heater(1, 100, 10, driver={"noise_lag": 5, "seed": seed})).assert_tuned()


def test_a_slow_scan_counts_as_dead_time():
    run(heater(1, 2, 0.5, controller={"sample_time": 1})).assert_tuned()


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_after_a_working_point_auto_resumes_from_the_holding_output_and_manual_from_the_old(mode):
    done = run(heater(2, 100, 10, cold=True, experiment={"setpoint": 85}, driver={"mode": mode}))
    done.assert_tuned()
    expected = (85 - 25) / 2 if mode == "auto" else 0
    assert done.driver.written("output")[-1][1] == pytest.approx(expected, abs=1)
    assert done.loop.manual == (mode == "manual")


def test_an_on_off_heater_is_tuned():
    class Contactor(Recording):
        def stored(self, name, value):
            return round(value / 100) * 100.0 if name == "output" else value

    done = run(
        heater(1, 200, 10, cold=True, experiment={"setpoint": 70, "amplitude": 100}), Contactor
    )
    done.assert_tuned()
    assert {value for _, value in done.driver.written("output")} == {0, 100}
    pv = np.array(done.driver.true_pvs)
    assert abs(pv[np.argmax(pv > 70) :] - 70).max() < 6


def test_the_relay_shrinks_to_stay_inside_tight_limits():
    done = run(heater(4, 100, 10, pv={"limits": [96, 104]}))
    done.assert_tuned()
    assert abs(np.array(done.driver.true_pvs) - 100).max() < 4


def test_a_stuck_valve_gives_no_settings():
    result = run(heater(driver={"stiction": 20.0})).result
    assert (result.status, result.settings) == ("aborted", None)
    assert "did not respond" in result.message


@pytest.mark.parametrize("seed", range(3))
def test_a_swing_lost_in_noise_gives_no_settings(seed):
    tables = heater(
        0.02,
        driver={"noise": 0.5, "seed": seed},
        experiment={"response_within": None, "timeout": 3000},
    )
    result = run(tables).result
    assert (result.status, result.settings) == ("aborted", None)
