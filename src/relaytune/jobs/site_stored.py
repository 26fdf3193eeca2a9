"""Jobs on a site's stored run: design it again, write it, and take it out again."""

from collections.abc import Mapping, Sequence
from typing import Any

from relaytune.config.groups import Site
from relaytune.config.loop import Config
from relaytune.errors import Aborted, Invalid
from relaytune.jobs.apply import ApplyJob, RollbackJob, earlier_settings
from relaytune.jobs.design import design_from_run, tuning_of_run
from relaytune.jobs.engine_job import EngineJob, save_result
from relaytune.jobs.member import AssumedJob
from relaytune.jobs.pair import design_pair, stored_pair
from relaytune.jobs.site import SiteJob, site_result
from relaytune.store.result import Result, SiteResult
from relaytune.store.run_folder import RunFolder
from relaytune.store.site_folder import SiteFolder


def present_result(folder: SiteFolder) -> SiteResult:
    """From each loop's own folder, which later commands keep up to date."""
    stored, members = folder.site_result(), folder.members(folder.site())
    results = []
    for result in stored.loops:
        member = members.get(result.loop.name if result.loop else "")
        if member and (member.path / "result.json").exists():
            result = member.placed_result()
        elif member:  # its run was killed before its turn
            result = Result(status="aborted", message="Its turn never came.", loop=result.loop)
        results.append(result)
    found = site_result(stored.site, results, folder.path)
    return found.model_copy(update={"started": stored.started, "config": stored.config})


def _runs(members: Mapping[str, RunFolder], names: Sequence[str]) -> dict[str, Result]:
    begun = (name for name in names if (members[name].path / "result.json").exists())
    return {name: members[name].result() for name in begun}


def _designed(
    folder: SiteFolder, names: Sequence[str] | None, changes: dict[str, Any]
) -> dict[str, Result]:
    """The picked loops that have settings, designed again if there are `changes`."""
    site = folder.site()
    members = folder.members(site)
    runs = _runs(members, site.picked(names))
    usable = {n: run for n, run in runs.items() if run.settings and run.model}
    for name in set(names or ()) - usable.keys():
        raise Aborted(f"{members[name].path} has no settings to use.")
    if not usable:
        raise Aborted(f"No loop of {folder.path} has settings to use.")
    if not changes:
        return usable
    for pair in (pair for pair in site.pairs if set(pair) <= usable.keys()):
        if changes.get("rule", "optimal") != "optimal":
            raise Invalid(
                f"{' and '.join(pair)} interact, and only the optimal rule allows for that."
            )
        usable |= _pair_again({name: members[name] for name in pair}, changes)
    for name, run in usable.items():
        if not run.pair:
            usable[name] = design_from_run(members[name], changes, compare=False)
    return usable


def _pair_again(folders: Mapping[str, RunFolder], changes: dict[str, Any]) -> dict[str, Result]:
    runs = [folder.result() for folder in folders.values()]
    evidence = [folder.evidence() for folder in folders.values()]
    tunings = [
        tuning_of_run(run, known, folder.config(), changes)
        for run, known, folder in zip(runs, evidence, folders.values(), strict=True)
    ]
    design_pair(tunings, list(folders), *stored_pair(runs, evidence))
    return {
        name: tuning.result(
            model=run.model, loop=run.loop, ultimate=run.ultimate, assumes=run.assumes
        )
        for name, tuning, run in zip(folders, tunings, runs, strict=True)
    }


def design_from_site(folder: SiteFolder, changes: dict[str, Any]) -> SiteResult:
    results = _designed(folder, None, changes)
    for result in results.values():
        for slave in result.assumes or ():
            if changes and slave.loop in results:
                result.warnings.append(
                    f"This still assumes the run's own settings of {slave.loop}."
                )
    return site_result(folder.site_result().site, list(results.values()))


class _StoredSiteJob(SiteJob):
    def __init__(self, folder: SiteFolder, site: Site, members: Mapping[str, EngineJob]) -> None:
        members = {name: members[name] for name in site.loops if name in members}
        picked = [name for name, job in members.items() if not isinstance(job, AssumedJob)]
        super().__init__(site, members, picked, folder.log)
        self.folder, self.revises = folder, folder

    def finish(self, results: Sequence[Result]) -> SiteResult:
        result = site_result(self.name, results, self.folder.path)
        result.warnings += save_result(self.folder, present_result(self.folder))
        return result


def _config(other: Site | None, name: str) -> Config | None:
    if other and name not in other.loops:
        raise Invalid(f"The site of `--config` has no loop {name}.")
    return other.as_held(name) if other else None


def apply_site(
    folder: SiteFolder, other: Site | None, names: Sequence[str] | None, changes: dict[str, Any]
) -> SiteJob:
    site, designed = folder.site(), _designed(folder, names, changes)
    members = folder.members(site)
    for name, run in _runs(members, list(site.loops)).items():
        slaves = {slave.loop for slave in run.assumes or ()} & designed.keys()
        if changes and slaves and (name in designed or run.written):
            raise Invalid(
                f"{name} was tested through the run's own settings of {min(slaves)}, so those "
                "cannot change under it. Pick the other loops with `--loop`, or tune again with "
                "the new keys."
            )
    jobs: dict[str, EngineJob] = {}
    for name, run in designed.items():
        if run.pair and run.pair.partner not in designed:
            raise Aborted(f"{name} goes together with {run.pair.partner}, which has no settings.")
        jobs[name] = ApplyJob(members[name], _config(other, name), run)
        for slave in (slave for slave in run.assumes or () if slave.loop not in designed):
            config = _config(other, slave.loop) or site.loops[slave.loop]
            jobs[slave.loop] = AssumedJob(config, name, slave.in_device)
    return _StoredSiteJob(folder, site, jobs)


def rollback_site(folder: SiteFolder, other: Site | None, names: Sequence[str] | None) -> SiteJob:
    site = folder.site()
    members = folder.members(site)
    written = {n: r for n, r in _runs(members, list(site.loops)).items() if earlier_settings(r)}
    undone = [name for name in site.picked(names) if name in written]
    if not undone:
        raise Aborted(
            f"No settings of {folder.path} are written, so there is nothing to roll back."
        )
    for name, run in written.items():
        for slave in (slave.loop for slave in run.assumes or () if slave.new):
            if slave in undone and name not in undone:
                raise Invalid(
                    f"{name} assumes the new settings of {slave}. Give `--loop` for both."
                )
    return _StoredSiteJob(
        folder, site, {n: RollbackJob(members[n], _config(other, n)) for n in undone}
    )
