"""Reads a workbook's longest visible sheet, with its cells as they are displayed."""

import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from relaytune.errors import Invalid
from relaytune.logs import limits

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PER_CENT_FORMATS = {"9", "10"}  # built in: ECMA-376, 18.8.30
_SERIAL_ZERO = datetime(1899, 12, 31)  # a clock past 24:00 comes back as a date just after it
_MAX_INDEX = 20_000_000  # bytes, of a part that is parsed as a tree


def read_workbook(path: Path, data: bytes) -> Iterator[tuple[int, list[str]]]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    try:
        archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
        if archive:
            _refuse_if_large(path, archive)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        sheet = max(map(book.get_sheet_by_name, shown or book.sheet_names), key=lambda s: s.height)
        rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
        for row, column in _per_cent_cells(archive, sheet.name) if archive else ():
            if row < len(rows) and column < len(rows[row]) and _is_number(rows[row][column]):
                rows[row][column] = f"{100 * rows[row][column]:.14g}"
    except (Invalid, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # a panic in the Rust reader is no Exception
        raise Invalid(f"{path}: is damaged, protected or not a workbook. Save it as CSV.") from None
    cells = ([_cell_text(value) for value in row] for row in rows)
    return ((number, row) for number, row in enumerate(cells, 1) if any(row))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * int(26**k) for k, letter in enumerate(reversed(letters)))


def _refuse_if_large(path: Path, archive: zipfile.ZipFile) -> None:
    """The reader allocates every cell up to the farthest value, and copies each shared text."""
    unpacks = Invalid(
        f"{path}: unpacks to more than the limit of {limits.MAX_UNPACKED / 1e6:g} MB. Save it as "
        "CSV, or export only the test."
    )
    if sum(member.file_size for member in archive.infolist()) > limits.MAX_UNPACKED:
        raise unpacks
    names = archive.namelist()
    shared = b"".join(archive.read(n) for n in names if n.lower().endswith("sharedstrings.xml"))
    lengths = list(map(len, re.split(rb"<(?:\w+:)?si[\s/>]", shared)[1:]))
    for name in (name for name in names if "worksheets/" in name and name.endswith(".xml")):
        xml = archive.read(name)
        letters = set(re.findall(rb'<c r="([A-Z]{1,3})[^<>/]*>\s*<(?:v|is|f)\b', xml))
        last_value = max(xml.rfind(b"<v>"), xml.rfind(b"<is>"), 0)
        last = re.match(rb'<row r="(\d+)', xml[max(xml.rfind(b'<row r="', 0, last_value), 0) :])
        width = max(map(_column_number, letters), default=1)
        if last and int(last[1]) * width > limits.MAX_WORKBOOK_CELLS:
            raise limits.too_long(path, limits.MAX_WORKBOOK_CELLS)
        used = Counter(map(int, re.findall(rb't="s"[^<>]*>\s*<(?:\w+:)?v>(\d{1,9})<', xml)))
        if sum(lengths[k] * n for k, n in used.items() if k < len(lengths)) > limits.MAX_UNPACKED:
            raise unpacks


def _per_cent_cells(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[int, int]]:
    """Yield the row and column, from 0, of each cell that shows 0.3 as 30 %."""
    parts = ("xl/styles.xml", "xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    if not all(0 < sizes.get(part, 0) < _MAX_INDEX for part in parts):
        return
    styles, book, links = (ElementTree.fromstring(archive.read(part)) for part in parts)
    formats = _PER_CENT_FORMATS | {
        each.get("numFmtId")
        for each in styles.iterfind("{*}numFmts/{*}numFmt")
        if "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*\]', "", each.get("formatCode", ""))
    }
    cell_styles = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    wanted = b"|".join(b"%d" % k for k, style in cell_styles if style.get("numFmtId") in formats)
    if not wanted:
        return
    entry = next(each for each in book.iterfind("{*}sheets/{*}sheet") if each.get("name") == sheet)
    link = next(value for key, value in entry.attrib.items() if key.endswith("}id"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    cell = rb'<(?:\w+:)?c(?=[^<>]*\ss="(?:%b)")[^<>]*\sr="([A-Z]+)(\d+)"' % wanted
    for found in re.finditer(cell, xml):
        yield int(found[2]) - 1, _column_number(found[1]) - 1


def _cell_text(value: Any) -> str:
    if isinstance(value, date) and value.year <= 1900:
        value = datetime.fromisoformat(value.isoformat()) - _SERIAL_ZERO
    if isinstance(value, timedelta):
        return f"0:00:{value.total_seconds():09.6f}"
    if isinstance(value, datetime | date | time):
        return value.isoformat()
    return str(int(value) if isinstance(value, bool) else value).replace("\n", " ")
