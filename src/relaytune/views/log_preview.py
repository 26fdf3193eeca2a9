"""A log as it would be read, thinned for a plot, so that a person can correct the reading."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from relaytune.errors import Invalid
from relaytune.formatting import duration, printable, rounded
from relaytune.identify.thinning import keep_extremes
from relaytune.logs.export import Export, read_export
from relaytune.logs.log import Selection, chosen_signals
from relaytune.logs.loops import loops_in
from relaytune.logs.signal import Signal

ROLES = ("pv", "output", "setpoint")
_POINTS = 3000
_last: dict[object, Export] = {}  # a million rows take seconds to read


@dataclass
class Preview:
    problem: str = ""
    about: str = ""
    notes: list[str] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)  # by the word that a flag takes
    chosen: dict[str, str] = field(default_factory=dict)  # the columns' names, by role
    loops: list[str] = field(default_factory=list)
    loop: str | None = None
    plot: dict[str, Any] | None = None  # in seconds from the first row


def preview(path: Path, selection: Selection) -> Preview:
    """Preview the stretch from `selection.start` to its end."""
    found = Preview()
    try:
        export = _read(path, selection)
        found.notes = export.warnings[:5]
        found.columns = {_word(export, signal): printable(signal.name) for signal in export.signals}
        signals = _signals(export, selection, found)
        found.chosen = {role: printable(signal.name) for role, signal in signals.items()}
        first, last = (float(end(export.times.seconds)) for end in (np.nanmin, np.nanmax))
        start = export.times.instant(selection.start, "From") if selection.start else first
        end = export.times.instant(selection.end, "To") if selection.end else last
        found.about = f"{len(export.times.seconds):,} rows over {duration(last - first)}. Time is "
        found.about += (
            f"{printable(export.time_name) or 'counted'}, read as {export.times.read_as}."
        )
        if not start < end:
            raise Invalid("The stretch must end after it begins.")
        found.plot = {role: _curve(x, first, start, end) for role, x in signals.items()}
        found.plot |= {"range": [start - first, end - first], "length": last - first}
    except Invalid as error:
        found.problem = str(error)
    return found


def _read(path: Path, selection: Selection) -> Export:
    key = None
    with suppress(OSError):  # the reader reports a missing file
        key = path, path.stat().st_mtime_ns, selection.timing
    if key not in _last:
        _last.clear()
        _last[key] = read_export(path, selection.timing)
    return _last[key]


def _word(export: Export, signal: Signal) -> str:
    """Its number, unless a column has that number for its name."""
    return signal.name if str(signal.number) in export.labels else str(signal.number)


def _signals(export: Export, selection: Selection, found: Preview) -> dict[str, Signal]:
    """The signals that a fit would use. If it would refuse, the best guess and the problem."""
    loops = {}
    with suppress(Invalid):
        loops = {loop.name: loop.signals for loop in loops_in(export, (None, None, None))}
    if len(loops) > 1:
        found.loops = list(loops)
        found.loop = selection.loop if selection.loop in loops else found.loops[0]
    try:
        chosen = chosen_signals(export, replace(selection, loop=found.loop))[1:]
        return {role: signal for role, signal in zip(ROLES, chosen, strict=True) if signal}
    except Invalid as error:
        if not export.signals:
            raise
        found.problem = str(error)
    guess = loops.get(found.loop or next(iter(loops), ""), {"pv": export.signals[0]})
    flagged = {x: export.flagged(getattr(selection, x), f"--{x}") or guess.get(x) for x in ROLES}
    return {role: signal for role, signal in flagged.items() if signal}


def _curve(signal: Signal, first: float, start: float, end: float) -> dict[str, Any]:
    """With a point on each side of the stretch, since a value may be logged only as it changes."""
    known = np.isfinite(signal.values)
    time, values = signal.time[known], signal.values[known]
    low, high = np.searchsorted(time, [start, end])
    shown = slice(max(low - 1, 0), high + 1)
    kept = keep_extremes(values[shown], _POINTS)
    return {"x": (time[shown][kept] - first).round(6).tolist(), "y": rounded(values[shown][kept])}
