"""A job that the engine carries out. This is the engine's front."""

import secrets
from abc import abstractmethod
from dataclasses import asdict, replace
from pathlib import Path

from relaytune.config.file import make_driver
from relaytune.config.loop import Config
from relaytune.config.outdated import cautions
from relaytune.errors import Aborted
from relaytune.experiments.record import FitAnswer, FitQuestion, Measurement
from relaytune.jobs.job import Job, plain
from relaytune.jobs.proposal import for_a_run
from relaytune.jobs.settings import time_stamp
from relaytune.points import RESTORED, Values, mode_name
from relaytune.runtime.messages import Contact, Latest, News, Order, Phase, Proposal, Row, Task
from relaytune.safety.gate import NewSettings
from relaytune.safety.held_loop import Write
from relaytune.safety.outcome import Outcome
from relaytune.store.result import DevicePart, LoopPart, Result, WritePart
from relaytune.store.run_folder import RunFolder

_KINDS = {Row: "sample", Latest: "latest", Phase: "phase", Write: "write", Contact: "contact"}


class EngineJob(Job):
    def __init__(self, config: Config, task: Task, log: Path | None) -> None:
        super().__init__(config.loop.name, [config], make_driver(config).simulated)
        self.config = config
        self.order, self.started = Order(config, task, secrets.token_hex(4), log), time_stamp()
        self.taken: Proposal | None = None  # the loop as it was when we took it
        self.writes: list[Write] = []
        self._left: Values | None = None
        self.cautions: list[str] = []  # for the confirmation, and for the result

    def _run(self) -> Result:
        self.open()
        return self.close(self._execute(self.order, self))

    def open(self) -> None:
        """Before the engine starts. May raise Invalid."""

    def close(self, outcome: Outcome) -> Result:
        """Once the engine has done with the loop."""
        self._left = outcome.reading
        return self.finish(
            replace(outcome, warnings=[*outcome.warnings, *cautions(self.config), *self.cautions])
        )

    @abstractmethod
    def finish(self, outcome: Outcome) -> Result:
        """After the loop is handed back: the work that need not cost plant time."""

    @abstractmethod
    def keep_way_back(self, pending: Values | None) -> None:
        """Put the old settings on disk, with those about to be written. May raise OSError."""

    def tell(self, news: News) -> None:
        if isinstance(news, Write):
            self.writes.append(news)
        self._emit(_KINDS[type(news)], **news._asdict())

    def adopt(self, proposal: Proposal) -> None:
        """Complete the config with what the block says of itself. May raise Aborted."""
        self.config = self.order.config.as_read(proposal.traits)

    def approve(self, proposal: Proposal) -> None:
        self.adopt(proposal)
        lines = for_a_run(self.config, self.order.task, proposal)
        lines += [("Caution", text) for text in self.cautions]
        envelope = asdict(proposal.envelope)
        self._propose(lines, device=proposal.device, values=proposal.values, envelope=envelope)

    def begin(self, proposal: Proposal) -> None:
        self.adopt(proposal)
        self.taken = proposal
        self.intend(None if proposal.trial else proposal.new)

    def intend(self, settings: Values | None) -> None:
        try:
            self.keep_way_back(settings)
        except OSError as error:
            raise Aborted(
                f"The run's folder cannot be written ({error.strerror}), and no settings are "
                "changed before the old ones are saved there."
            ) from None

    def assess(self, question: FitQuestion) -> FitAnswer:
        return FitAnswer(None)

    def conclude(self, measurement: Measurement) -> NewSettings | None:
        return None

    @property
    def old(self) -> Values:
        values = self.taken.values if self.taken else {}
        return {name: values[name] for name in self.config.settings if name in values}

    @property
    def loop_part(self) -> LoopPart:
        config = self.config
        return LoopPart(
            name=config.loop.name, pv_unit=config.pv.unit, output_unit=config.output.unit
        )

    def device_part(self, new: Values | None, pending: Values | None = None) -> DevicePart | None:
        if self.taken is None:
            return None
        labels = self.config.labels
        return DevicePart(
            id=self.taken.device,
            labels={name: labels[name] for name in self.old},
            old=self.old or None,
            new=new,
            writes=[WritePart(**write._asdict()) for write in self.writes[:]],
            pending=pending,
            traits=self.taken.traits,
            whole=self.taken.whole,
            meaning=self.config.meaning_of_settings,
            found=_state(self.taken.values),
            left=_state(self._left) if self._left else None,
        )


def _state(values: Values) -> dict[str, float | str | None]:
    state = {name: plain(values[name]) for name in ("pv", *RESTORED) if name in values}
    return state | ({"mode": mode_name(values["mode"])} if "mode" in values else {})


def save_result(folder: RunFolder, result: Result) -> list[str]:
    """After the run, a full disk is worth a warning and no more."""
    try:
        folder.save_result(result)
    except OSError as error:
        return [f"The result could not be saved in {folder.path}: {error.strerror}."]
    return []
