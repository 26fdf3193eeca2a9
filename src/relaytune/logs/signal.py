"""One column or tag of a log, with the role that its name suggests."""

import re
from dataclasses import dataclass

import numpy as np

from relaytune.control.model import Reals
from relaytune.logs.names import words_of
from relaytune.logs.table import Rows

# The most reliable names come first. "CV" is left out, as it can mean the PV or the output.
_ROLES = (
    ("setpoint", r"sp|sv|setpoint|setp|set|ref|reference|target|r|w|soll\w*|tsp"),
    ("other", r"mode|state|status|quality|alarm|index|row|no|id|error|err|comment|unnamed"),
    ("pv", r"pv|y|measured|measurement|meas|process|ist\w*"),
    ("output", r"op|mv|co|u|out|output|manipulated|stell\w*"),
    ("output", r"q|heater|valve|power|duty|pwm|input|voltage"),
    ("pv", r"t|temp\w*|level|flow|pressure|speed|rpm|position|angle|ph|concentration"),
)


@dataclass(frozen=True, eq=False)
class Signal:
    name: str
    number: int  # of its column, or of its tag
    values: Reals
    time: Reals  # the same array for all the columns of one clock
    lines: Rows  # of the file
    is_mode: bool = False  # it held words, which are now the codes in `points`

    @property
    def words(self) -> list[str]:
        return words_of(self.name)

    @property
    def moves(self) -> bool:
        known = self.values[np.isfinite(self.values)]
        return len(known) > 0 and bool(known.min() < known.max())

    @property
    def restlessness(self) -> float:
        """The fraction of rows in which it changes, which is small for a stepped output."""
        known = self.values[np.isfinite(self.values)]
        return float(np.mean(np.diff(known) != 0)) if len(known) > 1 else 0.0

    @property
    def role(self) -> tuple[str, int]:
        """The role that the name suggests, and a rank. A lower rank is more reliable."""
        words = ["mode"] if self.is_mode else self.words
        for rank, (role, pattern) in enumerate(_ROLES):
            if any(re.fullmatch(pattern, word) for word in words):
                return role, max(rank - 3, 0)
        return "", 9


def held(values: Reals) -> Reals:
    """Fill each gap with the value before it."""
    known = np.where(np.isfinite(values), np.arange(len(values)), 0)
    return values[np.maximum.accumulate(known)]
