import numpy as np
import pytest
from scipy import signal

import relaytune
from relaytune import Model
from relaytune.identify.fit import identify
from relaytune.identify.parameters import axes
from relaytune.identify.thinning import keep_extremes
from relaytune.identify.trace import Trace
from support.commands import cli

STEPS = np.repeat([0.0, 5, -4, 5, -2, 0], [60, 140, 130, 90, 120, 60])


def measured(model, output=STEPS, noise=0.0, seed=1):
    """By SciPy's own simulation, with a dead time of whole samples."""
    time = np.arange(len(output), dtype=float)
    delayed = np.concatenate([np.zeros(int(model.dead_time)), output])[: len(output)]
    pv = signal.lsim((model.num, model.den), delayed, time, interp=False)[1]
    return time, 20 + pv + np.random.default_rng(seed).normal(0, noise, len(time)), 40 + output


@pytest.mark.parametrize(
    ("structure", "model"),
    [
        ("first order", Model.from_lags(2, [40], 7)),
        ("integrator", Model.from_lags(-0.02, [], 7, integrator=True)),
        ("second order", Model.from_lags(2, [40, 12], 7)),
        ("oscillatory second order", Model((2.0,), (100.0, 6.0, 1.0), 7)),
        ("second order with a zero", Model((-30.0, 2.0), (480.0, 52.0, 1.0), 7)),
    ],
)
def test_the_simplest_structure_is_found_on_uneven_samples(structure, model):
    time, pv, output = measured(model, noise=0.03)
    kept = (np.random.default_rng(2).random(len(time)) < 0.7) | (np.diff(output, prepend=0) != 0)
    fit = identify(Trace(time[kept], pv[kept], output[kept], 40.0))
    assert fit.structure == structure
    assert fit.model.ultimate == pytest.approx(model.ultimate, rel=0.03)
    assert fit.rms_error == pytest.approx(0.03, rel=0.1)


def test_drift_and_a_start_on_the_move_are_fitted_beside_the_plant():
    model = Model.from_lags(2, [40], 7)
    time, pv, output = measured(model, noise=0.03)
    fit = identify(Trace(time, pv + 0.01 * time + 3 * np.exp(-time / 40), output, 40.0))
    assert fit.model.ultimate == pytest.approx(model.ultimate, rel=0.02)
    assert fit.drift == pytest.approx(0.01, rel=0.05)


def test_a_long_log_is_fitted_on_every_row():
    model = Model.from_lags(2, [6], 3)
    output = np.repeat([0, *np.random.default_rng(0).choice([-5, 5], 1500)], 20).astype(float)
    found = relaytune.fit(*measured(model, output, noise=0.5)).model
    assert (*found.num, *found.den, found.dead_time) == pytest.approx((2, 6, 1, 3), rel=0.01)


def closed_loop(setpoints, seed, noise):
    """PI control of 2 exp(−10 s)/(60 s + 1), once a second."""
    chance, decay = np.random.default_rng(seed), np.exp(-1 / 60)
    state, integral, rows = 0.0, 0.0, []
    for k, setpoint in enumerate(setpoints):
        pv = state + chance.normal(0, noise)
        integral += (setpoint - pv) / 45
        rows.append((k, 50 + pv, 40 + 1.2 * (setpoint - pv + integral)))
        state = decay * state + 2 * (1 - decay) * (rows[k - 10][2] - 40 if k >= 10 else 0)
    return np.array(rows).T


@pytest.mark.parametrize("seed", range(4))
def test_a_closed_loop_log_with_two_setpoint_steps_gives_the_plant(seed):
    result = relaytune.fit(*closed_loop(np.repeat([0, 5, 0], [100, 350, 350]), seed, 0.25))
    assert result.status == "ok", result.message
    assert (*result.model.num, *result.model.den, result.model.dead_time) == pytest.approx(
        (2, 60, 1, 10), rel=0.1
    )


def test_a_log_that_begins_at_a_step_estimates_the_earlier_output():
    time, pv, output = (column[60:] for column in measured(Model.from_lags(2, [40], 7), noise=0.03))
    result = relaytune.fit(time, pv, output)
    assert "estimated as 40" in result.warnings[0]
    assert result.model.num == pytest.approx((2,), rel=0.02)
    told = relaytune.fit(time[:140], pv[:140], output[:140], initial_output=40)
    assert told.model.num == pytest.approx((2,), rel=0.02)


@pytest.mark.parametrize(
    ("reason", "samples"),
    [
        ("output-still", measured(Model.from_lags(2, [40], 7), np.zeros(100), 0.03)),
        (
            "record-too-short",
            measured(Model.from_lags(2, [400], 20), np.repeat([0.0, 5], [30, 90]), 0.03),
        ),
        ("sign-uncertain", (np.arange(600), 8 * np.sin(np.arange(600) / 9) + STEPS, STEPS)),
        ("not-excited", closed_loop(np.zeros(800), 1, 0.25)),
    ],
)
def test_a_log_that_cannot_give_settings_says_what_to_run(reason, samples):
    result = relaytune.fit(*samples)
    assert (result.status, result.settings) == ("aborted", None)
    assert result.reason == reason


BY_NUMBER = ("--time", 1, "--output", 2, "--pv")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags", "reference"),
    [
        (
            "tclab-two-heaters.txt",
            ("--output", "Heater 1 (%)", "--pv", "Temperature 1 (degC)"),
            0.49,
        ),
        ("tclab-on-from-first-row.txt", ("--output", "Heater 1", "--pv", "Temperature 1"), 0.834),
        ("heater-kelvin-no-header.csv", (*BY_NUMBER, 3), 0.381),
        ("tclab-five-columns-no-header.txt", (*BY_NUMBER, 4), 0.321),
        ("slow-step-tabs.txt", (*BY_NUMBER, 3), 0.148),
        ("motor-speed-prbs.csv", (), 5.79),
        ("motor-speed-fast-step.csv", (), 3.02),
        ("motor-angle-closed-loop.csv", (), 17.6),
    ],
)
def test_measured_logs_fit_as_well_as_the_reference(shared, name, flags, reference):
    model = cli("fit", shared / "data" / name, *flags, "--no-report")[1]["model"]
    assert model["rms_error"] <= 1.05 * reference
    assert model["num"][-1] > 0


def test_thinning_keeps_every_peak():
    values = np.random.default_rng(0).normal(size=100_003)
    values[[17, 54_321]] = -50, 60
    kept = keep_extremes(values, 1000)
    assert len(kept) <= 1004
    assert {0, 17, 54_321, 100_002} <= set(kept)


@pytest.mark.parametrize("seed", range(4))
def test_writes_that_arrive_a_little_late_do_not_pass_for_a_resonance(seed):
    """With little noise, a delay of a tenth of a sample shows. The plant is e^-12s/(48s + 1)."""
    chance = np.random.default_rng(seed)
    lengths = [40, 16, 30, 4, 26, 18, 18, 28, 12, 14, 22]
    output = np.repeat([0, 10, -5.5, -10, 4.5, -10, 10, -3.5, 6, -10, 3.5], lengths)
    time, steps = np.arange(len(output), dtype=float), np.diff(output, prepend=0)
    since = time[:, None] - time - chance.exponential(0.1, len(time)) - 12
    pv = -np.expm1(-np.maximum(since, 0) / 48) @ steps + chance.normal(0, 0.01, len(time))
    fit = identify(Trace(time, pv, output, 0.0))
    assert not any(candidate.model.resonance for candidate in fit.uncertainty.candidates)
    assert fit.model.ultimate == pytest.approx(Model.from_lags(1, [48], 12).ultimate, rel=0.03)


@pytest.mark.parametrize("name", ["lag", "growth", "band", "stroke", "curve", "ratio"])
def test_a_fit_that_stops_just_short_of_a_bound_rests_on_it(name):
    axis = axes(start=0.0, span=600.0, dt=1.0)[name]
    assert axis.binds(axis.high * (1 - 1e-12))
    assert not axis.binds(axis.high / 2)
