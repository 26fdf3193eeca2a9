"""What a row of the table of checks consists of."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from types import UnionType
from typing import Any, Generic, NamedTuple, TypeVar

from relaytune.errors import Aborted, CheckCode
from relaytune.identify.trace import Excitation

S = TypeVar("S")


class Limit(NamedTuple):
    """A measure passes if it lies strictly between `low` and `high`."""

    why: str
    low: float = -math.inf
    high: float = math.inf


def never(why: str) -> Limit:
    """For a measure that is true or false, and must be false."""
    return Limit(why, high=0.5)


class During(Enum):
    """What a failure means for a test that is still running."""

    GO_ON = auto()  # more data may lift the refusal
    END = auto()  # more data will not, so the test ends
    IGNORE = auto()  # the check does not affect the test's length


@dataclass(frozen=True)
class Check(Generic[S]):
    """A refusal's message is `problem`, then `detail`, then `remedy`.

    `measure` returns None where the check does not apply. `detail` gives the measured figures.
    In `remedy`, "{larger moves}" stands for the way to get larger moves in that kind of record.
    """

    code: str
    subject: type[S] | UnionType
    records: Excitation
    measure: Callable[[S], float | None]
    limit: Limit
    problem: str
    remedy: str
    detail: Callable[[S, float], str] = lambda subject, value: ""
    during: During = During.GO_ON
    bound: Callable[[S], float] | None = None  # replaces the limit's `high`, if the user sets it
    model_stands: bool = False  # a model that fails this row is of no use, but may be right

    def measured(self, subject: Any) -> "Measured | None":
        if not isinstance(subject, self.subject) or (value := self.measure(subject)) is None:
            return None
        high = self.bound(subject) if self.bound else self.limit.high
        limit = high if math.isfinite(high) else self.limit.low
        return Measured(self.code, limit, float(value), bool(self.limit.low < value < high))

    def refusal(self, subject: Any) -> "Refusal | None":
        found = self.measured(subject)
        return (
            Refusal(self, self.detail(subject, found.value)) if found and not found.passed else None
        )


class Measured(NamedTuple):
    code: str
    limit: float
    value: float
    passed: bool


class Refusal(NamedTuple):
    check: Check[Any]
    detail: str

    def message(self, larger_moves: str = "Test again with larger moves") -> str:
        remedy = self.check.remedy.replace("{larger moves}", larger_moves)
        return " ".join(filter(None, (self.check.problem, self.detail, remedy)))

    def error(self, lead: str, *larger_moves: str) -> Aborted:
        """`lead` is the sentence that opens the message."""
        return Aborted(f"{lead} {self.message(*larger_moves)}", CheckCode(self.check.code))
