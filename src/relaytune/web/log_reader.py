"""Logs are read and fitted in other processes: a large one would stall a test's client process."""

import asyncio
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from pathlib import Path

from relaytune.errors import Aborted
from relaytune.logs.log import Selection
from relaytune.views.log_preview import Preview, preview

_NICE = 10  # a test's samples come first


class LogReader:
    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None
        self._commands: set[subprocess.Popen[bytes]] = set()

    async def preview(self, path: Path, selection: Selection) -> Preview:
        spawn = multiprocessing.get_context("spawn")
        self._pool = self._pool or ProcessPoolExecutor(1, spawn, _begin)
        try:
            return await asyncio.wrap_future(self._pool.submit(preview, path, selection))
        except BrokenProcessPool:
            self._pool = None
            raise Aborted(
                f"{path}: its reader died. If memory ran out, export less.", "process-died"
            ) from None

    async def command(self, *arguments: str) -> Path:
        """The folder of the run that it made. It ends if the page stops waiting."""
        if self._commands:
            raise Aborted("Another fit or survey is under way. Wait for it.", "busy")
        process = subprocess.Popen(  # noqa: ASYNC220 (it starts at once; only its end is long)
            [sys.executable, "-P", "-m", "relaytune", arguments[0], "--json", *arguments[1:]],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            creationflags=getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0),
        )
        self._commands.add(process)
        try:
            _give_way(process.pid)
            printed = (await asyncio.to_thread(process.communicate))[0]
        finally:
            process.kill()
            self._commands.discard(process)
        try:
            result = json.loads(printed)
        except ValueError:
            raise Aborted(
                "It died before it had a result. If memory ran out, export less.", "process-died"
            ) from None
        if not result["folder"]:
            raise Aborted(result["message"], "invalid-input")
        return Path(result["folder"])

    def close(self) -> None:
        for process in list(self._commands):
            process.kill()
        for reader in multiprocessing.active_children():
            reader.kill()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


def _give_way(pid: int) -> None:
    if sys.platform != "win32":
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, pid, _NICE)


def _begin() -> None:
    """The reader ends with the workbench, however that ends."""

    def follow() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _give_way(os.getpid())
    threading.Thread(target=follow, daemon=True).start()
