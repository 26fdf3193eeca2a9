"""Fits a number into a device's data type."""

import math
import struct

from relaytune.driver.base import Refused


def as_stored(raw: float, code: str, where: str) -> float:
    """Return `raw` as the `struct` type `code` holds it, or raise Refused, naming `where`."""
    try:
        if not math.isfinite(raw) or (code == "?" and round(raw) not in (0, 1)):
            raise OverflowError
        packed = struct.pack(f">{code}", raw if code in "fd" else round(raw))
    except (struct.error, OverflowError):
        raise Refused(f"{where} cannot hold the raw value {raw:.6g}. Check its `scale`.") from None
    return tidy(struct.unpack(f">{code}", packed)[0], code)


def tidy(raw: float, code: str) -> float:
    """Shorten a 32-bit float to its shortest decimal: 0.1, not 0.10000000149."""
    if code == "f" and math.isfinite(raw):
        exact = struct.pack(">f", raw)
        for digits in (6, 7, 8):
            short = float(f"{raw:.{digits}g}")
            if abs(short) < 3.4e38 and struct.pack(">f", short) == exact:
                return short
    return float(raw)
