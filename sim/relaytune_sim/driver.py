"""The simulated loop as a driver, for runs in virtual time."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pydantic import Field

from relaytune.config.loop import Config
from relaytune.driver import Driver, DriverConfig, Point, Reading, Refused, memory
from relaytune.points import AUTO, CASCADE, MANUAL, POINTS, SETTINGS, Values
from relaytune_sim.config import Simulation
from relaytune_sim.controller import Controller
from relaytune_sim.skid import join


class SimPoint(Point):
    signal: str | None = None  # for an interlock: "pv", or one of the plant's other signals


def _standard_points() -> dict[str, SimPoint]:
    plain = ("pv", "output", "setpoint", "p", "i", "d", "load")
    mode = SimPoint(manual=MANUAL, auto=AUTO, cascade=CASCADE)
    return {name: SimPoint() for name in plain} | {"mode": mode}


class SimConfig(DriverConfig[SimPoint], Simulation):
    points: dict[str, SimPoint] = Field(default_factory=_standard_points)


class SimDriver(Driver[SimPoint]):
    Config = SimConfig
    simulated = True

    def __init__(self, config: SimConfig, points: Mapping[str, SimPoint], loop: Controller) -> None:
        super().__init__(config, points)
        self.loop = loop
        self._kept: Values = {}
        self._epoch: float | None = None
        self._with_its_site: Callable[[float], None] | None = None

    @classmethod
    def from_config(cls, config: Any) -> "SimDriver":
        assert isinstance(config, Config) and isinstance(config.driver, SimConfig)
        loop = Controller(config, config.driver, manual=not config.stays_in_auto)
        driver = cls(config.driver, config.points, loop)
        driver._kept = memory.of((config.loop.name, config.driver.plant, config.form))
        for name, value in driver._kept.items():
            loop.write(name, value)
        return driver

    @classmethod
    def for_site(cls, configs: Sequence[Any]) -> list["SimDriver"]:
        drivers = {config.loop.name: cls.from_config(config) for config in configs}
        if len(drivers) == 1:  # a lone loop's clock starts when it is first read
            return list(drivers.values())
        loops = {name: driver.loop for name, driver in drivers.items()}
        simulations = {name: driver.config for name, driver in drivers.items()}
        for name, advance in join(loops, simulations, whole=False).items():
            drivers[name]._with_its_site, drivers[name]._epoch = advance, 0.0
        return list(drivers.values())

    @property
    def device(self) -> str:
        return f"simulated {self.config.plant}"

    async def connect(self) -> None:
        known = {*POINTS, *self.loop.process.plant.signals}
        for name, point in self.points.items():
            if (point.signal or name) not in known:
                raise Refused(f'{name} needs a `signal` of this plant, such as "pv"')

    async def close(self) -> None:
        return

    async def read(self, names: Sequence[str]) -> dict[str, Reading]:
        self._catch_up()
        values = {name: self.loop.read(self.points[name].signal or name) for name in names}
        if "mode" in values:
            values["mode"] = self.points["mode"].modes.get(values["mode"], values["mode"])
        return {name: Reading(value, value) for name, value in values.items()}

    async def write(self, name: str, value: float) -> None:
        self._catch_up()
        if self.loop.refuses(name):
            raise Refused(f"this controller is locked, and takes no {name}.")
        if name == "mode":
            value = next(mode for mode, code in self.points[name].modes.items() if code == value)
        self.loop.write(name, value)
        if name in SETTINGS:
            self._kept[name] = value

    def _catch_up(self) -> None:
        now = asyncio.get_running_loop().time()
        if self._epoch is None:
            self._epoch = now - self.loop.time
        (self._with_its_site or self.loop.advance)(now - self._epoch)
