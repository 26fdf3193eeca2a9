"""The client as the engine sees it, whether it runs in this process or in another."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from relaytune.runtime.messages import Call, Client, News

A = TypeVar("A")
R = TypeVar("R")


class Transport(Protocol):
    def post(self, call: Call) -> None:
        """Make the call without waiting for it."""

    def request(self, call: Call) -> Awaitable[Any]: ...


@dataclass(frozen=True)
class LocalTransport:
    """For a simulator. Virtual time stands still while the client answers."""

    client: Client

    def post(self, call: Call) -> None:
        call.on(self.client)

    async def request(self, call: Call) -> Any:
        return call.on(self.client)


@dataclass(frozen=True)
class ClientProxy:
    """Calls the client of one loop, or of the whole job if `loop` is None."""

    transport: Transport
    loop: str | None = None

    def tell(self, news: News) -> None:
        self.transport.post(Call(self.loop, "tell", news))

    def ask(self, method: Callable[[Any, A], R], argument: A) -> Awaitable[R]:
        """For example, `await proxy.ask(LoopEndpoint.answer, question)`."""
        return self.transport.request(Call(self.loop, method.__name__, argument))
