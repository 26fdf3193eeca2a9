"""Named points on a rig with a protocol of text lines."""

import math
import re
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from relaytune.driver import BlockingDriver, DeviceReset, LinkError, Reading, Refused, real_port
from relaytune_drivers.serial.config import SerialConfig, SerialPoint
from relaytune_drivers.serial.line import Line

_QUIET = 0.15  # seconds without a line, after which a banner has ended


class SerialDriver(BlockingDriver[SerialPoint]):
    Config = SerialConfig
    _pv_time: float | None = None

    def __init__(self, config: SerialConfig, points: Mapping[str, SerialPoint]) -> None:
        super().__init__(config, points)
        self._line: Line | None = None
        self._streamed = {n: p for n, p in points.items() if p.pattern and p.read is None}
        self._latest: dict[str, tuple[float, float]] = {}  # raw, and when it came
        self._written: dict[str, float] = {}
        self._banner: set[str] = set()
        self._starting = True
        self._owed = False  # a reply that timed out may still come
        self._write_reply = config.write_reply

    @property
    def device(self) -> str:
        return f"serial {self.config.port}"

    async def aliases(self) -> list[str]:
        return [f"serial {real_port(self.config.port)}"]

    @property
    def port(self) -> str:
        return real_port(self.config.port)

    @property
    def startup(self) -> float:
        return float(self.config.startup)

    @property
    def forgets_output(self) -> bool:
        """A rig with a mode is a controller. A bare board restarts when its port opens."""
        return "mode" not in self.points

    def connect_blocking(self) -> None:
        if self._line is None:  # opening it again would reset the board
            self._open()

    def close_blocking(self) -> None:
        line, self._line = self._line, None
        if line:
            with suppress(OSError):
                line.close()

    @property
    def pv_time(self) -> float | None:
        return self._pv_time

    def read_blocking(self, names: Sequence[str]) -> dict[str, Reading]:
        return {name: self.points[name].reading(self._timed_read(name)) for name in names}

    def write_blocking(self, name: str, value: float) -> None:
        self._write(name, self.points[name].to_raw(value))

    def stored(self, name: str, value: float) -> float:
        point = self.points[name]
        return point.reading(float(point.typed(point.to_raw(value)))).value

    async def check_writable(self, names: Sequence[str]) -> None:
        for name in names:
            if not self.points[name].write:
                raise Refused(f"`driver.points.{name}` needs a `write`.")

    def _open(self) -> None:
        """Ask for the PV until the board replies, let its banner pass, and then ask again."""
        c, again = self.config, not self._starting
        line = self._line = Line(c)
        self._starting, deadline = True, time.monotonic() + c.startup
        while True:
            try:
                self._read("pv")
                self._discard(_QUIET)
                self._owed = False
                self._read("pv")
                break
            except LinkError:
                if time.monotonic() >= deadline:
                    self.close_blocking()
                    what = "replies with garbage" if line.garbled else "gives no PV"
                    raise Refused(
                        f"the rig on {c.port} {what}. Check the baud rate (`driver.baud` is "
                        f"{c.baud}), `driver.bytesize`, `driver.parity`, `driver.line_ending` and "
                        "`driver.points.pv`."
                    ) from None
        self._starting = False
        if again and self.forgets_output:
            self._written.clear()
            raise DeviceReset("the port was opened again, which resets the board and its outputs.")

    def _timed_read(self, name: str) -> float:
        asked, raw = time.monotonic(), self._read(name)
        if name == "pv":
            self._pv_time = (asked + time.monotonic()) / 2
        return raw

    def _read(self, name: str) -> float:
        point, timeout = self.points[name], self.config.timeout
        if name in self._streamed:
            self._discard(0.0)
            deadline = time.monotonic() + timeout
            while time.monotonic() - self._latest.get(name, (0, -math.inf))[1] > timeout:
                if self._next(deadline) is None:
                    raise LinkError(f"no line with `{name}` came within {timeout:g} s.")
            return self._latest[name][0]
        if point.read is None:
            return self._written.get(name, point.to_raw(point.initial))
        raw = self._ask(point.read, point.pick, timeout)
        if raw is None:
            raise LinkError(f'no reply to "{point.read}" within {timeout:g} s.')
        return float(raw)

    def _write(self, name: str, raw: float) -> None:
        point, timeout = self.points[name], self.config.timeout
        wait = {True: timeout, None: min(timeout, 0.5), False: 0.0}[self._write_reply]
        self._written[name] = float(point.typed(raw))
        replied = self._ask(point.command(raw), lambda line: line, wait) is not None
        if self._write_reply is None:
            self._write_reply = replied
        if not replied and self._write_reply:
            raise LinkError(f'no reply to "{point.command(raw)}" within {timeout:g} s.')
        self._owed = self._owed and bool(self._write_reply)

    def _ask(self, request: str, parse: Callable[[str], Any], wait: float) -> Any:
        """Return None if no reply that `parse` accepts came in time."""
        self._discard(self.config.timeout if self._owed and not self._starting else 0.0)
        assert self._line
        if not self._streamed:
            self._line.forget_partial()
        self._line.send(request)
        deadline, found = time.monotonic() + wait, None
        while (line := self._next(deadline)) is not None:
            if line and line != request.strip() and (value := parse(line)) is not None:
                found = value
                if not self._owed:
                    break
                # That may have been a late reply. If so, ours is right behind it.
                deadline = time.monotonic() + (_QUIET if self._starting else wait / 2)
        self._owed = found is None
        return found

    def _discard(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._next(deadline) is not None and time.monotonic() < deadline + 1.0:
            pass

    def _next(self, deadline: float) -> str | None:
        """Return the next line, or "" if it was a banner or belonged to the stream."""
        if self._line is None:
            raise LinkError(f"the serial port {self.config.port} is closed.")
        line = self._line.next(deadline)
        if line is None:
            return None
        streamed = {n: raw for n, p in self._streamed.items() if (raw := p.pick(line)) is not None}
        if not streamed and (line in self._banner or re.search(self.config.banner, line)):
            if not self._starting:
                self._written.clear()
                raise DeviceReset("the board restarted in mid-test: it printed its banner again.")
            return ""
        self._latest |= {name: (raw, time.monotonic()) for name, raw in streamed.items()}
        wordy = len(re.findall(r"[A-Za-z]{3,}", line)) >= 2
        if (
            self._starting
            and wordy
            and not any(p.pick(line) is not None for p in self.points.values())
        ):
            self._banner.add(line)
        return "" if streamed else line
