"""Monitors of this computer and the link. They need no reading, so they run without one."""

import math
import time
from typing import NamedTuple

from relaytune.clock import Stop, now
from relaytune.config.loop import Config
from relaytune.driver import Busy, LinkError
from relaytune.formatting import duration
from relaytune.safety.monitors.tick import Tick
from relaytune.safety.states import Alarm, Event

MAX_SAMPLES = 1_000_000  # bounds the memory of a run that has no timeout


def waking_clock() -> float:
    """Read a clock that cannot be set, and that runs while the computer sleeps."""
    for name in ("CLOCK_BOOTTIME", "CLOCK_MONOTONIC"):
        if hasattr(time, name):
            return time.clock_gettime(getattr(time, name))
    return time.monotonic()


class Stopped:
    def __init__(self, stop: Stop) -> None:
        self._stop = stop

    def check(self, tick: Tick) -> None:
        if error := self._stop.error:
            raise Alarm(Event.STOP, str(error), error.reason)


class Timeout:
    def __init__(self, config: Config) -> None:
        self._config, self.start = config, now()

    def check(self, tick: Tick) -> None:
        timeout = self._config.experiment.timeout
        if len(tick.pvs) >= MAX_SAMPLES:
            text = f"The run reached the limit of {MAX_SAMPLES:,} samples. Sample more slowly."
            raise Alarm(Event.TIMEOUT, text)
        if not timeout or now() - self.start < timeout:
            return
        text = f"The run reached its timeout of {duration(timeout)}"
        if tick.request.no_response_since is None:
            text += f" ({tick.request.phase}). Raise `experiment.timeout`."
        else:
            text += (
                f", and {self._config.loop.name} did not respond to the first move. Check that "
                "the output drives the plant, or raise `experiment.amplitude` or "
                "`experiment.timeout`."
            )
        raise Alarm(Event.TIMEOUT, text)


class Sleep:
    """Detects sleep from the two clocks' skew, and a stall from `due`, set by the sampler."""

    def __init__(self, config: Config) -> None:
        self._longest, self._skew = config.silence, waking_clock() - now()
        self.due = math.inf

    def check(self, tick: Tick) -> None:
        skew, self._skew = self._skew, waking_clock() - now()
        away, self.due = max(now() - self.due, self._skew - skew), math.inf
        if away > self._longest:
            text = f"This computer slept or stalled for {duration(away)} in mid-run. Keep it awake."
            raise Alarm(Event.SLEPT, text)


class _Failing(NamedTuple):
    since: float
    until: float
    error: LinkError


class RideThrough:
    """Tolerates failing reads or writes for a while, and a busy device's for longer."""

    def __init__(self, config: Config) -> None:
        self._config, self._heard = config, now()
        self._failing: dict[str, _Failing] = {}

    def worked(self, call: str) -> None:
        self._heard = now()
        self._failing.pop(call, None)

    def failed(self, call: str, error: LinkError) -> None:
        earlier = self._failing.get(call)
        # A write whose reply was lost may not have needed another try.
        goes_on = earlier and self._heard - earlier.until <= self._config.silence
        since = earlier.since if earlier and goes_on else self._heard
        self._failing[call] = _Failing(since, now(), error)

    def check(self, tick: Tick) -> None:
        for call, (since, until, error) in self._failing.items():
            busy = isinstance(error, Busy) and call != "read"
            patience = max(self._config.silence, busy * self._config.driver.restore_within)
            if until - since >= patience:
                raise Alarm(Event.LINK_LOST, f"The link failed: {str(error).rstrip('.')}.")
