"""Write a run's settings later, or put the earlier ones back."""

from typing import Any

from relaytune.config.file import make_driver, overridden
from relaytune.config.loop import Config
from relaytune.errors import Aborted, Invalid
from relaytune.formatting import number, quoted
from relaytune.jobs.design import design_from_run
from relaytune.jobs.engine_job import EngineJob, save_result
from relaytune.jobs.offer import new_settings, old_against_new
from relaytune.jobs.settings import Tuning, time_stamp
from relaytune.points import Values
from relaytune.runtime.link import Source
from relaytune.runtime.messages import Proposal, Task
from relaytune.safety.gate import (
    EarlierSettings,
    check_same_loop,
    check_same_meaning,
    same_settings,
)
from relaytune.safety.outcome import Outcome
from relaytune.store.result import ChangePart, Result
from relaytune.store.run_folder import RunFolder
from relaytune.store.site_folder import SiteFolder

_OF_A_DESIGN = ("settings", "robustness", "design", "findings", "surge", "schedule", "pair")


def refuse_a_part(folder: RunFolder) -> None:
    """Of a site's run, whose loops may depend on each other."""
    run, parent = folder.result(), SiteFolder(folder.path.absolute().parent)
    name, others = run.loop.name if run.loop else "", [run.pair.partner] if run.pair else []
    if SiteFolder.holds_a_site(parent):
        site = parent.site()
        if any(member.path.samefile(folder.path) for member in parent.members(site).values()):
            others += [other for other in site.with_relatives([name]) if other != name]
    if others:
        raise Invalid(
            f"The settings of {name} go together with those of {' and '.join(others)}. "
            f"Give the site's folder, {quoted(str(parent.path))}, and pick loops with `--loop`."
        )


def earlier_settings(run: Result) -> EarlierSettings | None:
    """None unless the run has written its settings, or was killed as it did."""
    device = run.device
    written = [device.new if run.written else None, device.pending] if device else []
    if not (device and device.old and any(written)):
        return None
    model = run.model.plant if run.model else None
    return EarlierSettings(device.old, tuple(filter(None, written)), model)


def config_for(folder: RunFolder, run: Result, config: Config | None) -> Config:
    """The given config or else the run's own, once it is known to mean what the run's did."""
    config = config or folder.config(to_write=True)
    if config is None:
        raise Invalid(f"{folder.path} was fitted from a log. Name the loop with `--config`.")
    if run.device:
        check_same_loop(Source(config, make_driver(config)), str(folder.path), run.device.id)
        check_meaning(folder, run, config.as_read(run.device.traits), "config")
    if run.method == "setpoint" and not config.stays_in_auto:  # as after `tune --method setpoint`
        return overridden(config, "experiment", {"method": "setpoint"})
    return config


def check_meaning(folder: RunFolder, run: Result, config: Config, of: str = "block") -> None:
    if run.device:
        meaning = run.device.meaning
        if meaning is None:  # the first release did not store it
            meaning = own.meaning_of_settings if (own := folder.config()) else {}
        check_same_meaning(config, str(folder.path), meaning, of)


class _WriteJob(EngineJob):
    def __init__(self, config: Config, task: Task, folder: RunFolder, run: Result) -> None:
        if not config.settings:
            raise Invalid("There is nowhere to write: the config has no `driver.points.p` and `i`.")
        super().__init__(config, task, folder.log)
        self.folder, self.stored, self.revises = folder, run, folder

    def adopt(self, proposal: Proposal) -> None:
        super().adopt(proposal)
        check_meaning(self.folder, self.stored, self.config)

    def result_of(self, outcome: Outcome, **parts: Any) -> Result:
        device = self.device_part(outcome.kept)
        if device and outcome.kept:
            undoing = isinstance(self.order.task, EarlierSettings)
            device.changes = [change(self.old, outcome.kept, rollback=undoing)]
        return Tuning.for_loop(self.config).result(
            outcome.warnings,
            status=outcome.status,
            message="" if outcome.status == "ok" else outcome.message,
            written=outcome.kept is not None,
            loop=self.loop_part,
            device=device,
            started=self.started,
            **parts,
        )


class ApplyJob(_WriteJob):
    def __init__(
        self, folder: RunFolder, config: Config | None, changes: dict[str, Any] | Result
    ) -> None:
        """`changes` design the run again first; or they are what has come of that."""
        run = folder.result()
        config = config_for(folder, run, config)
        self.config_file: str | None = None  # a log's run has no config, and a rollback needs one
        if isinstance(changes, Result):
            self._designed = changes
        else:
            refuse_a_part(folder)
            self._designed = design_from_run(folder, changes, compare=False) if changes else run
        super().__init__(config, new_settings(self._designed, folder.path), folder, run)
        for slave in run.assumes or () if not isinstance(changes, Result) else ():
            held = ", ".join(f"{name} = {number(x)}" for name, x in slave.in_device.items())
            self.cautions.append(
                f"These settings assume that {slave.loop} has {held}, which only a site's run "
                "can check. See that it does."
            )

    def keep_way_back(self, pending: Values | None) -> None:
        self.folder.save_result(self._run_with(pending=pending))

    def finish(self, outcome: Outcome) -> Result:
        designed = self._designed
        parts = {part: getattr(designed, part) for part in _OF_A_DESIGN}
        result = self.result_of(outcome, ultimate=designed.ultimate, model=designed.model, **parts)
        if outcome.kept:
            parts |= {"written": True, "model": designed.model}
            run = self._run_with(new=outcome.kept).model_copy(update=parts)
            assert run.device and run.settings
            run.config = run.config or self.config_file
            run.device.changes += result.changes
            run.comparison = result.comparison = old_against_new(run, self.config)
            result.warnings += save_result(self.folder, run)
        elif self.taken and outcome.status != "unsafe":
            result.warnings += save_result(self.folder, self.stored)
        return result

    def _run_with(self, new: Values | None = None, pending: Values | None = None) -> Result:
        """A rollback goes to what these settings replaced, not to an earlier design of the run."""
        run, before, earlier = self.stored, self.stored.device, earlier_settings(self.stored)
        device = self.device_part(new, pending)
        assert device
        ours = earlier and any(same_settings(self.old, held) for held in earlier.replacing)
        if before and earlier and ours:
            device.old, device.new, device.found = before.old, new or self.old, before.found
        device.changes = list(run.changes)
        device.writes = (before.writes if before else []) + device.writes
        return run.model_copy(update={"device": device, "written": bool(ours)})


class RollbackJob(_WriteJob):
    def __init__(self, folder: RunFolder, config: Config | None) -> None:
        run = folder.result()
        config, earlier = config_for(folder, run, config), earlier_settings(run)
        if earlier is None:
            raise Aborted(
                f"The settings of {folder.path} are not written, so there is nothing to roll back."
            )
        super().__init__(config, earlier, folder, run)

    def keep_way_back(self, pending: Values | None) -> None:
        """Both sets are in the folder already. This shows that it can take the outcome too."""
        self.folder.save_result(self.stored)

    def finish(self, outcome: Outcome) -> Result:
        result = self.result_of(outcome)
        if outcome.kept:
            left = result.device.left if result.device else None
            result.warnings += note_rollback(self.folder, self.stored, left)
        return result


def change(before: Values, after: Values, *, rollback: bool) -> ChangePart:
    return ChangePart(time=time_stamp(), rollback=rollback, before=before, after=after)


def note_rollback(folder: RunFolder, run: Result, left: object = None) -> list[str]:
    device = run.device
    assert device and device.old
    undone = change(device.new or device.pending or {}, device.old, rollback=True)
    changes = [*run.changes, undone]
    device = device.model_copy(update={"pending": None, "left": left, "changes": changes})
    return save_result(folder, run.model_copy(update={"written": False, "device": device}))
