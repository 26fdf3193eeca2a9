"""The simulated loop on a pymodbus server: TCP, or RTU or ASCII on a port or over TCP."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusBaseServer, ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from relaytune.driver import Refused
from relaytune.errors import Invalid
from relaytune_drivers.modbus.client import FRAMERS
from relaytune_drivers.modbus.config import Endpoint, ModbusPoint
from relaytune_sim.servers.panel import STANDARD, Panel, ServedLoop, mode_codes

_TABLES = {1: "coil", 5: "coil", 15: "coil", 2: "discrete", 4: "input"}
_SINGLE_WRITES = (5, 6)
_RANGES = {"h": (-32768, 32767), "H": (0, 65535), "i": (-(2**31), 2**31 - 1), "I": (0, 2**32 - 1)}
_RANGES |= {"q": (-(2**62), 2**62), "Q": (0, 2**63)}


def standard_points(place: int = 0) -> dict[str, ModbusPoint]:
    """Lay out floats in the holding table from address 0, and 100 higher for each further loop."""
    return {
        name: ModbusPoint(address=100 * place + 2 * k, type="float32", **mode_codes(name))
        for k, name in enumerate(STANDARD)
    }


class Registers:
    """What pymodbus asks of a data store. As on a real device, an unmapped address is refused."""

    def __init__(self, panel: Panel[ModbusPoint], unit: int) -> None:
        self._panel, self._unit = panel, unit
        self._echo: list[Any] = []

    def device_ids(self) -> list[int]:
        return [self._unit]

    async def async_getValues(self, unit: int, function: int, address: int, count: int = 1) -> Any:
        if unit != self._unit or self._panel.served.loses_reply():
            raise NoSuchIdException("no reply")
        if function in _SINGLE_WRITES:
            return self._echo
        words: dict[int, int] = {}
        for name, point in self._within(function, address, count):
            if name in ("enable", "save", "mode_command") and point.address in words:
                continue
            span = range(point.address, point.address + point.words)
            encoded = point.encode(self._shown(name, point), [words.get(at, 0) for at in span])
            words.update(zip(span, encoded, strict=True))
        await self._panel.served.dawdle()
        if any(at not in words for at in range(address, address + count)):
            return ExcCodes.ILLEGAL_ADDRESS
        kind = bool if function in (1, 2) else int
        return [kind(words[at]) for at in range(address, address + count)]

    async def async_setValues(
        self, unit: int, function: int, address: int, values: list[Any]
    ) -> Any:
        if unit != self._unit:
            raise NoSuchIdException("no reply")
        self._echo, writes = values, {}
        for name, point in self._within(function, address, len(values)):
            words = values[point.address - address :][: point.words]
            whole = point.address >= address and len(words) == point.words
            if whole and self._panel.writable(name):
                writes[name] = point.decode([int(word) for word in words])
        taken = {name: raw for name, raw in writes.items() if self._panel.accepts(name, raw)}
        if not taken:
            return ExcCodes.ILLEGAL_VALUE if writes else ExcCodes.ILLEGAL_ADDRESS
        try:
            for name, raw in taken.items():
                self._panel.set(name, raw)
        except Refused:
            return ExcCodes.DEVICE_FAILURE
        if function not in _SINGLE_WRITES and self._panel.served.loses_reply():
            raise NoSuchIdException("no reply")
        return None

    def _within(self, function: int, address: int, count: int) -> list[tuple[str, ModbusPoint]]:
        table = _TABLES.get(function, "holding")
        return [
            (name, point)
            for name, point in self._panel.points.items()
            if point.table == table and address - point.words < point.address < address + count
        ]

    def _shown(self, name: str, point: ModbusPoint) -> float:
        """A register saturates, as a device's does."""
        code = point.code if point.bit is None else "?"
        low, high = _RANGES.get(code, (0, 1) if code == "?" else (-3e38, 3e38))
        return min(max(self._panel.get(name), low), high)


class SiteRegisters:
    """A request goes to the first loop that has its addresses."""

    def __init__(self, loops: Sequence[Registers]) -> None:
        self._loops, self._written = loops, loops[0]

    def device_ids(self) -> list[int]:
        return sorted({unit for loop in self._loops for unit in loop.device_ids()})

    async def async_getValues(self, unit: int, function: int, address: int, count: int = 1) -> Any:
        loop = self._written if function in _SINGLE_WRITES else self._at(unit, function, address)
        return await loop.async_getValues(unit, function, address, count)

    async def async_setValues(
        self, unit: int, function: int, address: int, values: list[Any]
    ) -> Any:
        self._written = self._at(unit, function, address)
        return await self._written.async_setValues(unit, function, address, values)

    def _at(self, unit: int, function: int, address: int) -> Registers:
        on_unit = [loop for loop in self._loops if unit in loop.device_ids()] or self._loops
        return next((loop for loop in on_unit if loop._within(function, address, 1)), on_unit[0])


@asynccontextmanager
async def serve_modbus(
    served: ServedLoop | Sequence[ServedLoop], url: str, registers: type[Registers] = Registers
) -> AsyncIterator[str]:
    try:
        at = Endpoint.parse(url)
    except ValueError as error:
        raise Invalid(f"--modbus: {error}.") from None
    loops = [served] if isinstance(served, ServedLoop) else served
    units = [getattr(loop.config.driver, "unit_id", 1) for loop in loops]
    placeholder = SimDevice(units[0], [SimData(0, datatype=DataType.REGISTERS)])
    server: ModbusBaseServer
    framer = FRAMERS[at.framing]
    if at.on_a_port:
        server = ModbusSerialServer(
            placeholder,
            framer=framer,
            port=at.host,
            baudrate=at.baud,
            parity=at.parity,
            stopbits=at.stopbits,
            bytesize=at.bytesize,
            ignore_missing_devices=True,
        )
    else:
        server = ModbusTcpServer(
            placeholder, framer=framer, address=(at.host, at.port), ignore_missing_devices=True
        )
    panels = [Panel(loop, "modbus", standard_points(k)) for k, loop in enumerate(loops)]
    each = list(map(registers, panels, units))
    server.context = SiteRegisters(each) if each[1:] else each[0]  # type: ignore[assignment]
    try:
        await server.serve_forever(background=True)
    except Exception:
        raise Invalid(
            f"--modbus: cannot listen on {at}. It is in use, or does not exist."
        ) from None
    try:
        yield f"Modbus {at} unit {', '.join(map(str, sorted(set(units))))}"
    finally:
        await server.shutdown()  # type: ignore[no-untyped-call]
