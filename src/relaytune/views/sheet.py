"""One sheet for a site: every loop as found and as left. It is a page, and a CSV file."""

import csv
import io
from pathlib import Path
from typing import Any, NamedTuple

from relaytune.formatting import as_cell, duration, number
from relaytune.points import SETTINGS
from relaytune.store.result import LoopPart, Result, SiteResult
from relaytune.store.site_folder import SiteFolder
from relaytune.views import tables
from relaytune.views.next_step import next_step
from relaytune.views.pages import render
from relaytune.views.verdict import improvement, objection, verdict

State = dict[str, float | str | None]
_OF_A_STATE = ("mode", "pv", "setpoint", "output", *SETTINGS)


class SheetRow(NamedTuple):
    name: str
    tone: str
    verdict: str
    message: str
    improvement: str
    found: str
    left: str
    proposed: str
    peak: str
    time: str
    findings: str
    notes: list[str]
    report: str  # from the site's folder; empty if there is none


def line(result: Result) -> SheetRow:
    device, peak = result.device, _peak(result)
    proposed = device.new if device and not (result.written or objection(result)) else None
    folder = Path(result.folder or "")
    return SheetRow(
        result.loop.name if result.loop else "",
        *verdict(result),
        result.message or objection(result) or "",
        improvement(result),
        _in_words(result, device.found if device else None),
        _in_words(result, device.left if device else None),
        _in_words(result, dict(proposed)) if proposed else "",
        f"{peak:.2f}" if peak else "",
        duration(result.duration) if result.duration else "",
        ", ".join(dict.fromkeys(title.lower() for title, _ in tables.findings(result))),
        result.warnings,
        f"{folder.name}/report.html" if result.folder and (folder / "report.html").exists() else "",
    )


def _peak(result: Result) -> float | None:
    """The highest Ms or Mt: with a partner in auto or in manual, and at any working point."""
    margins, pair = result.robustness, result.pair
    known = [margins.ms, margins.mt, pair.peak if pair else None] if margins else []
    return max(filter(None, known), default=None)


def _in_words(result: Result, state: State | None) -> str:
    loop, words = result.loop or LoopPart(name=""), []
    units = {"pv": loop.pv_unit, "setpoint": loop.pv_unit, "output": loop.output_unit}
    for name, value in ((name, state[name]) for name in _OF_A_STATE if state and name in state):
        label, unit = "PV" if name == "pv" else name, units.get(name, "")
        words.append(value if isinstance(value, str) else f"{label} {number(value, unit)}")
    return ", ".join(word.replace(" ", "\u00a0") for word in words)  # a value stays by its name


def write_sheet(folder: SiteFolder, result: SiteResult) -> Path:
    folder.save_text("report.html", render("site.html", **sheet_of(result)))
    folder.save_text("sheet.csv", _csv(result, list(map(line, result.loops))))
    return folder.path / "report.html"


def sheet_of(result: SiteResult) -> dict[str, Any]:
    """What its templates need."""
    lines = list(map(line, result.loops))
    return {"result": result, "lines": lines, "verdict": verdict(result), "step": next_step(result)}


def _csv(result: SiteResult, lines: list[SheetRow]) -> str:
    """With a byte order mark, by which Excel knows UTF-8."""
    rows: list[dict[str, object]] = []
    for loop, words in zip(result.loops, lines, strict=True):
        device, settings = loop.device, loop.settings
        row: dict[str, object] = {"loop": words.name, "status": loop.status}
        row |= {"verdict": words.verdict, "written": "yes" if loop.written else "no"}
        for when in ("found", "left"):
            state = (getattr(device, when) if device else None) or {}
            row |= {f"{name} as {when}": state.get(name) for name in _OF_A_STATE}
        row |= {f"designed {k}": getattr(settings, k, None) for k in ("kc", "ti", "td", "rule")}
        row |= {"peak": _peak(loop), "plant time (s)": loop.duration, "findings": words.findings}
        row |= {"message": words.message, "notes": " ".join(words.notes), "report": words.report}
        rows.append({key: as_cell(x) if isinstance(x, str) else x for key, x in row.items()})
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return "\ufeff" + text.getvalue()
