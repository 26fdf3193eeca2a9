"""Limits on a log's size, beyond which reading would take minutes and gigabytes."""

from pathlib import Path

from relaytune.errors import Invalid

MAX_BYTES = 600_000_000
MAX_ROWS = 3_000_000  # five weeks of one-second data
MAX_CELLS = 100_000_000  # four weeks of 100 loops at 10 s
MAX_COLUMNS = 10_000  # also of tags, where each has rows of its own
MAX_LINE = 1_000_000  # characters
# A workbook is held whole, as Python objects.
MAX_UNPACKED = 300_000_000
MAX_WORKBOOK_CELLS = 30_000_000


def too_long(path: Path, cells: int = MAX_CELLS) -> Invalid:
    return Invalid(
        f"{path}: is over the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns or {cells:,} "
        "cells. Export fewer tags, or a shorter time."
    )
