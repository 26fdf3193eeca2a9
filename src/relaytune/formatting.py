"""Numbers, durations and users' text, as they appear in messages."""

import difflib
import math
import os
import re
import shlex
import subprocess
import unicodedata
from collections.abc import Callable, Iterable

SECONDS_PER = {
    **dict.fromkeys(("ns", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("us", "usec", "micros", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 0.001),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
_MOST_DIGITS = 4
_MOST_ZEROS = 7  # around the decimal point: with more, an exponent is easier to read
_FORMULA = ("=", "+", "-", "@", "＝", "＋", "－", "＠")  # a spreadsheet would compute such a cell
_NO_TEXT = re.compile(r"(?i)\s*(\d[\d\s.,:/e%+-]*|true|false)")  # or read it as a number or a date
RESERVED = re.compile(r"(?i)con|prn|aux|nul|com\d|lpt\d")  # Windows has no files of these names
_DURATION = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]*)")


def number(value: float | None, unit: str = "", digits: int = 4) -> str:
    if value is None:
        return "none"
    plain = math.isfinite(value) and 10**digits - 0.5 <= abs(value) < 1e9
    text = f"{value:.0f}" if plain else f"{value + 0.0:.{digits}g}"
    return f"{text} {unit}".rstrip()


def estimate(
    value: float,
    interval: tuple[float | None, float | None] | None,
    unit: str = "",
    *,
    tolerance: float = math.inf,
) -> str:
    """Round the value to its first uncertain digit, and its interval outwards.

    An end of None is unbounded. `tolerance` is the largest relative change from rounding.
    """
    if interval is None:
        return number(value, unit)
    low = -math.inf if interval[0] is None else interval[0]
    high = math.inf if interval[1] is None else interval[1]
    error = (high - low) / 2
    if low * high > 0 or math.isinf(error):  # it is not zero, so it keeps its leading digit
        error = min(error, abs(value))
    place = _place(max(error, abs(value) / 10 ** (_MOST_DIGITS - 1)) or 1.0)
    finer = place
    while value and abs(round(value, -finer) / value - 1) > tolerance:
        finer -= 1
    ends = f"{_end(low, place, math.floor)} to {_end(high, place, math.ceil)}"
    return f"{_to_place(value, finer)} {unit}".rstrip() + f" ({ends})"


def _place(size: float) -> int:
    return math.floor(math.log10(size) + 1e-9)


def _to_place(value: float, place: int) -> str:
    rounded = round(value, -place) + 0.0
    return f"{rounded:.{max(-place, 0)}f}" if abs(place) <= _MOST_ZEROS else f"{rounded:g}"


def _end(end: float, place: int, outwards: Callable[[float], int]) -> str:
    if math.isinf(end):
        return "∞" if end > 0 else "-∞"
    if not end:
        return "0"
    place = min(place, _place(abs(end)))  # an end near zero keeps its one digit
    place = max(place, _place(abs(end)) - _MOST_DIGITS + 1)
    return _to_place(outwards(round(end / 10.0**place, 6)) * 10.0**place, place)


def duration(seconds: float, digits: int = 3) -> str:
    if seconds >= 2 * 3600:
        return number(seconds / 3600, "h", digits)
    if seconds >= 2 * 60:
        return number(seconds / 60, "min", digits)
    return number(seconds, "s", digits)


def parse_duration(text: str) -> float:
    """Convert text such as '500 ms' or '2 min' to seconds. A bare number is seconds."""
    match = _DURATION.fullmatch(text.strip().lower()[:80])
    if not match or (match[2] or "s") not in SECONDS_PER or not math.isfinite(float(match[1])):
        raise ValueError('write a duration as seconds, or as text like "500 ms", "2 min", "1.5 h"')
    return float(match[1]) * SECONDS_PER[match[2] or "s"]


def printable(text: str) -> str:
    """Replace control characters, which a terminal would obey."""
    return "".join(c if c == "\n" or unicodedata.category(c) != "Cc" else "?" for c in text)


def as_cell(cell: str) -> str:
    """Escape text so that a spreadsheet keeps it as text, even if it splits at semicolons."""
    if _NO_TEXT.fullmatch(cell):
        return f"'{cell}"
    parts = cell.replace("\n", " ").split(";")
    return ";".join(f"'{x}" if x.lstrip(' \t"').startswith(_FORMULA) else x for x in parts)


def rounded(values: Iterable[float]) -> list[float | None]:
    """Round to the precision that a plot can show."""
    return [float(f"{value:.7g}") if math.isfinite(value) else None for value in values]


def quoted(path: str) -> str:
    """Quote a path as one word of a command on this system."""
    path = f".{os.sep}{path}" if path.startswith("-") else path
    return subprocess.list2cmdline([path]) if os.name == "nt" else shlex.quote(path)


def portable(stem: str) -> str:
    return f"_{stem}" if RESERVED.fullmatch(stem.partition(".")[0]) else stem


def suggestion(word: str, known: Iterable[str]) -> str:
    choices = sorted(known)
    lowered = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), lowered, n=1, cutoff=0.5)
    return f"Did you mean `{lowered[nearest[0]]}`?" if nearest else f"Known: {', '.join(choices)}."
