"""The live view's routes, which the workbench shares, and the page of `--watch`."""

import asyncio
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from aiohttp import web

from relaytune.client.job import Job
from relaytune.errors import RelaytuneError
from relaytune.store.result import Result, SiteResult
from relaytune.views.report import opening
from relaytune.views.sheet import sheet_of
from relaytune.web.server import Server, html
from relaytune.web.watched import Watched

# Seconds between a page's polls. The server keeps this time, since a browser slows the timers of
# a tab that is out of sight.
_POLL = 0.12
_LAST_LOOK = 3.0  # seconds for an open page to get the outcome and the report


def live_routes(
    watched: Callable[[], Watched | None], told: Callable[[dict[str, Any]], None] = lambda _: None
) -> list[web.RouteDef]:
    async def state(request: web.Request) -> web.Response:
        await asyncio.sleep(_POLL if "wait" in request.query else 0)
        found = job.state() if (job := watched()) else {}
        told(found)
        return web.json_response(found)

    async def stop(_: web.Request) -> web.Response:
        if job := watched():
            job.job.stop.set("Stopped from the live page.")
        return web.json_response({})

    return [web.get("/state", state), web.post("/stop", stop)]


def outcome(server: Server, result: Result, **more: Any) -> str:
    parts = sheet_of(result) if isinstance(result, SiteResult) else opening(result)
    return server.render("outcome.html", **parts, **more)


class LivePage:
    def __init__(self, job: Job) -> None:
        self._server, self._watched = Server(), Watched(job)
        self.url = self._server.url
        self._report: Path | None = None
        self._seen, self._done = False, threading.Event()

    @contextmanager
    def open(self) -> Iterator[None]:
        """Leave it once the report is written."""
        routes = live_routes(lambda: self._watched, self._told)
        routes += [web.get("/", self._page), web.get("/report", self._send_report)]
        with self._server.serving(routes):
            try:
                yield
            except RelaytuneError as error:
                self._end(Result().failed(error))
                raise
            if result := self._watched.job.result:
                self._end(result)

    def _end(self, result: Result) -> None:
        report = Path(result.folder, "report.html").absolute() if result.folder else None
        self._report = report if report and report.is_file() else None
        self._watched.end(result, outcome(self._server, result, report=self._report))
        self._done.wait(_LAST_LOOK if self._seen else 0)

    def _told(self, state: dict[str, Any]) -> None:
        self._seen = True
        if state["ended"] and not self._report:
            self._done.set()

    async def _page(self, _: web.Request) -> web.Response:
        return html(self._server.render("watch.html", watched=self._watched, data=None))

    async def _send_report(self, request: web.Request) -> web.StreamResponse:
        """The page keeps it, since this server ends with the run."""
        if not self._report:
            raise web.HTTPNotFound(text="There is no report yet.")
        response = html(await asyncio.to_thread(self._report.read_text, "utf-8"))
        with suppress(ConnectionError):
            await response.prepare(request)
            await response.write_eof()
        self._done.set()
        return response
