"""Whole tunes of plants with a fault. The truth is what the simulator was given."""

import math
import tomllib

import control
import numpy as np
import pytest

from relaytune import Model
from relaytune.cli import main
from relaytune.config.templates import template_text
from relaytune.control.margins import margins
from support.commands import cli
from support.simulated import heater, merged, run

slow = pytest.mark.slow


def linear(num, den, dead_time, sample_time, noise=0.05, **changes):
    plant = {"plant": "tf", "num": num, "den": den, "dead_time": dead_time, "noise": noise}
    plant |= {"gain": None, "lag": None}
    tables = heater(driver=plant, loop={"sample_time": sample_time}, pv={"range": [-1000, 1000]})
    return merged(merged(tables, {"experiment": {"response_within": None}}), changes)


def found(done):
    return {finding.code: finding.size for finding in done.result.findings}


def true_peak(done, delay=0.0):
    sim = done.config.driver
    plant = Model(tuple(sim.num), tuple(sim.den), sim.dead_time + delay)
    assert done.result.settings.action == plant.action
    return margins(plant, done.result.settings.pid, done.config.scan).peak


def test_a_healthy_loop_has_no_finding_and_a_short_test():
    done = run(heater())
    done.assert_tuned()
    assert done.result.findings == []
    assert done.result.duration < 4 * 38.5  # its ultimate period


@pytest.mark.parametrize(
    ("fault", "code", "size"),
    [
        ({"dead_band": 4.0}, "dead-band", 4.0),
        pytest.param({"dead_band": 4.0, "slip": 2.0}, "dead-band", 4.0, marks=slow),
        pytest.param({"dead_band": 10.0, "slack": 0.9}, "dead-band", 10.0, marks=slow),
        pytest.param({"valve_rate": 1.5}, "slow-valve", 1.5, marks=slow),
        pytest.param({"split": {"at": 50.0, "gain": 0.3}}, "split-gain", 1 / 0.3, marks=slow),
        pytest.param({"sine": {"amplitude": 0.5, "period": 23}}, "periodic-upset", 23, marks=slow),
    ],
)
def test_a_fault_is_sized_and_the_plant_behind_it_is_tuned(fault, code, size):
    done = run(heater(driver=fault))
    done.assert_tuned()
    assert found(done) == {code: pytest.approx(size, rel=0.1)}


def test_with_a_known_split_the_settings_are_for_the_stronger_side():
    done = run(heater(driver={"split": {"at": 52.0, "gain": 0.3}}, output={"split": 52}))
    done.assert_tuned()
    assert found(done) == {"split-gain": pytest.approx(1 / 0.3, rel=0.1)}


@slow
@pytest.mark.parametrize("seed", range(4))
def test_a_wandering_load_gives_good_settings_later(seed):
    done = run(heater(driver={"wander": {"size": 2.5, "time": 80}, "seed": seed}))
    done.assert_tuned()
    assert done.result.duration > 4 * 38.5
    assert 2.5 / 2 < found(done)["wandering-load"] < 2.5 * 2


@slow
@pytest.mark.parametrize("told", [{"cycle_time": 10}, {}])
def test_a_time_proportioned_heater_is_tuned_through_its_ripple(told):
    done = run(linear([1], [100, 1], 10, 1, driver={"cycle_time": 10.0}, output=told))
    assert found(done) == {"ripple": pytest.approx(10, rel=0.02)}
    assert done.result.model.gain == pytest.approx(1, rel=0.15)
    assert 1.5 < true_peak(done, delay=5) <= 1.8  # the pulse ends half a window in


def test_an_analyser_that_holds_its_value_has_no_spikes():
    done = run(linear([1], [1800, 1], 600, 60, driver={"sensor_hold": 180.0}))
    assert (done.result.warnings, done.result.findings) == ([], [])
    assert 1.5 < true_peak(done, delay=90) <= 1.7


def closed_loop_is_stable(done):
    """By python-control, with a Padé delay."""
    sim, pid, s = done.config.driver, done.result.settings.pid, control.tf("s")
    plant = control.tf(sim.num, sim.den) * control.tf(*control.pade(sim.dead_time, 6))
    return control.feedback(pid.kc * (1 + 1 / (pid.ti * s)) * plant).poles().real.max() < 0


@slow
def test_a_runaway_is_named_and_held_with_both_gain_margins():
    done = run(linear([0.5], [8000, 160, -1], 20, 2))
    assert found(done) == {"unstable-plant": pytest.approx(200, rel=0.05)}
    assert closed_loop_is_stable(done)
    margin, kc = done.result.robustness, done.result.settings.kc
    assert margin.gain_margin > 1
    assert kc * margin.lower_gain_margin == pytest.approx(2, rel=0.1)  # 1 over its static gain
    assert "--controller pid" in done.result.warnings[0]


@slow
@pytest.mark.parametrize("damping", [0, 0.005, 0.02])
def test_a_lightly_damped_plant_is_tuned_and_an_undamped_one_refused(damping):
    done = run(linear([1], [1, 2 * damping, 1], 0.5, 0.05))
    assert found(done) == {"resonance": pytest.approx(2 * math.pi, rel=0.01)}
    if damping:
        assert closed_loop_is_stable(done)
        assert true_peak(done) <= 1.7
    else:
        assert (done.result.status, done.result.settings) == ("aborted", None)
        assert done.result.reason == "undamped"


@slow
def test_a_two_mass_drive_has_a_resonance_and_no_sticky_valve():
    den = np.polymul([0.5, 0], [1 / 225, 0.004, 1]).tolist()
    done = run(linear([1 / 100, 0.004, 1], den, 0.03, 0.005, noise=0.01))
    assert found(done) == {"resonance": pytest.approx(2 * math.pi / 15, rel=0.01)}
    assert true_peak(done) <= 1.7


@slow
@pytest.mark.parametrize("seed", range(2))
def test_a_double_integrator_is_refused_in_words(seed):
    result = run(linear([1], [1, 0, 0], 0.5, 0.05, driver={"seed": seed})).result
    assert (result.status, result.settings) == ("aborted", None)
    assert "double integrator" in result.message
    assert "back in manual" in result.message


@slow
def test_a_noisy_level_is_held_to_the_noise_cap():
    done = run(linear([0.02], [1, 0], 2, 1, noise=0.4))
    assert found(done) == {"noisy-output": pytest.approx(10 / 4, rel=0.03)}
    assert done.result.settings.kc == pytest.approx(10 / 4 / 0.4, rel=0.15)


@slow
@pytest.mark.parametrize("seed", range(4))
def test_a_level_with_a_random_disturbance_and_a_damped_sensor_is_tuned(seed):
    faults = {"wander": {"size": 4, "time": 300}, "noise_lag": 4, "seed": seed}
    done = run(linear([0.01], [5, 1, 0], 4, 1, noise=0.1, driver=faults))
    assert done.result.status == "ok", done.result.message
    assert true_peak(done) <= 2


@slow
def test_a_very_slow_valve_is_tuned_and_one_on_its_stop_is_refused():
    assert true_peak(run(linear([1], [100, 1], 10, 1, driver={"valve_rate": 0.15}))) <= 2
    stopped = run(linear([1], [100, 1], 10, 1, driver={"saturation": [0, 51]})).result
    assert (stopped.reason, stopped.settings) == ("valve-on-stop", None)


@slow
def test_a_two_level_relay_says_that_it_cannot_measure_a_dead_band():
    result = run(heater(driver={"dead_band": 6.0}, experiment={"method": "relay"})).result
    assert "oves of one size cannot" in " ".join([result.message, *result.warnings])


def test_a_test_that_stays_on_one_side_of_the_split_says_so():
    done = run(heater(driver={"split": {"at": 25.0, "gain": 3}}, output={"split": 25}))
    assert "stayed above the split" in done.result.warnings[0]


@slow
@pytest.mark.parametrize("seed", range(5))
def test_an_unstable_plant_that_a_disturbance_carries_off_is_named(seed):
    load = {"load": {"at": 100, "size": 3}, "seed": seed}
    done = run(linear([0.5], [8000, 160, -1], 20, 2, driver=load, pv={"limits": [40, 160]}))
    assert found(done)["unstable-plant"] == pytest.approx(200, rel=0.15)  # its pole is at 1/200
    assert (done.result.reason, done.result.settings) == ("pv-limit", None)


@slow
def test_a_level_that_a_load_carries_off_is_not_called_a_runaway():
    load = {"load": {"at": 300, "size": 14}}
    done = run(linear([0.0025], [100, 1, 0], 20, 2, driver=load, pv={"limits": [40, 110]}))
    assert (done.result.status, done.result.reason) == ("unsafe", "plant-not-back")  # it rises on
    assert "unstable-plant" not in found(done)


@slow
def test_kims_long_swings_near_a_limit_are_not_taken_for_a_lost_pv():
    tables = tomllib.loads(template_text("column"))
    done = run(merged(tables, {"experiment": {"method": "kim"}, "driver": {"end": "bottom"}}))
    assert done.result.status == "ok", done.result.message


def test_a_kiln_that_looks_like_an_integrator_gets_no_advice_for_a_tank():
    result = run(heater(8, 20_000, 10, driver={"noise": 0.002})).result
    assert result.status == "ok"
    assert not any("tank" in warning for warning in result.warnings)
    assert result.model.horizon < result.duration


@slow
def test_the_lab_guides_lively_trial_shows_the_plants_own_model(tmp_path):
    main(["init", "pct23", str(tmp_path / "rig.toml")])
    trial = ("--kc", 7.14, "--ti", 240, "--td", 60, "--step", 0.5, "--no-report", "--yes")
    result = cli("verify", tmp_path / "rig.toml", *trial)[1]
    assert not any(np.roots(result["model"]["num"]).real > 0)
    assert result["robustness"]["ms"] == pytest.approx(2.8, rel=0.1)
