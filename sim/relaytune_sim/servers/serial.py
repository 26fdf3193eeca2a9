"""The simulated loop behind the line protocol that a serial config describes."""

import asyncio
import re
import string
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from relaytune.driver import DriverError, Refused
from relaytune.errors import Invalid
from relaytune_drivers.serial.config import NUMBER, SerialConfig, SerialPoint
from relaytune_drivers.serial.line import Line
from relaytune_sim.servers.panel import STANDARD, Panel, ServedLoop, mode_codes


def standard_points() -> dict[str, SerialPoint]:
    """`pv?` reads, and `output 40` writes."""
    return {
        name: SerialPoint(read=f"{name}?", write=f"{name} {{value}}", **mode_codes(name))
        for name in STANDARD
    }


def reply_to(panel: Panel[SerialPoint], request: str) -> str:
    """Reply to a read with the number, and to a write with the number that was set."""
    for name, point in panel.points.items():
        if request == point.read:
            return f"{panel.get(name):.7g}"
        parts = string.Formatter().parse(point.write or "\n")
        template = "".join(
            re.escape(text) + (rf"\s*({NUMBER})" if f else "") for text, f, _, _ in parts
        )
        if match := re.fullmatch(template, request):
            raw = float(match[1]) if match.groups() else point.value or 0.0
            with suppress(Refused):
                panel.set(name, raw)
                return f"{raw:.7g}"
    return "?"


@asynccontextmanager
async def serve_serial(served: ServedLoop, port: str) -> AsyncIterator[str]:
    panel = Panel(served, "serial", standard_points())
    try:
        baud = getattr(served.config.driver, "baud", 115200)
        line = Line(
            SerialConfig(kind="serial", points={}, port=port, baud=baud, line_ending="\r\n")
        )
    except DriverError as error:
        raise Invalid(f"--serial: {error}") from None

    async def answer() -> None:
        while True:
            if request := await asyncio.to_thread(line.next, time.monotonic() + 0.1):
                reply = reply_to(panel, request)
                await served.dawdle()
                if not served.loses_reply():
                    line.send(reply)

    task = asyncio.create_task(answer())
    try:
        yield f"serial {port}"
    finally:
        task.cancel()
        await asyncio.sleep(0.15)  # its thread is still reading
        line.close()
