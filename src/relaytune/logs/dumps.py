"""Extracts a table from the terminal output of a microcontroller or a 3D printer."""

import re
from collections import Counter
from collections.abc import Iterator

Lines = Iterator[tuple[int, str]]  # each with its number in the file

_LONGEST = 2000  # characters: a firmware prints no longer line
_ENOUGH = 0.2  # of the lines. A rarer kind of line is a message, not data
_MESSAGES = 0.1  # of the lines. The table reader copes with fewer messages itself
_MAX_NAMES = 200
_NUMBER = r"(?:[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|nan|inf|ovf)"
_CLOCK = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.,]\d+)?"
_STAMP = re.compile(rf"\s*(?:\[({_CLOCK})\]|({_CLOCK})(?:\s*-?>| -(?= )|(?=\s+[^\W\d]\w*[:=])))\s*")
_PREFIX = re.compile(r"\s*(\[[^\W\d]\w*\]:?|[$<>]?[^\W\d]\w*(?::|>|\s*->))?\s*")
_NUMBERS = re.compile(rf"{_NUMBER}(?:[\s,;|]+{_NUMBER})+[\s,;|]*")
_DEBUG = re.compile(r"\W*(debug|dbg|warn\w*|error|trace|verbose)\b(?!\s*[:=]\s*[-+\d])", re.I)
_NAME = r"(?<![\w.@])(?:[^\W\d]|@)[\w.@]*(?: [^\W\d]\w*)?(?: ?[(\[][^()\[\]]{1,12}[)\]])?"
_PAIR = re.compile(
    rf"""({_NAME})["']?\s*[:=]\s*({_NUMBER}(?:,\d+(?![\w.]))?)(?![\d:])(?:\s*/\s*({_NUMBER}))?"""
    rf"|(?<![\w.@])([^\W\d][\w ]{{0,30}}):\s+(?={_NAME}=)"  # a heading for the pairs after it
)
_LEADING_TIME = re.compile(r"(?:Stats |[IWD] \(|\[\s*)?(\d+(?:\.\d+)?)[\s,;:)\]]")
_PWM = re.compile(rf"pwm:\s*({_NUMBER})\s+({_NUMBER})\s*")
_MARLIN = {"T": "hotend.PV", "@": "hotend.OP", "B": "bed.PV", "B@": "bed.OP"}
_STAMPS = "time stamp"


def as_table(lines: Lines, typical: list[str]) -> Lines:
    """A plain table passes unchanged. `typical` are lines from the middle of the file."""
    typical = [line for line in typical if line.strip()]
    bare = [_unstamped(line)[1] for line in typical if len(line) < _LONGEST]
    least = max(_ENOUGH * len(typical), 2)
    stamped = sum(bool(_STAMP.match(line)) for line in typical) >= least
    shapes = Counter(filter(None, map(_shape, bare)))
    if shapes:
        shape, count = max(shapes.items(), key=lambda x: (x[1] >= least, x[0][1] * x[1]))
        messages = sum(_is_message(line, shape[1]) for line in bare)
        if count >= least and (shape[0] or stamped or messages > _MESSAGES * len(typical)):
            return _listed(lines, shape, stamped)
        if count >= least:
            return _with_pwm_block(lines) if shape[1] == 2 else lines
    data = [line for line in bare if not _DEBUG.match(line)]
    found = [pairs for line in data if not _is_a_row(line) and (pairs := _pairs(line))]
    names = Counter(name for pairs in found for name in pairs)
    if len(found) < least:
        return lines
    most = max(names.values())
    usual = [name for name, count in names.items() if count >= max(_ENOUGH * most, 2)]
    return _paired(lines, usual[:_MAX_NAMES], stamped)


def _unstamped(line: str) -> tuple[str, str]:
    found = _STAMP.match(line)
    return (found[1] or found[2], line[found.end() :]) if found else ("", line)


def _without_prefix(line: str) -> tuple[str, str]:
    found = _PREFIX.match(line)
    assert found
    return found[1] or "", line[found.end() :].strip()


def _cells(text: str) -> list[str]:
    """A comma is a decimal comma if something else separates the cells."""
    firm = re.search(r"[;|\t]|\d,\d+ +[-+]?\d|\d +[-+]?\d+,\d", text)
    cut = r"[;|\t]" if re.search(r"[;|\t]", text) else r"\s+" if firm or "," not in text else ","
    return [cell.strip() for cell in re.split(cut, text.rstrip(",;| \t"))]


def _shape(line: str) -> tuple[str, int] | None:
    """Return the prefix and the width of a plain list of numbers."""
    prefix, rest = _without_prefix(line)
    is_list = _NUMBERS.fullmatch(rest) and not _DEBUG.match(line)
    return (prefix, len(_cells(rest))) if is_list else None


def _is_message(line: str, width: int) -> bool:
    worded = re.match(r"\W*[^\W\d]{2}", line) and not _PWM.fullmatch(line)
    return bool(worded) and (len(_cells(line)) != width or bool(re.search(r"\w=|: ", line)))


def _is_a_row(line: str) -> bool:
    """Detect a table row whose tags look like name=value pairs, as OPC UA node ids do."""
    cells = re.split(r"[,;|\t]", _PAIR.sub("x", line))
    return sum(bool(re.fullmatch(r'[\s"]*[-+]?\d[\d\s.:/+TZAPM"-]*', cell)) for cell in cells) >= 2


def _listed(lines: Lines, shape: tuple[str, int], stamped: bool) -> Lines:
    """Yield the lists of one shape, headed by the last line with as many names."""
    header: list[str] | None = []
    for number, line in lines:
        stamp, rest = _unstamped(line[:_LONGEST])
        prefix, text = _without_prefix(rest)
        cells = _cells(text)
        if len(cells) != shape[1]:
            continue
        if prefix == shape[0] and re.match(_NUMBER, text):
            if header is not None:
                yield number, "\t".join([_STAMPS] * stamped + header) if header else ""
                header = None
            yield number, "\t".join([stamp] * stamped + cells)
        elif header is not None and re.search(r"[,;|\t]", text) and not re.search(r"[=:]", text):
            header = cells


def _pairs(line: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    heading, marlin = "", "@:" in line
    if leading := _LEADING_TIME.match(line):
        pairs["time"] = leading[1]
    for name, value, target, title in _PAIR.findall(line):
        if title:
            heading = title.split()[-1] + "."
            continue
        name = _MARLIN.get(name.split()[-1], name) if marlin else heading + name
        pairs.setdefault(name, value)
        if target:
            pairs[name.replace(".PV", ".SP") if marlin else f"{name} target"] = target
    return pairs if pairs.keys() - {"time"} else {}


def _paired(lines: Lines, names: list[str], stamped: bool) -> Lines:
    """A row ends where a name repeats, so its pairs may span several lines."""
    columns = [_STAMPS] * stamped + names
    yield 1, "\t".join(columns)
    row: dict[str, str] = {}
    first, known = 0, set(names)
    for number, line in lines:
        stamp, rest = _unstamped(line[:_LONGEST])
        pairs = {} if _DEBUG.match(rest) else _pairs(rest)
        pairs = {name: value for name, value in pairs.items() if name in known}
        if pairs.keys() & row.keys():
            yield first, "\t".join(row.get(name, "") for name in columns)
            row = {}
        if pairs and not row:
            first, row = number, {_STAMPS: stamp}
        row |= pairs
    yield first, "\t".join(row.get(name, "") for name in columns)


def _with_pwm_block(lines: Lines) -> Lines:
    """Klipper lists the heater's moves first, and then the temperatures. The heater starts off."""
    moves = []
    for number, line in lines:
        if found := _PWM.fullmatch(line[:_LONGEST]):
            moves.append((number, f"{found[1]}\tpwm\t{found[2]}"))
        elif line.strip():
            break
    else:
        return
    if not moves:
        yield number, line
        yield from lines
        return
    yield 1, "time (s)\ttag\tvalue"
    yield number, f"{line.split()[0]}\tpwm\t0"
    yield from moves
    yield number, "\ttemperature\t".join(line.split()[:2])
    yield from ((number, "\ttemperature\t".join(line.split()[:2])) for number, line in lines)
