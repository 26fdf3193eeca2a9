"""The list of loops, a loop's own page, and what its device reads now."""

import time
from typing import Any

from aiohttp import web

from relaytune.config.groups import Site
from relaytune.errors import Aborted, Invalid
from relaytune.formatting import number
from relaytune.jobs.check import check_site
from relaytune.safety.lock import left_behind
from relaytune.safety.recovery import described
from relaytune.store.result import PointPart, Result, SiteResult
from relaytune.views import tables
from relaytune.web.app_state import AppState, Ask, Routes
from relaytune.web.folder import Described, LoopFile, contents, describe, runs_of
from relaytune.web.journals import is_held, is_open


def index(app: AppState, _: Ask) -> web.Response:
    found = contents()
    files, runs = found.described, found.runs()
    loops = [loop for each in files for loop in each.loops]
    keys = {loop.key for loop in loops}
    strays = [described(x) for x in left_behind([])[1] if not (x.keys & keys)]
    return app.page(
        "loops.html",
        files=files,
        row=lambda loop: _row(app, loop, runs),
        strays=strays,
        cut_short=found.cut_short,
    )


def _row(app: AppState, loop: LoopFile, runs: list[Result]) -> dict[str, Any]:
    """A device is read unasked only once it is known: a template's address may be anyone's."""
    own, held = runs_of(loop, runs), is_held(loop.key)
    known = loop.key in app.reached or any(run.device for run in own)
    return {
        "runs": own,
        "last": max(own, key=_last_used, default=None),
        "held": held,
        "left_behind": not held and is_open(loop.key),
        # Opening a serial port may reset a board.
        "reads": loop.driver.simulated or (known and loop.driver.port is None),
    }


def _last_used(run: Result) -> str:
    """Writing its settings counts, or the list would go on showing the trial before that."""
    return max([run.started or "", *(change.time or "" for change in run.changes)])


def picked(ask: Ask) -> tuple[Described, LoopFile | None]:
    """No loop where a whole site is meant."""
    whole = describe(ask.path("file"))
    if problem := whole.problem or next((x.problem for x in whole.loops if x.problem), ""):
        raise Invalid(problem)
    if whole.site and ask["loop"]:
        name = whole.site.picked([ask["loop"]], whole_pairs=False)[0]
        return whole, next(loop for loop in whole.loops if loop.name == name)
    return whole, None if whole.is_site else whole.loops[0]


def page(app: AppState, ask: Ask) -> web.Response:
    (whole, loop), runs = picked(ask), contents().runs()
    if loop is None:
        sites = [run for run in runs if isinstance(run, SiteResult) and run.site == whole.name]
        return app.page(
            "site_page.html", whole=whole, runs=sites, row=lambda each: _row(app, each, runs)
        )
    pair = next((p for p in whole.site.pairs if loop.name in p), None) if whole.site else None
    row = _row(app, loop, runs)
    return app.page(
        "loop.html",
        whole=whole,
        own=loop,
        row=row,
        together=pair or [loop.name] * whole.is_site,
        history=history(row["runs"]),
    )


def history(runs: list[Result]) -> list[tuple[str, ...]]:
    """Of one loop's settings, the newest first. Each row ends with its run's folder."""
    rows = [(*row, run.folder or "") for run in runs[::-1] for row in tables.history(run)]
    return sorted(rows, key=lambda row: row[0])[::-1]


def _reading(app: AppState, ask: Ask) -> tuple[LoopFile, Result]:
    loop = picked(ask)[1]
    if not (loop and (config := loop.config)):
        raise Invalid("Name one loop of the site.")
    try:
        result = app.jobs.read(lambda: check_site(Site.of(config)))
    except Aborted as error:  # the page then drops the values that it had
        result = Result().failed(error)
    if result.status == "ok":
        app.reached.add(loop.key)
    return loop, result


def _in_words(loop: LoopFile, point: PointPart) -> str:
    assert loop.config
    units = dict.fromkeys(("pv", "setpoint"), loop.config.pv.unit)
    unit = (units | {"output": loop.config.output.unit}).get(point.name, "")
    return point.meaning or ("" if point.value is None else number(point.value, unit))


def state(app: AppState, ask: Ask) -> web.Response:
    loop, result = _reading(app, ask)
    points = {x.name: _in_words(loop, x) for x in result.check.points} if result.check else {}
    return app.page(
        "state.html",
        own=loop,
        result=result,
        points=points,
        notes=ask["notes"],
        time=time.strftime("%H:%M:%S"),
    )


def values(app: AppState, ask: Ask) -> web.Response:
    """For the set-up's form. It goes on reading while the device answers."""
    loop, result = _reading(app, ask)
    points = result.check.points if result.check else []
    assert loop.config
    return app.page(
        "values.html",
        own=loop,
        result=result,
        points={point.name: (_in_words(loop, point), point) for point in points},
        names=list(loop.config.driver.points),
        again=bool(points) and loop.driver.port is None,
    )


ROUTES: Routes = [
    ("GET", "/", index),
    ("GET", "/loop", page),
    ("GET", "/loop/state", state),
    ("GET", "/loop/values", values),
]
