"""Loads and saves a config, with errors that name the file, the key and the remedy."""

import sys
import tomllib
import typing
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from relaytune.config.blocks import expand
from relaytune.config.loop import BlockKeys, Config, Interlock
from relaytune.driver import Driver
from relaytune.errors import Invalid
from relaytune.formatting import quoted, suggestion
from relaytune.text_file import decode, read_bytes

MAX_BYTES = 1_000_000
M = TypeVar("M", bound=BaseModel)


def load_config(path: Path, *, stored: bool = False) -> Config:
    tables = read_tables(path)
    if "site" in tables:
        raise Invalid(f"{path}: is a site's file, and one loop's is needed here. Name that.")
    return parse_config(tables, str(path), path.parent, stored=stored)


def read_tables(path: Path) -> dict[str, Any]:
    return tables_of(decode(read_bytes(path, MAX_BYTES)), path)


def tables_of(text: str, path: Path) -> dict[str, Any]:
    try:
        # A config pasted from a web page or a manual brings no-break spaces.
        return tomllib.loads(text.replace("\u00a0", " "))
    except (ValueError, RecursionError) as error:
        hint = "Put text in straight quotes, and write numbers with a decimal point."
        if "\\" in text:
            hint += " Put a Windows path in 'single quotes'."
        raise Invalid(f"{path}: is not valid TOML: {error}. {hint}") from None


def parse_config(
    tables: Mapping[str, Any],
    source: str = "config",
    folder: Path = Path(),
    *,
    stored: bool = False,
) -> Config:
    def part(model: type[M], data: Any, key: str) -> M:
        return validate(model, data, source, key, folder, stored=stored)

    table = tables.get("driver")
    if not isinstance(table, dict):
        part(Config, {k: v for k, v in tables.items() if k != "interlock"}, "")
    if not isinstance(table, dict) or not isinstance(table.get("kind"), str):
        raise Invalid(f'{source}: `driver.kind` is missing. Add it, as in kind = "modbus".')
    driver = driver_class(table["kind"], source)
    if table["kind"] == "sim" and "plant" not in table and isinstance(tables.get("sim"), dict):
        tables = {**tables, "driver": {"kind": "sim", **tables["sim"]}}  # a rehearsal
    if "block" in tables and not (keys := part(BlockKeys, tables["block"], "block")).expanded:
        tables = expand(tables, keys, driver.locate, source)
    schema = driver.Config
    parsed: dict[str, Any] = {**tables, "driver": part(schema, tables["driver"], "driver")}
    if isinstance(tables.get("interlock"), list):
        point = typing.get_args(schema.model_fields["points"].annotation)[1]
        parsed["interlock"] = []
        for count, lock in enumerate(tables["interlock"], 1):
            if isinstance(lock, dict) and "point" in lock:
                lock = lock | {"point": part(point, lock["point"], f"interlock[{count}].point")}
            parsed["interlock"].append(part(Interlock, lock, f"interlock[{count}]"))
    return part(Config, parsed, "")


def overridden(config: Config, table: str, changes: dict[str, Any]) -> Config:
    """Return the config with some keys of one table replaced from the command line."""
    if not changes:
        return config
    present = getattr(config, table)
    keys = present.model_dump(exclude_unset=True) | changes
    config = config.model_copy(update={table: validate(type(present), keys, "arguments")})
    if problem := config.problem_in_auto():
        raise Invalid(f"{config.loop.name}: {problem}.")
    return config


def dump_config(config: Config) -> str:
    """Leave out comments, which may hold secrets, and write every path in full."""
    return tomli_w.dumps(config.model_dump(exclude_unset=True, exclude_none=True))


def make_driver(config: Config) -> Driver[Any]:
    return installed_driver(config.driver.kind).from_config(config)


def installed_driver(kind: str) -> type[Driver[Any]]:
    """Check the driver's optional libraries, which reading a config does not need."""
    driver = driver_class(kind, "config")
    for module, requirement in driver.libraries.items():
        if find_spec(module) is None:
            raise Invalid(
                f"The {kind} driver needs a library that is not installed. Run: "
                f'{quoted(sys.executable)} -m pip install "{requirement}"'
            )
    return driver


@cache
def driver_class(kind: str, source: str) -> type[Driver[Any]]:
    installed = entry_points(group="relaytune.drivers")
    if kind not in installed.names:
        raise Invalid(
            f"{source}: `driver.kind` names no driver. {suggestion(kind, installed.names)}"
        )
    found: type[Driver[Any]] = installed[kind].load()
    return found


def validate(
    model: type[M],
    data: Any,
    source: str,
    key: str = "",
    folder: Path = Path(),
    *,
    stored: bool = False,
) -> M:
    try:
        return model.model_validate(data, context={"folder": folder, "stored": stored})
    except ValidationError as error:
        # A misspelt key also shows as a missing one, so the misspelling goes first.
        problems = sorted(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        lines = [f"{source}: {_explain(model, problem, key)}" for problem in problems[:5]]
        raise Invalid("\n".join(lines)) from None


def _explain(model: type[BaseModel], problem: ErrorDetails, prefix: str) -> str:
    path = problem["loc"]
    key = ".".join(str(part) for part in (prefix, *path) if part != "")
    if problem["type"] == "extra_forbidden":
        return f"`{key}` is not a known key. {suggestion(str(path[-1]), _keys(model, path[:-1]))}"
    if problem["type"] == "missing":
        return f"`{key}` is missing. Add it."
    if problem["type"] in ("model_type", "dict_type", "is_instance_of"):
        return f"`{key}` must be a table: a [section], or {{ key = value }}."
    if problem["type"] == "tuple_type":
        return f"`{key}` must be a list, in [square brackets]; or tables, each headed [[{key}]]."
    if problem["type"] == "float_type":
        return f"`{key}` must be a number, without quotes."
    text = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
    return (f"`{key}`: {text}" if key else text) + ("" if text[-1] in ".?" else ".")


def _keys(model: type[BaseModel], path: tuple[int | str, ...]) -> list[str]:
    for part in path:
        if part in model.model_fields:
            model = next(_models(model.model_fields[str(part)].annotation), model)
    return list(model.model_fields)


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models(argument)
