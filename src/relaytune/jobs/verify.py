"""A closed-loop trial of settings, judged against the prediction."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from relaytune.config.loop import Config
from relaytune.control.margins import margins, objection
from relaytune.control.pid import Pid
from relaytune.errors import Aborted, Invalid
from relaytune.experiments.record import Measurement, TrialMarks
from relaytune.formatting import number, quoted
from relaytune.identify.fit import MIN_SAMPLES
from relaytune.identify.trace import Trace, logged_moves
from relaytune.jobs.apply import (
    check_meaning,
    config_for,
    earlier_settings,
    note_rollback,
)
from relaytune.jobs.controller_check import Checked, check_controller
from relaytune.jobs.design import design_from_run
from relaytune.jobs.diagnosis import (
    derivative_kick,
    diagnose,
    look_for_echo,
    predicted_step,
    rounding,
)
from relaytune.jobs.experiment import ExperimentJob
from relaytune.jobs.offer import new_settings
from relaytune.runtime.messages import Proposal, Verify
from relaytune.safety.gate import NewSettings, same_settings
from relaytune.safety.monitors.trial import OSCILLATES, WRONG_ACTION
from relaytune.safety.outcome import Outcome
from relaytune.safety.states import Event
from relaytune.store.fit_file import FitFile
from relaytune.store.result import Result, VerificationPart
from relaytune.store.run_folder import RunFolder
from relaytune.tuning.design import Design

_DIAGNOSES = {Event.OSCILLATION: OSCILLATES, Event.WRONG_ACTION: WRONG_ACTION}
_THIN = 3.0  # a peak above this fails settings that were typed in, however well they stepped
_SMALL_STEP = 4.0  # σ of the noise, or steps of a coarse sensor
_LOOK = 2.0  # lengths of the tuning test, whose model knows nothing of what comes later
_OF_THE_TIMEOUT = 0.25  # the most for that look, which may be needed twice


def _test_length(folder: RunFolder, run: Result) -> float:
    """Without the way to a setpoint. A log may be days long, and sets no length for a trial."""
    if run.log or not run.duration:
        return 0.0
    if run.schedule and run.model and run.model.horizon:
        return 2 * run.model.horizon
    fitted = folder.evidence().time
    return fitted[-1] - fitted[0] if fitted else run.duration


class VerifyJob(ExperimentJob):
    def __init__(
        self,
        config: Config,
        settings: RunFolder | Pid | None,
        *,
        step: float | None = None,
        hold: float = 0.0,
        out: Path | None = None,
        keep: bool = True,
        keys: dict[str, Any] | None = None,
    ) -> None:
        """Without `settings`, the device's own are tried. `keys` design a run's again first."""
        here = config.experiment.model_copy(update={"setpoints": None})  # a trial makes no tour
        config = config.model_copy(update={"experiment": here})
        self._source = source = settings if isinstance(settings, RunFolder) else None
        self._stored = run = source.result() if source else None
        self._given = NewSettings(settings) if isinstance(settings, Pid) else None
        self._rule = "given"
        if source and run:
            config = config_for(source, run, config)
            designed = design_from_run(source, keys, compare=False) if keys else run
            self._given = new_settings(designed, source.path)
            self._rule = designed.settings.rule if designed.settings else self._rule
        elif keys:
            raise Invalid("Flags such as `--ms` design a run's settings again. Give its folder.")
        if self._given is None and not config.settings:
            raise Invalid("A bare rig holds no settings. Give a run, or --kc and --ti.")
        if step is not None and not 0 < abs(step) < config.pv.bounds[1] - config.pv.bounds[0]:
            raise Invalid("`--step` must not be 0, and must fit within `pv.limits`.")
        self._earlier = earlier_settings(run) if run else None
        self._tested = _test_length(source, run) if source and run else 0.0
        look = min(_LOOK * self._tested, _OF_THE_TIMEOUT * (config.experiment.timeout or math.inf))
        super().__init__(
            config, Verify(self._given, step, hold, self._earlier, look), out, keep=keep
        )
        self.revises = source
        self.frame |= {"tried": str(source.path) if source else None, "tried_with": keys or {}}
        self._measurement: Measurement | None = None
        self._predicted: FitFile | None = None
        self._checked = Checked()

    def adopt(self, proposal: Proposal) -> None:
        super().adopt(proposal)
        if self._source and self._stored:
            check_meaning(self._source, self._stored, self.config)

    def conclude(self, measurement: Measurement) -> None:
        self._measurement = measurement
        self.tuning.warnings += measurement.warnings

    def evidence(self) -> FitFile | None:
        return self._predicted

    def trace(self, since: float, until: float = math.inf) -> Trace:
        trace, config = super().trace(since, until), self.config
        if trace.setpoint or len(trace.time) < 2:
            return trace
        if self._by_device:
            return self.under_the_device(trace)
        time, *_, setpoint = np.array(self.rows[:]).T
        return trace.in_closed_loop(logged_moves(time, setpoint), config.loop.sample_time)

    @property
    def _by_device(self) -> bool:
        return bool(self.taken and self.taken.trial and self.taken.trial.by_device)

    def finish(self, outcome: Outcome) -> Result:
        if not (self.taken and self.taken.trial):
            return self.result_of(outcome)
        pid, run = self.taken.trial.pid, self._stored
        self._describe(pid)
        if self._by_device and len(self.rows) > MIN_SAMPLES:
            trace = self.trace(self._measurement.since if self._measurement else 0.0)
            self._checked = check_controller(self.config, self.taken.new or self.old, trace)
        trial = self._judge(outcome, pid)
        failed = trial is not None and not trial.passed
        refusal = None
        if failed or outcome.status != "ok":
            lead = outcome.message
            if trial and failed and not outcome.cause:
                lead = f"The settings failed the trial. {trial.diagnosis} {outcome.message}"
            elif self._checked.mistake:
                lead = f"{lead} Also, {self._checked.mistake}"
            refusal = f"{lead} {self._whose_settings(outcome, trial)}".strip()
        if kick := derivative_kick(np.array(self.rows).reshape(-1, 4), pid, self.config):
            if trial:
                trial.diagnosis += f" {kick}"
            if refusal:
                refusal = f"{kick} {refusal}"
            elif not trial:
                self.tuning.warnings.append(kick)
        stored: dict[str, Any] = {"model": run.model, "ultimate": run.ultimate} if run else {}
        return self.result_of(
            outcome, new=outcome.kept, refusal=refusal, verification=trial, **stored
        )

    def _describe(self, pid: Pid) -> None:
        """On the run's model; or else, for the prediction, on the one that this trial shows."""
        tuning, run = self.tuning, self._stored
        tuning.action = self.config.controller.action or "reverse"
        if run and run.model:
            tuning.model = run.model.plant
        else:
            with suppress(Aborted):
                fit, answer = self.fit(self._before_the_loads())
                if answer.doubt is None:
                    tuning.learn(fit)
        found = margins(tuning.model, pid, self.config.scan) if tuning.model else None
        tuning.design = Design(self._rule, pid, found)

    def _before_the_loads(self) -> Trace:
        measured = self._measurement
        trace = self.trace(measured.since if measured else 0.0)
        if not (measured and measured.trial and measured.trial.load):
            return trace
        return trace.rows(0, int(np.searchsorted(trace.time, measured.trial.load)))

    def _judge(self, outcome: Outcome, pid: Pid) -> VerificationPart | None:
        """None for a trial that was cut short for a reason that says nothing of the settings."""
        for event in filter(_DIAGNOSES.__contains__, outcome.events):
            return VerificationPart(passed=False, diagnosis=_DIAGNOSES[event])
        if not (self._measurement and self._measurement.trial):
            return None
        trial = self._compare(self._measurement.since, self._measurement.trial, pid)
        if mistake := self._checked.mistake:
            trial.passed = False
            trial.diagnosis = f"They were not really tried, because {mistake}"
        found = self.tuning.design.margins if self.tuning.design and not self._stored else None
        thin = found and found.peak > _THIN and objection(found, self.config.design.ms + 0.5)
        if trial.passed and thin:
            trial.passed, trial.diagnosis = False, f"The margins are thin: {thin}. Lower the gain."
        return trial

    def _compare(self, since: float, marks: TrialMarks, pid: Pid) -> VerificationPart:
        model, scan, predicted = self.tuning.model, self.config.scan, None
        if model and margins(model, pid, scan).stable:
            time, predicted = predicted_step(model, pid, scan, marks, self._checked.algorithm)
            self._predicted = FitFile(time=time.tolist(), fitted=predicted.tolist())
        trace = self.trace(since)
        if abs(marks.size) < _SMALL_STEP * max(marks.noise, rounding(trace)):
            self.tuning.warnings.append(
                f"The step of {number(marks.size)} is small beside the noise. Try a "
                "larger `--step`."
            )
        part = diagnose(trace, marks, pid, self.config, predicted, self._checked.algorithm)
        if self._tested:
            look_for_echo(part, trace, marks, self._tested)
        return part

    def _whose_settings(self, outcome: Outcome, trial: VerificationPart | None) -> str:
        """By the last reading, and not by what was meant to happen."""
        reading, source, earlier = outcome.reading, self._source, self._earlier
        if not (reading and self.old):
            return ""
        if source and self._stored and earlier:
            if outcome.kept:
                self.tuning.warnings += note_rollback(source, self._stored)
                return f"The settings from before {source.path} were put back."
            if any(same_settings(reading, held) for held in earlier.replacing):
                if trial and not trial.passed and outcome.status != "unsafe":
                    trial.rollback_advised = True
                return (
                    "The run's settings are still in the device. To put the earlier ones back: "
                    f"relaytune rollback {quoted(str(source.path))}"
                )
        if not same_settings(reading, self.old) or trial is None:
            return ""
        if self._given and self.taken and self.taken.new != self.old:
            return "The device keeps the settings that it had."
        return "These are the device's own settings, and they are still in it."
