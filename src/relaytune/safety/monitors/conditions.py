"""The monitor of the config's conditions, which must hold throughout a run."""

import math

from relaytune.config.loop import Config
from relaytune.safety.monitors.tick import Tick
from relaytune.safety.states import Alarm, Event

_BAD_READINGS = 3  # in a row: one or two may be a glitch of the link


class ConditionsHold:
    def __init__(self, config: Config) -> None:
        self._name, self._conditions = config.loop.name, config.conditions("always")
        self._unread = 0
        self.problem: str | None = None  # in the last reading

    def check(self, tick: Tick) -> None:
        if not self._conditions:
            return
        values = tick.values
        unread = any(math.isnan(values[name]) for each in self._conditions for name in each.holds)
        self._unread = self._unread + 1 if unread else 0
        if 0 < self._unread < _BAD_READINGS:
            return
        self.problem = next(filter(None, (each.problem(values) for each in self._conditions)), None)
        if self.problem:
            raise Alarm(Event.CONDITION, f"{self._name} can no longer be held: {self.problem}.")
