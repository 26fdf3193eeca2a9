"""The state of a run in progress, and its view in the terminal."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from rich.console import Group
from rich.live import Live

from relaytune.client.job import Event
from relaytune.config.loop import Config
from relaytune.formatting import duration, number
from relaytune.runtime.messages import Latest, Phase, Row
from relaytune.views.terminal import console, plain, say

_BARS = "▁▂▃▄▅▆▇█"
_TREND = 40  # characters
_PLAIN_EVERY = 10.0  # seconds between lines where there is no terminal


class Progress:
    """Written by the run, and read by the views on their own threads."""

    def __init__(self, config: Config, simulated: bool) -> None:
        self.config, self.simulated = config, simulated
        self.rows: list[Row] = []
        self.phase = Phase("connecting", None)
        self.latest: Latest | None = None  # newer than the rows, where samples are far apart
        self.estimates: list[tuple[float, str]] = []  # each with its time
        self.silent_since: float | None = None  # by `time.monotonic`

    @property
    def estimate(self) -> str:
        return self.estimates[-1][1] if self.estimates else ""

    def note(self, event: Event) -> None:
        if event["event"] == "sample":
            self.rows.append(Row(*_numbers(event, Row._fields)))
        elif event["event"] == "latest":
            self.latest = Latest(*_numbers(event, Latest._fields))
        elif event["event"] == "contact":
            self.silent_since = None if event["answers"] else time.monotonic()
        elif event["event"] == "phase":
            self.phase = Phase(event["text"], event["ends_at"])
        elif event["event"] == "estimate":
            sure = "" if event["valid"] else ", not yet certain"
            text = f"Ku {number(event['ku'], digits=3)}, Pu {duration(event['pu'])}{sure}"
            self.estimates.append((self.rows[-1].time if self.rows else 0.0, text))

    @property
    def clock(self) -> str:
        gone, end = self.rows[-1].time if self.rows else 0.0, self.phase.ends_at
        left = f"about {duration(end - gone)} left" if end and end > gone else None
        return f"{duration(gone)} gone, {left or 'time left not yet known'}"

    @property
    def margin(self) -> str:
        pv, signal = self.rows[-1].pv, self.config.pv
        below, above = pv - signal.bounds[0], signal.bounds[1] - pv
        return f"{number(below, digits=3)} to the low limit, {number(above, digits=3)} to the high"


def _numbers(event: Event, keys: Sequence[str]) -> list[float]:
    return [math.nan if event[key] is None else event[key] for key in keys]


class TerminalView:
    """Shows the progress of each loop that is being tested."""

    def __init__(self, loops: Sequence[Progress]) -> None:
        self._loops = {progress.config.loop.name: progress for progress in loops}
        self._console = console(errors=True)
        self._live: Live | None = None
        self._shown: dict[str, Progress] = {}
        self._said: dict[str, tuple[str, float]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            with suppress(OSError, ValueError):
                self._live.stop()

    def note(self, event: Event) -> None:
        if event["event"] in ("proposal", "result"):
            return
        progress = self._loops[name := event["loop"]]
        prefix = f"{name}: " * (len(self._loops) > 1)
        progress.note(event)
        if event["event"] == "ended":
            self._shown.pop(name, None)
            ok = event["status"] == "ok"
            self._say(prefix + ("done" if ok else event["message"]), "" if ok else "bold red")
        elif event["event"] == "phase" and not progress.rows and not progress.simulated:
            self._say(f"{prefix}{progress.phase.text}…")  # the watch in auto has no samples
        elif event["event"] == "sample" and not self._console.is_terminal:
            self._in_a_line(prefix, progress)
        elif event["event"] == "sample":  # only now, since the confirmation comes first
            self._shown[name] = progress
            if not self._live:
                self._live = Live(
                    console=self._console, get_renderable=self._panels, transient=True
                )
                self._live.start()

    def _say(self, text: str, style: str = "") -> None:
        if not self._live:
            say(text, style)
            return
        with suppress(OSError, ValueError):
            self._console.print(plain(text, style))

    def _in_a_line(self, prefix: str, progress: Progress) -> None:
        phase, when = self._said.get(prefix, ("", 0.0))
        if progress.phase.text == phase and time.monotonic() < when + _PLAIN_EVERY:
            return
        hint = "" if self._said or progress.simulated else ". Ctrl-C stops and puts the loop back"
        self._said[prefix] = progress.phase.text, time.monotonic()
        pv, output, last = progress.config.pv, progress.config.output, progress.rows[-1]
        say(
            f"{prefix}{progress.phase.text}: PV {number(last.pv, pv.unit)}, output "
            f"{number(last.output, output.unit)}; {progress.clock}{hint}"
        )

    def _panels(self) -> Group:
        hint = plain("Ctrl-C stops the test and puts the loop back.", "dim")
        return Group(*map(_panel, list(self._shown.values())), hint)


def _panel(progress: Progress) -> Group:
    config, last = progress.config, progress.rows[-1]
    rows = progress.rows[:: max(1, len(progress.rows) // _TREND)][-_TREND:]
    pvs, outputs = trend([r.pv for r in rows]), trend([r.output for r in rows])
    return Group(
        plain(f"{config.loop.name}: {progress.phase.text}", "bold"),
        *[plain("The device does not answer.", "bold red")] * bool(progress.silent_since),
        plain(f"PV     {number(last.pv, config.pv.unit):<14}{pvs}", "cyan"),
        plain(f"output {number(last.output, config.output.unit):<14}{outputs}", "yellow"),
        plain(f"margin {progress.margin}"),
        plain(f"time   {progress.clock}"),
        plain(f"so far {progress.estimate or 'no estimate yet'}"),
    )


def trend(values: list[float]) -> str:
    known = [value for value in values if math.isfinite(value)] or [0.0]
    low, spread = min(known), max(known) - min(known) or 1.0
    return "".join(
        _BARS[round(7 * (v - low) / spread)] if math.isfinite(v) else " " for v in values
    )
