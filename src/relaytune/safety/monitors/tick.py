"""The data that a monitor receives."""

import bisect
import statistics
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from relaytune.handles import Request
from relaytune.points import CLOSED, Values


class Move(NamedTuple):
    time: float
    before: float
    after: float


@dataclass
class Tick:
    """The loop as last read. Times are seconds since the run began."""

    request: Request
    values: Values
    time: float = 0.0
    is_sample: bool = False  # otherwise it is an extra reading between two writes
    # Every PV that is known to be no spike, and how many of them came with this tick.
    times: list[float] = field(default_factory=list)
    pvs: list[float] = field(default_factory=list)
    fresh: int = 0
    jitter: float = 0.0  # the size of a large recent step of the PV between samples
    first_move: Move | None = None
    last_move: Move | None = None

    @property
    def in_auto(self) -> bool:
        return self.values.get("mode") in CLOSED

    @property
    def new(self) -> range:
        return range(len(self.pvs) - self.fresh, len(self.pvs))

    def index(self, time: float) -> int:
        return bisect.bisect_left(self.times, time)

    def level(self, end: int | None = None, count: int = 5) -> float:
        """Return the mean of the last few PVs before the index `end`."""
        end = len(self.pvs) if end is None else max(end, 1)
        return statistics.fmean(self.pvs[max(0, end - count) : end])


class Monitor(Protocol):
    def check(self, tick: Tick) -> None: ...
