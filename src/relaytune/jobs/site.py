"""A job on a whole site. It is the engine's front, and passes each call on to a loop's own job."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from relaytune.config.groups import Site
from relaytune.errors import EXIT_STATUS, Invalid, Status
from relaytune.jobs.engine_job import EngineJob, save_result
from relaytune.jobs.experiment import UNFINISHED
from relaytune.jobs.job import Event, Job
from relaytune.jobs.member import MemberJob, WaitJob
from relaytune.jobs.pair import PairedJob, join, refuse_for_a_pair
from relaytune.jobs.settings import time_stamp
from relaytune.jobs.site_proposal import for_a_site
from relaytune.jobs.tune import refuse_early
from relaytune.runtime.messages import ForLoop, OfLoop, Proposal, SiteOrder
from relaytune.safety import states
from relaytune.safety.outcome import Outcome
from relaytune.store.result import Result, SiteResult
from relaytune.store.site_folder import SiteFolder


def worst(results: Sequence[Result]) -> Status:
    return max((result.status for result in results), key=EXIT_STATUS.__getitem__, default="ok")


def site_result(name: str, results: Sequence[Result], folder: Path | None = None) -> SiteResult:
    """A loop that needs a person comes first in the message."""
    failed = sorted(results, key=lambda result: -EXIT_STATUS[result.status])
    lines = [f"{r.loop.name}: {r.message}" for r in failed if r.loop and r.status != "ok"]
    times = [r.duration for r in results if r.duration and not _is_the_second(r, results)]
    return SiteResult(
        status=worst(results),
        message="\n".join(lines),
        duration=sum(times) if times else None,
        written=any(result.written for result in results),
        folder=str(folder) if folder else None,
        site=name,
        loops=list(results),
    )


def _is_the_second(result: Result, results: Sequence[Result]) -> bool:
    """Of a pair, whose one test is counted once."""
    earlier = results[: next(k for k, each in enumerate(results) if each is result)]
    return any(result.pair and r.loop and r.loop.name == result.pair.partner for r in earlier)


class SiteJob(Job):
    def __init__(
        self, site: Site, members: Mapping[str, EngineJob], picked: Sequence[str], log: Path | None
    ) -> None:
        """The members that are not `picked` are only held for the others' sake."""
        jobs = list(members.values())
        super().__init__(site.name, [job.config for job in jobs], jobs[0].simulated)
        self._members, self._picked, self.started = members, picked, time_stamp()
        orders = {name: job.order for name, job in members.items()}
        self._order = SiteOrder(orders, site.groups(members), log)
        self._outcomes: dict[str, Outcome] = {}
        self._results: dict[str, Result] = {}
        self._winding_up = threading.Lock()
        for name, job in members.items():
            job.stop = self.stop
            job.subscribe(partial(self._forward, name))

    def _run(self) -> SiteResult:
        for job in self._members.values():
            job.open()
        self._execute(self._order, self)
        self.wind_up(list(self._members))
        results = {name: self._results[name] for name in self._members}
        bar = EXIT_STATUS[worst([results[name] for name in self._picked])]

        def matters(name: str) -> bool:
            status, events = results[name].status, self._outcomes[name].events
            changed = status == "unsafe" or states.Event.TAKEN_OVER in events
            return name in self._picked or changed or EXIT_STATUS[status] > bar

        return self.finish([results[name] for name in filter(matters, results)])

    def finish(self, results: Sequence[Result]) -> SiteResult:
        return site_result(self.name, results)

    def tell(self, news: OfLoop) -> None:
        if isinstance(news.news, Outcome):
            self._outcomes[news.loop] = news.news
        else:
            self._members[news.loop].tell(news.news)

    def approve(self, proposals: Mapping[str, Proposal | str]) -> None:
        for name, proposal in proposals.items():
            if isinstance(proposal, Proposal):
                self._members[name].adopt(proposal)
        configs = {name: job.config for name, job in self._members.items()}
        self._propose(for_a_site(self._order, configs, proposals))

    def pass_on(self, call: ForLoop) -> object:
        return getattr(self._members[call.loop], call.method)(call.argument)

    def wind_up(self, loops: Sequence[str]) -> None:
        with self._winding_up:
            for name in (name for name in loops if name not in self._results):
                self._results[name] = result = self._members[name].close(self._outcomes[name])
                self._emit("ended", loop=name, status=result.status, message=result.message)

    def _forward(self, name: str, event: Event) -> None:
        self._emit(event["event"], **{k: x for k, x in event.items() if k != "event"}, loop=name)


class SiteTuneJob(SiteJob):
    def __init__(
        self,
        site: Site,
        names: Sequence[str] | None = None,
        *,
        write: bool = False,
        out: Path | None = None,
        keep: bool = True,
    ) -> None:
        picked = site.picked(names)
        configs = {name: site.as_held(name) for name in site.with_relatives(picked)}
        pairs = [pair for pair in site.pairs if pair[0] in picked]
        paired = {name for pair in pairs for name in pair}
        for name in picked:
            try:
                refuse_early(configs[name], write)
            except Invalid as error:
                raise Invalid(f"{name}: {str(error).removeprefix(f'{name}: ')}") from None
            if name in paired:
                refuse_for_a_pair(configs[name])
        self.frame: dict[str, object] = {}  # further fields of its result
        self.folder = SiteFolder.create(out, site.name) if keep else None
        try:
            folders = self.folder.lay_out(site, configs) if self.folder else {}
        except OSError as error:
            raise Invalid(f"{out or 'runs'}: cannot be written ({error.strerror}).") from None
        group_of = {name: group for group in site.groups(configs) for name in group.loops}
        members: dict[str, EngineJob] = {}
        for name, config in configs.items():
            group, folder = group_of[name], folders.get(name)
            if name in picked:
                kind = PairedJob if name in paired else MemberJob
                serves = bool(set(group.above(name)) & set(picked))
                members[name] = kind(config, folder, write=write, serves=serves)
            else:
                held = bool(set(group.below(name)) & set(picked))
                members[name] = WaitJob(config, folder, in_manual=held)
        for name, job in members.items():
            if isinstance(job, MemberJob):
                job.slaves = [members[slave] for slave in group_of[name].slaves(name)]
        for first, second in ((members[a], members[b]) for a, b in pairs):
            assert isinstance(first, PairedJob) and isinstance(second, PairedJob)
            join(first, second)
        super().__init__(site, members, picked, self.folder.log if self.folder else None)

    def _run(self) -> SiteResult:
        if self.folder:  # so that `rollback` finds its way, however this ends
            waiting = [
                Result(status="unsafe", message=UNFINISHED, loop=self._members[name].loop_part)
                for name in self._picked
            ]
            with suppress(OSError):  # each loop's own folder will refuse the run
                self.folder.save_result(self._whole(waiting))
        return super()._run()

    def finish(self, results: Sequence[Result]) -> SiteResult:
        result = self._whole(results)
        if self.folder:
            result.warnings += save_result(self.folder, result)
        return result

    def _whole(self, results: Sequence[Result]) -> SiteResult:
        result = site_result(self.name, results, self.folder.path if self.folder else None)
        return result.model_copy(update={"started": self.started, **self.frame})
