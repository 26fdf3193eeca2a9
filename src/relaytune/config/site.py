"""A site's file: its loop files, their shared driver keys, and their cascades and pairs."""

from collections.abc import Mapping
from graphlib import CycleError
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from relaytune.config.file import make_driver, parse_config, read_tables, validate
from relaytune.config.groups import Site
from relaytune.config.loop import Config
from relaytune.errors import Invalid
from relaytune.formatting import suggestion
from relaytune.points import TERMS
from relaytune.schema import Label, Section

MAX_LOOPS = 64
_ITS_OWN = ("output", "mode", *TERMS)  # no two loops can have one of these in common


def _two(names: tuple[str, ...]) -> tuple[str, ...]:
    if len(names) != 2 or names[0] == names[1]:
        raise ValueError('name two different loops, as in ["AIC-1", "AIC-2"]')
    return names


def _some(files: tuple[str, ...]) -> tuple[str, ...]:
    if not 0 < len(files) <= MAX_LOOPS:
        raise ValueError(f'name 1 to {MAX_LOOPS} loop files, as in ["tic101.toml", "fic102.toml"]')
    return files


class SiteKeys(Section):
    name: Label = "the site"
    loops: Annotated[tuple[str, ...], AfterValidator(_some)]


class Cascade(Section):
    master: Label
    slave: Label


class Interacting(Section):
    loops: Annotated[tuple[Label, ...], AfterValidator(_two)]


class SiteFile(Section):
    site: SiteKeys
    driver: dict[str, Any] = Field(default_factory=dict)
    cascade: tuple[Cascade, ...] = ()
    interacting: tuple[Interacting, ...] = ()


def load_site(path: Path) -> Site:
    """Read a site's file, or one loop's file as a site of one."""
    return parse_site(read_tables(path), path)


def is_a_site(tables: Mapping[str, Any]) -> bool:
    tied = bool({"cascade", "interacting"} & tables.keys())
    return "site" in tables or (tied and "loop" not in tables)


def parse_site(tables: dict[str, Any], path: Path) -> Site:
    if is_a_site(tables):
        return _site(tables, path)
    return Site.of(parse_config(tables, str(path), path.parent))


def site_tables(site: Site, files: Mapping[str, str]) -> dict[str, Any]:
    """Build a site's tables for the loops in `files`, which hold all their own keys."""
    masters = [(m, s) for s, m in site.masters.items() if {m, s} <= files.keys()]
    return {
        "site": {"name": site.name, "loops": list(files.values())},
        "cascade": [{"master": master, "slave": slave} for master, slave in masters],
        "interacting": [{"loops": list(p)} for p in site.pairs if set(p) <= files.keys()],
    }


def _site(tables: dict[str, Any], path: Path) -> Site:
    keys = validate(SiteFile, tables, str(path))
    loops: dict[str, Config] = {}
    for name in keys.site.loops:
        file = path.parent / name.replace("\\", "/")  # as typed on Windows
        config = _loop(file, keys.driver, path)
        if config.loop.name in loops:
            raise Invalid(
                f"{path}: two loops are called {config.loop.name}. List each file once, and give "
                f"{file} a `loop.name` of its own."
            )
        loops[config.loop.name] = config
    site = Site(keys.site.name, loops, _masters(keys, loops, path), _pairs(keys, loops, path))
    try:
        site.groups(loops)
    except CycleError as error:
        names = dict.fromkeys(name for stage in error.args[1] for name in stage)
        raise Invalid(
            f"{path}: {' and '.join(names)} would each have to be tuned before the other. No "
            "loop can be its own master, nor interact with its own slave."
        ) from None
    _check_devices(site, path)
    return site


def _loop(file: Path, defaults: dict[str, Any], site: Path) -> Config:
    try:
        tables = read_tables(file)
    except Invalid as error:
        raise Invalid(f"{site}: `site.loops`: {error}") from None
    if "site" in tables:
        raise Invalid(f"{site}: `site.loops` names {file}, which is a site. Name loop files only.")
    return loop_of_a_site(tables, file, defaults, site)


def loop_of_a_site(
    tables: dict[str, Any], file: Path, defaults: dict[str, Any], site: Path
) -> Config:
    """`tables` are those of the loop's `file`, and `defaults` the site's `[driver]`."""
    own = tables.get("driver", {})
    kind = defaults.get("kind")
    if not (defaults and isinstance(own, dict)) or (kind and own.get("kind", kind) != kind):
        return parse_config(tables, str(file), file.parent)
    driver, source = defaults | own, f"{file}, with the `[driver]` of {site}"
    if all(isinstance(each.get("points"), dict) for each in (defaults, own)):
        driver["points"] = defaults["points"] | own["points"]
    if file.parent != site.parent:  # a path among the defaults counts from the site's file
        there = parse_config(tables | {"driver": driver}, source, site.parent).driver
        texts = [key for key in defaults.keys() - own if isinstance(defaults[key], str)]
        driver |= there.model_dump(include=set(texts))
    return parse_config(tables | {"driver": driver}, source, file.parent)


def _known(name: str, key: str, loops: Mapping[str, Config], path: Path) -> str:
    if name not in loops:
        raise Invalid(
            f'{path}: `{key}` names "{name}", which is not a `loop.name` of the site. '
            + suggestion(name, loops)
        )
    return name


def _masters(keys: SiteFile, loops: Mapping[str, Config], path: Path) -> dict[str, str]:
    masters: dict[str, str] = {}
    for count, cascade in enumerate(keys.cascade, 1):
        master = _known(cascade.master, f"cascade[{count}].master", loops, path)
        slave = _known(cascade.slave, f"cascade[{count}].slave", loops, path)
        if master == slave:
            raise Invalid(f"{path}: `cascade[{count}]` names {slave} twice. Name two loops.")
        if slave in masters:
            raise Invalid(f"{path}: {slave} is the slave in two `[[cascade]]` tables. Keep one.")
        if not loops[slave].has("mode"):
            raise Invalid(
                f"{path}: the slave {slave} has no `driver.points.mode`, so it could not be "
                "closed for its master's test. Add it."
            )
        masters[slave] = master
    return masters


def _pairs(keys: SiteFile, loops: Mapping[str, Config], path: Path) -> tuple[tuple[str, str], ...]:
    pairs: list[tuple[str, str]] = []
    for count, table in enumerate(keys.interacting, 1):
        first, second = (_known(x, f"interacting[{count}].loops", loops, path) for x in table.loops)
        for name in {first, second} & {name for pair in pairs for name in pair}:
            raise Invalid(
                f"{path}: {name} is in two `[[interacting]]` tables. Loops are tuned in pairs at "
                "the most, so keep the one that interacts more."
            )
        pairs.append((first, second))
    return tuple(pairs)


def _check_devices(site: Site, path: Path) -> None:
    drivers = {name: make_driver(config) for name, config in site.loops.items()}
    together = [set(group.loops) for group in site.groups(site.loops)]
    for (a, first), (b, second) in combinations(drivers.items(), 2):
        if first.simulated != second.simulated:
            raise Invalid(
                f"{path}: of {a} and {b}, one is simulated and one is real, so they cannot share "
                "a clock. Serve the simulated one with `relaytune sim serve`, or leave it out."
            )
        if first.simulated or first.device != second.device:
            continue
        at_once = any({a, b} <= group for group in together)
        for point in (*_ITS_OWN, *["heartbeat"] * at_once):
            ours, theirs = (driver.points.get(point) for driver in (first, second))
            if ours and theirs and ours.cells & theirs.cells:
                raise Invalid(
                    f"{path}: {a} and {b} both have `driver.points.{point}` at {ours.location} of "
                    f"{first.device}. Give each its own."
                )
