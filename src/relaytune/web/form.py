"""A config's form, made from its schema: the fields, and their values as a person types them."""

import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import entry_points
from types import NoneType, UnionType
from typing import Annotated, Any, Literal

import tomlkit
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from relaytune.config.blocks import catalogue
from relaytune.config.file import driver_class
from relaytune.config.loop import BlockKeys, Config, Interlock
from relaytune.config.site import Cascade, Interacting, SiteKeys
from relaytune.driver import DriverConfig
from relaytune.errors import Invalid
from relaytune.tuning.rules import RULE_NAMES
from relaytune.web.server import ASSETS

Place = tuple[str | int, ...]  # a key's way down through the tables
Kind = Literal["text", "choice", "span", "list", "names", "value"]
_TABLES = ("loop", "pv", "output", "experiment", "design", "controller")
_USUAL = ("name", "unit", "limits", "safe", "timeout", "manual", "at")  # shown even when empty
_ELSEWHERE = ("points", "point", "variant", "expanded")


@dataclass
class Field:
    place: Place
    kind: Kind
    texts: list[str]  # two for a span, else one
    default: str = ""
    required: bool = False
    choices: tuple[str, ...] = ()
    meaning: str = ""
    errors: list[str] = field(default_factory=list)

    @property
    def key(self) -> str:
        return key_of(self.place)

    @property
    def in_view(self) -> bool:
        return self.required or any(self.texts) or bool(self.errors) or self.place[-1] in _USUAL

    def value(self, texts: list[str]) -> Any:
        """None takes the key out. What cannot be read stays text, for the schema to name."""
        if not any(texts := [text.strip() for text in texts]):
            return None
        if self.kind == "span":
            return [value_of(text) for text in texts]
        if self.kind in ("list", "names") and not texts[0].startswith("["):
            parts = filter(None, map(str.strip, texts[0].split(",")))
            return [part if self.kind == "names" else value_of(part) for part in parts]
        return texts[0] if self.kind == "text" else value_of(texts[0])


@dataclass
class FieldGroup:
    place: Place
    fields: list[Field]
    given: bool  # the file has it
    errors: list[str] = field(default_factory=list)

    @property
    def key(self) -> str:
        return key_of(self.place)

    @property
    def is_point(self) -> bool:
        return self.place[:2] == ("driver", "points")

    @property
    def has_errors(self) -> bool:
        return bool(self.errors or any(each.errors for each in self.fields))


def key_of(place: Place) -> str:
    """As a message names it."""
    return "".join(f"[{x + 1}]" if isinstance(x, int) else f".{x}" for x in place)[1:]


def value_of(text: str) -> Any:
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {text}")["value"]
    with suppress(ValueError):  # TOML refuses .5, 5. and 007
        return int(text) if text.isdecimal() else float(text)
    return text


def site_form(tables: Mapping[str, Any]) -> list[FieldGroup]:
    driver = _group(_driver_schema(_at(tables, ("driver", "kind"))), tables, ("driver",))
    for each in driver.fields:  # they are only defaults for its loops
        each.required = False
    ties = (*_array(Cascade, tables, "cascade"), *_array(Interacting, tables, "interacting"))
    return [_group(SiteKeys, tables, ("site",)), driver, *ties]


def loop_form(tables: Mapping[str, Any], site_kind: Any = None) -> list[FieldGroup]:
    """`site_kind` is the kind of driver that its site gives."""
    models: dict[str, Any] = {name: Config.model_fields[name].annotation for name in _TABLES}
    schema = _driver_schema(_at(tables, ("driver", "kind")) or site_kind)
    models |= {"driver": schema, "block": BlockKeys}
    groups = [_group(model, tables, (name,)) for name, model in models.items()]
    for group in groups:
        lent = (group.key == "driver" and site_kind) or (
            group.key == "output" and "block" in tables
        )
        for each in group.fields if lent else ():
            each.required = False
    point = typing.get_args(schema.model_fields["points"].annotation)[1]
    if not isinstance(point, type):  # no driver is named yet
        return groups
    points = _at(tables, ("driver", "points"))
    for name in points if isinstance(points, dict) else ():
        groups.append(_group(point, tables, ("driver", "points", name)))
    for lock in _array(Interlock, tables, "interlock"):
        lock.fields += _group(point, tables, (*lock.place, "point")).fields
        groups.append(lock)
    return groups


def place_errors(groups: list[FieldGroup], message: str, file: str) -> list[str]:
    """Puts each line by the key that it names first. Returns those that name none of the form's."""
    places: dict[str, Field | FieldGroup] = {group.key: group for group in groups}
    places |= {each.key: each for group in groups for each in group.fields}
    left: list[str] = []
    for line in message.splitlines():
        ours = line.startswith((f"{file}:", f"{file},"))
        text = line.partition(": ")[2] if ours else line
        text = text.replace("a number, without quotes", "a number: a decimal point, no quotes")
        names = [
            name.strip("[]") if name[0] == "[" else name for name in re.findall("`(.+?)`", text)
        ]
        names += [name.rpartition(".")[0] for name in names[:1]]  # one end of a span
        inner = [f"{names[0]}.{name}" for name in names[1:]]  # as in "`pv`: `limits` must ..."
        found = next((places[name] for name in (*inner, *names) if name in places), None)
        (found.errors if found and ours else left).append(text)
    return left


def _driver_schema(kind: Any) -> type[BaseModel]:
    with suppress(Invalid):
        return driver_class(str(kind), "config").Config
    return DriverConfig


def _array(model: type[BaseModel], tables: Mapping[str, Any], name: str) -> Iterator[FieldGroup]:
    """With an empty one, to add another."""
    count = len(tables[name]) if isinstance(tables.get(name), list) else 0
    return (_group(model, tables, (name, index)) for index in range(count + 1))


def _at(tables: Any, place: Place) -> Any:
    with suppress(LookupError, TypeError):
        for part in place:
            tables = tables[part]
        return tables
    return None


def _group(model: type[BaseModel], tables: Mapping[str, Any], place: Place) -> FieldGroup:
    own = _at(tables, place)
    values, fields = own if isinstance(own, dict) else {}, []
    for name, info in sorted(model.model_fields.items(), key=_precedence):
        if name not in _ELSEWHERE:
            kind, choices = _kind(info.annotation, key_of((*place, name)))
            each = Field((*place, name), kind, [], required=info.is_required(), choices=choices)
            each.texts, each.meaning = _texts(each, values.get(name)), _meaning(each.place)
            if isinstance(info.default, str | int | float):
                each.default = _texts(each, info.default)[0]
            fields.append(each)
    for name in (name for name in values if name not in model.model_fields):  # to be cleared
        fields.append(Field((*place, name), "value", [_as_toml(values[name])]))
    return FieldGroup(place, fields, own is not None)


def _precedence(item: tuple[str, FieldInfo]) -> tuple[bool, bool]:
    return item[0] != "name", not item[1].is_required()


def _kind(annotation: Any, key: str) -> tuple[Kind, tuple[str, ...]]:
    known = {"design.rule": RULE_NAMES, "block.name": catalogue()}
    if key in known or key == "driver.kind":
        return "choice", tuple(known.get(key) or driver_kinds())
    options = list(_options(annotation))
    if options == [bool]:
        return "choice", ("true", "false")
    if all(typing.get_origin(option) is Literal for option in options):
        return "choice", tuple(str(x) for option in options for x in typing.get_args(option))
    if len(options) == 1 and typing.get_origin(options[0]) is tuple:
        first, *rest = typing.get_args(options[0])
        inner = list(_options(first))
        if inner in ([float], [str]):
            return ("names" if inner == [str] else "list" if rest == [...] else "span"), ()
    return ("text" if options == [str] else "value"), ()


def driver_kinds() -> list[str]:
    return sorted(entry_points(group="relaytune.drivers").names)


def _options(annotation: Any) -> Iterator[Any]:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (Annotated, typing.Union, UnionType):
        for argument in arguments[:1] if origin is Annotated else arguments:
            yield from _options(argument)
    elif annotation is not NoneType:
        yield annotation


def _texts(each: Field, value: Any) -> list[str]:
    """Such that `Field.value` gives it back."""

    def plain(part: Any) -> str:
        as_it_is = isinstance(part, str) and part == part.strip() and part.isprintable()
        as_it_is = as_it_is and (each.kind in ("text", "names") or value_of(part) == part)
        return str(part) if as_it_is else _as_toml(part)

    if each.kind == "span":
        whole = isinstance(value, list) and len(value) == 2
        return (
            list(map(plain, value)) if whole else ["" if value in (None, []) else plain(value), ""]
        )
    if each.kind in ("list", "names") and isinstance(value, list):
        parts = list(map(plain, value))
        return [_as_toml(value) if any("," in part for part in parts) else ", ".join(parts)]
    return ["" if value is None else plain(value)]


def inline(value: Any) -> Any:
    """As a TOML item that stays on one line."""
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update({key: inline(each) for key, each in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(inline, value))
        return array
    return tomlkit.item(value)


def _as_toml(value: Any) -> str:
    return str(inline(value).as_string())


def _meaning(place: Place) -> str:
    table = "point" if {"points", "point"} & {*place} else place[0]
    return _meanings().get(str(table), {}).get(str(place[-1]), "")


@cache
def _meanings() -> dict[str, dict[str, str]]:
    return tomllib.loads((ASSETS / "meanings.toml").read_text(encoding="utf-8"))
