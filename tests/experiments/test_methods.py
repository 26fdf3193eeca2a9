import math

import numpy as np
import pytest

from relaytune import Model
from support import rig
from support.plants import batch
from support.simulated import exact_ultimate, heater, merged, run

CLASSIC = [
    *((Model.from_lags(1, [lag], 1), exact_ultimate(lag, 1)) for lag in (0.2, 1, 4, 50)),
    (Model.from_lags(1, [1] * 4), (4.0, 2 * math.pi)),
    (Model.from_lags(0.0506, [], 6, integrator=True), (math.pi / 12 / 0.0506, 24.0)),
]


@pytest.mark.slow
def test_a_plant_with_more_lags_than_any_model_has_no_fault_for_that():
    plant = Model.from_lags(1, [1] * 6)
    row = rig.run(plant, rig.tables(plant, noise=0))
    assert (row["findings"], row["time"] < 3) == ({}, True)
    assert row["peak"] <= 1.7
    assert row["iae"] <= 1.1


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("plant", "exact"), CLASSIC)
def test_relay_finds_the_ultimate_point_within_two_percent(plant, exact, sign):
    done = run(rig.tables(plant.scaled(sign, 1), method="relay", noise=0))
    assert (done.result.ultimate.ku, done.result.ultimate.pu) == pytest.approx(exact, rel=0.02)
    assert done.result.settings.action == ("reverse" if sign > 0 else "direct")
    assert abs(done.rows[:, 2] - 50).max() <= 10


@pytest.mark.parametrize("seed", range(6))
def test_relay_with_noise_is_within_eight_percent(seed):
    plant, exact = CLASSIC[seed]
    point = run(rig.tables(plant, seed, method="relay")).result.ultimate
    assert (point.ku, point.pu) == pytest.approx(exact, rel=0.08)


def test_the_textbook_gain_of_a_triangle_wave_is_a_fifth_low():
    plant, (ku, _) = CLASSIC[-1]
    cycle = run(rig.tables(plant, method="relay", noise=0)).result.oscillation
    assert cycle.gain == pytest.approx(8 / math.pi**2 * ku, rel=0.07)


def test_the_bias_corrects_itself_under_a_load():
    done = run(heater(driver={"load": {"at": 50, "size": 2}}, experiment={"method": "relay"}))
    done.assert_tuned()
    (_, a), (_, b) = done.driver.written("output")[-4:-2]
    assert (a + b) / 2 == pytest.approx(48, abs=1)


@pytest.mark.parametrize("margin", [30, 45, 60])
@pytest.mark.parametrize("plant", [CLASSIC[2][0], CLASSIC[4][0]])
def test_kim_oscillates_at_the_chosen_phase(plant, margin):
    tables = merged(
        rig.tables(plant, method="kim", noise=0.01), {"experiment": {"phase_margin": margin}}
    )
    result = run(tables).result
    cycle = result.oscillation
    phase = np.angle(plant.at(np.array([2j * math.pi / cycle.period])), deg=True)[0]
    assert phase == pytest.approx(margin - 180, abs=6)
    assert result.settings.kc == pytest.approx(4 * 10 / (math.pi * cycle.amplitude), rel=0.02)
    assert (result.settings.rule, result.settings.ti) == ("kim", cycle.period)


@pytest.mark.parametrize(
    "name", ["P1 T=0.1", "P1 T=100", "P2 T=4", "P4 n=6", "P6 L=0.3", "P8 a=0.9", "P9 T=0.8"]
)
@pytest.mark.parametrize("controller", ["pi", "pid"])
def test_auto_is_near_the_best_in_a_few_periods(name, controller):
    plant = batch()[name]
    row = rig.run(plant, rig.tables(plant, controller=controller))
    assert row["peak"] <= 1.75
    assert row["iae"] <= 1.2
    assert row["time"] <= 8


@pytest.mark.slow
@pytest.mark.parametrize("variant", rig.VARIANTS)
def test_auto_copes_with_hard_conditions(variant):
    plant = batch()["P2 T=2"]
    assert rig.run(plant, rig.tables(plant, variant=variant))["peak"] <= 1.8


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "step"])
def test_a_long_inverse_response_is_not_taken_for_the_other_action(method):
    plant = Model((-1.7, 1.0), Model.from_lags(1, [9, 0.7]).den, 0.085)
    tables = rig.tables(plant, method=method, noise=0.003)
    tables["loop"]["sample_time"] /= 3.5
    assert rig.run(plant, tables)["peak"] <= 1.8


@pytest.mark.slow
def test_settings_scale_with_the_units():
    plant = batch()["P2 T=2"]
    base = run(rig.tables(plant)).result.settings
    for gain, time in [(1, 0.01), (1, 3600), (0.001, 1), (-0.001, 1), (1000, 1), (-1000, 1)]:
        scaled = run(rig.tables(plant.scaled(gain, time))).result.settings
        tolerance = 0.005 if gain > 0 else 0.06  # a negative gain meets the noise the other way up
        assert (scaled.kc * abs(gain), scaled.ti / time) == pytest.approx(
            (base.kc, base.ti), rel=tolerance
        )


@pytest.mark.parametrize("method", ["relay", "kim", "auto"])
def test_a_loop_on_the_move_is_watched_longer_and_named(method):
    done = run(heater(driver={"drift": 0.01}, experiment={"method": method}))
    assert done.driver.written("output")[0][0] > 90
    assert "not at rest" in done.result.warnings[0]
    assert done.result.ultimate.ku == pytest.approx(exact_ultimate(100, 10)[0], rel=0.08)


def test_a_step_test_reports_the_regression_and_the_tangent():
    done = run(heater(2, 100, 20, experiment={"method": "step"}))
    step = done.result.step
    assert (step.gain, step.lag, step.dead_time) == pytest.approx((2, 100, 20), rel=0.02)
    assert (step.slope, step.tangent_dead_time) == pytest.approx((0.02, 20), rel=0.12)
    assert [value for _, value in done.driver.written("output")] == [60, 50]


def test_a_step_test_ends_on_a_steady_ramp():
    plant = {"plant": "integrator", "gain": 0.01, "lag": None}
    result = run(heater(driver=plant, experiment={"method": "step"})).result
    assert result.duration < 400
    assert result.ultimate.ku == pytest.approx(math.pi / 2 / 0.1, rel=0.05)


def test_the_noise_that_reaches_the_output_can_be_capped():
    free = run(heater(design={"controller": "pid"})).result.settings
    capped = run(heater(design={"controller": "pid", "max_output_noise": 0.4})).result.settings
    assert capped.output_noise <= 0.4 * 1.001 < free.output_noise
