"""What the workbench's folder holds, as it is now: the command line shares it."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from relaytune import fence
from relaytune.config.file import make_driver, read_tables
from relaytune.config.groups import Site
from relaytune.config.loop import Config
from relaytune.config.site import is_a_site, parse_site
from relaytune.driver import Driver
from relaytune.errors import Invalid, RelaytuneError
from relaytune.runtime.link import Source
from relaytune.store.folders import open_run
from relaytune.store.result import Result, single
from relaytune.store.run_folder import RunFolder

LOG_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log", ".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
# A home folder would take minutes to search.
MAX_DEPTH, MAX_FOLDERS = 4, 5000
_OUR_TABLES = {"loop", "site", "driver", "pv", "cascade", "interacting"}


@dataclass(frozen=True)
class LoopFile:
    """`config` is None where there is a `problem`."""

    file: Path
    name: str
    config: Config | None = None
    problem: str = ""
    site: Path | None = None

    @cached_property
    def driver(self) -> Driver[Any]:
        """Of a sound config. It is only asked about itself, and never connects."""
        assert self.config
        return make_driver(self.config)

    @cached_property
    def key(self) -> str:
        return Source(self.config, self.driver).key if self.config else ""

    @property
    def address(self) -> dict[str, Any]:
        """How a link names it."""
        return {"file": self.site, "loop": self.name} if self.site else {"file": self.file}

    def made(self, run: Result) -> bool:
        """A real loop is known by its device, whatever it was called then."""
        if not self.config or (run.device and run.device.id != self.key):
            return False
        if run.device and not self.driver.simulated:
            return True
        named = run.loop and run.loop.name == self.name and not run.log
        return bool(named or (run.config and Path(run.config) == self.file))


@dataclass(frozen=True)
class Described:
    """A loop's file, or a site's with its loops."""

    file: Path
    name: str
    loops: list[LoopFile]
    is_site: bool = False
    site: Site | None = None
    problem: str = ""


@dataclass
class FolderContents:
    configs: list[Path] = field(default_factory=list)
    folders: list[Path] = field(default_factory=list)  # of runs
    logs: list[Path] = field(default_factory=list)
    cut_short: bool = False

    @cached_property
    def described(self) -> list[Described]:
        """A site's loop stands under that site alone, since its ties hold wherever it is tuned."""
        found = list(map(describe, filter(_is_ours, self.configs)))
        members = {loop.file for each in found if each.is_site for loop in each.loops}
        return [each for each in found if each.is_site or each.file not in members]

    def loops(self) -> list[LoopFile]:
        return [loop for each in self.described for loop in each.loops]

    def runs(self) -> list[Result]:
        """The newest first. Each has its present `folder`."""
        found = []
        for path in self.folders:
            with suppress(OSError):
                results = (path / "result.json", *sorted(path.glob("*/result.json")))
                found.append(_summary(path, tuple(x.stat().st_mtime_ns for x in results)))
        return sorted(found, key=lambda run: (run.started or "", run.folder), reverse=True)


def contents() -> FolderContents:
    found = FolderContents()
    for count, (place, folders, files) in enumerate(os.walk(".")):
        here = Path(place)
        if count == MAX_FOLDERS:
            found.cut_short = True
            break
        if count and {"result.json", "pyvenv.cfg"} & set(files):
            found.folders += [here] * ("result.json" in files)
            folders.clear()
            continue
        deeper = len(here.parts) < MAX_DEPTH
        folders[:] = sorted(x for x in folders if deeper and x[0] != "." and fence.holds(here / x))
        for path in (here / name for name in sorted(files) if name[0] != "."):
            kind = found.configs if path.suffix == ".toml" else found.logs
            if path.suffix.lower() in (".toml", *LOG_SUFFIXES) and fence.holds(path):
                kind += [path] * path.is_file()
    return found


def _is_ours(path: Path) -> bool:
    try:
        return bool(_OUR_TABLES & read_tables(path).keys())
    except Invalid:
        return True  # its message says what is wrong


def describe(path: Path) -> Described:
    tables: dict[str, Any] = {}
    try:
        loaded = parse_site(tables := read_tables(path), path)
        for config in loaded.loops.values():
            make_driver(config)  # its library may be missing
    except RelaytuneError as error:
        if not is_a_site(tables):
            return Described(path, path.name, [LoopFile(path, path.name, problem=str(error))])
        loops = [LoopFile(file, file.name, site=path) for file in member_files(tables, path)]
        return Described(path, path.name, loops, True, problem=str(error))
    if loaded.single:
        return Described(
            path, loaded.name, [LoopFile(path, loaded.name, loaded.loops[loaded.name])]
        )
    members = zip(member_files(tables, path), loaded.loops.items(), strict=True)
    loops = [LoopFile(file, name, config, site=path) for file, (name, config) in members]
    return Described(path, loaded.name, loops, True, loaded)


def member_files(tables: dict[str, Any], site: Path) -> Iterator[Path]:
    table = tables.get("site")
    names = table.get("loops") if isinstance(table, dict) else None
    for name in names if isinstance(names, list) else ():
        yield Path(os.path.normpath(site.parent / str(name).replace("\\", "/")))


def run_folder(path: Path) -> RunFolder:
    """With no link in it that leads outside, since a job may write any of its files."""
    folder = open_run(fence.check(path))
    for entry in (*folder.path.glob("*"), *folder.path.glob("*/*")):
        fence.check(entry)
    return folder


@lru_cache(MAX_FOLDERS)
def _summary(path: Path, _changed: tuple[int, ...]) -> Result:
    try:
        return run_folder(path).placed_result()
    except RelaytuneError as error:
        return Result(folder=str(path)).failed(error)


def runs_of(loop: LoopFile, runs: list[Result]) -> list[Result]:
    return [x for run in runs for x in single(run) if x.folder and loop.made(x)]
