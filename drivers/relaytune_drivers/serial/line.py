"""Whole lines of text on a port. It blocks, so the driver calls it on a thread."""

import re
import time
from collections import deque

import serial

from relaytune.driver import LinkError, Refused
from relaytune_drivers.ports import port_problem
from relaytune_drivers.serial.config import SerialConfig

_POLL = 0.02  # seconds
_LONGEST = 4096  # bytes of a line


class Line:
    def __init__(self, config: SerialConfig) -> None:
        port = config.port
        try:
            self._port = serial.serial_for_url(
                port,
                baudrate=config.baud,
                bytesize=config.bytesize,
                parity=config.parity,
                stopbits=config.stopbits,
                timeout=_POLL,
                write_timeout=1.0,
                exclusive=True,
            )
        except OSError as error:
            raise LinkError(port_problem(port, error)) from None
        except Exception as error:  # a port's settings can fail in the system's own error type
            raise Refused(port_problem(port, error)) from None
        self._ending = config.line_ending
        self._seven_bits = config.bytesize == 7
        self._partial = b""
        self._lines: deque[str] = deque()
        self.garbled = False

    def send(self, text: str) -> None:
        self._port.write((text + self._ending).encode())

    def next(self, deadline: float) -> str | None:
        """Return a whole line, or None at the deadline."""
        while not self._lines:
            waiting = self._port.in_waiting
            if not waiting and time.monotonic() >= deadline:
                return None
            data = self._port.read(waiting or 1)
            if self._seven_bits:  # some adapters pass the parity bit on as an eighth
                data = bytes(byte & 0x7F for byte in data)
            *whole, rest = re.split(rb"[\r\n]", self._partial + data)
            self._partial = rest[-_LONGEST:]
            self.garbled = self.garbled or any(byte > 0xE0 or byte == 0 for byte in data)
            self._lines.extend(
                text for raw in whole if (text := raw.decode(errors="replace").strip())
            )
            if not self._lines and time.monotonic() >= deadline + 1.0:  # bytes without end
                return None
        return self._lines.popleft()

    def forget_partial(self) -> None:
        self._partial = b""

    def close(self) -> None:
        self._port.close()
