"""Writing to a loop that stays in auto, and a server that takes no mode and no output."""

import control
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relaytune import Model
from relaytune.config.file import parse_config
from relaytune.control.pid import Pid
from relaytune.errors import Aborted
from relaytune.safety import gate
from support.campaign.trial import calls_that_write, trial, undisturbed
from support.commands import (
    cli,
    kill_both,
    posix_only,
    saved,
    spawn,
    succeeds,
    succeeds_apart,
    until,
)
from support.served import Served, modbus_loop, on_link, on_the_true_plant
from support.simulated import heater, merged

IN_AUTO = {
    "loop": {"manual": False},
    "experiment": {"setpoint_amplitude": 6},
    "sim": {"locked": True, "settings": {"kc": 1.0, "ti": 2.0, "td": 0.0}},
}
TANK = Model.from_lags(0.1, [], 2.0, integrator=True)


class Exact:
    config = parse_config(heater(loop={"manual": False, "sample_time": 0.01}))

    def stored(self, name, value):
        return value


def holds_the_tank(p, i):
    s = control.tf("s")
    loop = p * (1 + 1 / (i * s)) * 0.1 / s * control.tf(*control.pade(2.005, 6))
    return control.feedback(loop).poles().real.max() < 0


@given(st.floats(0.05, 7), st.floats(3, 300), st.floats(0.5, 3), st.floats(10, 100))
def test_the_mix_on_the_way_is_stable_or_the_write_is_refused(p, i, kc, ti):
    old, mixes = {"mode": 0.0, "p": p, "i": i, "d": 0.0}, ((kc, i), (p, ti))
    try:
        first = next(
            iter(gate.device_values(Exact(), gate.NewSettings(Pid(kc, ti), None, TANK, 10), old))
        )
    except Aborted:
        assert not any(holds_the_tank(*mix) for mix in mixes)
    else:
        assert holds_the_tank(*mixes[first == "i"]) or not holds_the_tank(p, i)


@pytest.mark.parametrize(
    ("name", "faults", "status"),
    [
        ("apply in auto", {}, 0),
        ("apply in auto", {0: "bumps"}, 3),
        ("rollback in auto", {0: "bumps"}, 0),
        ("recover a write in auto", {}, 0),
    ],
)
def test_each_promise_of_a_write_in_auto_is_kept(name, faults, status):
    assert trial(name, "auto", faults) == (status, [])


@pytest.mark.parametrize(
    ("name", "point", "nth", "later", "fault"),
    [
        ("apply in auto what oscillates", "i", 0, -4, "large load"),
        ("tune in auto", "setpoint", 4, 2, "interlock"),
    ],
)
def test_a_fault_near_a_write_in_auto_stops_the_run(name, point, nth, later, fault):
    call = calls_that_write(undisturbed(name, "auto").device, point)[nth] + later
    assert trial(name, "auto", {call: fault}) == (3, [])


def test_a_recovery_names_the_persons_setpoint_that_a_master_takes_back():
    last = calls_that_write(undisturbed("tune in auto", "cascade").device, "p")[-1]
    faults = {last: "slow writes", last + 1: "person: setpoint", last + 5: "killed before"}
    assert trial("tune in auto", "cascade", faults) == (None, [])


@pytest.mark.realtime
@pytest.mark.parametrize("link", ["tcp", "opcua"])
def test_a_locked_controller_is_tuned_verified_and_rolled_back(link):
    with on_link(link, **IN_AUTO) as served:
        result = succeeds_apart("tune", served.file, "--write", "--yes", "--out", "run")
        peak, iae = on_the_true_plant(result)
        assert peak <= 1.75  # the phase of the scans leaves the dead time open by 4 %
        assert iae <= 1.2
        assert served.loop.settings == pytest.approx(result["device"]["new"])
        assert served.loop.settings != served.old
        assert succeeds_apart("verify", served.file, "run", "--yes")["verification"]["passed"]
        succeeds("rollback", "run", "--yes")
        assert served.loop.settings == pytest.approx(served.old, rel=1e-3)  # as a register shows it
        assert (served.loop.manual, served.loop.setpoint) == (False, 50)


@pytest.mark.realtime
def test_after_the_method_on_the_command_line_nothing_leaves_auto():
    with Served(modbus_loop(**IN_AUTO | {"loop": {}})) as served:
        assert cli("tune", served.file, "--yes", "--no-report")[0] == 3  # it is refused manual
        succeeds_apart(
            "tune", served.file, "--method", "setpoint", "--yes", "--no-report", "--out", "run"
        )
        succeeds_apart("verify", served.file, "run", "--yes", "--no-report")
        assert succeeds("apply", "run", "--config", served.file, "--yes")["written"]


@posix_only
@pytest.mark.slow
@pytest.mark.parametrize("link", ["tcp", "opcua"])
def test_after_both_are_killed_the_loop_runs_on_and_recover_puts_the_setpoint_back(link):
    with on_link(link, **IN_AUTO) as served:
        with spawn("tune", served.file, "--write", "--yes", "--no-report") as client:
            until(lambda: abs(served.loop.setpoint - 50) > 1, 60)
            kill_both(client)
        served.assert_as_found()
        assert 0 < abs(served.loop.setpoint - 50) <= 6
        # The journal, and not the config, says that this loop stays in auto.
        plain = saved(merged(served.tables, {"loop": {"manual": True}}), "plain.toml")
        assert "restored setpoint = 50" in succeeds("recover", plain, "--yes")["message"]
        assert served.loop.setpoint == 50


def test_check_knows_cascade():
    mode = {"points": {"mode": {"cascade": 2}}}
    with Served(modbus_loop(driver=mode, sim={"mode": "cascade"})) as served:
        points = succeeds("check", served.file)["check"]["points"]
        assert [point["meaning"] for point in points if point["name"] == "mode"] == ["cascade"]
        unknown = merged(served.tables, {"driver": {"points": {"mode": {"cascade": None}}}})
        assert "give it as `cascade`" in cli("check", saved(unknown, "other.toml"))[1]["message"]
