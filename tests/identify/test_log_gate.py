"""Logs that a model can be fitted to, and that must still give the plant or nothing."""

import numpy as np
import pytest
from scipy import signal

import relaytune
from support.commands import cli
from support.step_logs import step_log


def gain_error(seed):
    *columns, gain = step_log(seed)
    result = relaytune.fit(*columns)
    assert result.status != "ok" or (result.settings.action == "reverse") == (gain > 0)
    return abs(result.model.gain / gain - 1) if result.status == "ok" else np.inf


@pytest.mark.slow
def test_step_logs_with_a_slight_disturbance_give_their_gain():
    assert np.median([gain_error(seed) for seed in range(3)]) < 0.1


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_47_of_50_such_logs_give_the_gain_within_a_tenth_and_none_the_wrong_action():
    assert sum(gain_error(seed) < 0.1 for seed in range(50)) >= 47


def test_a_bump_through_a_dead_band_gives_no_settings():
    """The valve loses 3 % on the way back, so the PV does not return."""
    time = np.arange(700.0)
    output = 40 + 8.0 * ((time >= 30) & (time < 360))
    valve = np.select([time >= 365, time >= 35], [3.0, 8.0])
    pv = signal.lsim(([1], [40, 1]), valve, time, interp=False)[1]
    result = relaytune.fit(time, pv + np.random.default_rng(0).normal(0, 0.05, 700), output)
    assert (result.status, result.settings) == ("aborted", None)
    assert "dead band" in result.message


@pytest.mark.slow
@pytest.mark.parametrize(("walk", "accepted"), [(0.02, True), (0.15, False)])
def test_one_step_gives_settings_only_if_a_random_walk_is_small_beside_it(walk, accepted):
    time = np.arange(400.0)
    response = signal.lsim(([1], [60, 1]), 5.0 * (time >= 45), time, interp=False)[1]
    for seed in range(4):
        chance = np.random.default_rng(seed)
        pv = response + np.cumsum(chance.normal(0, walk, 400)) + chance.normal(0, 0.05, 400)
        settings = relaytune.fit(time, pv, 40 + 5.0 * (time >= 40)).settings
        assert (settings and settings.action) == ("reverse" if accepted else None)


def test_an_earlier_output_that_the_first_rows_contradict_is_refused():
    result = relaytune.fit(*step_log(1)[:3], initial_output=1000)
    assert (result.status, result.settings) == ("aborted", None)
    assert result.reason == "wrong-initial-output"


def test_an_answer_that_comes_only_at_the_end_of_the_record_is_refused():
    time = np.arange(300.0)
    pv = 5.0 * (time > 260) * -np.expm1(-(time - 260) / 5)
    noise = np.random.default_rng(0).normal(0, 0.05, 300)
    result = relaytune.fit(time, pv + noise, 40 + 5.0 * (time >= 20))
    assert (result.status, result.settings) == ("aborted", None)
    assert "nearly as long as the record" in result.message


def test_a_sticky_loop_that_cycles_in_auto_gives_no_settings(tmp_path):
    """The PV jumps long after the output turns, which a linear fit takes for dead time."""
    chance, rows, valve, integral = np.random.default_rng(0), [], 0.0, 0.0
    for second in range(0, 7000, 10):
        pv = valve + chance.normal(0, 0.05)
        integral += (0.3 - pv) / 15
        output = 0.5 * (0.3 - pv) + integral
        valve = output if abs(output - valve) > 2 else valve
        rows.append(f"{second},{50 + output:.3f},{20 + pv:.3f},20.3\n")
    (tmp_path / "log.csv").write_text("time,output,pv,setpoint\n" + "".join(rows))
    status, result = cli("fit", tmp_path / "log.csv", "--no-report")
    assert (status, result["settings"], result["findings"]) == (3, None, [])
    assert "nothing excited it" in result["message"]


def test_the_step_log_that_gave_the_wrong_action(shared):
    status, result = cli("fit", shared / "inputs" / "step-wrong-action.csv", "--no-report")
    assert (status, result["settings"]["action"]) == (0, "reverse")
    assert result["model"]["gain"] == pytest.approx(0.5, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("record", ["0823_1527", "1009_1602", "1016_1952"])
def test_the_records_of_a_sticky_flow_loop_are_refused(shared, record):
    status, result = cli("fit", shared / f"data/plant/2411FIC20102_{record}.txt", "--no-report")
    assert (status, result["settings"]) == (3, None)
