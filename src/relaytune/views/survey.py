"""A survey in words: for the terminal, and as a page with each loop's plots."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from relaytune.formatting import duration, number
from relaytune.store.survey import SharedPart, SurveyedLoop, SurveyFolder, SurveyResult
from relaytune.views.pages import render
from relaytune.views.terminal import console, say

_ROLES = ("pv", "setpoint", "output", "mode")
TAG_HEAD = ("loop", "kind", "PV", "setpoint", "output", "mode")
RANK_HEAD = ("loop", "verdict", "period", "stiction", "manual", "at a limit", "travel/h")


def headline(result: SurveyResult) -> str:
    counts = Counter(loop.verdict for loop in result.loops)
    each = ", ".join(f"{count} {verdict}" for verdict, count in counts.items())
    return f"{len(result.loops)} loop{'s' * (len(result.loops) > 1)}: {each}"


def tags(loop: SurveyedLoop) -> tuple[str, ...]:
    return (loop.name, loop.kind or "", *(loop.tags.get(role, "") for role in _ROLES))


def ranked(loop: SurveyedLoop) -> tuple[str, ...]:
    sticks = {True: number(loop.stiction_size, digits=2), False: "no", None: "?"}[loop.stiction]
    return (
        loop.name,
        loop.verdict,
        duration(loop.period) if loop.period else "",
        sticks,
        *(f"{100 * x:.0f} %" if x >= 0.005 else "" for x in (loop.manual, loop.saturated)),
        "" if loop.travel is None else number(loop.travel, digits=3),
    )


def settings(loop: SurveyedLoop) -> str:
    if not (found := loop.settings):
        return ""
    ti = f", ti {duration(found.ti)}" if found.ti else ""
    return f"Settings from its record: kc {number(found.kc, digits=3)}{ti}, {found.action} acting."


def shared(group: SharedPart) -> str:
    source = f"The likely source is {group.source}" if group.source else "The source is unclear"
    return f"{', '.join(group.loops)} oscillate together every {duration(group.period)}. {source}."


def reading(result: SurveyResult) -> list[str]:
    units = dict.fromkeys(file.time_unit for file in result.files)
    unused = list(dict.fromkeys(tag for file in result.files for tag in file.unused))
    left = f"In no loop: {', '.join(unused[:12])}{', ...' * (len(unused) > 12)}."
    return [f"Time read as {' and '.join(units)}.", *[left] * bool(unused)]


def write_survey(folder: SurveyFolder) -> Path:
    folder.save_text("report.html", render("survey.html", **survey_of(folder)))
    return folder.path / "report.html"


def survey_of(folder: SurveyFolder) -> dict[str, Any]:
    """What its templates need."""
    result, plots = folder.survey()
    return {
        "result": result,
        "headline": headline(result),
        "head": RANK_HEAD,
        "ranked": ranked,
        "settings": settings,
        "groups": list(map(shared, result.groups)),
        "notes": reading(result) + result.warnings,
        "data": [
            each.model_dump() | {"period": loop.period}
            for loop, each in zip(result.loops, plots, strict=True)
        ],
    }


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """Where there is no terminal, a line for each stage."""
    screen = console(errors=True)
    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=screen, transient=True, disable=not screen.is_terminal) as bar:
        task = bar.add_task("")

        def show(stage: str, done: int, count: int) -> None:
            bar.update(task, description=stage, completed=done, total=count)
            if not (screen.is_terminal or done):
                noun = "file" if stage == "Reading" else "loop"
                say(f"{stage} {count} {noun}{'s' * (count > 1)}")

        yield show
