"""From tags such as FIC101.PV to loops, and from a loop's name to its kind."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from relaytune.logs.names import words_of

Kind = Literal["flow", "level", "pressure", "temperature", "other"]

# If two suffixes give one role, the earlier one counts.
_SUFFIXES = {
    "pv": ("pv", "processvalue", "processvariable", "measurement", "meas", "istwert", "temp"),
    "setpoint": ("sp", "sv", "setpoint", "spt", "sollwert", "target"),
    "output": ("op", "out", "output", "co", "cveu", "lmn", "stellwert", "pwm", "mv", "cv"),
    "mode": ("mode", "modeblk", "auto", "am", "man", "manual"),
}
_ANY = "|".join(
    suffix.replace("process", "process[ _]?").replace("setp", "set[ _]?p").replace("eb", "e_?b")
    for suffix in sorted((*sum(_SUFFIXES.values(), ()), "input"), key=len, reverse=True)
)
_GAP = r"[\s._:/\\-]"
_FIELD = rf"(?:{_GAP}+(?:f_cv|cv|value|valuey|val|actual))?"  # as in FIC101/PV.CV
_BEHIND = re.compile(rf"(.+?)(?:{_GAP}+|(?<=\d)|(?-i:(?<=[a-z])(?=[A-Z])))({_ANY}){_FIELD}", re.I)
_BEFORE = re.compile(rf"(pv|sp|sv|op|mv|cv|mode)(?:{_GAP}+|(?=\d))(.+)", re.I)
_BLOCK = re.compile(r"[./](pida|daca|pid1|ai1)$", re.I)  # within one loop's module
_INSTRUMENT = re.compile(r"(?<![A-Z])([A-Z])(?:I?T|I?C?V|[IR]?C|[IY])[-_ ]?(?=\d)")
_LETTERS: dict[str, Kind] = {"F": "flow", "L": "level", "P": "pressure", "T": "temperature"}


@dataclass(frozen=True)
class TagGroup:
    """A loop, and the place of each role's tag among the names that were given."""

    name: str
    places: dict[str, int]


def split_tag(tag: str) -> tuple[str, str] | None:
    """Return the loop's name, and the tag's suffix in lower case."""
    bare = re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", tag[:200]).strip()
    if found := _BEHIND.fullmatch(bare):
        loop, suffix = found.groups()
    elif found := _BEFORE.fullmatch(bare):
        suffix, loop = found.groups()
    else:
        return None
    loop = _BLOCK.sub("", loop.lstrip("'"))
    return (loop, re.sub("[ _]", "", suffix.lower())) if same_loop(loop) else None


def same_loop(name: str) -> str:
    """Return a key that is equal for FIC-101 and fic101."""
    return re.sub(r"(?<!\d)[\W_]+|[\W_]+(?!\d)", "", name).casefold()


def group(tags: Iterable[str]) -> list[TagGroup]:
    """Group tags into loops, in the file's order. A loop may lack any role."""
    loops: dict[str, tuple[str, dict[str, int]]] = {}
    for place, tag in enumerate(tags):
        if parts := split_tag(tag):
            loops.setdefault(same_loop(parts[0]), (parts[0], {}))[1].setdefault(parts[1], place)
    return _by_instrument([TagGroup(name, _roles(suffixes)) for name, suffixes in loops.values()])


def _by_instrument(groups: list[TagGroup]) -> list[TagGroup]:
    """FT101's PV, FIC101's setpoint and FV101's output are one loop, named as its controller."""
    found: dict[str, TagGroup] = {}
    for each in groups:
        key = _INSTRUMENT.sub(r"\1 ", each.name.upper())
        if (other := found.get(key)) and not other.places.keys() & each.places.keys():
            name = each.name if "setpoint" in each.places else other.name
            found[key] = TagGroup(name, other.places | each.places)
        else:
            found[f"{key} {len(found)}" if other else key] = each
    return list(found.values())


def _roles(suffixes: dict[str, int]) -> dict[str, int]:
    """CV and MV usually mean the output, but can mean the controlled or measured value."""
    found = {role: [m for m in names if m in suffixes] for role, names in _SUFFIXES.items()}
    if not found["pv"] and "input" in suffixes:
        found["pv"] = ["input"]
    if not found["pv"] and len(found["output"]) > 1 and found["output"][-1] in ("mv", "cv"):
        found["pv"] = [found["output"].pop()]
    return {role: suffixes[names[0]] for role, names in found.items() if names}


def kind_of(name: str) -> Kind | None:
    """Classify by the first letter of an instrument's tag (ISA-5.1), or by a word."""
    if found := re.findall(r"(?<![A-Z])([A-Z])[DFQ]?(?:[IR]?CA?|[IT])[-_ ]?\d", name.upper()):
        return _LETTERS.get(found[-1], "other")  # an area or a computer stands before it
    words = words_of(name)
    return next((k for word in words for k in _LETTERS.values() if k[:4] in word), None)
