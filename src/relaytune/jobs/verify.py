"""`verify`: try settings in closed loop, and judge the response against the prediction."""

import math
from contextlib import suppress
from pathlib import Path

import numpy as np

from relaytune.client.engine_job import EngineJob
from relaytune.client.loop_client import LoopClient, check_may_take
from relaytune.client.stored_run import check_meaning, config_for, earlier_settings, note_rollback
from relaytune.config.file import load_config
from relaytune.config.groups import Site
from relaytune.config.loop import Config
from relaytune.control.margins import margins
from relaytune.control.pid import Pid
from relaytune.errors import Aborted, CheckCode, Invalid
from relaytune.experiments.record import Measurement
from relaytune.formatting import number, quoted
from relaytune.identify.fit import MIN_SAMPLES
from relaytune.identify.trace import Excitation, Trace
from relaytune.results import build
from relaytune.results.device import new_settings
from relaytune.results.stored import Keys, StoredLoop, designed_again
from relaytune.runtime.messages import Proposal, Verify
from relaytune.safety.gate import NewSettings, same_settings
from relaytune.safety.monitors.trial import OSCILLATES, WRONG_ACTION
from relaytune.safety.states import Event
from relaytune.store.fit_file import FitFile
from relaytune.store.folders import open_run
from relaytune.store.result import Result, VerificationPart
from relaytune.store.run_folder import RunFolder
from relaytune.tuning.by_rule import Tuning
from relaytune.tuning.design import Design
from relaytune.tuning.known_plant import KnownPlant
from relaytune.validate.check import Refusal
from relaytune.validate.checks import first_refusal
from relaytune.validate.controller import ControllerCase, compare_controller
from relaytune.validate.model import Conditions
from relaytune.validate.trial import TrialCase, derivative_kick
from relaytune.validate.validation import examine

_DIAGNOSES = {Event.OSCILLATION: OSCILLATES, Event.WRONG_ACTION: WRONG_ACTION}
_HOLD = 2.0  # lengths of the tuning test, whose model knows nothing of what comes later
_OF_THE_TIMEOUT = 0.25  # the longest that the step is held, since it may be held twice


def verify_job(
    source: Path | Config,
    run: Path | None = None,
    terms: tuple[float | None, float | None, float | None] = (None, None, None),
    keys: Keys | None = None,
    *,
    step: float | None = None,
    hold: float = 0.0,
    out: Path | None = None,
    keep: bool = True,
) -> EngineJob:
    """Try a run's settings; or `terms`, which are kc, ti and td; or else the device's own.

    `keys` design the run's settings again first. `step` is in PV units, and `hold` in seconds.
    """
    kc, ti, td = terms
    if terms != (None, None, None) and (run or not (kc and ti)):
        raise Invalid("Give either a run's folder, or both --kc and --ti.")
    if keys and not run:
        raise Invalid("Flags such as `--ms` design a run's settings again. Give its folder.")
    config = load_config(source) if isinstance(source, Path) else source
    here = config.experiment.model_copy(update={"setpoints": None})  # a trial stays at one point
    config, rule = config.model_copy(update={"experiment": here}), "given"
    task = Verify(NewSettings(Pid(kc, ti, td or 0.0)) if kc and ti else None, step, hold)
    if stored := StoredLoop(open_run(run)) if run else None:
        config, designed = config_for(stored.folder, stored.run, config), stored.run
        if keys and stored.has_settings:
            designed = designed_again({"": stored}, keys)[""]
        look = min(_HOLD * _test_length(stored), _OF_THE_TIMEOUT * (here.timeout or math.inf))
        new, earlier = new_settings(designed, stored.folder.path), earlier_settings(stored.run)
        task = Verify(new, step, hold, earlier, look)
        rule = designed.settings.rule if designed.settings else rule
    if task.settings is None and not config.settings:
        raise Invalid("A rig without a controller holds no settings. Give a run, or --kc and --ti.")
    if step is not None and not 0 < abs(step) < config.pv.bounds[1] - config.pv.bounds[0]:
        raise Invalid("`--step` must not be 0, and must fit within `pv.limits`.")
    check_may_take(config)
    folder = RunFolder.create(out, config.loop.name) if keep else None
    client = _TrialLoop(config, task, folder, stored, rule)
    client.found = client.found.but(
        config=str(source) if isinstance(source, Path) else None,
        tried=stored and str(stored.folder.path),
        tried_with=dict(keys or {}),
    )
    return EngineJob(Site.of(config), [client], folder, stored.folder if stored else None)


def _test_length(stored: StoredLoop) -> float:
    """Without the way to a setpoint. A log may be days long, so it sets no length for a trial."""
    run, fitted = stored.run, stored.fit.time
    if run.log or not run.duration:
        return 0.0
    if run.schedule and run.model and run.model.horizon:
        return 2 * run.model.horizon
    return fitted[-1] - fitted[0] if fitted else run.duration


class _TrialLoop(LoopClient):
    def __init__(
        self,
        config: Config,
        task: Verify,
        folder: RunFolder | None,
        stored: StoredLoop | None,
        rule: str,
    ) -> None:
        super().__init__(config, task, folder)
        self._task, self._stored, self._rule = task, stored, rule
        self._measurement = Measurement(0.0)

    def adopt(self, proposal: Proposal) -> None:
        super().adopt(proposal)
        if self._stored:
            check_meaning(self._stored.folder, self._stored.run, self.config)

    def conclude(self, measurement: Measurement) -> None:
        self._measurement, self.found = measurement, self.found.noting(*measurement.warnings)

    def finish(self) -> Result:
        taken, outcome = self.taken, self.outcome
        if not (taken and taken.trial):
            return self.result()
        pid, trace = taken.trial.pid, self.trace(self._measurement.since)
        plant, controller = self._plant(trace), ControllerCase()
        found = margins(plant.model, pid, self.config.scan) if plant.model else None
        tried = Design(plant, self.config.requirements, Tuning(self._rule, pid, found))
        self.found = build.with_design(self.found, tried)
        if taken.trial.by_device and len(self.recording.rows) > MIN_SAMPLES:
            controller = compare_controller(self.config, taken.new or self.old, trace)
        trial, refusal = self._judge(trace, tried, controller)
        error = None
        if refusal and trial and not outcome.cause:
            text = f"The settings failed the trial. {trial.diagnosis} {outcome.message}"
            error = Aborted(text, CheckCode(refusal.check.code))
        elif outcome.reason:
            text = f"{outcome.message} {refusal.message() if refusal else ''}"
            error = Aborted(text.strip(), outcome.reason)
        kick = derivative_kick(self.recording.columns.T, pid, self.config)
        if error:
            whose, advised = self._whose_settings(trial)
            error = Aborted(f"{kick or ''} {error} {whose}".strip(), error.reason)
            trial = trial and trial.but(rollback_advised=advised)
        if kick and trial:
            trial = trial.but(diagnosis=f"{trial.diagnosis} {kick}")
        return self.result(outcome.kept, error).but(verification=trial)

    def _plant(self, trace: Trace) -> KnownPlant:
        """The run's model; or else the one that this trial shows, if that can be trusted."""
        if self._stored and (run := self._stored.run).model:
            self.found = self.found.but(model=run.model, ultimate=run.ultimate)
            return KnownPlant(run.model.plant)
        if (marks := self._measurement.trial) and marks.load:
            trace = trace.rows(0, int(np.searchsorted(trace.time, marks.load)))
        with suppress(Aborted):
            validation = examine(trace, Conditions(self.config.requirements, self.config))
            if not validation.refusal:
                found = build.with_validation(self.found, validation)
                self.found = found.but(warnings=self.found.warnings)
                return validation.plant
        return KnownPlant(action=self.config.controller.action or "reverse")

    def _judge(
        self, trace: Trace, tried: Design, controller: ControllerCase
    ) -> tuple[VerificationPart | None, Refusal | None]:
        """There is no part for a trial that was cut short by something other than its settings."""
        events = [event for event in self.outcome.events if event in _DIAGNOSES]
        if events or not (marks := self._measurement.trial):
            parts = (VerificationPart(passed=False, diagnosis=_DIAGNOSES[x]) for x in events)
            return next(parts, None), first_refusal(Excitation.TRIAL, controller)
        length = _test_length(self._stored) if self._stored else None
        pid, model = tried.tuning.pid, tried.plant.model
        case = TrialCase(trace, marks, pid, self.config, model, controller.algorithm, length)
        if curve := case.predicted:
            self.fit_file = FitFile(time=curve[0].tolist(), fitted=curve[1].tolist())
        if case.step_is_small:
            small = f"The step of {number(marks.size)} is small beside the noise."
            self.found = self.found.noting(f"{small} Try a larger `--step`.")
        refusal = first_refusal(Excitation.TRIAL, controller, case)
        return case.part(refusal and refusal.message()), refusal

    def _whose_settings(self, trial: VerificationPart | None) -> tuple[str, bool]:
        """Which settings the last reading shows, and whether a rollback is advised."""
        reading, stored, earlier = self.outcome.reading, self._stored, self._task.earlier
        if not (reading and self.old):
            return "", False
        if stored and earlier and self.outcome.kept:
            self.found = self.found.noting(*note_rollback(stored.folder, stored.run))
            return f"The settings from before {stored.folder.path} were put back.", False
        if stored and earlier and any(same_settings(reading, held) for held in earlier.replacing):
            advice = "The run's settings are still in the device. To put the earlier ones back: "
            advice += f"relaytune rollback {quoted(str(stored.folder.path))}"
            return advice, bool(trial and not trial.passed and self.outcome.status != "unsafe")
        if not same_settings(reading, self.old) or trial is None:
            return "", False
        if self._task.settings and self.taken and self.taken.new != self.old:
            return "", False  # the outcome says that the original settings are restored
        return "These are the device's own settings, and they are still in it.", False
