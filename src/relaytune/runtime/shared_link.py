"""A site's loops on one device share one connection, since many devices allow no second."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from relaytune.config.file import installed_driver
from relaytune.config.loop import Config
from relaytune.driver import Busy, DeviceReset, Driver, DriverError, LinkError, Reading

T = TypeVar("T")
_OF_A_LOOP = {"points", "ride_through", "restore_within"}  # keys that no connection depends on


class SharedLink:
    """One connection. `carrier` opens and closes it, and calls on it take turns."""

    def __init__(self, carrier: Driver[Any]) -> None:
        self.carrier, self.turn = carrier, asyncio.Lock()
        self.is_up, self.connections = False, 0
        self.reset: DeviceReset | None = None  # the latest

    async def mend(self) -> None:
        if not self.is_up:
            await self.carrier.connect()
            self.is_up, self.connections = True, self.connections + 1

    async def close(self) -> None:
        self.is_up = False
        with suppress(DriverError, OSError):
            async with asyncio.timeout(3 * self.carrier.config.timeout):
                await self.carrier.close()


class SharedDriver(Driver[Any]):
    """One loop's use of a shared link. In `carrier`, its points' names begin with `prefix`."""

    def __init__(
        self, own: Driver[Any], line: SharedLink, carrier: Driver[Any], prefix: str
    ) -> None:
        super().__init__(own.config, own.points)
        self._own, self._line, self._carrier, self._prefix = own, line, carrier, prefix
        self._pv_time: float | None = None
        self._has_written = False
        self._known_reset: DeviceReset | None = None

    @property
    def device(self) -> str:
        return self._own.device

    async def aliases(self) -> list[str]:
        return await self._own.aliases()

    @property
    def port(self) -> str | None:
        return self._own.port

    @property
    def startup(self) -> float:
        return self._own.startup

    @property
    def forgets_output(self) -> bool:
        return self._own.forgets_output

    @property
    def connections(self) -> int:
        return self._line.connections + self._carrier.connections

    @property
    def pv_time(self) -> float | None:
        return self._pv_time

    async def connect(self) -> None:
        await self._in_turn(self._line.mend)

    async def close(self) -> None:
        """The shared link stays open until all its loops have ended."""

    async def read(self, names: Sequence[str]) -> dict[str, Reading]:
        async def read() -> dict[str, Reading]:
            asked = time.monotonic()
            found = await self._carrier.read([self._prefix + name for name in names])
            known = None if self._prefix else self._carrier.pv_time
            self._pv_time = known or (asked + time.monotonic()) / 2
            return {name: found[self._prefix + name] for name in names}

        return await self._in_turn(read)

    async def write(self, name: str, value: float) -> None:
        if not self._has_written:  # an earlier restart has undone nothing of ours
            self._has_written, self._known_reset = True, self._line.reset
        await self._in_turn(lambda: self._carrier.write(self._prefix + name, value))

    def stored(self, name: str, value: float) -> float:
        return self._carrier.stored(self._prefix + name, value)

    async def check_writable(self, names: Sequence[str]) -> None:
        named = [self._prefix + name for name in names]
        await self._in_turn(lambda: self._carrier.check_writable(named))

    async def _in_turn(self, call: Callable[[], Awaitable[T]]) -> T:
        line = self._line
        async with line.turn:
            if self._has_written and line.reset and line.reset is not self._known_reset:
                self._known_reset = line.reset
                raise DeviceReset(str(line.reset))
            try:
                await line.mend()
                return await call()
            except DeviceReset as error:  # the other loops must hear of it too
                line.reset = self._known_reset = error
                raise
            except (LinkError, OSError, asyncio.CancelledError) as error:
                line.is_up &= isinstance(error, Busy)
                raise


def connect_site(
    configs: Mapping[str, Config], *, wrap_all: bool = False
) -> tuple[dict[str, Driver[Any]], list[SharedLink]]:
    """A driver for each loop, and the shared links to close in the end. Nothing is opened yet.

    A loop that has a connection to itself keeps its plain driver, unless `wrap_all` is set.
    """
    drivers: dict[str, Driver[Any]] = {}
    for kind in dict.fromkeys(config.driver.kind for config in configs.values()):
        names = [name for name, config in configs.items() if config.driver.kind == kind]
        made = installed_driver(kind).for_site([configs[name] for name in names])
        drivers |= dict(zip(names, made, strict=True))
    waiting, lines = [name for name, driver in drivers.items() if not driver.simulated], []
    while waiting:
        first, *others = waiting
        leader = drivers[first]
        if bus := [name for name in others if drivers[name].share_line(leader)]:
            line = SharedLink(leader)
            taps = {
                name: SharedDriver(drivers[name], line, drivers[name], "") for name in (first, *bus)
            }
        else:
            alike = [name for name in others if _same_connection(drivers[name], leader)]
            prefixes = {first: ""} | {name: f"{name}/" for name in alike}
            line = SharedLink(_with_all_points(configs, prefixes) if alike else leader)
            taps = {n: SharedDriver(drivers[n], line, line.carrier, p) for n, p in prefixes.items()}
        if wrap_all or len(taps) > 1:
            drivers |= taps
            lines.append(line)
        waiting = [name for name in others if name not in taps]
    return drivers, lines


def _same_connection(driver: Driver[Any], other: Driver[Any]) -> bool:
    keys = (each.config.model_dump(exclude=_OF_A_LOOP) for each in (driver, other))
    return driver.device == other.device and next(keys) == next(keys)


def _with_all_points(configs: Mapping[str, Config], prefixes: Mapping[str, str]) -> Driver[Any]:
    """Any driver can serve several loops, as one loop with many points."""
    points = {
        prefix + point: where
        for name, prefix in prefixes.items()
        for point, where in configs[name].points.items()
    }
    first = configs[next(iter(prefixes))]
    driver = first.driver.model_copy(update={"points": points})
    config = first.model_copy(update={"driver": driver, "interlock": ()})
    return installed_driver(driver.kind).from_config(config)
