"""Chooses the time column. A clock is preferred to elapsed time, and that to a row count."""

import re

import numpy as np

from relaytune.logs.names import chosen, words_of
from relaytune.logs.table import Column, Table
from relaytune.logs.times import has_clock, has_dates

_TIME = (
    r"time\w*|\w*time|date\w*|zeit\w*|tiempo|temps|elapsed|epoch|ts|secs?|seconds|millis|minutes"
    r"|ms|micros|stamp|unix"
)
_SINCE_1970 = 3e8  # seconds, or any finer unit
_STEADY = 0.2  # of its step: a clock's steps differ by less, and a rising PV's by more


def time_column(table: Table, wanted: str | None, *, may_lack: bool) -> Column | None:
    columns = table.columns
    if wanted:
        return columns[chosen(wanted, [c.label for c in columns], "--time", table.path)]
    # Elapsed seconds beside a clock may be finer, but their unit is unknown.
    if clocks := [c for c in columns if has_clock(c)]:
        most = max(len(set(c.sample)) for c in clocks)  # an export's start and stop never change
        return next(c for c in clocks if len(set(c.sample)) > most / 2)
    numeric = [c for c in columns if c.is_numeric]
    named = [c for c in numeric if named_as_time(c)]
    unnamed = [c for c in numeric if c not in named and (not table.has_header or _is_epoch(c))]
    unnamed = sorted(filter(_runs_one_way, unnamed), key=_irregularity)
    if may_lack or table.has_header:
        unnamed = [c for c in unnamed if _irregularity(c) <= _STEADY]
    candidates = ([c for c in named if _runs_one_way(c)] or named[:1]) + unnamed
    if candidates and counts_rows(candidates[0]):
        candidates = [c for c in candidates if _is_a_steady_clock(c)] or candidates
    return next(iter(candidates), None)


def date_column(clock: Column) -> Column | None:
    """Return the separate date column of a clock time, if there is one."""
    if not has_clock(clock) or any(re.search(r"\d[-./]\w+[-./]\d", c[:80]) for c in clock.sample):
        return None
    columns = clock.table.columns
    nearest = sorted(columns, key=lambda c: abs(columns.index(c) - columns.index(clock) + 0.1))
    return next((c for c in nearest[:20] if has_dates(c)), None)


def named_as_time(column: Column) -> bool:
    if re.fullmatch(r"t\s*([(\[_/]\s*(m?s|sec|min|h)\s*[)\]]?)?", column.name, re.IGNORECASE):
        return column.name[0] == "t" or _runs_one_way(column)
    words = words_of(column.name)
    return words == ["x", "value"] or any(re.fullmatch(_TIME, word) for word in words)  # LabVIEW


def counts_rows(column: Column) -> bool:
    steps = _steps(column)
    return len(steps) > 0 and bool(np.mean(abs(steps) == 1) > 0.9) and not _is_epoch(column)


def _steps(column: Column) -> np.ndarray:
    return np.diff(column.numbers[np.isfinite(column.numbers)])


def _is_epoch(column: Column) -> bool:
    has_the_digits = all(re.match(r"1\d{9}", cell) for cell in column.sample[:5])
    return has_the_digits and bool(np.nanmax(column.numbers, initial=0) > _SINCE_1970)


def _is_a_steady_clock(column: Column) -> bool:
    steps = _steps(column)
    always = len(steps) > 0 and max(np.mean(steps > 0), np.mean(steps < 0)) > 0.98
    steady = always and _irregularity(column) <= _STEADY
    return (steady or _is_epoch(column)) and not counts_rows(column)


def _irregularity(column: Column) -> float:
    """The result is rounded, so that the first of two regular columns wins."""
    steps = _steps(column)
    steps = steps[steps != 0]
    return round(float(np.median(abs(steps / (np.median(steps) or 1e-300) - 1))), 1)


def _runs_one_way(column: Column) -> bool:
    steps = _steps(column)
    up, down = np.mean(steps > 0) if len(steps) else 0, np.mean(steps < 0) if len(steps) else 0
    return bool(max(up, down) > 0.3 and min(up, down) < 0.01)
