"""The job for a loop or for a site, as the terminal, the Python API and the workbench order it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from relaytune.config.file import load_config, overridden
from relaytune.config.groups import Site
from relaytune.config.loop import Config
from relaytune.config.site import load_loop_or_site, load_site
from relaytune.control.pid import Pid
from relaytune.errors import Invalid
from relaytune.jobs.apply import ApplyJob, RollbackJob, refuse_a_part
from relaytune.jobs.job import Job
from relaytune.jobs.recover import RecoverJob
from relaytune.jobs.site import SiteTuneJob
from relaytune.jobs.site_care import SiteRecoverJob
from relaytune.jobs.site_stored import apply_site, rollback_site
from relaytune.jobs.tune import TuneJob
from relaytune.jobs.verify import VerifyJob
from relaytune.safety.recovery import Way
from relaytune.store.run_folder import RunFolder
from relaytune.store.site_folder import SiteFolder

Names = Sequence[str] | None  # some loops of a site; None for all


def no_site(loops: Names) -> None:
    if loops:
        raise Invalid("`--loop` picks from a site, and this is one loop. Leave it out.")


def tune_job(
    config: Path | Config,
    loops: Names = None,
    keys: dict[str, Any] | None = None,
    method: str | None = None,
    *,
    write: bool = False,
    out: Path | None = None,
    keep: bool = True,
) -> Job:
    """`keys` are those of `[design]`."""

    def as_asked(own: Config) -> Config:
        own = overridden(own, "design", keys or {})
        return overridden(own, "experiment", {"method": method} if method else {})

    job: SiteTuneJob | TuneJob
    if isinstance(
        loaded := load_loop_or_site(config) if isinstance(config, Path) else config, Site
    ):
        asked = {name: as_asked(loaded.loops[name]) for name in loaded.picked(loops)}
        site = replace(loaded, loops={**loaded.loops, **asked})
        job = SiteTuneJob(site, loops, write=write, out=out, keep=keep)
    else:
        no_site(loops)
        job = TuneJob(as_asked(loaded), write=write, out=out, keep=keep)
    job.frame["config"] = str(config) if isinstance(config, Path) else None
    return job


def verify_job(
    config: Path | Config,
    run: Path | None,
    terms: tuple[float | None, float | None, float | None] = (None, None, None),
    keys: dict[str, Any] | None = None,
    *,
    step: float | None = None,
    hold: float = 0.0,
    out: Path | None = None,
    keep: bool = True,
) -> Job:
    """`terms` are kc, ti and td, in place of a run."""
    kc, ti, td = terms
    if terms != (None, None, None) and (run or not (kc and ti)):
        raise Invalid("Give either a run's folder, or both --kc and --ti.")
    loaded = load_config(config) if isinstance(config, Path) else config
    settings = Pid(kc, ti, td or 0.0) if kc and ti else RunFolder.open(run) if run else None
    job = VerifyJob(loaded, settings, step=step, hold=hold, out=out, keep=keep, keys=keys)
    job.frame["config"] = str(config) if isinstance(config, Path) else None
    return job


def apply_job(run: Path, config: Path | None, loops: Names, keys: dict[str, Any]) -> Job:
    """Without `config`, by the run's own copy."""
    if SiteFolder.holds_a_site(folder := RunFolder.open(run)):
        site = load_site(config) if config else None
        return apply_site(SiteFolder(folder.path), site, loops, keys)
    no_site(loops)
    job = ApplyJob(folder, load_config(config) if config else None, keys)
    job.config_file = str(config) if config else None
    return job


def rollback_job(run: Path, config: Path | None, loops: Names) -> Job:
    if SiteFolder.holds_a_site(folder := RunFolder.open(run)):
        return rollback_site(SiteFolder(folder.path), load_site(config) if config else None, loops)
    no_site(loops)
    refuse_a_part(folder)
    return RollbackJob(folder, load_config(config) if config else None)


def recover_job(config: Path, loops: Names, way: Way, journal: Path | None = None) -> Job:
    if isinstance(loaded := load_loop_or_site(config), Site):
        if journal and len(loops or ()) != 1:
            raise Invalid("`--journal` is one loop's. Name that loop with `--loop`.")
        return SiteRecoverJob(loaded, loops, way, journal)
    no_site(loops)
    return RecoverJob(loaded, way, journal)
