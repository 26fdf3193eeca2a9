"""A job with an experiment: it keeps the trace, fits it when asked, and has a run folder."""

import math
from abc import abstractmethod
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from relaytune.config.loop import Config
from relaytune.errors import Aborted, Invalid, Status
from relaytune.experiments.record import FitAnswer, FitQuestion
from relaytune.identify.fit import identify
from relaytune.identify.identification import Identification
from relaytune.identify.sampling import as_the_controller_moved
from relaytune.identify.trace import Moves, Trace, moves_of
from relaytune.jobs.adequacy import assess
from relaytune.jobs.engine_job import EngineJob, save_result
from relaytune.jobs.settings import Tuning, keep_curves
from relaytune.points import Values
from relaytune.runtime.messages import News, Proposal, Row, Task
from relaytune.safety.outcome import Outcome
from relaytune.store.fit_file import FitFile
from relaytune.store.result import Result
from relaytune.store.run_folder import RunFolder, TraceWriter

UNFINISHED = (
    "This run has not ended, or was killed. If it is no longer running, run `relaytune recover` "
    "with its config."
)


class ExperimentJob(EngineJob):
    def __init__(self, config: Config, task: Task, out: Path | None, *, keep: bool = True) -> None:
        self.folder = RunFolder.create(out, config.loop.name) if keep else None
        super().__init__(config, task, self.folder.log if self.folder else None)
        self.tuning = Tuning.for_loop(config)
        self.rows: list[Row] = []
        self.latest: tuple[Identification, FitAnswer] | None = None
        self.frame: dict[str, object] = {}  # further fields of each of its results
        self._writer: TraceWriter | None = None

    def open(self) -> None:
        if self.folder:
            try:
                self.folder.save_config(self.config)
                self._writer = TraceWriter(self.folder)
            except OSError as error:
                raise Invalid(
                    f"{self.folder.path}: cannot be written ({error.strerror})."
                ) from None

    def _run(self) -> Result:
        try:
            return super()._run()
        finally:
            self._close_the_trace()

    def _close_the_trace(self) -> None:
        if self._writer:
            self._writer.close()

    def close(self, outcome: Outcome) -> Result:
        self._close_the_trace()
        result = super().close(outcome)
        time, pv, output, _ = np.array(self.rows[:]).reshape(-1, 4).T
        keep_curves(result, time, pv, output, self.evidence())
        if self.folder:
            result.warnings += save_result(self.folder, result)
            self._save_evidence()
        return result

    @abstractmethod
    def evidence(self) -> FitFile | None: ...

    def adopt(self, proposal: Proposal) -> None:
        super().adopt(proposal)
        if proposal.trial and proposal.new:  # the trial runs on its own filter and weight
            self.config = self.order.config.as_read(proposal.traits | proposal.new)
        self.tuning = replace(Tuning.for_loop(self.config), method=self.tuning.method)

    def keep_way_back(self, pending: Values | None) -> None:
        if self.folder:
            unfinished = self.result_of(Outcome("unsafe", UNFINISHED), new=pending, pending=pending)
            self.folder.save_result(unfinished)
            self._save_evidence()

    def result_of(
        self,
        outcome: Outcome,
        *,
        new: Values | None = None,
        pending: Values | None = None,
        refusal: str | None = None,
        **parts: object,
    ) -> Result:
        """`refusal` takes the place of the verdict's message, and turns "ok" into "aborted"."""
        status: Status = "aborted" if refusal and outcome.status == "ok" else outcome.status
        frame = {
            "status": status,
            "message": "" if status == "ok" else refusal or outcome.message,
            "duration": outcome.duration,
            "loop": self.loop_part,
            "device": self.device_part(new, pending),
            "started": self.started,
            "folder": str(self.folder.path) if self.folder else None,
        }
        return self.tuning.result(outcome.warnings, **frame | self.frame | parts)

    def tell(self, news: News) -> None:
        if isinstance(news, Row):
            self.rows.append(news)
            self._keep(news)
        super().tell(news)

    def assess(self, question: FitQuestion) -> FitAnswer:
        try:
            trace = self.trace(question.since)
            rough = identify(trace, "rough") if question.rough else None
            found = FitAnswer(rough.model, curve=rough.curve) if rough else self.fit(trace)[1]
        except Aborted as error:
            found = FitAnswer(None, doubt=str(error))
        if found.model and (point := found.model.ultimate_for(self.config.scan.period)):
            self._emit("estimate", ku=point.ku, pu=point.pu, in_doubt=bool(found.doubt))
        return found

    def trace(self, since: float, until: float = math.inf) -> Trace:
        assert self.taken
        time, pv, output, _ = np.array(self.rows[:]).reshape(-1, 4).T
        pv[~self.config.pv.plausible(pv) & ~np.isnan(pv)] = np.inf
        sent = np.array([write.time for write in self.writes[:] if write.point == "output"])
        found, split = self.taken.values["output"], self.config.output.split
        trace = Trace(time, pv, output, found, split).moved_at(sent).since(since, until)
        if not self.config.stays_in_auto or len(trace.time) < 2:
            return trace
        return self.under_the_device(trace)

    def under_the_device(self, trace: Trace) -> Trace:
        """With the device's own controller in charge."""
        scan = self.config.scan.period
        closed = trace.in_closed_loop(self.setpoint_moves(), scan)
        return as_the_controller_moved(closed, scan, in_step=self.simulated)  # one clock runs both

    def setpoint_moves(self) -> Moves:
        """When each was sent, and the value that the device then held."""
        assert self.taken
        sent = [(w.time, w.value) for w in self.writes[:] if w.point == "setpoint" and w.time > 0]
        start = (
            self.taken.values["setpoint"] if self.config.stays_in_auto or not sent else sent[0][1]
        )
        when, level = np.array([(0.0, start), *sent]).T
        if self.config.stays_in_auto and sent:
            time, *_, held = np.array(self.rows[:]).T
            last = np.searchsorted(time, [*when[2:], np.inf], "right") - 2  # before the next move
            level[1:] = np.where(time[last] > when[1:], held[last], level[1:])
        return moves_of(when, level)

    def fit(self, trace: Trace) -> tuple[Identification, FitAnswer]:
        fit = identify(trace, cycle_time=self.config.output.cycle_time)
        self.latest = fit, assess(fit, self.tuning.specification(fit.noise))
        return self.latest

    def _save_evidence(self) -> None:
        if self.folder and (evidence := self.evidence()):
            with suppress(OSError):  # a disk that is full has been reported with the result
                self.folder.save_evidence(evidence)

    def _keep(self, row: Row) -> None:
        if self._writer:
            try:
                self._writer.add(*row)
            except OSError as error:
                self._writer.close()
                self._writer = None
                self.stop.set(f"The trace cannot be written ({error.strerror}).")
