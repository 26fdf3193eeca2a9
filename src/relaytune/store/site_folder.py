"""A site's run folder: a run folder for each loop, and a site file that names their configs."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import tomli_w

from relaytune.config.file import read_tables
from relaytune.config.groups import Site
from relaytune.config.site import load_site, site_tables
from relaytune.errors import Invalid
from relaytune.store.result import SiteResult
from relaytune.store.run_folder import RunFolder, slug

_SITE = "site.toml"


class SiteFolder(RunFolder):
    @staticmethod
    def holds_a_site(folder: RunFolder) -> bool:
        """A user's own folder may have a file of that name too, but no result."""
        has = [(folder.path / name).is_file() for name in (_SITE, "result.json", "config.toml")]
        return has == [True, True, False]

    def lay_out(self, site: Site, names: Iterable[str]) -> dict[str, Path]:
        """Each loop's folder. They are numbered, since two names may have one slug."""
        if (self.path / _SITE).exists():
            raise Invalid(f"{self.path}: holds a {_SITE} already. Give `--out` a new folder.")
        folders = {name: f"{count}-{slug(name)}" for count, name in enumerate(names, 1)}
        files = {name: f"{folder}/config.toml" for name, folder in folders.items()}
        self.save_text(_SITE, tomli_w.dumps(site_tables(site, files)))
        return {name: self.path / folder for name, folder in folders.items()}

    def site(self) -> Site:
        return load_site(self.path / _SITE)

    def members(self, site: Site) -> Mapping[str, RunFolder]:
        """By the names in `site()`."""
        files = read_tables(self.path / _SITE)["site"]["loops"]
        paths = (RunFolder((self.path / file).parent) for file in files)
        return dict(zip(site.loops, paths, strict=True))

    def site_result(self) -> SiteResult:
        return self._known(self._load("result.json", SiteResult))
