"""Whole runs with the real fit, in virtual time, scored on the true plant."""

import csv
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relaytune import Model
from relaytune.control.pid import Pid, Scan
from relaytune.store.result import LoopPart, Result, SiteResult
from relaytune.store.site_folder import SiteFolder
from relaytune.views.sheet import write_sheet
from support import pairs, skids
from support.commands import cli, saved, succeeds
from support.reproductions.rigs import column_as_a_pair
from support.rig import score
from support.simulated import heater, merged

WOOD_BERRY = pairs.PUBLISHED["Wood–Berry"]


def pids_of(result):
    return [Pid(x["settings"]["kc"], x["settings"]["ti"]) for x in result["loops"]]


def pair_site(pair, changes=({}, {})):
    files = [saved(x, f"{x['loop']['name']}.toml") for x in pairs.pair_loops(pair, 1, changes)]
    return saved({"site": {"loops": files}, "interacting": [{"loops": ["A", "B"]}]}, "site.toml")


@pytest.mark.slow
def test_wood_and_berrys_column_within_tight_limits_and_again_for_another_bound():
    limits = {"pv": {"limits": [-45, 45]}}  # a full move that was held would go four times as far
    result = succeeds("tune", pair_site(WOOD_BERRY, (limits, limits)), "--out", "run")
    true, best = pairs.as_sampled(WOOD_BERRY), [Pid(0.534, 5.34), Pid(0.059, 5.66)]
    assert pairs.true_peak(true, pids_of(result)) <= 1.8  # the moves are a fraction of the usual
    assert pairs.true_iae(true, pids_of(result)) <= 1.15 * pairs.true_iae(WOOD_BERRY, best)
    low, high = result["loops"][0]["pair"]["relative_gain_interval"]
    assert low < 2.01 < high
    assert result["duration"] == result["loops"][0]["duration"] <= 8 * pairs.longer_period(true)
    calmer = succeeds("design", "run", "--ms", "1.3")
    assert 1.25 <= pairs.true_peak(true, pids_of(calmer)) <= 1.38
    assert cli("design", "run/1-A")[0] == 2


@pytest.mark.slow
def test_a_wander_does_not_take_the_place_of_a_cross_path():
    """The column is not linear, and a wander fits that. A lost path is waited for, 7 hours."""
    result, _ = column_as_a_pair()
    assert all(loop.pair.cross for loop in result.loops)
    assert result.duration < 5 * 3600


@pytest.mark.slow
def test_a_wrong_pairing_is_refused_with_the_better_one():
    swapped = tuple(row[::-1] for row in WOOD_BERRY)
    status, result = cli("tune", pair_site(swapped), "--write", "--no-report")
    assert (status, result["written"]) == (3, False)
    for loop in result["loops"]:
        assert loop["settings"] is None and "If A moved the output of B" in loop["message"]
        assert loop["pair"]["relative_gain"] == pytest.approx(-1.01, rel=0.2)


@pytest.mark.slow
def test_cross_paths_that_come_after_ten_periods_are_waited_for():
    own, late = Model.from_lags(1, [4], 1), Model.from_lags(1.5, [4], 40)
    slower = {"loop": {"sample_time": 0.15}}
    result = pairs.tune_pair(((own, late), (late, own)), changes=(slower, slower))
    assert result.reason == "wrong-pairing"


@pytest.mark.slow
def test_a_masters_moves_and_noise_spare_its_slaves_valve():
    inner, outer = Model.from_lags(1, [30], 1), Model.from_lags(1, [200], 10)
    noisy = {"driver": {"noise": 0.03}}
    result, periods = skids.tune_cascade(inner, outer, changes=({}, noisy))
    slave, master = result.loops
    assert result.status == "ok", result.message
    assert "kept to" in " ".join(master.warnings)
    assert "protects the valve of slave" in master.findings[-1].text
    assert 0.03 * master.settings.kc * slave.settings.kc <= 1.1 * 10 / 4  # the slave's own cap
    assert (
        max(skids.cascade_peaks(inner, outer, [x.settings.pid for x in result.loops], periods))
        < 1.75
    )


@pytest.mark.slow
def test_a_curved_valve_gets_a_schedule_and_one_set_that_holds_everywhere():
    plant, loop = skids.curved_valve(7)
    result = succeeds("tune", saved(loop), "--out", "run")
    scan, one = Scan(loop["loop"]["sample_time"]), pids_of({"loops": [result]})[0]
    for row, flow in zip(result["schedule"], skids.FLOWS, strict=True):
        there = plant.scaled(flow / skids.FLOWS[1], 1.0)
        peak, iae = score(there, Pid(row["settings"]["kc"], row["settings"]["ti"]), scan)
        assert (row["setpoint"], peak <= 1.8, iae <= 1.3) == (flow, True, True)
        assert score(there, one, scan)[0] <= 1.75
    assert result["device"]["left"]["pv"] == pytest.approx(90, abs=5)  # back before it resumed
    assert "The working points" in Path("run/report.html").read_text()
    calmer = pids_of({"loops": [succeeds("design", "run", "--ms", "1.3")]})[0]
    assert 1.25 <= score(plant.scaled(200 / 90, 1.0), calmer, scan)[0] <= 1.38


@pytest.mark.slow
def test_separate_runs_give_a_schedule_that_can_be_applied():
    for name, gain, level in (("low", 1.0, 80), ("high", 4.0, 160)):
        tables = heater(gain, driver={"pv0": level, "output0": level / 4})
        succeeds("tune", saved(tables), "--out", name, "--no-report")
    result = succeeds("design", "high", "low", "--out", "both")
    points = [x for row in result["schedule"] for x in (row["setpoint"], row["output"])]
    assert points == pytest.approx([80, 20, 160, 40], abs=0.2)
    one = pids_of({"loops": [result]})[0]
    assert 1.5 <= score(Model.from_lags(4, [100], 10), one, Scan(1.0))[0] <= 1.7
    assert succeeds("apply", "both")["device"]["new"]["p"] == pytest.approx(one.kc)
    succeeds("report", "both")


def test_a_loop_that_fails_does_not_spoil_the_next():
    dead = merged(heater(), {"loop": {"name": "dead"}, "driver": {"saturation": [49.99, 50]}})
    files = [saved(dead, "dead.toml"), saved(heater(), "sound.toml")]
    status, result = cli("tune", saved({"site": {"loops": files}}, "site.toml"), "--no-report")
    assert (status, [loop["status"] for loop in result["loops"]]) == (3, ["aborted", "ok"])
    assert result["message"].startswith("dead: dead did not respond")


def test_a_name_that_looks_like_a_number_stays_text():
    write_sheet(SiteFolder(Path()), SiteResult(site="", loops=[Result(loop=LoopPart(name="007"))]))
    assert Path("sheet.csv").read_text("utf-8-sig").splitlines()[1].startswith("'007,")


@settings(max_examples=20)
@given(st.text("=+-@;,\t\"' aé1", max_size=6))
def test_no_cell_of_the_sheet_is_a_formula(name):
    loop = Result(loop=LoopPart(name=name), message=name, warnings=[name])
    write_sheet(SiteFolder(Path()), SiteResult(site=name, loops=[loop]))
    for delimiter in ",;":
        with Path("sheet.csv").open(encoding="utf-8-sig", newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
