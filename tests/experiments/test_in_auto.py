"""Tests in auto, on the simulator. The truth is what the simulator was given."""

import asyncio
import math
from dataclasses import astuple

import numpy as np
import pytest

from relaytune import Invalid
from relaytune.control.margins import margins
from relaytune.control.pid import Pid, Scan
from relaytune.jobs.verify import verify_job
from support import in_auto
from support.simulated import Recording, exact_ultimate, heater, merged, run

slow = pytest.mark.slow
PU = 38.5  # of the heater, whose Ku is 16.4


def running(kc=3.0, ti=60.0, **changes):
    """The heater in auto at 100 °C, on a controller that takes no mode and no output."""
    tables = heater(
        loop={"manual": False},
        experiment={"setpoint_amplitude": 2.5, "response_within": None},
        driver={"settings": {"kc": kc, "ti": ti}, "locked": True},
    )
    return merged(tables, changes)


def assert_left_running(done):
    assert {name for _, name, _ in done.driver.writes} <= {"setpoint", "p", "i", "d", "load"}
    found = done.rows[0, 3]
    assert all(abs(value - found) <= 2.5 + 1e-9 for _, value in done.driver.written("setpoint"))
    assert (done.loop.manual, done.loop.setpoint) == (False, found)


def test_it_starts_small_keeps_to_both_amplitudes_and_writes():
    done = run(running(kc=6.0), write=True)
    done.assert_tuned()
    assert_left_running(done)
    assert abs(done.driver.written("setpoint")[0][1] - 100) < 2.5 / 10
    assert 5 < abs(done.rows[:, 2] - 50).max() < 12
    assert done.result.duration < (10 + 4) * PU  # the test and the write, then the trial
    assert done.loop.settings["p"] == pytest.approx(done.result.settings.kc)
    assert (done.result.method, done.result.findings) == ("setpoint", [])


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"driver": {"setpoint_weight": 0.0}}, "P on PV"),
        pytest.param({"driver": {"setpoint_rate": 0.1}}, "at about 6 degC a minute", marks=slow),
        pytest.param({"kc": 1.0, "ti": 150.0}, "present settings are slow", marks=slow),
        pytest.param({"kc": 13.0, "ti": 40.0}, "", marks=slow),
        pytest.param({"driver": {"sine": {"amplitude": 1.5, "period": 90}}}, "", marks=slow),
        pytest.param({"driver": {"wander": {"size": 1.5, "time": 80}}}, "", marks=slow),
        pytest.param({"controller": {"sample_time": 0.1}}, "", marks=slow),
    ],
)
def test_it_copes_with_the_controller_and_the_loop_as_they_are(changes, said):
    done = run(running(**changes))
    done.assert_tuned()
    assert_left_running(done)
    assert said in " ".join(done.result.warnings)


@slow
@pytest.mark.parametrize("valve", [{"dead_band": 3.0}, {"dead_band": 3.0, "slip": 1.5}])
def test_a_sticky_valve_is_sized_and_the_plant_behind_it_is_tuned(valve):
    done = run(running(driver=valve))
    done.assert_tuned()
    assert done.result.findings[0].size == pytest.approx(3, rel=0.3)


@slow
@pytest.mark.parametrize("weight", [1.0, pytest.param(0.0, marks=slow)])
def test_moves_between_samples_do_not_shorten_the_dead_time(weight):
    """The controller scans 16 times for each sample, and answers a setpoint at once."""
    changes = {"loop": {"sample_time": 4.0}, "controller": {"sample_time": 0.25}}
    done = run(running(driver={"setpoint_weight": weight}, **changes))
    assert 0.9 < done.result.ultimate.ku / exact_ultimate(100, 10)[0] < 1.05


@slow
def test_scans_that_are_out_of_step_with_the_samples_do_not_shorten_the_dead_time():
    class OutOfStep(Recording):
        async def connect(self):
            self.loop.advance(self.loop.time or 2.0)  # half a scan

    done = run(running(loop={"sample_time": 4.0}), OutOfStep, real=True)
    assert done.result.ultimate.ku == pytest.approx(exact_ultimate(100, 10)[0], rel=0.05)


@slow
def test_a_link_that_hides_the_controllers_moves_gives_no_settings():
    class Slow(Recording):
        async def read(self, names):
            await asyncio.sleep(7)
            values = await super().read(names)
            await asyncio.sleep(7)
            return values

    done = run(running(driver={"timeout": 30}), Slow)
    assert (done.result.status, done.result.settings) == ("aborted", None)
    assert "samples came about 14 s apart" in done.result.message
    assert any("`loop.sample_time` is 1 s" in text for text in done.result.warnings)
    assert_left_running(done)


@slow
@pytest.mark.parametrize("seed", range(2))
def test_a_cycling_load_is_no_resonance_and_no_growing_swing(seed):
    done = run(running(driver={"sine": {"amplitude": 1.5, "period": 90}, "seed": seed}))
    done.assert_tuned()
    assert [found.code for found in done.result.findings] == ["periodic-upset"]
    assert done.result.findings[0].size == pytest.approx(90, rel=0.02)


@pytest.mark.slow
def test_moves_that_are_too_small_end_with_the_size_that_would_do():
    faint = {"setpoint_amplitude": 0.03, "timeout": 900}
    result = run(running(experiment=faint, driver={"wander": {"size": 2, "time": 80}})).result
    assert (result.status, result.settings) == ("aborted", None)
    assert "Test again with an `experiment.setpoint_amplitude` of" in result.message


@slow
def test_the_setpoint_keeps_clear_of_a_near_limit():
    done = run(running(pv={"limits": [90, 101]}))
    done.assert_tuned()
    assert max(done.driver.true_pvs) < 101


@slow
@pytest.mark.parametrize("seed", range(2))
def test_a_runaway_is_never_let_go_and_gets_a_lower_peak(seed):
    plant, pid = in_auto.runaway(seed)
    done, scan = run(in_auto.tables(plant, pid, seed)), Scan(plant.ultimate.pu / 100)
    assert abs(done.rows[:, 2] - 50).max() < 20
    assert done.result.settings.action == plant.action
    assert margins(plant, done.result.settings.pid, scan).peak < margins(plant, pid, scan).peak


def test_swings_that_grow_stop_the_test():
    done = run(running(kc=14.5, ti=35.0))
    assert (done.result.status, done.result.settings) == ("aborted", None)
    assert "swings are growing" in done.result.message
    assert 0 < done.rows[:, 2].min() < done.rows[:, 2].max() < 100
    assert_left_running(done)


def showing(point, shown):
    """A device whose register holds the setting in other units than the config says."""

    class Device(Recording):
        def sensed(self, name, value):
            return shown(value) if name == point else value

    return Device


@slow
@pytest.mark.parametrize(
    ("device", "changes", "named"),
    [
        (showing("i", lambda ti: ti / 60), {"ti": 90.0}, '`controller.integral = "minutes"`'),
        (showing("i", lambda ti: ti * 100), {"ti": 90.0}, "`scale = 0.01` on `driver.points.i`"),
        (showing("p", lambda kc: 100 / kc), {}, '`controller.gain = "band-units"`'),
        (showing("p", lambda kc: kc / 10), {}, "`scale = 10` on `driver.points.p`"),
        (Recording, {"controller": {"action": "direct"}}, "has reverse action"),
    ],
)
def test_a_mistaken_config_is_named_and_nothing_is_written(device, changes, named):
    done = run(running(**changes), device, write=True)
    assert (done.result.status, done.result.settings) == ("aborted", None)
    assert named in done.result.message
    assert {name for _, name, _ in done.driver.writes} == {"setpoint"}
    assert abs(done.rows[:, 2] - 50).max() < 15
    assert done.result.duration < (10 + 4) * PU  # the test and the write, then the trial


@slow
def test_two_meanings_that_agree_at_the_present_value_hold_up_the_write():
    """One minute is one repeat per minute, but three minutes are not three repeats."""
    slower = {"lag": 300, "dead_time": 60, "settings": {"kc": 0.4, "ti": 60.0}}
    tables = running(controller={"integral": "minutes"}, driver=slower, loop={"sample_time": 6})
    done = run(tables, write=True)
    assert (done.result.status, done.result.written) == ("aborted", False)
    assert done.result.reason == "controller-ambiguous"
    assert '`controller.integral = "per-minute"`' in done.result.message


@slow
def test_a_block_that_multiplies_the_pv_by_its_gain_is_found_out_with_a_small_bump():
    class OnThePv(Recording):
        def taken(self, name, value):
            if name == "p":
                self.loop.output -= (value - self.loop.settings["p"]) * 100
            return value

    done = run(running(), OnThePv, write=True)
    assert "this controller bumps in auto" in done.result.message
    assert done.loop.settings["p"] == 3
    assert max(abs(p - 3) * 100 for _, p in done.driver.written("p")) < 10


@slow
def test_a_device_may_round_its_setpoint_unannounced():
    class Rounding(Recording):
        def taken(self, name, value):
            return round(2 * value) / 2 if name == "setpoint" else value

    run(running(), Rounding).assert_tuned()


def verify(tables, device=Recording, pid=None, **keys):
    return run(
        tables,
        device,
        lambda config: verify_job(config, None, astuple(pid) if pid else (None,) * 3, **keys),
    )


@slow
@pytest.mark.parametrize("block", [{}, {"setpoint_weight": 0.0}, {"setpoint_rate": 0.02}])
def test_a_trial_in_auto_predicts_the_block_as_it_is(block):
    done = verify(running(driver=block), pid=Pid(5.0, 45.0))
    assert done.result.status == "ok", done.result.message
    trial = done.result.verification
    assert trial.iae == pytest.approx(trial.predicted_iae, rel=0.35)
    assert_left_running(done)
    assert (done.loop.settings["p"], done.loop.settings["i"]) == (3, 60)


@slow
def test_a_trial_also_names_a_mistaken_config():
    result = verify(running(ti=90.0), showing("i", lambda ti: ti / 60)).result
    assert result.status == "aborted"
    assert '`controller.integral = "minutes"`' in result.message


@pytest.mark.parametrize("method", ["auto", "setpoint"])
def test_a_slave_goes_back_to_cascade_without_a_bump(method):
    slave = {"mode": "cascade", "locked": False, "master": {"amplitude": 0.3, "period": 900}}
    tables = running(loop={"manual": True}, experiment={"method": method}, driver=slave)
    done = run(tables, write=True)
    done.assert_tuned()
    assert [mode for _, mode in done.driver.written("mode")] == {
        "auto": [1, 0, 1, 0, 1, 3],
        "setpoint": [0, 3],
    }[method]
    before = done.loop.output
    done.loop.advance(done.loop.time + 2)
    assert done.loop.cascade
    assert abs(done.loop.output - before) < 2


@pytest.mark.parametrize("pace", [0.0, 0.01])
def test_a_setpoint_that_something_keeps_overwriting_is_named(pace):
    class Overwritten(Recording):
        async def read(self, names):
            if self.writes:
                self._catch_up()
                self.loop.setpoint = 100 - pace * self.loop.time
            return await super().read(names)

    result = run(running(), Overwritten).result
    assert result.status == "aborted"
    assert "keeps overwriting the setpoint" in result.message
    assert result.duration < 100


@slow
def test_a_master_that_has_wound_up_is_named():
    class WoundUp(Recording):
        def taken(self, name, value):
            self.loop.setpoint -= 5 * ((name, value) == ("mode", 3))
            return value

    done = run(running(driver={"mode": "cascade", "locked": False}), WoundUp)
    assert "The setpoint jumped by -5 degC on the return to cascade" in done.result.warnings[-1]


def test_a_loop_in_manual_is_not_put_in_auto():
    done = run(running(driver={"mode": "manual"}))
    assert (done.result.status, done.driver.writes) == ("aborted", [])
    assert "Put it in auto" in done.result.message


@pytest.mark.parametrize(
    ("experiment", "words"),
    [
        ({"setpoint_amplitude": None}, "needs `experiment.setpoint_amplitude`"),
        ({"method": "relay"}, "needs manual"),
        ({"setpoint": 110, "response_within": 60}, "needs manual"),
        ({"setpoint_amplitude": -math.inf}, "setpoint_amplitude"),
    ],
)
def test_keys_that_do_not_go_with_auto_are_refused(experiment, words):
    with pytest.raises(Invalid, match=words):
        run(running(experiment=experiment))


@slow
def test_a_rounded_setpoint_stays_within_its_amplitude():
    class Coarse(Recording):
        def stored(self, name, value):
            return float(np.round(value)) if name == "setpoint" else value

    done = run(running(kc=1.5, experiment={"setpoint_amplitude": 2.6}), Coarse)
    done.assert_tuned()
    assert {value for _, value in done.driver.written("setpoint")} <= {98, 99, 100, 101, 102}
