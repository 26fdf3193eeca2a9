"""The serial part of a config: the port, and each point's request and reply."""

import re
import string
from collections.abc import Hashable
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from relaytune.driver import Delay, DriverConfig, Number, Point, Whole, is_stored

NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[nN][aA][nN]|inf)"
# A line that is one number, perhaps with a label before it and a unit after it.
_LONE_NUMBER = rf"^\s*(?:\w+\s*[=:]\s*)?({NUMBER})\s*(?:°?[A-Za-z%]{{0,4}})\s*$"


def _compiles(pattern: str) -> str:
    try:
        re.compile(pattern)
    except (re.error, OverflowError) as error:
        raise ValueError(f"it is not a regular expression ({error})") from None
    return pattern


Pattern = Annotated[str, AfterValidator(_compiles)]


class SerialPoint(Point):
    read: str | None = None
    write: str | None = None
    pattern: Pattern | None = None  # its first group is the number; without `read`, of a stream
    initial: Number = 0.0  # what a point that cannot be read is taken to hold at first

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.read is None and self.write is None and self.pattern is None:
            raise ValueError("give `read`, `write`, or a `pattern` for lines that come unasked")
        try:
            fields = {field for _, field, _, _ in string.Formatter().parse(self.write or "")}
            if not fields <= {None, "value"} or re.search(r"\d{3}", self._spec):
                raise ValueError
            self.command(1.0)
        except (ValueError, KeyError, IndexError):
            raise ValueError('write `write` as in "Q1 {value:.1f}"') from None
        return self

    @property
    def location(self) -> str:
        return self.write or self.read or self.pattern or ""

    @property
    def cells(self) -> set[Hashable]:
        """Several points may be picked from one reply, but a command sets one."""
        return {self.write} if self.write else set()

    @property
    def _spec(self) -> str:
        parts = string.Formatter().parse(self.write or "")
        return next((spec or "" for _, field, spec, _ in parts if field), "")

    def typed(self, raw: float) -> str:
        """Format the number as it appears in the command."""
        whole = self._spec.endswith("d") or (not self._spec and self.manual is not None)
        return format(round(raw), self._spec) if whole else format(raw, self._spec or ".6g")

    def command(self, raw: float) -> str:
        parts = string.Formatter().parse(self.write or "")
        return "".join(text + (self.typed(raw) if field else "") for text, field, _, _ in parts)

    def pick(self, line: str) -> float | None:
        match = re.search(self.pattern or _LONE_NUMBER, line)
        try:
            return float(match[1 if match.re.groups else 0].replace(",", ".")) if match else None
        except (ValueError, AttributeError):
            return None


class SerialConfig(DriverConfig[SerialPoint]):
    port: str
    baud: Annotated[Whole, Field(gt=0)] = 115200
    parity: Literal["N", "E", "O"] = "N"
    stopbits: Literal[1, 2] = 1
    bytesize: Literal[7, 8] = 8
    line_ending: Literal["\n", "\r\n", "\r"] = "\n"
    startup: Delay = 4.0  # how long the board may ignore input after the port opens
    banner: Pattern = r"(?i)firmware|ready|boot|reset|start|version|arduino"
    write_reply: bool | None = None  # a write gets a reply. None detects that

    @field_validator("port")
    @classmethod
    def _holds_no_password(cls, port: str, info: ValidationInfo) -> str:
        if re.search(r"(?i)://.*(@|pass|pwd|token|secret)", port) and not is_stored(info):
            raise ValueError("it must hold no user or password")
        return port

    @model_validator(mode="after")
    def _usable(self) -> Self:
        points = self.points
        if "pv" in points and not (points["pv"].read or points["pv"].pattern):
            raise ValueError("`points.pv` needs `read` or `pattern`")
        return self

    def why_not_writable(self, point: SerialPoint) -> str | None:
        return None if point.write else "needs `write`"
