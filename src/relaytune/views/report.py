"""`report.html`: one file that works offline, made from the run's folder alone."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from relaytune.config.loop import Config
from relaytune.errors import RelaytuneError
from relaytune.formatting import duration, number, quoted
from relaytune.jobs.design import tuning_of_run
from relaytune.jobs.job import Job
from relaytune.jobs.offer import offered, old_against_new
from relaytune.jobs.site_stored import present_result
from relaytune.points import mode_name
from relaytune.store.fit_file import FitFile
from relaytune.store.result import LoopPart, Result, SiteResult, WritePart
from relaytune.store.run_folder import RunFolder
from relaytune.store.site_folder import SiteFolder
from relaytune.store.survey import SurveyFolder
from relaytune.views import tables
from relaytune.views.pages import render, series
from relaytune.views.prediction import Prediction
from relaytune.views.sheet import write_sheet
from relaytune.views.slider import Notch, notches
from relaytune.views.survey import write_survey
from relaytune.views.verdict import as_named, improvement, next_step, objection, verdict

_MAX_WRITES = 60  # our own PID writes at every sample


def write_report(folder: RunFolder) -> Path:
    """For a site: each loop's report, and the sheet."""
    if SurveyFolder.holds_a_survey(folder):
        return write_survey(SurveyFolder(folder.path))
    if not SiteFolder.holds_a_site(folder):
        folder.save_text("report.html", render("report.html", **report_of(folder)))
        return folder.path / "report.html"
    site = SiteFolder(folder.path)
    result = present_result(site)
    for loop in (loop for loop in result.loops if loop.folder and loop.device):
        write_report(RunFolder(Path(loop.folder or "")))
    return write_sheet(site, result)


def add_report(folder: RunFolder, result: Result) -> None:
    """A job's own outcome matters more than its report, so a failure is only a warning."""
    try:
        write_report(folder)
    except Exception as error:
        why = error if isinstance(error, RelaytuneError | OSError) else repr(error)
        result.warnings.append(f"The report could not be written: {why}")


def revise_report(job: Job, result: Result) -> None:
    """Of the earlier run whose settings this job has written or undone, and of that run's site."""
    changed = result.written or result.status == "unsafe"
    if job.revises and (changed or isinstance(result, SiteResult)):
        site = RunFolder(job.revises.path.parent)
        folder = site if SiteFolder.holds_a_site(site) else job.revises
        if (folder.path / "report.html").exists():
            add_report(folder, result)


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
    evidence, config, rows = folder.evidence(), folder.config(), folder.trace()
    result = offered(folder.placed_result(), config)
    if result.comparison is None and result.changes and result.settings and result.model and config:
        result.comparison = old_against_new(result, config)  # the first release's `apply` left none
    loop = result.loop or LoopPart(name="relaytune")
    has_setpoint = rows.shape[1] > 3 and np.isfinite(rows[:, 3]).any()
    data = {
        "units": {"pv": loop.pv_unit, "output": loop.output_unit},
        "pv": series(rows[:, 0], rows[:, 1]),
        "output": series(rows[:, 0], rows[:, 2]),
        "setpoint": series(rows[:, 0], rows[:, 3]) if has_setpoint else None,
        "fitted": _curve(evidence, evidence.fitted),
        "valve": _curve(evidence, evidence.valve),
        "upset": _curve(evidence, evidence.upset),
        "gain": _gain_curve(result),
        "fittedName": "predicted" if result.verification else "model",
        **_predictions(result, evidence, config),
    }
    writes = result.device.writes if result.device else []
    shown = (
        writes
        if len(writes) <= _MAX_WRITES
        else writes[: _MAX_WRITES // 2] + writes[-_MAX_WRITES // 2 :]
    )
    return opening(result) | {
        "about": loop,
        "results": tables.results(result) + tables.other_test(result),
        "schedule_head": tables.SCHEDULE_HEAD,
        "schedule": tables.schedule(result),
        "rivals": tables.comparison(result, every_rule=False),
        "every_rule": tables.comparison(result, every_rule=True),
        "history": tables.history(result),
        "writes": list(map(_write_row, shown)),
        "writes_left_out": len(writes) - len(shown),
        "data": data,
    }


def _gain_curve(result: Result) -> dict[str, Any]:
    """Where some point integrates, all are shown by the slope with which they set off."""
    rows = sorted(result.schedule or (), key=lambda row: row.output)
    plants = [row.model.plant for row in rows]
    slopes = any(plant.integrating for plant in plants)
    gains = [p.gain * (abs(p.poles[0]) if slopes and not p.integrating else 1) for p in plants]
    name = "gain per second" if slopes else "gain"
    return {"x": [row.output for row in rows], "y": list(map(float, gains)), "name": name}


def _curve(evidence: FitFile, values: Sequence[float | None]) -> dict[str, list[float | None]]:
    return series(
        np.array(evidence.time[: len(values)]), np.array(values[: len(evidence.time)], dtype=float)
    )


def _write_row(write: WritePart) -> tuple[str, str, str]:
    value = mode_name(write.value) if write.point == "mode" else number(write.value, digits=6)
    return duration(write.time), write.point, value


def _predictions(result: Result, evidence: FitFile, config: Config | None) -> dict[str, Any]:
    if not (result.model and result.settings and result.design):
        return {"chosen": None, "old": None, "slider": []}
    pid, held = result.settings.pid, result.device.old if result.device else None
    tuning = tuning_of_run(result, evidence, config, {})
    prediction = Prediction(result.model.plant, tuning.designed_scan, pid)
    old = config.form.from_device(held) if config and held else None
    slider = [
        prediction.curves(notch.pid, replace(tuning.scan, **notch.extras))
        | _in_words(notch, result, config)
        for notch in (notches(result, config, tuning) if result.status != "unsafe" else ())
    ]
    return {
        "chosen": prediction.curves(pid),
        "old": prediction.curves(old, tuning.scan) if old else None,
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
    flags = "" if notch.is_own else f" --rule optimal --ms {notch.bound:g}"
    command = f"relaytune apply {as_named(result)}{flags}"
    if not (config and config.settings):  # there is nothing to write to
        command = f"relaytune design {quoted(result.folder or '')}{flags}"
    return {"bound": notch.bound, "own": notch.is_own, "text": text, "command": command}
