"""A result in a notebook: a few lines of text, or its verdict and plot as HTML with no script."""

from typing import Any

import numpy as np

from relaytune.control.margins import margins
from relaytune.control.model import Reals
from relaytune.control.pid import Scan
from relaytune.formatting import duration, number, printable
from relaytune.identify.thinning import keep_extremes
from relaytune.store.result import Result, SiteResult, single
from relaytune.store.survey import SurveyResult
from relaytune.views import survey, tables
from relaytune.views.pages import render
from relaytune.views.prediction import Prediction
from relaytune.views.verdict import improvement, objection, verdict

Curves = dict[str, tuple[Reals, Reals]]
_BRIEF = ("Model", "Ultimate", "Settings", "", "Margins", "Trial", "Diagnosis")
_POINTS = 1200  # two for each pixel
_LISTED = 10  # of a survey's loops, as text


def as_text(result: Result) -> str:
    lines = [f"{_name(result)}{_headline(result)} [{result.status}]", *_sentences(result)]
    rows = _rows(result)
    shown = rows[:_LISTED] if isinstance(result, SurveyResult) else rows
    lines += [f"  {label:<9} {text}" for label, text in shown]
    lines += [f"  and {len(rows) - len(shown)} more in .loops"] * (len(rows) > len(shown))
    lines += [f"  Notes     {len(result.warnings)}, in .warnings"] * bool(result.warnings)
    return printable("\n".join(lines))


def as_html(result: Result) -> str:
    return render(
        "notebook.html",
        title=_name(result) + _headline(result),
        tone=verdict(result).tone,
        sentences=_sentences(result),
        rows=_rows(result),
        notes=result.warnings,
        panels=[
            panel for loop in single(result) for panel in _panels(loop, named=loop is not result)
        ],
    )


def _name(result: Result) -> str:
    if isinstance(result, SiteResult):
        return f"{result.site}: "
    return f"{result.loop.name}: " if result.loop else ""


def _headline(result: Result) -> str:
    return survey.headline(result) if isinstance(result, SurveyResult) else verdict(result).text


def _sentences(result: Result) -> list[str]:
    return list(filter(None, (result.message, objection(result), improvement(result))))


def _rows(result: Result) -> list[tuple[str, ...]]:
    if isinstance(result, SurveyResult):
        return [(loop.name, f"{loop.verdict}. {loop.advice}") for loop in result.loops]
    if isinstance(result, SiteResult):
        return [(x.loop.name if x.loop else "", verdict(x).text) for x in result.loops]
    rows = [row for row in tables.results(result) if row[0] in _BRIEF]
    changes = [f"{name} {old} → {new}" for name, old, new in tables.device_settings(result) if new]
    rows += [("Device", "; ".join(changes))] * bool(changes)
    return rows + tables.findings(result)


def _panels(result: Result, *, named: bool) -> list[dict[str, Any]]:
    curves, loop, lead = result.curves, result.loop, _name(result) * named
    groups: list[tuple[Curves, str]]
    if len(curves.get("PV", ((),))[0]) > 1:
        pv: Curves = {name: curves[name] for name in ("PV", "model") if name in curves}
        groups = [
            (pv, loop.pv_unit if loop else ""),
            ({"output": curves["output"]}, loop.output_unit if loop else ""),
        ]
    else:
        groups = [({name: curve}, "") for name, curve in _predicted(result).items()]
    return [panel for own, unit in groups if (panel := _panel(own, lead, unit))]


def _predicted(result: Result) -> Curves:
    if not (result.model and result.settings and result.design):
        return {}
    model, pid = result.model.plant, result.settings.pid
    scan = Scan(**result.design.scan.model_dump() | result.settings.extras)
    if not margins(model, pid, scan).stable:
        return {}
    found = Prediction(model, scan, pid).curves(pid)
    return {
        f"PV after a {name} step": (np.array(found[key]["x"]), np.array(found[key]["y"], float))
        for key, name in (("setpoint", "setpoint"), ("load", "load disturbance"))
    }


def _panel(curves: Curves, lead: str, unit: str) -> dict[str, Any] | None:
    """Each curve in a unit square. A notebook that is not trusted runs no plotting library."""
    known = {name: (x[np.isfinite(y)], y[np.isfinite(y)]) for name, (x, y) in curves.items()}
    times, values = (np.concatenate(each) for each in zip(*known.values(), strict=True))
    if not len(values):
        return None
    start, span, low, height = times.min(), np.ptp(times) or 1, values.min(), np.ptp(values) or 1
    lines = {}
    for name, (x, y) in known.items():
        kept = keep_extremes(y, _POINTS)
        points = zip((x[kept] - start) / span, 1 - (y[kept] - low) / height, strict=True)
        lines[name] = " ".join(f"{a:.4f},{b:.3f}" for a, b in points)
    title = f"{lead}{' and '.join(known)}, over {duration(span)}"
    return {"title": title, "lines": lines, "ends": [number(x, unit) for x in (values.max(), low)]}
