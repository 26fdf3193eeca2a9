"""The main job: run an experiment, fit, design, and write if asked."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from relaytune.config.loop import Config
from relaytune.control.pid import Pid
from relaytune.control.reduction import half_rule
from relaytune.errors import Aborted, Invalid
from relaytune.experiments.record import FitAnswer, Measurement, Reach, WorkingPointTest
from relaytune.formatting import number
from relaytune.identify.fit import identify
from relaytune.identify.identification import Identification
from relaytune.identify.reaction_curve import measured_tangent
from relaytune.identify.self_regulation import regulation_error
from relaytune.identify.trace import Trace
from relaytune.jobs.adequacy import residual_warnings, unseen, with_larger_moves
from relaytune.jobs.controller_check import Checked, check_controller, dangerous_rival
from relaytune.jobs.experiment import ExperimentJob
from relaytune.jobs.findings import finding
from relaytune.jobs.in_auto import (
    could_not_have_run,
    larger_moves,
    law_warnings,
    only_the_inverse,
    push,
    seen_too_seldom,
    slow_pace,
)
from relaytune.jobs.offer import offered
from relaytune.jobs.present import contradiction, reason_for_change
from relaytune.jobs.proposal import cycle
from relaytune.jobs.schedule import WorkingPoint, as_typed, design_schedule, evidence_of
from relaytune.points import Values
from relaytune.runtime.messages import Tune
from relaytune.safety.gate import NewSettings, why_not
from relaytune.safety.outcome import Outcome
from relaytune.safety.states import Event
from relaytune.store.fit_file import FitFile
from relaytune.store.result import Result, StepPart
from relaytune.tuning.averaging import self_regulation_is_known
from relaytune.tuning.rules import RULES

_WORTH_LARGER_MOVES = 1.25  # times the best settings' load IAE
_OF_THE_DEVIATION = 0.5  # that a surge tank is allowed: its test leaves the rest for a real load


def refuse_early(config: Config, write: bool) -> None:
    """What would only fail after the plant time is spent."""
    if problem := config.problem_in_auto(tuning=True):
        raise Invalid(f"{config.loop.name}: {problem}.")
    keys = config.design
    rule = keys.rule or ("kim" if config.experiment.method == "kim" else "optimal")
    if (
        keys.controller == "pid"
        and rule != "optimal"
        and not (rule in RULES and RULES[rule].has_pid)
    ):
        raise Invalid(f"The {rule} rule gives a PI only. Use `--controller pi`, or another rule.")
    if rule == "averaging" and not (keys.max_deviation and keys.largest_load):
        raise Invalid(
            f"{config.loop.name}: the averaging rule needs `design.max_deviation`, in PV units, "
            "and `design.largest_load`, in output units. Add them."
        )
    if write and not config.settings:
        raise Invalid(
            "`--write` has nowhere to write: the config has no `driver.points.p` and `i`. A bare "
            "rig has no controller, so leave out `--write`."
        )
    pid = keys.controller == "pid" and not config.controller.variant  # those wait for the block
    problem = why_not(config, {}, derivative=pid, extras=keys.extras)
    if write and problem:
        raise Invalid(problem[0].upper() + problem[1:])


def step_part(trace: Trace, fit: Identification) -> StepPart:
    """A step test's two classic readings."""
    regression = identify(trace, "integrator" if fit.model.integrating else "fopdt", log=True)
    _, lag, _, dead_time = half_rule(regression.model)
    tangent = measured_tangent(trace, fit)
    return StepPart(
        gain=regression.model.gain,
        lag=lag if math.isfinite(lag) else None,
        dead_time=dead_time,
        rms_error=regression.rms_error,
        slope=tangent.slope,
        tangent_dead_time=tangent.dead_time,
    )


class TuneJob(ExperimentJob):
    def __init__(
        self,
        config: Config,
        *,
        write: bool = False,
        out: Path | None = None,
        keep: bool = True,
        compare: bool = True,
    ) -> None:
        """`keep` saves a run folder. `compare` adds the other rules' settings."""
        refuse_early(config, write)
        super().__init__(config, Tune(config.method, write), out, keep=keep)
        self.tuning.method = config.method
        self._write, self._compare = write, compare
        self._offers = write  # the engine is to have the settings
        self._refusal: str | None = None
        self.pending: Values | None = None
        self._checked = Checked()
        self._reach: Reach | None = None
        self._points: list[WorkingPoint] = []
        self._fits: dict[
            float, tuple[Identification, FitAnswer]
        ] = {}  # the last of each working point

    def fit(self, trace: Trace) -> tuple[Identification, FitAnswer]:
        self.latest = self._fits[trace.time[0]] = self.judged(trace, *super().fit(trace))
        return self.latest

    def judged(
        self, trace: Trace, fit: Identification, answer: FitAnswer
    ) -> tuple[Identification, FitAnswer]:
        """In auto the controller is on show too, and the model must agree with what it did."""
        if not trace.setpoint:
            return fit, replace(answer, tank_swing=self._tank_room(fit))
        before, self._checked = self._checked, check_controller(self.config, self.old, trace)
        algorithm, model, scan, doubt = (
            self._checked.algorithm,
            fit.model,
            self.config.scan,
            answer.doubt,
        )
        if algorithm and not doubt:
            doubt = only_the_inverse(model, algorithm, scan) or could_not_have_run(
                model, algorithm, scan
            )
        if (self._checked.mistake or not doubt) and (slow := seen_too_seldom(trace, model, scan)):
            self._checked = Checked(
                algorithm, slow
            )  # then what the controller seemed to do is no proof
        answer = replace(
            answer,
            doubt=self._checked.mistake or doubt,
            final=bool(self._checked.mistake and before.mistake),  # a first look has few moves
            push=push(fit, algorithm, trace, scan) if algorithm else math.inf,
        )
        return fit, answer

    def _tank_room(self, fit: Identification) -> float:
        keys = self.tuning.keys
        if not (keys.rule == "averaging" and keys.largest_load and keys.max_deviation):
            return 0.0
        if any(fault.code == "wandering-load" for fault in fit.faults):  # then no drain is believed
            return 0.0
        options = replace(self.tuning.options, regulation_error=regulation_error(fit))
        known = self_regulation_is_known(fit.model, fit.uncertainty, options)
        return 0.0 if known else _OF_THE_DEVIATION * keys.max_deviation

    def conclude(self, measurement: Measurement) -> NewSettings | None:
        tuning, action = self.tuning, self.config.controller.action
        tuning.warnings += measurement.warnings
        tuning.oscillation, self._reach = measurement.oscillation, measurement.reach
        try:
            self.design(measurement)
        except (Aborted, Invalid) as error:
            self._refusal = str(error)
            return None
        assert tuning.design and tuning.model
        if action not in (None, tuning.model.action):
            tuning.warnings.append(
                f"The plant needs {tuning.model.action} action, and `controller.action` says "
                f"{action}."
            )
        if risk := dangerous_rival(self.config, self._checked, tuning.design.pid, tuning.model):
            tuning.warnings.append(risk)
            if self._write or self.lends:
                self._refusal = f"The settings were not written. {risk}"
                return None
        if self._reach and tuning.design.pid.td:
            tuning.warnings.append("The test does not check the unit of `controller.derivative`.")
        pid, model = tuning.design.pid, tuning.model
        elsewhere = tuple(point.tuning.model for point in self._points if point.tuning.model)
        settings = NewSettings(pid, model.action, model, tuning.keys.ms, tuning.extras, elsewhere)
        return settings if self._offers else None

    @property
    def lends(self) -> bool:
        return isinstance(self.order.task, Tune) and self.order.task.lends

    def keep_way_back(self, pending: Values | None) -> None:
        super().keep_way_back(pending)
        self.pending = pending

    def evidence(self) -> FitFile | None:
        found = self.tuning.evidence()
        return evidence_of(self._points, found) if found and self._points else found

    def finish(self, outcome: Outcome) -> Result:
        design, form, old, new = self.tuning.design, self.config.form, self.old, outcome.kept
        if design and not new and (exact := as_typed(form, old, design.pid)):
            new = {name: (old | exact | self.tuning.extras)[name] for name in old}
        if self.taken and (seen := self.taken.watch) and seen.mean is not None:
            self.tuning.warnings.append(
                f"The loop was not still in auto: {cycle(self.config, seen)}. The test began from "
                f"its mean, {number(seen.mean, self.config.output.unit)}."
            )
        if not self.tuning.fit:
            self._note_runaway(outcome)
        if self._compare:
            self.tuning.compare(form.from_device(old))
        result = self.result_of(
            outcome,
            new=new,
            pending=self.pending if outcome.status == "unsafe" and not outcome.kept else None,
            refusal=f"{self._refusal} {outcome.message}" if self._refusal else None,
            written=outcome.kept is not None,
        )
        return offered(result, self.config)

    def _note_runaway(self, outcome: Outcome) -> None:
        """A test that a monitor stopped has no model, but a person must hear of this."""
        if self.latest and outcome.events[:1] == (Event.PV_LIMIT,):
            with suppress(Aborted):  # the way to the limit shows it best
                self.fit(self.trace(float(self.latest[0].time[0])))
        faults = self.latest[0].faults if self.latest else ()
        for fault in filter(lambda fault: fault.code == "unstable-plant", faults):
            self.tuning.findings.append(finding(fault, self.tuning.output_unit))
            self.tuning.warnings.append(
                "The plant runs away by itself, and in manual nothing holds it: watch the PV now. "
                "If the relay lost it, a test needs a larger amplitude, not a smaller one. "
                "The method `setpoint` tests it while its controller holds it."
            )

    def design(self, measurement: Measurement) -> None:
        """Raises Aborted or Invalid, with the reason, if there are no settings to use."""
        if measurement.working_points:
            self._design_schedule(measurement.working_points)
            return
        trace = self.trace(measurement.since)
        fit, answer = self.latest if measurement.fitted and self.latest else self.fit(trace)
        self.learn(trace, fit, answer)
        if self.tuning.method == "step":
            self.tuning.step = step_part(trace, fit)
        try:
            self.tuning.make_design()
        except Invalid as error:  # the plant time is spent, so keep what it showed
            self.tuning.make_design("optimal")
            raise Aborted(
                f"{error} The optimal settings are shown, and were not written."
            ) from None
        self.remark(trace, fit, answer)

    def _design_schedule(self, working_points: Sequence[WorkingPointTest]) -> None:
        points = []
        for setpoint, until, measured in working_points:
            trace, there = self.trace(measured.since, until), replace(self.tuning, warnings=[])
            known = self._fits.get(trace.time[0]) if measured.fitted else None
            fit, answer = known or self.fit(trace)
            there.learn(fit)
            there.warnings += [*measured.warnings, *residual_warnings(fit, there.output_unit)]
            if answer.doubt:
                self.tuning.fit, self.tuning.model = fit, fit.model
                at = number(setpoint, self.config.pv.unit)
                raise Aborted(
                    f"No settings for {self.config.loop.name}, because at {at} {answer.doubt}"
                )
            points.append(WorkingPoint(setpoint, measured.home, replace(there, parts={})))
        design_schedule(self.tuning, points, self.config.form, self.old)
        self._points = points

    def learn(self, trace: Trace, fit: Identification, answer: FitAnswer) -> None:
        """Raises Aborted unless the fit can be trusted."""
        tuning = self.tuning
        tuning.learn(fit)
        tuning.warnings += residual_warnings(fit, self.config.output.unit)
        if trace.setpoint:
            tuning.warnings += slow_pace(trace, self.config.loop.sample_time)
        present = self._calm_settings
        doubt = answer.doubt or (present and contradiction(fit.model, present, tuning.scan))
        larger = self._reach and larger_moves(self.config, self._reach, answer.spread)
        if doubt:
            tuning.ultimate = None
            doubt = (
                with_larger_moves(doubt, larger) if larger and not self._checked.mistake else doubt
            )
            raise Aborted(f"No settings for {self.config.loop.name}, because {doubt}")

    def remark(self, trace: Trace, fit: Identification, answer: FitAnswer) -> None:
        """On the settings, and on what the test could not show."""
        tuning, present = self.tuning, self._calm_settings
        larger = self._reach and larger_moves(self.config, self._reach, answer.spread)
        assert tuning.design
        new = tuning.design.pid
        present = present or (self.config.form.from_device(self.old) if trace.setpoint else None)
        quick = tuning.design.rule != "averaging"  # which is slow on purpose
        if (
            present
            and quick
            and (reason := reason_for_change(fit.model, present, new, tuning.scan))
        ):
            tuning.warnings.append(reason)
        if larger and answer.cost > _WORTH_LARGER_MOVES:
            tuning.warnings.append(f"{larger}.")
        if trace.setpoint:
            tuning.warnings += law_warnings(self.config, self._checked)
        tuning.warnings += unseen(trace, tuning.output_unit, varied=tuning.method == "auto")

    @property
    def _calm_settings(self) -> Pid | None:
        """The device's, if the loop was seen calm under them in auto."""
        calm = self.taken and self.taken.watch and self.taken.watch.calm
        return self.config.form.from_device(self.old) if calm else None
