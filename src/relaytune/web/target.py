"""What a button on a run's page acts on: which settings, and by which file's limits."""

import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from relaytune.config.loop import Config
from relaytune.config.site import load_site
from relaytune.errors import Invalid
from relaytune.store.folders import open_run, site_around
from relaytune.store.result import Result, SiteResult, single
from relaytune.store.run_folder import RunFolder
from relaytune.web.folder import FolderContents, run_folder


@dataclass(frozen=True)
class RunTarget:
    run: Path  # as `apply` takes it: of a site's loop, the site's folder
    own: Path  # the folder that holds the settings
    config: Path | None  # the user's file as it is now; None where only the run's copy is left
    loops: list[str] | None = None
    keys: dict[str, Any] = field(default_factory=dict)

    @property
    def loop(self) -> Path | Config:
        """For a trial."""
        if not (self.config and self.loops):
            return self.config or self.own / "config.toml"
        site = load_site(self.config)
        return site.as_held(site.picked(self.loops[:1], whole_pairs=False)[0])

    @property
    def stamp(self) -> str:
        """It changes when `apply` designs the run again, which an open page would not show."""
        runs = single(open_run(self.own).placed_result())
        return str(zlib.crc32(repr([run.settings and run.settings.pid for run in runs]).encode()))


def target(folder: RunFolder, found: FolderContents, file: Path | None = None) -> RunTarget:
    """A trial's page acts on the run that it tried, designed as it was tried."""
    run = folder.placed_result()
    file, keys = file or _present_file(folder, run, found), dict(run.tried_with)
    if run.tried:
        if not (tried := folder.locate(run.tried)):
            raise Invalid(f"The run that was tried, {run.tried}, is not in this folder.")
        run = (folder := run_folder(tried)).result()
    if run.loop and (site := site_around(folder.path)):
        names = [run.loop.name, *([run.pair.partner] if run.pair else [])]
        return RunTarget(
            site.path, folder.path, target(run_folder(site.path), found).config, names, keys
        )
    return RunTarget(folder.path, folder.path, file, None, keys)


def _present_file(folder: RunFolder, run: Result, found: FolderContents) -> Path | None:
    """The one that the run names; or, if that has moved, one for the same loops."""
    named = folder.locate(run.config)
    same = [
        each.file
        for each in found.described
        if each.is_site == isinstance(run, SiteResult)
        and any(loop.made(x) for loop in each.loops for x in single(run))
    ]
    return named if named in same or not same else same[0]
