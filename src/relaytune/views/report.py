"""`report.html`: one file that works offline, made from the run's folder alone."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from relaytune.client.job import Job
from relaytune.config.loop import Config
from relaytune.errors import RelaytuneError
from relaytune.formatting import duration, number
from relaytune.points import mode_name
from relaytune.results.comparison import old_against_new
from relaytune.results.device import in_device_units
from relaytune.results.stored import StoredLoop
from relaytune.store.fit_file import FitFile
from relaytune.store.folders import open_run, site_around
from relaytune.store.result import LoopPart, Result, SiteResult, WritePart
from relaytune.store.run_folder import RunFolder
from relaytune.store.site_folder import SiteFolder
from relaytune.store.survey import SurveyFolder
from relaytune.views import tables
from relaytune.views.next_step import NextStep, next_step, on_the_run
from relaytune.views.pages import render, series
from relaytune.views.prediction import Prediction
from relaytune.views.sheet import write_sheet
from relaytune.views.slider import Notch, notches
from relaytune.views.survey import write_survey
from relaytune.views.verdict import improvement, objection, verdict

_LISTED = 30  # writes from each end of a run, since relaytune's own PID writes at every sample


def write_report(path: Path) -> Path:
    """For a site, it writes each loop's report and the sheet. Returns the file to open."""
    if isinstance(folder := open_run(path), SurveyFolder):
        return write_survey(folder)
    if not isinstance(folder, SiteFolder):
        folder.save_text("report.html", render("report.html", **report_of(folder)))
        return folder.path / "report.html"
    result = folder.placed_result()
    for loop in (loop for loop in result.loops if loop.device):
        write_report(Path(loop.folder or ""))
    return write_sheet(folder, result)


def with_report(path: Path, result: Result) -> Result:
    """A job's own outcome matters more than its report, so a failure is only a warning."""
    try:
        write_report(path)
    except Exception as error:
        why = error if isinstance(error, RelaytuneError | OSError) else repr(error)
        return result.noting(f"The report could not be written: {why}")
    return result


def with_revised_report(job: Job, result: Result) -> Result:
    """Update the report of the run whose settings this job has changed, and of that run's site."""
    changed = result.written or result.status == "unsafe" or isinstance(result, SiteResult)
    folder = job.revises and (site_around(job.revises.path) or job.revises)
    if changed and folder and (folder.path / "report.html").exists():
        return with_report(folder.path, result)
    return result


def opening(result: Result) -> dict[str, Any]:
    """What the template `opening.html` needs."""
    return {
        "result": result,
        "verdict": verdict(result),
        "objection": objection(result),
        "improvement": improvement(result),
        "settings_head": tables.settings_head(result),
        "settings": [row for row in tables.device_settings(result) if row[2]],
        "findings": tables.findings(result),
        "step": next_step(result),
    }


def report_of(folder: RunFolder) -> dict[str, Any]:
    """What the templates of one loop's run need."""
    stored = StoredLoop(folder)
    fit, config, rows = stored.fit, stored.config, folder.trace()
    result = in_device_units(folder.placed_result(), config)
    if result.comparison is None and result.changes and result.settings and result.model and config:
        result = result.but(comparison=old_against_new(result, config))
    loop = result.loop or LoopPart(name="relaytune")
    has_setpoint = rows.shape[1] > 3 and np.isfinite(rows[:, 3]).any()
    data = {
        "units": {"pv": loop.pv_unit, "output": loop.output_unit},
        "pv": series(rows[:, 0], rows[:, 1]),
        "output": series(rows[:, 0], rows[:, 2]),
        "setpoint": series(rows[:, 0], rows[:, 3]) if has_setpoint else None,
        "fitted": _curve(fit, fit.fitted),
        "valve": _curve(fit, fit.valve),
        "disturbance": _curve(fit, fit.upset),
        "gain": _gain_curve(result),
        "fittedName": "predicted" if result.is_trial else "model",
        **_predictions(result, stored),
    }
    writes = result.device.writes if result.device else []
    shown = writes[:_LISTED] + writes[_LISTED:][-_LISTED:]
    return opening(result) | {
        "about": loop,
        "results": tables.results(result) + tables.other_test(result),
        "schedule_head": tables.SCHEDULE_HEAD,
        "schedule": tables.schedule(result),
        "well_known": tables.comparison(result, every_rule=False),
        "every_rule": tables.comparison(result, every_rule=True),
        "history": tables.history(result),
        "writes": list(map(_write_row, shown)),
        "writes_left_out": len(writes) - len(shown),
        "data": data,
    }


def _gain_curve(result: Result) -> dict[str, Any]:
    """Where some point integrates, all are shown by the initial slope of their step response."""
    rows = sorted(result.schedule or (), key=lambda row: row.output)
    plants = [row.model.plant for row in rows]
    slopes = any(plant.integrating for plant in plants)
    gains = [p.gain * (abs(p.poles[0]) if slopes and not p.integrating else 1) for p in plants]
    name = "gain per second" if slopes else "gain"
    curve = {"x": [row.output for row in rows], "y": list(map(float, gains)), "name": name}
    if slopes and not all(plant.integrating for plant in plants):
        return curve
    # An end that the data do not bound is drawn twice as far out as the largest gain.
    far = 2 * max(map(abs, gains), default=0.0)
    ends = [row.model.gain_interval or (gain, gain) for row, gain in zip(rows, gains, strict=True)]
    return curve | {
        "below": [far if x[0] is None else g - x[0] for x, g in zip(ends, gains, strict=True)],
        "above": [far if x[1] is None else x[1] - g for x, g in zip(ends, gains, strict=True)],
    }


def _curve(fit: FitFile, values: Sequence[float | None]) -> dict[str, list[float | None]]:
    return series(np.array(fit.time[: len(values)]), np.array(values[: len(fit.time)], dtype=float))


def _write_row(write: WritePart) -> tuple[str, str, str]:
    value = mode_name(write.value) if write.point == "mode" else number(write.value, digits=6)
    return duration(write.time), write.point, value


def _predictions(result: Result, stored: StoredLoop) -> dict[str, Any]:
    if not (result.model and result.settings and result.design):
        return {"chosen": None, "old": None, "slider": []}
    pid, held = result.settings.pid, result.device.old if result.device else None
    config, scan = stored.config, stored.requirements({}).scan
    prediction = Prediction(result.model.plant, replace(scan, **result.settings.extras), pid)
    old = config.form.from_device(held) if config and held else None
    slider = [
        prediction.curves(notch.pid, replace(scan, **notch.extras))
        | _in_words(notch, result, config)
        for notch in (notches(result, stored) if result.status != "unsafe" else ())
    ]
    return {
        "chosen": prediction.curves(pid),
        "old": prediction.curves(old, scan) if old else None,
        "slider": slider,
        "bound": result.design.ms,
    }


def _in_words(notch: Notch, result: Result, config: Config | None) -> dict[str, Any]:
    pid = notch.pid
    text = f"kc {number(pid.kc)}, ti {number(pid.ti, 's')}"
    text += f", td {number(pid.td, 's')}" if pid.td else ""
    if config and notch.values:
        names = [name for name in config.settings if name in notch.values]
        typed = (f"{config.labels[k]} {tables.typed(result, k, notch.values)}" for k in names)
        text += f". In the controller: {', '.join(typed)}"
    step = on_the_run("", "apply", result)
    if not (config and config.settings):  # there is nothing to write to
        step = NextStep("", "design", run=Path(result.folder or ""))
    options = {} if notch.is_own else {"rule": "optimal", "ms": f"{notch.bound:g}"}
    command = replace(step, options=options).command
    return {"bound": notch.bound, "own": notch.is_own, "text": text, "command": command}
