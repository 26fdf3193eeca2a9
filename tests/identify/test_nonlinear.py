"""Logs of plants whose gain or lag is not constant. SciPy simulates the linear parts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import relaytune
from relaytune import Model
from relaytune.control.margins import margins
from relaytune.control.pid import Scan
from relaytune.identify.bend import Bend
from support.commands import cli
from support.physical import plain_logs

slow = pytest.mark.slow
TIME, SCAN = np.arange(900.0), Scan(1.0)
STEPS = np.repeat([0.0, 10, -6, 2, -10, 5, -3, 8, 0], 100)
OF_A_VALVE = {"dead-band", "slow-valve", "split-gain"}


def lagged(drive, lag=20.0, delay=6):
    late = np.append(np.zeros(delay), drive)[: len(drive)]
    return signal.lsim(([1], [lag, 1]), late, np.arange(float(len(drive))), interp=False)[1]


def fit(pv, output=STEPS, noise=0.02, **options):
    noisy = pv + np.random.default_rng(1).normal(0, noise, len(pv))
    return relaytune.fit(np.arange(float(len(pv))), noisy, 50 + output, **options)


def found(result):
    return {finding.code: finding.size for finding in result.findings}


def peak(result, gain, lag=20.0, delay=6.0):
    return margins(Model.from_lags(gain, [lag], delay), result.settings.pid, SCAN).peak


@given(st.floats(-2, 2), st.floats(0.2, 3), st.floats(0, 3))
def test_a_bend_has_the_slope_and_the_inverse_that_it_states(centre, width, power):
    bend, x = Bend(centre, width, power), np.linspace(-2, 2, 9)
    assert bend.undone(bend.of(x)) == pytest.approx(x, abs=1e-6)
    assert (bend.of(x + 1e-6) - bend.of(x - 1e-6)) / 2e-6 == pytest.approx(bend.slope(x), rel=1e-4)


def test_a_titration_curve_gives_its_steepest_slope_and_no_fault_of_the_valve():
    """The slope of asinh is 1 at its centre, and 1/√101 at 10."""
    result = fit(np.arcsinh(lagged(STEPS)), noise=0.01)
    assert result.model.gain == pytest.approx(1.0, rel=0.1)
    assert found(result) == {"nonlinear-gain": pytest.approx(9, rel=0.25)}
    assert peak(result, 1.0) <= 1.7


@slow
@pytest.mark.parametrize("power", [0.5, 2.0])
def test_the_bound_holds_at_both_ends_of_a_power_law(power):
    result = fit(lagged(10 * ((1 + STEPS / 14) ** power - 1)))
    assert set(found(result)) == {"nonlinear-gain"}
    for step in (-10, 10):
        assert peak(result, 10 * power / 14 * (1 + step / 14) ** (power - 1)) <= 1.85


def test_a_gain_that_triples_with_time_is_named_and_gives_no_model():
    result = fit(lagged(STEPS * 3 ** (TIME / 900)))
    assert (result.reason, result.model, result.findings) == ("plant-changed", None, [])
    assert "changed with time" in result.message


@slow
def test_a_log_of_two_plants_gives_no_model():
    first, second = lagged(STEPS), 2.5 * lagged(STEPS, 30.0, 10)
    result = fit(np.append(first, second), np.tile(STEPS, 2))
    assert (result.reason, result.model) == ("plant-changed", None)


def late_when_falling():
    steps = np.diff(STEPS, prepend=0.0)
    return lagged(np.cumsum(steps * (steps > 0))) + lagged(np.cumsum(steps * (steps < 0)), delay=14)


def test_a_response_that_no_model_has_counts_in_the_design_and_gets_no_false_cause():
    result = fit(late_when_falling())
    assert not found(result).keys() & {*OF_A_VALVE, "wandering-load"}
    assert any("the cause is unknown" in text for text in result.warnings)
    assert peak(result, 1.0, delay=14.0) <= 1.85


@slow
def test_a_stored_run_is_designed_again_for_all_that_its_data_showed(tmp_path):
    pv = late_when_falling() + np.random.default_rng(1).normal(0, 0.02, 900)
    np.savetxt("log.csv", np.c_[TIME, pv, STEPS], delimiter=",", header="t,pv,output", comments="")
    first = cli("fit", "log.csv", "--out", "run", "--no-report")[1]["settings"]
    assert cli("design", "run")[1]["settings"]["kc"] == pytest.approx(first["kc"], rel=1e-3)
    assert (
        "a part of the range" in cli("design", "run", "--rule", "simc")[1]["settings"]["objection"]
    )


@slow
@pytest.mark.parametrize("seed", range(4))
def test_a_true_disturbance_is_still_named_as_one(seed):
    load = signal.lfilter([0.25], [1, -0.98], np.random.default_rng(seed).normal(size=900))
    result = fit(lagged(STEPS + load))
    assert set(found(result)) == {"wandering-load"}
    assert not any("the cause is unknown" in text for text in result.warnings)


@pytest.mark.parametrize("quiet", [1, pytest.param(14, marks=slow)])
def test_a_step_with_a_slow_tail_needs_no_earlier_output(quiet):
    step = 40.0 * (np.arange(600) >= quiet)
    result = fit(
        lagged(0.55 * lagged(step, 90.0, 2) + 0.08 * lagged(step, 400.0, 2), 10.0, 0), step, 0.1
    )
    assert result.model.gain == pytest.approx(0.6, rel=0.15)
    assert not any("estimated" in text for text in result.warnings)


def start_up(clamped_in_the_log):
    """A PI heats a plant from cold, and then follows three steps. The heater stops at 100."""
    setpoint = np.repeat([60.0, 66, 58, 63], [450, 150, 150, 150])
    noise, state, integral, pvs, asked = (
        np.random.default_rng(0).normal(0, 0.05, 900),
        0.0,
        0.0,
        [],
        [],
    )
    for k, wanted in enumerate(setpoint):
        pvs.append(state + noise[k])
        error = wanted - pvs[-1]
        integral += error / 50 * (0 < 8 * (error + integral) < 100)
        asked.append(8 * (error + integral))
        state += (np.clip(asked[max(k - 5, 0)], 0, 100) * (k >= 5) * 1.2 - state) / 150
    output = np.clip(asked, 0, 100 if clamped_in_the_log else None)
    return relaytune.fit(TIME, pvs, output, setpoint=setpoint)


@slow
def test_outputs_that_were_logged_before_their_clamp_are_left_out():
    result = start_up(clamped_in_the_log=False)
    assert any("were left out" in text for text in result.warnings)
    assert result.ultimate.ku == pytest.approx(Model.from_lags(1.2, [150], 5).ultimate.ku, rel=0.15)
    assert not any("were left out" in text for text in start_up(clamped_in_the_log=True).warnings)


@pytest.mark.parametrize("seed", [104, *(pytest.param(x, marks=slow) for x in (102, 118, 269))])
def test_a_controller_that_scans_more_slowly_than_the_log_is_still_seen(seed):
    row = plain_logs.unexcited_row(seed)
    assert plain_logs.unexcited(seed)[-1] > 1
    assert row["reason"] in ("not-excited", "moves-too-small")
    assert row["result"].model is None


@slow
def test_a_log_that_has_the_pv_only_at_a_slow_controllers_scans_is_read():
    (time, pv, output), setpoint, *_ = plain_logs.unexcited(102)
    pv = np.where(np.diff(output, prepend=0.0) != 0, pv, np.nan)
    assert relaytune.fit(time, pv, output, setpoint=setpoint).reason == "not-excited"


@slow
@pytest.mark.parametrize(
    ("name", "reason"),
    [("step-with-tail", None), ("no-upset", None), ("unexcited-slow-scan", "not-excited")],
)
def test_logs_as_users_have_described_them(shared, name, reason):
    assert cli("fit", shared / "inputs" / f"{name}.csv", "--no-report")[1]["reason"] == reason
