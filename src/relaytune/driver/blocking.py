"""A base for drivers whose library blocks."""

import asyncio
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from relaytune.driver.base import Driver, LinkError, P, Reading

T = TypeVar("T")


class BlockingDriver(Driver[P]):
    """Runs its calls one at a time on one thread, so that the engine keeps its deadlines.

    A call that is cancelled before it starts never runs. An OSError becomes a LinkError.
    """

    def __init__(self, config: Any, points: Mapping[str, P]) -> None:
        super().__init__(config, points)
        self._worker = ThreadPoolExecutor(1)

    @abstractmethod
    def connect_blocking(self) -> None: ...

    @abstractmethod
    def close_blocking(self) -> None:
        """Close the link. This must not raise, and may be called at any time."""

    @abstractmethod
    def read_blocking(self, names: Sequence[str]) -> dict[str, Reading]: ...

    @abstractmethod
    def write_blocking(self, name: str, value: float) -> None: ...

    def interrupt(self) -> None:
        """End a cancelled call, such as by closing its socket. This runs on another thread."""

    async def connect(self) -> None:
        await self.on_thread(self.connect_blocking)

    async def close(self) -> None:
        await self.on_thread(self.close_blocking)

    async def read(self, names: Sequence[str]) -> dict[str, Reading]:
        return await self.on_thread(lambda: self.read_blocking(names))

    async def write(self, name: str, value: float) -> None:
        await self.on_thread(lambda: self.write_blocking(name, value))

    async def on_thread(self, work: Callable[[], T]) -> T:
        def call() -> T:
            try:
                return work()
            except OSError as error:
                self.close_blocking()
                raise LinkError(f"the link to {self.device} failed ({error}).") from None

        try:
            return await asyncio.get_running_loop().run_in_executor(self._worker, call)
        except asyncio.CancelledError:
            self.interrupt()
            raise
