"""The Modbus part of a config: where the device is, and how each point is stored."""

import struct
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self, get_args
from urllib.parse import parse_qsl, unquote

from pydantic import (
    BeforeValidator,
    Field,
    StrictBool,
    ValidationInfo,
    field_validator,
    model_validator,
)

from relaytune.driver import (
    Delay,
    DriverConfig,
    Point,
    Whole,
    as_stored,
    is_stored,
    split_url,
    tidy,
)

Table = Literal["holding", "input", "coil", "discrete"]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]
Type = Literal[
    "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64", "bool"
]
CODES = dict(zip(get_args(Type), "hHiIqQfd?", strict=True))  # of `struct`
ON_A_PORT, OVER_TCP = ("rtu", "ascii"), ("tcp", "rtu+tcp", "ascii+tcp")
_LINE = {"baud": "19200", "parity": "N", "stopbits": "1", "bytesize": "8"}
_ASCII_LINE = _LINE | {"parity": "E", "bytesize": "7"}  # as the Modbus serial line guide has it
# RTU frames are separated by 3.5 characters of 11 bits, and by at least these seconds.
_GAP_BITS, _LEAST_GAP = 3.5 * 11, 0.00175


@dataclass(frozen=True)
class Endpoint:
    scheme: str
    host: str  # or the serial port
    port: int = 502
    baud: int = 19200
    parity: str = "N"
    stopbits: int = 1
    bytesize: int = 8

    @classmethod
    def parse(cls, url: str) -> "Endpoint":
        parts = split_url(url)
        if parts.scheme in OVER_TCP and parts.netloc and "@" not in parts.netloc:
            host = "127.0.0.1" if parts.hostname in (None, "localhost") else str(parts.hostname)
            return cls(parts.scheme, host, 502 if parts.port is None else parts.port)
        if parts.scheme not in ON_A_PORT or not parts.netloc + parts.path or "@" in parts.netloc:
            raise ValueError(
                'write it as "tcp://HOST:502", "rtu+tcp://HOST:PORT", '
                '"rtu:///dev/ttyUSB0?baud=19200&parity=E" or "rtu://COM3?baud=9600". For '
                "Modbus ASCII, put ascii in place of rtu"
            )
        line = (_ASCII_LINE if parts.scheme == "ascii" else _LINE) | dict(parse_qsl(parts.query))
        parity, stop, size = line["parity"].upper(), line["stopbits"], line["bytesize"]
        known = len(line) == len(_LINE) and line["baud"].isdecimal() and int(line["baud"]) > 0
        fits = parity in ("N", "E", "O") and stop in ("1", "2") and size in ("7", "8")
        if not (known and fits):
            raise ValueError("after `?` come baud, parity (N, E or O), stopbits and bytesize")
        port = unquote(parts.netloc + parts.path)
        port = port[1:] if port.upper().startswith("/COM") else port
        return cls(parts.scheme, port, 0, int(line["baud"]), parity, int(stop), int(size))

    @property
    def on_a_port(self) -> bool:
        return self.scheme in ON_A_PORT

    @property
    def framing(self) -> str:
        return self.scheme.removesuffix("+tcp")

    @property
    def gap(self) -> float:
        """The silence before a request, in seconds. A gateway's baud rate is unknown."""
        if self.framing != "rtu":
            return 0.0
        return max(_GAP_BITS / self.baud, _LEAST_GAP) if self.on_a_port else _LEAST_GAP

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}" + ("" if self.on_a_port else f":{self.port}")


class ModbusPoint(Point):
    address: Annotated[Whole, Field(le=65535)]
    table: Table = "holding"
    type: Type = "uint16"
    order: Annotated[Order, BeforeValidator(lambda x: x.upper() if isinstance(x, str) else x)] = (
        "ABCD"
    )
    bit: Annotated[Whole, Field(le=63)] | None = None

    @field_validator("address", mode="before")
    @classmethod
    def _on_the_wire(cls, address: Any) -> Any:
        if isinstance(address, int) and 300001 <= address <= 465536:
            raise ValueError(f"the wire counts from 0, so write {address % 100000 - 1}")
        return address

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.type == "bool" and not self.is_bit:
            raise ValueError('type = "bool" needs table = "coil" or "discrete", or use `bit`')
        is_integer = not self.is_bit and self.code not in "fd"
        if self.bit is not None and not (is_integer and self.bit < 16 * self.words):
            raise ValueError("`bit` must be one of an integer register's, counted from 0")
        if self.address + self.words > 65536:
            raise ValueError("the value runs past the last address")
        return self

    @property
    def is_bit(self) -> bool:
        return self.table in ("coil", "discrete")

    @property
    def code(self) -> str:
        return "?" if self.is_bit else CODES[self.type]

    @property
    def words(self) -> int:
        return max(struct.calcsize(f">{self.code}") // 2, 1)

    @property
    def location(self) -> str:
        return f"{self.table} {self.address}" + ("" if self.bit is None else f" bit {self.bit}")

    @property
    def cells(self) -> set[Hashable]:
        masks = [0xFFFF] * self.words if self.bit is None or self.is_bit else self.encode(1)
        return {
            (self.table, self.address + word, bit)
            for word, mask in enumerate(masks)
            for bit in range(16)
            if mask >> bit & 1
        }

    @property
    def manual_numbering(self) -> str:
        if not (30001 <= self.address <= 49999 and self.address % 10000):
            return ""
        table = "holding" if self.address > 40000 else "input"
        return (
            f" {self.address} looks like a manual's number: on the wire that is address "
            f'{self.address % 10000 - 1} with table = "{table}".'
        )

    def decode(self, words: list[int]) -> float:
        if self.is_bit:
            return float(words[0])
        data = self._ordered(struct.pack(f">{len(words)}H", *words))
        raw = struct.unpack(f">{self.code}", data)[0]
        return tidy(raw, self.code) if self.bit is None else float(raw >> self.bit & 1)

    def encode(self, raw: float, present: list[int] | None = None) -> list[int]:
        """`present` holds the other bits of the word."""
        raw, code = self.fit(raw), self.code
        if self.is_bit:
            return [int(raw)]
        if self.bit is not None:
            code = code.upper()
            data = self._ordered(struct.pack(f">{self.words}H", *(present or [0] * self.words)))
            raw = struct.unpack(f">{code}", data)[0] & ~(1 << self.bit) | int(raw) << self.bit
        data = struct.pack(f">{code}", raw if code in "fd" else int(raw))
        return list(struct.unpack(f">{self.words}H", self._ordered(data)))

    def fit(self, raw: float) -> float:
        code = self.code if self.bit is None else "?"
        return as_stored(raw, code, f"{self.location} ({'a bit' if code == '?' else self.type})")

    def _ordered(self, data: bytes) -> bytes:
        """Each order is its own inverse. It reverses the words, the bytes of each, or both."""
        words = [data[at : at + 2] for at in range(0, len(data), 2)]
        words = words[::-1] if self.order in ("CDAB", "DCBA") else words
        return b"".join(word[::-1] if self.order in ("BADC", "DCBA") else word for word in words)


class ModbusConfig(DriverConfig[ModbusPoint]):
    url: str
    unit_id: Annotated[Whole, Field(le=255)] = 1
    pause: Delay = 0.0  # between requests
    write_function: Literal["auto", 6, 16] = "auto"
    echo: StrictBool | None = None  # the adapter echoes requests. None detects that
    max_registers: Annotated[Whole, Field(ge=1, le=125)] = 125  # in one read

    @field_validator("url")
    @classmethod
    def _parses(cls, url: str, info: ValidationInfo) -> str:
        at, parts = Endpoint.parse(url), split_url(url)
        if at.scheme == "rtu" and at.bytesize != 8 and not is_stored(info):
            raise ValueError(
                "RTU needs 8 data bits. A device with 7 speaks Modbus ASCII: write ascii:// in "
                "place of rtu://"
            )
        keys = {key for key, _ in parse_qsl(parts.query, keep_blank_values=True)}
        if (parts.fragment or not keys <= set(_LINE)) and not is_stored(info):
            raise ValueError(
                "Modbus has no login or other options here. Remove what follows the port"
            )
        return url

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.unit_id == 0 and Endpoint.parse(self.url).scheme != "tcp":
            raise ValueError("`unit_id` 0 is a broadcast to every device on the bus. Give 1 to 247")
        return self

    def why_not_writable(self, point: ModbusPoint) -> str | None:
        if point.table in ("input", "discrete"):
            return 'is in a table that cannot be written: use table = "holding"'
        if self.write_function == 6 and point.words > 1:
            return (
                f"is {16 * point.words} bits, and function 6 would let the device see half of it: "
                "remove `write_function`"
            )
        return None
