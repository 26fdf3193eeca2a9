"""The front as the engine sees it: each of its methods can be awaited."""

from collections.abc import Awaitable, Callable
from typing import Any, Protocol, TypeVar, cast

from relaytune.runtime.messages import Client, ForLoop, News, OfLoop, SiteClient

A = TypeVar("A")
R = TypeVar("R")


class Asker(Protocol):
    def tell(self, news: News | OfLoop) -> None: ...

    def ask(self, method: Callable[[Any, A], R], argument: A) -> Awaitable[R]:
        """As in `await asker.ask(Front.assess, question)`."""


class LocalAsker:
    """In virtual time the clock stands still while the front answers."""

    def __init__(self, client: Client | SiteClient) -> None:
        self._client: Any = client

    def tell(self, news: News | OfLoop) -> None:
        self._client.tell(news)

    async def ask(self, method: Callable[[Any, A], R], argument: A) -> R:
        answer: R = getattr(self._client, method.__name__)(argument)
        return answer


class LoopAsker:
    """One loop's own front, behind its site's."""

    def __init__(self, site: Asker, loop: str) -> None:
        self._site, self._loop = site, loop

    def tell(self, news: News | OfLoop) -> None:
        self._site.tell(news if isinstance(news, OfLoop) else OfLoop(self._loop, news))

    def ask(self, method: Callable[[Any, A], R], argument: A) -> Awaitable[R]:
        call = ForLoop(self._loop, method.__name__, argument)
        return cast(Awaitable[R], self._site.ask(SiteClient.pass_on, call))
