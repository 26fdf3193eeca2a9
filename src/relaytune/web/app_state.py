"""What the screens share: the request in plain terms, the server and the job queue."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aiohttp import web

from relaytune import fence
from relaytune.errors import Invalid, RelaytuneError, as_failure
from relaytune.views.verdict import verdict
from relaytune.web.job_queue import JobQueue
from relaytune.web.journals import present_verdict
from relaytune.web.log_reader import LogReader
from relaytune.web.server import Server, html


@dataclass(frozen=True)
class Ask:
    """The query, and then the form."""

    request: web.Request
    pairs: list[tuple[str, str]]

    def all(self, name: str) -> list[str]:
        return [value for key, value in self.pairs if key == name]

    def __getitem__(self, name: str) -> str:
        """Empty if it was not given."""
        return next(iter(self.all(name)), "")

    def path(self, name: str) -> Path:
        if not self[name]:
            raise Invalid(f"The request names no {name}. Go back to the list of loops.")
        return fence.check(Path(self[name]))


class AppState:
    def __init__(self, server: Server) -> None:
        self.server, self.jobs, self.logs = server, JobQueue(server), LogReader()
        self.link = server.link
        self.reached: set[str] = set()  # the keys of the loops that have answered a reading

    def page(self, template: str, status: int = 200, **values: Any) -> web.Response:
        shared = {"bar": self.bar(), "folder": Path.cwd(), "verdict_of": present_verdict}
        return html(self.server.render(template, **shared | values), status)

    def go(self, route: str, **query: Any) -> web.Response:
        return web.Response(headers={"HX-Redirect": self.link(route, **query)})

    def bar(self) -> dict[str, Any]:
        """What every screen says of the job in hand. `seen` changes when the rest does."""
        watched, unsafe = self.jobs.watched, self.jobs.unsafe()
        watched = None if watched and watched.seen else watched
        tone, text = watched.headline if watched else ("", "")
        if watched and watched.result:
            text = verdict(watched.result).text
        seen = str(hash((watched and watched.id, tone, text, *unsafe)))
        return {"watched": watched, "tone": tone, "text": text, "unsafe": unsafe, "seen": seen}


Answer = web.StreamResponse | Awaitable[web.StreamResponse]
Screen = Callable[[AppState, Ask], Answer]
Routes = list[tuple[str, str, Screen]]


def route(app: AppState, method: str, path: str, screen: Screen) -> web.RouteDef:
    """A screen that is no coroutine gets a thread, so that Stop never waits for it."""

    waits = inspect.iscoroutinefunction(screen)

    async def handle(request: web.Request) -> web.StreamResponse:
        try:
            form = await request.post() if method == "POST" else None
            pairs = [*request.query.items(), *(form.items() if form else ())]
            ask = Ask(request, [(key, x) for key, x in pairs if isinstance(x, str)])
            if waits:
                answer = screen(app, ask)
            else:
                answer = await asyncio.to_thread(screen, app, ask)
            return answer if isinstance(answer, web.StreamResponse) else await answer
        except web.HTTPException:
            raise
        except Exception as error:
            # A browser logs any other status as an error, and a slip in a form is none.
            status = 200 if isinstance(error, RelaytuneError) else 500
            status = 403 if isinstance(error, fence.Outside) else status
            part = "HX-Request" in request.headers or method != "GET"
            template = "problem.html" if part else "refusal.html"
            response = app.page(template, status, message=str(as_failure(error)))
            if part and method == "POST":
                response.headers.update({"HX-Retarget": "next .answer", "HX-Reswap": "innerHTML"})
            return response

    return web.route(method, path, handle)
