"""A job as its clients see it: a proposal, a confirmation that binds, events, stop, a result.

The terminal, the live page and the Python API know a job by this alone.
"""

import math
import secrets
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from relaytune.clock import Stop
from relaytune.config.loop import Config
from relaytune.errors import Aborted
from relaytune.store.result import Result
from relaytune.store.run_folder import RunFolder

Event = dict[str, Any]  # plain JSON, whose "event" says which it is
NOT_CONFIRMED = "The run was not confirmed."
_POLL = 0.1  # seconds between looks at the stop flag


def plain(value: Any) -> Any:
    """As JSON can hold it: a number that is not finite is None."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Job(ABC):
    """`run` blocks. Every other method may be called from a listener or from any thread."""

    def __init__(self, name: str, loops: Sequence[Config], simulated: bool) -> None:
        self.name, self.loops, self.simulated, self.stop = name, loops, simulated, Stop()
        self.asks = not simulated  # for a confirmation
        self.proposal: Event | None = None  # the one that waits for an answer
        self.result: Result | None = None
        self.revises: RunFolder | None = None  # an earlier run, whose settings it may write or undo
        self._listeners: list[Callable[[Event], None]] = []
        self._confirmed: str | None = None
        self._answered = threading.Event()

    def subscribe(self, listener: Callable[[Event], None]) -> None:
        """The events are proposal, sample, latest, phase, write, estimate, contact and result.

        Each names its "loop". With several loops, the event "ended" gives each one's outcome.
        """
        self._listeners.append(listener)

    def confirm(self, proposal_id: str) -> bool:
        """False for a proposal that no longer stands."""
        proposal = self.proposal
        if proposal is None or proposal["id"] != proposal_id:
            return False
        self._confirmed = proposal_id
        self._answered.set()
        return True

    def run(self) -> Result:
        self.result = self._run()
        self._emit("result", result=self.result.model_dump(mode="json"))
        return self.result

    @abstractmethod
    def _run(self) -> Result: ...

    def _emit(self, kind: str, **details: Any) -> None:
        if self._listeners:
            event = plain({"event": kind, **details})
            for listener in self._listeners:
                listener(event)

    def _propose(self, title: str, lines: Sequence[tuple[str, str]], **details: Any) -> None:
        """Returns once this very proposal is confirmed. Stopping the job declines it."""
        if not self.asks:
            return
        proposal_id = secrets.token_hex(8)
        details |= {"id": proposal_id, "loop": title, "lines": lines}
        self._answered.clear()
        self.proposal = plain({"event": "proposal", **details})
        try:
            self._emit("proposal", **details)
            while self._confirmed != proposal_id and not self.stop.error and not self.result:
                self._answered.wait(_POLL)
        finally:
            self.proposal = None
        if self.stop.error or self._confirmed != proposal_id:
            raise self.stop.error or Aborted(NOT_CONFIRMED, "not-confirmed")
