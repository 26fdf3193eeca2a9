"""The event loop's time, real or virtual, and a flag that cuts a wait short."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from relaytune.errors import Aborted, Reason


def now() -> float:
    return asyncio.get_running_loop().time()


class Stop:
    """A flag that a signal handler or another thread may set, to wake the engine."""

    def __init__(self) -> None:
        self.error: Aborted | None = None  # why it was first set
        self.signal: int | None = None  # the one that set it, if any
        self._wakers: list[Callable[[], object]] = []

    def set(self, message: str, reason: Reason = "stopped") -> None:
        self.error = self.error or Aborted(message, reason)
        for wake in self._wakers[:]:
            with suppress(RuntimeError):  # its event loop has just closed
                wake()

    def child(self) -> "Stop":
        """Return a flag that is set with this one, and may also be set alone."""
        child = Stop()

        def follow() -> None:
            if self.error:
                child.set(str(self.error), self.error.reason)

        self._wakers.append(follow)
        follow()
        return child

    @contextmanager
    def calling(self, callback: Callable[[], object]) -> Iterator[None]:
        """While in this block, `callback` runs on the event loop when the flag is set."""
        loop, inside = asyncio.get_running_loop(), True

        def wake() -> None:
            loop.call_soon_threadsafe(lambda: inside and callback())

        self._wakers.append(wake)
        try:
            yield
        finally:
            inside = False
            self._wakers.remove(wake)

    async def sleep_until(self, when: float) -> None:
        loop = asyncio.get_running_loop()
        sleeper = loop.create_future()

        def wake() -> None:
            if not sleeper.done():
                sleeper.set_result(None)

        timer = loop.call_at(when, wake)
        with self.calling(wake):
            if self.error is None:
                await sleeper
        timer.cancel()
