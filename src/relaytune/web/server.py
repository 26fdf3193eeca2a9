"""A server on loopback, for the person who started it alone.

It has its own thread in the client process, so no browser can delay a sample.
"""

import asyncio
import hmac
import secrets
import socket
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from aiohttp import web
from aiohttp.typedefs import Handler

from relaytune.errors import Invalid
from relaytune.views.pages import templates

ASSETS = Path(__file__).with_name("assets")
MAX_FORM = 8_000_000  # bytes: the largest config, with each byte spelt out as a form does
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
_LAUNCH = "/launch"


class Server:
    def __init__(self, port: int = 0) -> None:
        try:
            self._socket = socket.create_server(("127.0.0.1", port))
        except (OSError, OverflowError) as error:
            raise Invalid(f"Port {port} cannot be used ({error}). Name another.") from None
        self._host = f"127.0.0.1:{self._socket.getsockname()[1]}"
        self._token = secrets.token_urlsafe(24)
        self._ticket: str | None = None
        self.url = f"http://{self._host}{self.link('/')}"

    def link(self, route: str, **query: Any) -> str:
        given = {
            key: value.as_posix() if isinstance(value, Path) else value
            for key, value in query.items()
            if value is not None
        }
        return f"{route}?{urlencode({'token': self._token} | given, errors='surrogatepass')}"

    def launch_url(self) -> str:
        """It works once, since other users can read the command line of a browser."""
        self._ticket = secrets.token_urlsafe(24)
        return f"http://{self._host}{_LAUNCH}?token={self._ticket}"

    def render(self, template: str, **values: Any) -> str:
        text = templates(ASSETS).get_template(template).render(link=self.link, **values)
        return text.encode(errors="replace").decode()  # a file's name need not be Unicode

    @contextmanager
    def serving(self, routes: Iterable[web.RouteDef]) -> Iterator[None]:
        closing = threading.Event()
        thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(routes, closing)), daemon=True
        )
        thread.start()
        try:
            yield
        finally:
            closing.set()
            thread.join(2.0)

    async def _serve(self, routes: Iterable[web.RouteDef], closing: threading.Event) -> None:
        @web.middleware
        async def only_the_owner(request: web.Request, handler: Handler) -> web.StreamResponse:
            if request.path == _LAUNCH and self._admits(request, self._ticket):
                self._ticket = None
                raise web.HTTPFound(self.link("/"))
            if not self._admits(request, self._token):
                raise web.HTTPForbidden(text="Open the address that relaytune printed.")
            return await handler(request)

        async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
            for name, value in _HEADERS.items():
                response.headers.setdefault(name, value)

        app = web.Application(middlewares=[only_the_owner], client_max_size=MAX_FORM)
        app.on_response_prepare.append(add_headers)
        app.add_routes(routes)
        runner = web.AppRunner(
            app, access_log=None, shutdown_timeout=0.5, handler_cancellation=True
        )
        await runner.setup()
        await web.SockSite(runner, self._socket).start()
        await asyncio.to_thread(closing.wait)
        await runner.cleanup()

    def _admits(self, request: web.Request, secret: str | None) -> bool:
        token, own = request.query.get("token", "").encode(errors="replace"), f"http://{self._host}"
        return (
            secret is not None
            and request.headers.get("Origin", own) == own
            and request.headers.get("Host") == self._host
            and hmac.compare_digest(token, secret.encode())
        )


def html(text: str, status: int = 200) -> web.Response:
    return web.Response(text=text, status=status, content_type="text/html")
