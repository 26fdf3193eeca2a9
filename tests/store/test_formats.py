"""What format 1 stored must open in every later release. The samples were written by 9d86cd1."""

import json
import os
import shutil
from pathlib import Path

import pytest

from relaytune.config.file import make_driver, parse_config
from relaytune.runtime.link import Link
from relaytune.safety import lock
from support.commands import cli, saved, succeeds
from support.served import Served, loop_on, modbus_loop, stored_run
from support.simulated import merged

STORED = Path(__file__).parent / "format-1"
STORED_URL = "tcp://127.0.0.1:5020"
FOUND = {"p": 133.3, "i": 3.0, "d": 0.05}
NODES = {"pv": {"node": "ns=2;s=pv"}, "output": {"node": "ns=2;s=TIC.out"}}
LINES = {"pv": {"read": "T1"}, "output": {"write": "Q1 {value:.1f}"}}


def key_of(config):
    return Link(config, make_driver(config)).key


def journal_path(config):
    lock.state_folder().mkdir(exist_ok=True)
    return lock.journal_path(key_of(config))


@pytest.mark.parametrize(
    ("tables", "key"),
    [
        (modbus_loop(STORED_URL), "Modbus tcp://127.0.0.1:5020 unit 1, output holding 10"),
        (modbus_loop("tcp://localhost"), "Modbus tcp://127.0.0.1:502 unit 1, output holding 10"),
        (modbus_loop("rtu://COM3?baud=9600"), "Modbus rtu://COM3 unit 1, output holding 10"),
        (
            loop_on({"kind": "opcua", "url": "opc.tcp://localhost:4840/", "points": NODES}),
            "OPC UA opc.tcp://127.0.0.1:4840, output ns=2;s=TIC.out",
        ),
        (
            loop_on({"kind": "serial", "port": "/dev/ttyACM0", "points": LINES}),
            "serial /dev/ttyACM0, output Q1 {value:.1f}",
        ),
    ],
)
def test_a_devices_key_is_as_released(tables, key):
    assert key_of(parse_config(tables)) == key


def test_a_journals_file_name_is_as_released():
    state = Path(os.environ["RELAYTUNE_STATE_DIR"])
    path = journal_path(parse_config(modbus_loop(STORED_URL)))
    assert path == state / "04949177d112d8c95fb4.journal"


def test_a_stored_run_is_reported_designed_and_applied():
    shutil.copytree(STORED / "run", "run")
    succeeds("report", "run")
    # The run is of the PCT23, whose exact Ku is 11.83.
    assert succeeds("design", "run", "--rule", "ziegler-nichols")["settings"][
        "kc"
    ] == pytest.approx(11.83 / 2.2, rel=0.02)
    assert succeeds("apply", "run")["written"]


def test_a_stored_run_that_wrote_its_settings_is_rolled_back():
    with Served(modbus_loop()) as served:
        stored_run("run", served, written=True)
        served.loop.settings |= {"p": 39.0, "i": 0.81, "d": 0.0}
        succeeds("report", "run")
        succeeds("rollback", "run", "--yes")
        assert (served.loop.settings, served.loop.manual) == (FOUND, False)
    assert json.loads(Path("run/result.json").read_text())["written"] is False


@pytest.mark.parametrize("saved_again", [{}, {"meaning": None}], ids=["by 9d86cd1", "by 14de94a"])
def test_a_stored_run_is_not_applied_in_other_units(saved_again):
    with Served(modbus_loop()) as served:
        stored_run("run", served, written=False, edit=lambda run: run["device"].update(saved_again))
        other = saved(merged(served.tables, {"controller": {"gain": "gain"}}), "other.toml")
        assert cli("apply", "run", "--config", other, "--yes")[1]["reason"] == "config-changed"
        served.assert_as_found()


@pytest.mark.parametrize(
    ("name", "left", "settings"),
    [
        ("torn", {"mode": 1, "output": 60}, FOUND),
        ("mid-test", {"mode": 1, "output": 43.013374}, FOUND),
        ("mid-write", {"mode": 1, "output": 49.987053, "p": 38.2, "i": 0.8}, FOUND),
        ("mid-trial", {"setpoint": 53.33302, "p": 44.4, "i": 1.0, "d": 0.0}, FOUND),
        ("committed", {"p": 39.2, "i": 0.82, "d": 0.0}, {"p": 39.2, "i": 0.82, "d": 0.0}),
    ],
)
def test_a_stored_journal_is_recovered(name, left, settings):
    with Served(modbus_loop()) as served:
        served.loop.settings |= FOUND
        for point, value in left.items():
            served.loop.write(point, value)
        path = journal_path(served.config)
        text = (STORED / f"{name}.journal").read_text()
        path.write_text(text.replace(STORED_URL, served.config.driver.url))
        succeeds("recover", served.file, "--yes")
        assert (served.loop.manual, served.loop.setpoint) == (False, 50)
        assert served.loop.settings == settings
        assert not path.exists()
