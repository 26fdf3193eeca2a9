"""Reading a text file however an editor or a spreadsheet encoded it."""

import io
from collections.abc import Iterator
from pathlib import Path

import chardet

from relaytune import fence
from relaytune.errors import Invalid

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def read_bytes(path: Path, limit: int) -> bytes:
    fence.check(path)
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > limit
            data = b"" if too_large else file.read(limit + 1)
    except (OSError, ValueError) as error:
        reason = "it is a folder" if path.is_dir() else getattr(error, "strerror", error)
        raise Invalid(f"{path}: cannot be read ({reason}). Check the path.") from None
    if too_large or len(data) > limit:
        raise Invalid(
            f"{path}: is larger than the limit of {limit / 1e6:g} MB. Give a shorter file."
        )
    return data


def encoding_of(data: bytes) -> str:
    """Bytes that are not text count as UTF-8, so that the parser can say what is wrong."""
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    return found["encoding"] or "utf-8"


def decode(data: bytes) -> str:
    """The text, with a line feed at the end of each line."""
    text = data.decode(encoding_of(data), errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def lines_of(data: bytes, encoding: str, longest: int) -> Iterator[str]:
    """Without their endings, and never all in memory. A line is cut after `longest` characters."""
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace")
    while line := stream.readline(longest):
        yield line.replace("\0", "").strip("\ufeff\x1a\n")
