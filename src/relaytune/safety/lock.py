"""The state folder: a lock that lets one run on this computer hold a loop, and the journals."""

import asyncio
import hashlib
import os
import socket
from collections.abc import AsyncIterator, Iterable
from contextlib import ExitStack, asynccontextmanager, suppress
from datetime import datetime
from pathlib import Path

from filelock import FileLock, Timeout
from platformdirs import user_state_path

from relaytune.clock import now
from relaytune.errors import Aborted
from relaytune.safety.journal import JournalContents, read_journal

WAIT = 1.0  # seconds: Windows releases the lock of a dead process late
_POLL = 0.02  # seconds


def state_folder() -> Path:
    return Path(os.environ.get("RELAYTUNE_STATE_DIR") or user_state_path("relaytune", False))


def journal_path(key: str) -> Path:
    return state_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:20]}.journal"


@asynccontextmanager
async def locked(journals: Iterable[Path], name: str, wait: float = WAIT) -> AsyncIterator[None]:
    """Hold the lock of each journal. A lock ends with the process, however that ends."""
    with ExitStack() as held:
        for journal in sorted(set(journals)):  # in one order, so that two runs cannot both fail
            held.callback((await _acquire(journal, name, now() + wait)).release)
        yield


async def _acquire(journal: Path, name: str, deadline: float) -> FileLock:
    holder, lock = journal.with_suffix(".holder"), FileLock(journal.with_suffix(".lock"))
    while not lock.is_locked:
        try:
            journal.parent.mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=0)
        except Timeout:
            if now() >= deadline:
                raise Aborted(
                    f"{name} is held by another run: {_holder(holder)}. Wait for it, or stop it.",
                    "busy",
                ) from None
            await asyncio.sleep(_POLL)
        except OSError as error:
            raise Aborted(
                f"The state folder {journal.parent} cannot be written ({error.strerror}). Free "
                "some disk space, or name another folder in RELAYTUNE_STATE_DIR.",
                "disk-error",
            ) from None
    with suppress(OSError):
        holder.write_text(
            f"process {os.getpid()} (started by process {os.getppid()}) on "
            f"{socket.gethostname()}, since {datetime.now():%Y-%m-%d %H:%M:%S}",
            encoding="utf-8",
        )
    return lock


def _holder(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return "another process"


def left_behind(keys: list[str]) -> tuple[JournalContents | None, list[JournalContents]]:
    """Return this loop's open journal, and those that no run holds. Lock the loop first."""
    own, others, paths = None, [], set(map(journal_path, keys))
    for path in sorted(state_folder().glob("*.journal")):
        if path not in paths and is_locked(path.with_suffix(".lock")):
            continue
        contents = read_journal(path)
        if own is None and (path in paths or contents.keys & set(keys)):
            own = contents
        elif path.exists():  # its run may have just ended
            others.append(contents)
    return own, others


def is_locked(file: Path) -> bool:
    if not file.exists():
        return False
    try:
        with FileLock(file).acquire(timeout=0):
            return False
    except OSError:  # a Timeout is one
        return True
