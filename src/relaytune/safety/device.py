"""The interfaces that the safety core needs from a link, and a device's values as text."""

import math
from collections.abc import Iterable, Sequence
from typing import Protocol

from relaytune.config.loop import Config
from relaytune.formatting import number
from relaytune.points import RESTORED, Values, mode_name


class Storage(Protocol):
    """Predicts the value that a device would store, without a link."""

    config: Config

    def stored(self, name: str, value: float) -> float: ...


class Readable(Protocol):
    """Every call has a deadline. The mode is in the codes of `points`, and a bad value is NaN."""

    config: Config

    @property
    def key(self) -> str: ...

    @property
    def simulated(self) -> bool: ...

    async def keys(self) -> list[str]:
        """Return `key`, and then this loop's key under each other name of its device."""

    async def read(self, names: Sequence[str]) -> Values: ...


class Device(Readable, Protocol):
    @property
    def forgets_output(self) -> bool: ...

    @property
    def connections(self) -> int: ...

    @property
    def pv_time(self) -> float | None: ...

    async def write(self, name: str, value: float) -> None: ...

    def stored(self, name: str, value: float) -> float: ...


def shown(config: Config, name: str, value: float) -> str:
    if math.isnan(value):
        return "unreadable"
    if name == "mode":
        return mode_name(value)
    unit = {"output": config.output.unit, "setpoint": config.pv.unit}.get(name, "")
    return number(value, unit, 6)


def listed(config: Config, values: Values, names: Iterable[str] = RESTORED) -> str:
    return ", ".join(f"{k} = {shown(config, k, values[k])}" for k in names if k in values)
