"""Opens or makes a run's folder, whatever it holds."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from relaytune.config.groups import Site
from relaytune.errors import Invalid, unwritable
from relaytune.store.run_folder import RunFolder
from relaytune.store.site_folder import SITE_FILE, SiteFolder
from relaytune.store.survey import SURVEY_PLOTS, SurveyFolder


def open_run(path: Path) -> RunFolder:
    """The folder of one loop, of a site or of a survey. Raises Invalid if it holds no run."""
    path = path.parent if path.name == "result.json" else path
    if not (path / "result.json").is_file():
        raise Invalid(f"{path}: is not a run's folder, since it has no result.json.")
    for name, kind in ((SURVEY_PLOTS, SurveyFolder), (SITE_FILE, SiteFolder)):
        if (path / name).is_file() and not (path / "config.toml").is_file():
            return kind(path)
    return RunFolder(path)


def site_around(path: Path) -> SiteFolder | None:
    """The site's run that this loop's folder belongs to, if there is one."""
    parent = path.absolute().parent if path.name in ("", "..") else path.parent
    found = open_run(parent) if (parent / "result.json").is_file() else None
    return found if isinstance(found, SiteFolder) else None


def new_run(
    out: Path | None, site: Site, names: Iterable[str]
) -> tuple[RunFolder, Mapping[str, RunFolder]]:
    """Make the run's folder and each loop's. For a loop's own file, they are the same."""
    if site.single:
        return (folder := RunFolder.create(out, site.name)), dict.fromkeys(names, folder)
    whole = SiteFolder.create(out, site.name)
    try:
        return whole, whole.lay_out(site, names)
    except OSError as error:
        raise unwritable(whole.path, error) from None
