"""Live tests of plants that are written from their physics, scored on their linearisations."""

import itertools
import math

import numpy as np
import pytest

from relaytune import Model
from relaytune.config.file import parse_config
from relaytune.control.margins import margins
from relaytune.identify.trace import Trace
from relaytune.validate.after_hand_back import AfterHandBack
from support.physical import ours
from support.physical.plant import Running
from support.physical.records import Case
from support.simulated import heater, run

slow = pytest.mark.slow


def test_the_linearisation_and_the_simulation_agree_with_theory():
    """Every size is at its lower end. The steam's effect is 12 √u, and the lags are 5 and 40 s."""
    physics = ours.quick_opening_valve(min)
    running = Running(physics)
    plant, rest = running.rough_model, running.pv
    assert plant.gain == pytest.approx(6 / math.sqrt(14))
    assert 1 / abs(plant.poles) == pytest.approx([40, 5])
    for second in range(1, 43):
        running.advance(second, 16.0, 0.0)
    share = 1 - (40 * math.exp(-1) - 5 * math.exp(-8)) / 35
    assert running.pv - rest == pytest.approx(12 * (4 - math.sqrt(14)) * share, rel=1e-4)


@pytest.mark.parametrize("seed", [11, pytest.param(12, marks=slow)])
def test_a_reading_that_jumps_with_the_power_does_not_give_the_wrong_action(seed):
    row = Case(ours.shared_ground_wire, seed).live()
    assert row["result"].settings.action == "reverse"
    assert row["peak"] <= 1.8


@slow
@pytest.mark.parametrize("seed", [11, 13])
def test_a_titration_tank_is_safe_at_its_steep_slope(seed):
    row = Case(ours.titration_tank, seed).live()
    assert row["peak"] <= 1.9
    assert not row["findings"].keys() & {"dead-band", "slow-valve", "wandering-load", "resonance"}


@slow
def test_a_supply_that_warms_is_named():
    result = Case(ours.warming_supply, 12).live()["result"]
    assert (result.reason, result.model, result.findings) == ("plant-changed", None, [])


@slow
def test_an_equal_percentage_valve_is_safe_over_the_moves_of_its_test():
    """Its slope grows by a factor of 50 over the travel, so by 50^0.08 in 8 % of it."""
    done = run(heater(driver={"rangeability": 50.0}))
    assert [finding.code for finding in done.result.findings] == ["nonlinear-gain"]
    assert done.result.model.gain == pytest.approx(1.0, rel=0.1)
    steep = Model.from_lags(50**0.08, [100.0], 10.0)
    assert margins(steep, done.result.settings.pid, done.config.scan).peak <= 1.85


@slow
def test_an_action_that_contradicts_the_config_is_checked_with_a_long_hold():
    def longest_hold(action):
        done = run(heater(lag=10.0, controller={"action": action}))
        times = [time for time, _ in done.driver.written("output")]
        assert done.result.settings.action == "reverse"
        return max(b - a for a, b in itertools.pairwise(times))

    assert longest_hold("direct") > 120 > 3 * longest_hold("reverse")


def test_a_test_that_runs_out_of_time_gives_the_settings_that_its_data_support():
    disturbed = heater(driver={"wander": {"size": 2.5, "time": 80}})
    done = run(disturbed | {"experiment": {"amplitude": 10, "timeout": 260}})
    assert done.result.status == "ok", done.result.message
    assert 0.85 * 260 <= done.result.duration < 260
    plant = Model.from_lags(1.0, [100.0], 10.0)
    assert margins(plant, done.result.settings.pid, done.config.scan).peak <= 1.8


@slow
def test_a_long_hold_allows_for_the_dead_time():
    tables = heater(
        dead_time=30.0,
        pv={"limits": [93, 107]},
        controller={"action": "direct"},
        driver={"plant": "integrator", "gain": 0.005, "lag": None, "noise": 0.02},
    )
    assert max(abs(pv - 100) for pv in run(tables).driver.true_pvs) < 0.5 * 7


@slow
def test_a_hold_after_a_prompt_relay_cycle_leaves_time_for_the_result():
    experiment = {"method": "relay", "timeout": 170, "response_within": None}
    done = run(heater(1.0, 2.0, 1.5, loop={"sample_time": 1.0}, experiment=experiment))
    assert done.result.status == "ok", done.result.message
    assert done.result.duration > 120


def test_a_pv_that_leaves_the_sensors_range_after_the_hand_back_is_reported():
    time = np.arange(200.0)
    trace = Trace(time, np.where(time < 150, 100.0, np.inf), np.full(200, 50.0), 50.0)
    watch = AfterHandBack(parse_config(heater()), Model.from_lags(1.0, [100.0], 10.0), 50.0, 0.05)
    assert "left the sensor's range" in watch.departure(trace, 0.0, 100.0, closed=False).text
