"""Messages between the two processes. Threads do the waiting, so neither can block the other."""

import pickle
import queue
import struct
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, NamedTuple

from relaytune.errors import Aborted
from relaytune.runtime.messages import Call

BEAT = 0.2  # seconds between signs of life
MISSED_BEATS = 9  # counted, not timed, so that a laptop's sleep is not taken for a hang


class Question(NamedTuple):
    number: int
    call: Call


class Answer(NamedTuple):
    number: int
    value: object
    error: Aborted | None = None


class Finished:
    """The engine has told every loop's outcome, and has closed its links."""


class Closed:
    """The other process has gone."""


class Channel:
    """`receive` is called on a thread for each message. None is a bare sign of life."""

    def __init__(
        self, source: IO[bytes], sink: IO[bytes], receive: Callable[[Any], object]
    ) -> None:
        self._outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write, args=(sink,), daemon=True)
        self._writer.start()
        threading.Thread(target=self._read, args=(source, receive), daemon=True).start()

    def send(self, message: Any) -> None:
        self._outbox.put(message)

    def close(self, wait: float) -> None:
        self._outbox.put(Closed)
        self._writer.join(wait)

    def _write(self, sink: IO[bytes]) -> None:
        with suppress(OSError, ValueError), sink:
            while (message := self._outbox.get()) is not Closed:
                data = pickle.dumps(message)
                rest = memoryview(struct.pack("<I", len(data)) + data)
                while rest:
                    rest = rest[sink.write(rest) :]

    @staticmethod
    def _read(source: IO[bytes], receive: Callable[[Any], object]) -> None:
        def exactly(count: int) -> bytes:
            data = b""
            while len(data) < count:
                if not (more := source.read(count - len(data))):
                    raise EOFError
                data += more
            return data

        with suppress(EOFError, OSError, ValueError), source:
            while True:
                receive(pickle.loads(exactly(struct.unpack("<I", exactly(4))[0])))
        receive(Closed())
