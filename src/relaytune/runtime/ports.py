"""Only one program can have a serial port open, so a recorder gives it up to any other job."""

import asyncio
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

from filelock import FileLock

from relaytune.safety.lock import is_locked, journal_path

_GRACE = 3.0  # seconds: a job may let go of its port between two of its steps
_POLL = 0.02  # seconds


def _file(port: str, suffix: str) -> Path:
    return journal_path(f"port {port}").with_suffix(suffix)


@cache
def _lock(file: Path) -> FileLock:
    """One for the process, which counts how many of its loops hold it."""
    return FileLock(file, thread_local=False)


class PortClaim:
    """A job's, from before it opens the port until it has closed it."""

    def __init__(self, port: str) -> None:
        self._wanted, self._guest = _lock(_file(port, ".wanted")), _file(port, ".guest")
        self._held = False

    async def make(self, patience: float) -> None:
        """If it fails, so does opening the port, and that has the better message."""
        deadline = time.monotonic() + patience
        while True:
            with suppress(OSError):  # a Timeout is one
                self._held = self._held or bool(self._wanted.acquire(timeout=5 * _POLL))
            if not is_locked(self._guest) or time.monotonic() > deadline:
                return
            await asyncio.sleep(_POLL)

    def end(self) -> None:
        if self._held:
            self._held = False
            self._wanted.release()


class Guest:
    """A recorder's use of a port."""

    def __init__(self, port: str) -> None:
        self._wanted, self._lock = _file(port, ".wanted"), FileLock(_file(port, ".guest"))
        self._free_at = 0.0
        self.is_in = False

    def must_leave(self) -> bool:
        if is_locked(self._wanted):
            self._free_at = time.monotonic() + _GRACE
        return time.monotonic() < self._free_at

    def enter(self) -> bool:
        """It takes its own lock before it checks the other's, so neither can miss the other."""
        if not self.is_in and not self.must_leave():
            with suppress(OSError):
                self._lock.acquire(timeout=5 * _POLL)
            self.is_in = True
            if self.must_leave():
                self.leave()
        return self.is_in

    def leave(self) -> None:
        self.is_in = False
        self._lock.release()
