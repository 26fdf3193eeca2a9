"""The engine's own process. It owns the link and the journal, and watches the client."""

import asyncio
import faulthandler
import gc
import itertools
import os
import traceback
from typing import Any

from relaytune.clock import Stop
from relaytune.errors import Aborted
from relaytune.runtime.channel import (
    BEAT,
    MISSED_BEATS,
    Answer,
    Channel,
    Closed,
    Finished,
    Question,
)
from relaytune.runtime.messages import Call, Order
from relaytune.runtime.session import run_order
from relaytune.runtime.signals import stop_on_signals
from relaytune.runtime.windows import kept_awake

_LAST_WORD = 2.0  # seconds for the verdict to reach the client


class _RemoteTransport:
    def __init__(self, stop: Stop) -> None:
        self._loop, self._stop = asyncio.get_running_loop(), stop
        self._answers: dict[int, asyncio.Future[Any]] = {}
        self._numbers = itertools.count()
        self._missed = 0
        self.order: asyncio.Future[Order | None] = self._loop.create_future()
        source, sink = os.fdopen(os.dup(0), "rb", 0), os.fdopen(os.dup(1), "wb", 0)
        os.dup2(2, 1)  # a stray print must not corrupt the channel
        self.channel = Channel(
            source, sink, lambda m: self._loop.call_soon_threadsafe(self._receive, m)
        )

    def post(self, call: Call) -> None:
        self.channel.send(call)

    def request(self, call: Call) -> "asyncio.Future[Any]":
        """If the client has gone, no answer comes, and the stop flag ends the wait."""
        number = next(self._numbers)
        self._answers[number] = self._loop.create_future()
        self.channel.send(Question(number, call))
        return self._answers[number]

    async def watch(self) -> None:
        while True:
            self.channel.send(None)
            await asyncio.sleep(BEAT)
            self._missed += 1
            if self._missed >= MISSED_BEATS:
                self._receive(Aborted("Stopped, because the client process hung.", "process-died"))

    def _receive(self, message: object) -> None:
        self._missed = 0
        if isinstance(message, Order):
            self.order.set_result(message)
        elif isinstance(message, Answer):
            self._settle(self._answers.pop(message.number), message)
        elif isinstance(message, Closed):
            self._receive(Aborted("Stopped, because the client process ended.", "process-died"))
        elif isinstance(message, Aborted):
            self._stop.set(str(message), message.reason)
            if not self.order.done():
                self.order.set_result(None)

    @staticmethod
    def _settle(waiting: "asyncio.Future[Any]", answer: Answer) -> None:
        if waiting.done():
            return
        if answer.error is None:
            waiting.set_result(answer.value)
        else:
            waiting.set_exception(answer.error)


async def _serve(stop: Stop) -> None:
    client = _RemoteTransport(stop)
    if order := await client.order:
        running = run_order(order, client, stop)
        gc.freeze()  # a sweep over the imported libraries would make a sample late
        watching = asyncio.create_task(client.watch())
        await running
        client.channel.send(Finished())
        watching.cancel()
    client.channel.close(wait=_LAST_WORD)


def main() -> None:
    """Its stderr is the run's log, so a crash of the interpreter leaves its trace there too."""
    faulthandler.enable()
    stop = Stop()
    with stop_on_signals(stop), kept_awake():
        try:
            asyncio.new_event_loop().run_until_complete(_serve(stop))
        except BaseException:
            traceback.print_exc()
        os._exit(0)  # nothing is left to do, and a library's thread must not keep us alive


if __name__ == "__main__":
    main()
