"""A result on the terminal, to be read at a glance."""

from collections.abc import Sequence
from pathlib import Path

from rich import box
from rich.console import RenderableType
from rich.table import Table

from relaytune.formatting import duration, number
from relaytune.points import TERMS
from relaytune.store.result import CheckPart, FoundPart, Result, SiteResult
from relaytune.store.survey import SurveyResult
from relaytune.views import sheet, survey, tables
from relaytune.views.next_step import next_step
from relaytune.views.terminal import display, plain
from relaytune.views.verdict import improvement, objection, verdict

_EXPLAINED = 10  # of a survey's worst loops; the report has them all
_STYLES = {"ok": "bold green", "aborted": "bold yellow", "unsafe": "bold red"}


def summary(result: Result, *, all_rules: bool = False, run: Result | None = None) -> None:
    if isinstance(result, SurveyResult):
        parts = _survey(result)
    elif isinstance(result, SiteResult):
        parts = _site(result, all_rules)
    else:
        parts = _loop(result, all_rules=all_rules)
    # After a failed `apply` or `rollback`, the message itself says what to do next.
    own = result.status == "ok" or run is None
    display(*parts, *_next(run or result, with_step=own and not isinstance(result, SurveyResult)))


def _survey(result: SurveyResult) -> list[RenderableType]:
    parts: list[RenderableType] = [
        _table(survey.TAG_HEAD, sorted(map(survey.tags, result.loops)), left=6),
        *map(plain, survey.reading(result)),
        _table(survey.RANK_HEAD, list(map(survey.ranked, result.loops)), left=2),
    ]
    for k, loop in enumerate(result.loops):
        if loop.settings or (k < _EXPLAINED and (loop.verdict != "good" or not k)):
            words = [" ".join(loop.evidence), loop.advice, survey.settings(loop)]
            parts.append(plain(f"{loop.name}: {loop.verdict}", "bold"))
            parts += [plain(f"  {x}") for x in words if x]
    parts += ["", *(plain(survey.shared(group)) for group in result.groups)]
    parts += [plain(f"Note: {warning}", "yellow") for warning in result.warnings]
    return [*parts, plain(survey.headline(result), "bold")]


def _site(result: SiteResult, all_rules: bool) -> list[RenderableType]:
    parts: list[RenderableType] = []
    for loop in result.loops:
        name = loop.loop.name if loop.loop else ""
        shown = _loop(loop, all_rules=all_rules, compared=all_rules)
        titled = not loop.check and (tables.results(loop) or tables.device_settings(loop))
        parts += [*[plain(name, "bold")] * (not titled), *shown, ""] if shown else []
    lines = list(map(sheet.line, result.loops))
    if any(line.found for line in lines):
        rows = [(x.name, x.verdict, x.findings, x.peak, x.time) for x in lines]
        parts.append(
            _table(("loop", "verdict", "findings", "max(Ms, Mt)", "plant time"), rows, left=3)
        )
    tone, text = verdict(result)
    parts.append(plain(f"{result.site}: {text}", _STYLES[tone]))
    return parts + [plain(f"Note: {warning}", "yellow") for warning in result.warnings]


def _next(run: Result, *, with_step: bool) -> list[RenderableType]:
    if not run.folder:
        return []
    report = Path(run.folder) / "report.html"
    parts = [plain(f"Report: {report}" if report.exists() else f"Saved in {run.folder}")]
    if with_step and (step := next_step(run)):
        parts += [plain(f"Next: {step.text}:"), plain(f"  {step.command}", "bold")]
    return list(parts)


def _opening(result: Result) -> list[RenderableType]:
    name, (tone, text) = f"{result.loop.name}: " if result.loop else "", verdict(result)
    sentence = objection(result) or improvement(result)
    return [plain(name + text, _STYLES[tone]), *[plain(sentence)] * bool(sentence)]


def _comparison(result: Result, all_rules: bool) -> list[RenderableType]:
    rows = tables.comparison(result, every_rule=all_rules)
    if not rows:
        return []
    left_out = len(result.comparison or ()) - len(rows[1:])
    hint = plain(f"`--all-rules` shows {left_out} more rules, and every measure.", "dim")
    own = next((row[0] for row in rows if row[0].startswith("new")), "")
    return [_table(rows[0], rows[1:], bold=own), *[hint] * bool(left_out and not result.changes)]


def _loop(
    result: Result, *, all_rules: bool = False, compared: bool = True
) -> list[RenderableType]:
    parts: list[RenderableType] = []
    found, settings = tables.results(result), tables.device_settings(result)
    if result.check:
        parts += _check(result, result.check)
        parts += [_table(("in the controller", "now", ""), settings)] * bool(settings)
    elif found or settings:
        parts += _opening(result)
        has_new = any(new for *_, new in settings)
        parts.append(_table(tables.settings_head(result), settings) if has_new else "")
    if result.findings:
        parts += [_pairs(tables.findings(result), "bold yellow"), ""]
    if found and not result.check:
        parts.append(_pairs(found, bold="Settings" if verdict(result).tone == "ok" else None))
    if result.schedule:
        parts.append(_table(tables.SCHEDULE_HEAD, tables.schedule(result), left=0))
    if result.block:
        for typed in result.block.typed:
            head = f"in {result.block.title}" + f", with {typed.when}" * bool(typed.when), ""
            parts.append(
                _table(head, [(typed.labels[k], number(x)) for k, x in typed.values.items()])
            )
        parts.append(_pairs(tables.block_facts(result.block)))
    if result.blocks:
        parts.append(_found(result.blocks))
    parts += _comparison(result, all_rules) if compared else []
    parts += [plain(f"Note: {warning}", "yellow") for warning in result.warnings]
    if result.status == "ok" and result.message:
        parts.append(plain(result.message))
    return parts


def _check(result: Result, check: CheckPart) -> list[RenderableType]:
    if not check.points:
        return []
    rows = [
        (
            p.name,
            p.location,
            number(p.raw, digits=7) if p.raw is not None or not p.meaning else "",
            f"{number(p.value, digits=7)} {p.meaning or ''}".strip().removeprefix("none "),
            "check it" if p.problem else "ok",
        )
        for p in check.points
    ]
    lines = [("Device", result.device.id if result.device else "")]
    if check.round_trip is not None:
        allowed = f"for a sample time of {duration(check.sample_time)}"
        lines.append(("Round trip", f"{1000 * check.round_trip:.1f} ms, {allowed}"))
    if pid := check.present:
        times = f"ti {number(pid['ti'], 's')}, td {number(pid['td'], 's')}"
        lines.append(("Ideal form", f"kc {number(pid['kc'])}, {times}"))
    return [_pairs(lines), _table(("point", "where", "raw", "value", ""), rows, left=2)]


def _found(blocks: Sequence[FoundPart]) -> Table:
    names = ("pv", "setpoint", "output", *TERMS)
    rows = []
    for x in blocks:
        values = [number(x.values[name]) if name in x.values else "" for name in names]
        rows.append((x.name, x.block, Path(x.file or "").name, x.mode or "", *values))
    return _table(("loop", "block", "file", "mode", "PV", *names[1:]), rows, left=4)


def _pairs(
    rows: Sequence[tuple[str, ...]], label_style: str = "dim", bold: str | None = None
) -> Table:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style=label_style, no_wrap=True)
    grid.add_column(overflow="fold")
    for label, text in rows:
        grid.add_row(plain(label), plain(text, "bold" if label == bold else ""))
    return grid


def _table(
    head: Sequence[str], rows: Sequence[tuple[str, ...]], left: int = 1, bold: str = ""
) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for k, title in enumerate(head):
        table.add_column(
            title.replace(" ", "\n", len(head) > 10),
            justify="left" if k < left else "right",
            overflow="fold",
        )
    for row in rows:
        style = "red" if "UNSTABLE" in row else "bold" if row[0] == bold else ""
        table.add_row(*map(plain, row), style=style)
    return table
