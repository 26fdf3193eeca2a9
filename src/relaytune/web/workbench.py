"""`relaytune ui`: the screens on one folder, until it is told to stop."""

import time

from aiohttp import web

from relaytune.clock import Stop
from relaytune.driver import memory
from relaytune.views.pages import asset
from relaytune.web.app_state import AppState, Ask, route
from relaytune.web.live import live_routes
from relaytune.web.screens import jobs, logs, loops, new, runs, setup
from relaytune.web.server import ASSETS, Server

_POLL = 0.1  # seconds between looks at the stop flag


def serve(server: Server, stop: Stop) -> dict[str, str]:
    """On the present folder. Returns the messages of the loops that still need a person."""
    memory.keep_settings()
    app = AppState(server)
    screens = [x for screen in (loops, new, setup, jobs, runs, logs) for x in screen.ROUTES]
    routes = [route(app, *each) for each in (*screens, ("GET", "/asset", _asset))]
    with server.serving([*routes, *live_routes(lambda: app.jobs.watched)]):
        try:
            while not stop.error:
                time.sleep(_POLL)
        finally:
            app.jobs.close(str(stop.error or "The workbench failed."))
            time.sleep(3 * _POLL * bool(app.jobs.watched))  # an open page learns the outcome
            app.logs.close()
    return app.jobs.unsafe()


def _asset(_: AppState, ask: Ask) -> web.Response:
    try:
        file = asset(ask["name"], ASSETS)
    except KeyError:
        raise web.HTTPNotFound from None
    kind = "text/css" if file.suffix == ".css" else "text/javascript"
    kept = {"Cache-Control": "private, max-age=86400"}  # the next start has another token
    return web.Response(body=file.read_bytes(), content_type=kind, charset="utf-8", headers=kept)
