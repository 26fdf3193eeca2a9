"""`check` and `recover` on a site: each loop in turn, so that a device has one connection."""

from collections.abc import Sequence
from pathlib import Path

from relaytune.config.file import make_driver
from relaytune.config.groups import Site
from relaytune.errors import Invalid
from relaytune.jobs.check import check
from relaytune.jobs.job import Event, Job
from relaytune.jobs.pair import refuse_for_a_pair
from relaytune.jobs.recover import RecoverJob
from relaytune.jobs.site import site_result
from relaytune.runtime.link import Source
from relaytune.safety.recovery import Way
from relaytune.store.result import Result, SiteResult


def check_site(site: Site, names: Sequence[str] | None) -> SiteResult:
    results = []
    for name in site.picked(names, whole_pairs=False):
        results.append(result := check(site.loops[name]))
        try:
            config = site.as_held(name)
            if any(name in pair for pair in site.pairs):
                refuse_for_a_pair(config)
        except Invalid as error:
            result.warnings.append(f"Before `tune`: {error}")
    return site_result(site.name, results)


class SiteRecoverJob(Job):
    """A family is mended whole, slaves first. Only a loop that needs a write asks for a yes."""

    def __init__(
        self, site: Site, names: Sequence[str] | None, way: Way, journal: Path | None
    ) -> None:
        wanted = set(site.picked(names, whole_pairs=False))
        whole = (group.loops for group in site.groups(site.loops) if wanted & {*group.loops})
        order = [name for group in whole for name in group]
        self._picked = [name for name in site.loops if name in order]
        keys = frozenset(Source(c, make_driver(c)).key for c in site.loops.values())
        self._jobs = {
            name: RecoverJob(site.loops[name], way, journal, keys)
            if name in wanted
            else RecoverJob(site.loops[name], "mend", None, keys)
            for name in order
        }
        jobs = list(self._jobs.values())
        super().__init__(site.name, [job.config for job in jobs], jobs[0].simulated)

    def confirm(self, proposal_id: str) -> bool:
        if self.proposal and self.proposal["id"] == proposal_id:
            self.proposal = None
        return any(job.confirm(proposal_id) for job in self._jobs.values())

    def _run(self) -> SiteResult:
        results: dict[str, Result] = {}
        for name, job in self._jobs.items():

            def forward(event: Event, name: str = name) -> None:
                self.proposal = event if event["event"] == "proposal" else None
                if (kind := (details := {"loop": name} | event).pop("event")) != "result":
                    self._emit(kind, **details)

            job.stop = self.stop
            job.subscribe(forward)
            results[name] = job.run()
        return site_result(self.name, [results[name] for name in self._picked])
