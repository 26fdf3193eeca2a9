"""Sorts a file's rows by time, allowing for reversed, repeated and coarse time stamps."""

from pathlib import Path

import numpy as np

from relaytune.control.model import Reals
from relaytune.errors import Invalid
from relaytune.logs.table import Rows

HOUR = 3600.0
_COARSE = 0.7  # distinct times per row


class Instants:
    """`columns` distinguish rows that share a time from exact copies."""

    def __init__(
        self, path: Path, seconds: Reals, lines: Rows, columns: list[Reals], *, correct_clock: bool
    ) -> None:
        self.warnings: list[str] = []
        rows = np.flatnonzero(np.isfinite(seconds))
        steps = np.diff(seconds[rows])
        rows = rows[::-1] if (steps < 0).sum() > (steps > 0).sum() else rows
        seconds = self._without_restart(path, seconds[rows], lines[rows], correct_clock)
        order = np.argsort(seconds, kind="stable")
        self._order = rows[order]
        self.time, self._starts, counts = np.unique(
            seconds[order], return_index=True, return_counts=True
        )
        if 1 < len(self.time) < _COARSE * len(rows) and self._differ_within(columns):
            self._spread(self.time, counts)
        self._as_given = len(self.time) == len(lines) and bool((np.diff(self._order) == 1).all())
        self.lines: Rows = lines[self._order[self._starts]]

    def values(self, column: Reals) -> Reals:
        """Of rows with the same time, take the last that has a value."""
        if self._as_given:
            return column
        values = column[self._order]
        known = np.where(np.isfinite(values), np.arange(len(values)), -1)
        last = np.maximum.reduceat(known, self._starts) if len(values) else known
        return np.where(last >= 0, values[last], np.nan)

    def _differ_within(self, columns: list[Reals]) -> bool:
        repeats = np.setdiff1d(np.arange(len(self._order)), self._starts)[:1000]
        here, before = self._order[repeats], self._order[repeats - 1]
        return any((abs(column[here] - column[before]) > 0).any() for column in columns)

    def _spread(self, stamps: Reals, counts: np.ndarray) -> None:
        """Spread rows evenly where the time stamps are coarser than the samples."""
        tick, usual = float(np.median(np.diff(stamps))), float(np.median(counts))
        place = np.concatenate([np.arange(count) for count in counts]).astype(float)
        per_row = np.repeat(counts, counts).astype(float)
        for end in (slice(0, counts[0]), slice(-counts[-1], None)):  # both may be cut short
            per_row[end] = np.maximum(per_row[end], usual)
        place[: counts[0]] += per_row[0] - counts[0]
        width = np.minimum(np.diff(stamps, append=np.inf), tick)  # the next stamp may come early
        self.time = np.repeat(stamps, counts) + np.repeat(width, counts) * place / per_row
        self._starts = np.arange(len(self.time))
        self.warnings.append(
            "The time stamps are coarser than the samples, so rows were spread evenly "
            f"over each {tick:g} s."
        )

    def _without_restart(self, path: Path, seconds: Reals, lines: Rows, mend: bool) -> Reals:
        """A clock that was set back, or two logs in one file, must not be sorted together."""
        steps = np.diff(seconds)
        if mend and (steps > 0).any():
            usual = float(np.median(steps[steps > 0]))
            for row in np.flatnonzero((steps < 0) & (abs(steps + HOUR - usual) <= usual))[:2] + 1:
                seconds[row:] += HOUR
                self.warnings.append(
                    f"At line {lines[row]} the clock goes back an hour, which was taken for the "
                    "end of summer time."
                )
        behind = seconds < np.maximum.accumulate(seconds)
        if behind.sum() > 10 and np.mean(np.diff(seconds) < 0) < 0.05:
            raise Invalid(
                f"{path}, line {lines[np.argmax(behind)]}: the time jumps back, as at the end of "
                "summer time or between two logs. Export in UTC, or split the file there."
            )
        return seconds
