"""The workbench's one way to the plant: a job at a time, and no reading beside it."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

from relaytune.client.job import Job
from relaytune.errors import Aborted, as_failure
from relaytune.store.result import Result, single
from relaytune.views.report import with_report, with_revised_report
from relaytune.views.terminal import say
from relaytune.views.verdict import verdict
from relaytune.web.journals import is_open, key_of
from relaytune.web.live import outcome
from relaytune.web.server import Server
from relaytune.web.watched import Watched

T = TypeVar("T")


class _Alarm(NamedTuple):
    name: str
    message: str
    journalled: bool


class JobQueue:
    def __init__(self, server: Server) -> None:
        self.watched: Watched | None = None  # the latest job
        self._alarms: dict[str, _Alarm] = {}  # by the key of each loop that ended unsafe
        self._server, self._closed = server, False
        self._turn = threading.Lock()  # to start a job
        self._link = threading.Lock()  # a second connection could disturb a run
        self._worker = ThreadPoolExecutor(1)

    @property
    def busy(self) -> bool:
        return bool(self.watched and not self.watched.result)

    def unsafe(self) -> dict[str, str]:
        """The messages of the loops that still need a person. A terminal may have recovered one."""
        alarms = list(self._alarms.items())
        return {x.name: x.message for key, x in alarms if not x.journalled or is_open(key)}

    def read(self, work: Callable[[], T]) -> T:
        self._refuse_if_busy("Nothing else is read")
        with self._link:
            self._refuse_if_busy("Nothing else is read")
            return work()

    def start(self, title: str, make: Callable[[], Job], back: str) -> None:
        """`back` is the link to the page that ordered it."""
        with self._turn:
            self._refuse_if_busy("No other job starts")
            job = make()
            job.asks = True  # a rehearsal shows the plan too
            self.watched = Watched(job, title)
            self._worker.submit(self._run, self.watched, back)

    def close(self, reason: str) -> None:
        """Returns once the loop is back."""
        with self._turn:
            self._closed = True
        if self.watched:
            self.watched.job.stop.set(reason)
        self._worker.shutdown()

    def _refuse_if_busy(self, what: str) -> None:
        if self._closed:
            raise Aborted("The workbench is closing.", "busy")
        if self.watched and self.busy:
            raise Aborted(
                f"{what} while {self.watched.job.name} is running. Wait, or stop it.", "busy"
            )

    def _run(self, watched: Watched, back: str) -> None:
        job = watched.job
        with self._link:  # a reading that is under way ends first
            pass
        try:
            result = job.run()
        except Exception as error:
            result = Result().failed(as_failure(error))
        text = ""
        try:
            self._note_alarms(job, result)
            result, run = with_revised_report(job, result), job.revises and job.revises.path
            if result.folder:
                result = with_report(run := Path(result.folder), result)
            text = outcome(self._server, result, run=run, back=back)
        finally:
            words = f"{verdict(result).text}. {result.message}"
            watched.end(result, text or self._server.render("problem.html", message=words))

    def _note_alarms(self, job: Job, result: Result) -> None:
        own = {x.loop.name: x for x in single(result) if x.loop}
        for config in job.loops:
            ending, key = own.get(config.loop.name), key_of(config)
            if ending and ending.status == "unsafe":
                self._alarms[key] = _Alarm(config.loop.name, ending.message, is_open(key))
                say(ending.message, "bold red")  # the browser may be closed
            elif ending and ending.status == "ok":
                self._alarms.pop(key, None)
