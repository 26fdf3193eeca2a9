"""The figures that need a simulated rig: the PCT23 lab, and Kim's column."""

import tomllib

import numpy as np

import relaytune
from relaytune.config.templates import template_text
from relaytune.control.pid import Pid, RunningPid
from relaytune.jobs.tune import tune_job
from relaytune_sim.plants.column import DistillationColumn
from relaytune_sim.plants.pct23 import Pct23
from support.checks import Check
from support.pairs import site_of
from support.reproductions.figure import Difference, Figure

TUNINGS = {
    "relay with Ziegler–Nichols": ("relay", "ziegler-nichols"),
    "kim": ("kim", "kim"),
    "auto": ("auto", "optimal"),
}
SCAN = 10.0  # s, of the column's controllers


def _tuned(template, method, rule="optimal", **driver):
    tables = tomllib.loads(template_text(template))
    tables["experiment"]["method"], tables["design"] = method, {"rule": rule}
    tables["driver"] |= driver
    result = relaytune.tune(tables)
    assert result.status == "ok", result.message
    return result


def crossing_after_the_feed_halves(pid):
    """Seconds until the PV is back at its setpoint, or within the sensor's 0.05 K of it."""
    plant = Pct23()
    setpoint, controller, risen = plant.pv, RunningPid(pid, 1.0, 30.0), False
    for second in range(1, 30_000):
        plant.advance(second, controller.step(setpoint, plant.pv, 1.0, (0.0, 100.0)), -2.0)
        risen = risen or plant.pv > setpoint + 0.5
        if risen and plant.pv < setpoint + 0.05:
            return second
    return np.inf


def silva_rig():
    step = _tuned("pct23", "step").step
    yield Figure("step from 30 to 15 %, gain", 0.8476, step.gain, 0.05)
    yield Figure("step from 30 to 15 %, lag", 717.3, step.lag, 0.05)
    yield Figure("step from 30 to 15 %, dead time", 120, step.dead_time, 0.05)
    why = "a first-order response is never steeper than gain over lag, 0.00118"
    # It is that steep only at its corner, which the smoothing rounds off: allow it 15 %.
    steepest = 0.8476 / 717.3
    differs = Difference(why, 0.85 * steepest, steepest)
    yield Figure("the tangent's slope", 0.0014, step.slope, differs=differs)

    fast = crossing_after_the_feed_halves(Pid(7.14, 240, 60))
    slow = crossing_after_the_feed_halves(Pid(5.10, 777.3, 55.4))
    why = "the times depend on rig parameters that the paper lacks"
    differs = Difference(why, 535 / 2, 535 * 2)
    yield Figure("load test, reaction-curve, back at the setpoint", 535, fast, differs=differs)
    # IMC creeps up to the setpoint, so stopping 0.05 K short may halve the time once more.
    differs = Difference(f"{why}, and ours ends 0.05 K short", 7600 / 4, 7600 * 2)
    yield Figure("load test, IMC, back at the setpoint", 7600, slow, differs=differs)
    yield Check("load test: the reaction curve's settings are back before IMC's", fast < slow)


def feed_step(top, bottom, hours=8.0):
    """Both loops closed while the feed goes from 0.36 to 0.5. Rows of hours and both errors."""
    column, rows = DistillationColumn(), []
    setpoints = column.analysed
    reflux, steam = RunningPid(top, 1.0, 50.0), RunningPid(bottom, -1.0, 50.0)
    for scan in range(int(hours * 3600 / SCAN)):
        now = column.analysed
        rows.append((scan * SCAN / 3600, *(now[end] - setpoints[end] for end in now)))
        outputs = [
            c.step(setpoints[end], now[end], SCAN, (0.0, 100.0))
            for c, end in ((reflux, "top"), (steam, "bottom"))
        ]
        for _ in range(5):
            column.step(SCAN / 5, *outputs, 0.5)
    return np.array(rows)


def column_response(name):
    pids = [_tuned("column", *TUNINGS[name], end=end).settings.pid for end in ("top", "bottom")]
    return pids, feed_step(*pids)


def column_as_a_pair():
    """Both ends in one test. The results, and the rows of the feed step."""
    loops = [tomllib.loads(template_text("column")) for _ in range(2)]
    for seed, (end, tables) in enumerate(zip(("top", "bottom"), loops, strict=True)):
        tables["loop"]["name"] = end
        tables["driver"] |= {"end": end, "seed": seed}
    result = tune_job(site_of(loops, pairs=(("top", "bottom"),)), keep=False).run()
    assert result.status == "ok", result.message
    pids = [loop.settings.pid for loop in result.loops]
    return result, (pids, feed_step(*pids))


def iae(rows):
    """Of the top and of the bottom, in mol % times hours."""
    return abs(rows[:, 1:]).sum(axis=0) * SCAN / 3600


def swings(error):
    """How often the error changes sign, beyond 2 % of its peak."""
    return int((np.diff(np.sign(error[abs(error) > 0.02 * abs(error).max()])) != 0).sum())


def has_settled(rows):
    return bool((abs(rows[-360:, 1:]).max(axis=0) < 0.02 * abs(rows[:, 1:]).max(axis=0)).all())


def kims_finding(classic, delayed):
    """From the rows of the feed step under Ziegler–Nichols settings, and under Kim's."""
    classic_swings, delayed_swings = (swings(r[:, 1]) + swings(r[:, 2]) for r in (classic, delayed))
    return Check(
        "Kim's finding, calm where Ziegler–Nichols oscillates",
        has_settled(delayed) and not has_settled(classic) and delayed_swings < classic_swings / 2,
    )
