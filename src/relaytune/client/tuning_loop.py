"""The client of a loop that is being tuned: it takes each trace through the stages."""

import math
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from relaytune.client import cascade
from relaytune.client.answers import fit_answer, pair_answer
from relaytune.client.loop_client import LoopClient
from relaytune.client.proposal import cycle
from relaytune.client.watched_loop import WatchedLoop
from relaytune.config.loop import Config
from relaytune.control.margins import margins
from relaytune.control.model import DesignError, Model
from relaytune.control.response import responses
from relaytune.errors import Aborted, RelaytuneError
from relaytune.experiments.record import FitAnswer, FitQuestion, Measurement, Reach
from relaytune.formatting import number
from relaytune.identify.trace import Trace
from relaytune.results import build
from relaytune.results.comparison import compare
from relaytune.results.device import as_typed, in_device_units
from relaytune.results.shared import WorkingPoint, pair_part, with_schedule
from relaytune.results.stored import as_measured
from relaytune.runtime.messages import HandedBack, Tune
from relaytune.safety.gate import NewSettings
from relaytune.safety.states import Event
from relaytune.store.result import OscillationPart, PlantPart, Result
from relaytune.store.run_folder import RunFolder
from relaytune.tuning.by_rule import backed_off
from relaytune.tuning.design import Design, design
from relaytune.tuning.pair import design_pair
from relaytune.validate import notes
from relaytune.validate.check import Refusal
from relaytune.validate.checks import first_refusal
from relaytune.validate.controller import ControllerCase, SettingsCase
from relaytune.validate.findings import CONTROLLER_DIFFERS, NOISY_OUTPUT, finding
from relaytune.validate.model import Conditions
from relaytune.validate.validation import (
    PairValidation,
    Validation,
    examine,
    examine_pair,
    examine_pooled,
)

_WORTH_LARGER_MOVES = 1.25  # times the disturbance IAE of the best settings
_CHANGED = 0.2  # the chance that the test's model does not hold in closed loop
_REDESIGNS = 2
_WORTH_ANOTHER_TRIAL = 1.2  # times the disturbance IAE of the settings that would be tried
_WORTH_A_REDESIGN = 1.05  # times max(Ms, Mt)


class TuningLoop(WatchedLoop):
    def __init__(
        self, config: Config, task: Tune, folder: RunFolder | None, *, compared: bool
    ) -> None:
        """With `compared`, the result also has the settings of the other rules."""
        super().__init__(config, task, folder)
        self._task, self._compared = task, compared
        self.found = self.found.but(method=config.method)
        self.slaves: Sequence[LoopClient] = ()
        self.pair: PairOfLoops | None = None
        self._latest: dict[float, Validation] = {}  # by the start of each working point's test
        self._design: Design | None = None
        self._before_the_fit: tuple[float, Result] | None = None  # and the start of its samples
        self._refusal: RelaytuneError | None = None
        self._failed_check: Refusal | None = None
        self._redesigns, self._responded, self.chance_of_change = 0, False, _CHANGED

    @property
    def conditions(self) -> Conditions:
        asked, caps = self.config.requirements, cascade.noise_caps(self, self.slaves)
        if (cap := min(caps, default=(math.inf,))[0]) < asked.noise_cap:
            asked = asked.with_keys(max_output_noise=cap)
        calm_under = self.config.form.from_device(self.old) if self.was_calm else None
        verifies = bool(self.taken and self.taken.verifies)
        return Conditions(asked, self.config, self.old, calm_under, trial_follows=verifies)

    def answer(self, question: FitQuestion) -> FitAnswer:
        if question.trial:
            return super().answer(question)
        if self.pair:
            return self.pair.answer(question.since)
        previous, answer = self._latest.get(question.since), FitAnswer(None)
        with suppress(Aborted):  # no model has any gain yet
            if question.rough:
                answer = super().answer(question)
            else:
                answer = fit_answer(self._examine(question.since), previous)
        if answer.model and (point := answer.model.ultimate_for(self.config.scan.period)):
            self.emit("estimate", ku=point.ku, pu=point.pu, valid=answer.valid)
        return answer

    def _examine(self, since: float, until: float = math.inf) -> Validation:
        self._latest[since] = examine(self.trace(since, until), self.conditions)
        return self._latest[since]

    def _final(self, measured: Measurement, until: float = math.inf) -> Validation:
        known = self._latest.get(measured.since) if measured.fitted else None
        return known or self._examine(measured.since, until)

    def conclude(self, measurement: Measurement) -> NewSettings | None:
        cycled, cross, self.home = measurement.oscillation, None, measurement.home
        self.found = self.found.noting(*measurement.warnings).but(
            oscillation=cycled and OscillationPart(**cycled._asdict())
        )
        try:
            if self.pair:
                made, cross = self._design_in_pair(self.pair, measurement.reach)
            elif measurement.working_points:
                made = self._design_schedule(measurement)
            else:
                made = self._design_alone(measurement)
        except RelaytuneError as error:
            self._refusal = error
            return None
        finally:
            self.tested = self.fit_file
        self._note_slaves()
        model, action = made.plant.full_model(), self.config.controller.action
        if action not in (None, model.action):
            self._note(f"The plant needs {model.action} action. `controller.action` says {action}.")
        return self._settings(made, cross)

    def _settings(self, made: Design, cross: Model | None = None) -> NewSettings:
        model, ms, noise = made.plant.full_model(), made.requirements.keys.ms, made.plant.noise
        elsewhere = (*(row.model.plant for row in self.found.schedule or ()), *made.plant.variants)
        pid, action = made.tuning.pid, model.action
        slower = made.scan if made.requirements.scan != self.config.scan else None
        return NewSettings(pid, action, model, ms, made.extras, elsewhere, cross, noise, slower)

    def design_again(self, seen: ControllerCase) -> NewSettings | None:
        made = self._design
        if not made or made.shared or self._redesigns >= _REDESIGNS:
            return None
        scan, before = seen.slowed(self.config.scan), made.tuning.margins
        slowed = margins(made.plant.full_model(), made.tuning.pid, replace(scan, **made.extras))
        if before and slowed.peak < _WORTH_A_REDESIGN * before.peak:
            return None
        try:
            again = design(made.plant, replace(made.requirements, scan=scan))
        except DesignError:
            return None
        if self._settings_case(seen, again).oscillates_as_described:
            return None
        kept = [text for text in self.found.warnings if text not in made.warnings]
        others = [each for each in self.found.findings if each.code != NOISY_OUTPUT]
        self.found = build.with_design(self.found.but(warnings=kept, findings=others), again)
        self._design, self._redesigns = again, self._redesigns + 1
        return self._settings(again)

    def _settings_case(self, seen: ControllerCase, made: Design) -> SettingsCase:
        model, described = made.plant.full_model(), self.config.scan_with(made.extras)
        return SettingsCase(seen, made.tuning.pid, made.scan, model, described=described)

    def design_on_all(self, whole: Trace) -> NewSettings | None:
        """A random disturbance hides the slow lag from the relay, but less so from the trial.

        Over a short test, it can also pass for a periodic one.
        """
        made, before = self._design, self._before_the_fit
        if not (made and before and made.tuning.cost):
            return None
        if not made.plant.randomly_disturbed and self._finding("periodic-upset") is None:
            return None
        self._before_the_fit, (since, found) = None, before
        try:
            pooled = examine_pooled(whole.since(since), self.conditions)
            again = None if pooled.refusal else design(pooled.plant, made.requirements)
        except (Aborted, DesignError):
            return None
        if again is None:
            return None
        model = again.plant.full_model()
        now, then = (responses(model, x.tuning.pid, x.scan).load_iae for x in (made, again))
        if now < _WORTH_ANOTHER_TRIAL * then:
            assert again.tuning.cost
            self._revise_cost(max(again.tuning.cost * now / then, 1.0))
            return None
        differs = [each for each in self.found.findings if each.code == CONTROLLER_DIFFERS]
        self.found = found
        self._accept(pooled, None)
        self._keep(again, pooled, None)
        self.found = self.found.but(findings=[*differs, *self.found.findings])
        self.tested = self.fit_file
        return self._settings(again)

    def _revise_cost(self, cost: float) -> None:
        settings = self.found.settings
        assert settings and settings.cost
        others = [text for text in self.found.warnings if text not in backed_off(settings.cost)]
        self.found = self.found.but(settings=settings.but(cost=cost), warnings=others)
        self._note(*backed_off(cost))

    def watch(self, back: HandedBack) -> float:
        """A model that was refused still serves, if the PV's response stood out."""
        return super().watch(back) if self._responded or self._design or back.at_a_limit else 0.0

    def _note(self, *warnings: str) -> None:
        self.found = self.found.noting(*warnings)

    def _accept(self, validation: Validation, reach: Reach | None, lead: str = "") -> None:
        """Add the model to the result. Raises Aborted if it was refused."""
        self.found = build.with_validation(self.found, validation)
        self.fit_file = build.fit_file(validation.fit)
        self._responded = bool(validation.case and validation.case.signal_to_error > 1)
        self._failed_check = validation.refusal
        if validation.refusal:
            spread = validation.case.spread if validation.case else math.inf
            larger = notes.larger_moves(self.config, reach, spread)
            raise validation.refusal.error(lead or f"No settings for {self.name}.", larger)

    def _design_alone(self, measurement: Measurement) -> Design:
        if not self.config.stays_in_auto:
            self._before_the_fit = measurement.since, self.found
        self._accept(validation := self._final(measurement), measurement.reach)
        if self.config.method == "step" and validation.fit:
            self.found = self.found.but(step=build.step_part(validation.fit))
        plant, asked = as_measured(validation.plant, self.found), self.conditions.requirements
        if validation.case and (seen := validation.case.controller):
            asked = replace(asked, scan=seen.slowed(asked.scan))
        try:
            made = design(plant, asked)
        except DesignError as error:  # the plant time is spent, so show what it has given
            self._design = design(plant, asked.with_keys(rule="optimal"))
            self.found = build.with_design(self.found, self._design)
            message = f"{error} The optimal settings are shown, and were not written."
            raise DesignError(message) from None
        return self._keep(made, validation, measurement.reach)

    def _keep(self, made: Design, validation: Validation, reach: Reach | None) -> Design:
        """Add the design to the result. Raises Aborted if these settings may not be written."""
        case, pid = validation.case, made.tuning.pid
        assert case
        self._design, self.found = made, build.with_design(self.found, made)
        slow_on_purpose = made.tuning.rule == "averaging"
        self._note(*notes.on_the_settings(case, None if slow_on_purpose else pid))
        if reach and case.robustness.cost > _WORTH_LARGER_MOVES:
            self._note(f"{notes.larger_moves(self.config, reach, case.spread)}.")
        if reach and pid.td and not (self.taken and self.taken.verifies):
            self._note("The test does not check the unit of `controller.derivative`.")
        settings = case.controller and self._settings_case(case.controller, made)
        if refusal := first_refusal(case.fit.trace.kind, settings):
            self._note(refusal.message())
            if self._task.write or self._task.lends:
                raise refusal.error("The settings were not written.")
        return made

    def _design_schedule(self, measurement: Measurement) -> Design:
        points = []
        for setpoint, until, measured in measurement.working_points:
            if (validation := self._final(measured, until)).refusal:
                at = f"because of the test at {number(setpoint, self.config.pv.unit)}"
                self._accept(validation, None, f"No settings for {self.name}, {at}.")
            there = Result(loop=self.found.loop, warnings=list(measured.warnings))
            there, curve = build.with_validation(there, validation), build.fit_file(validation.fit)
            points.append(WorkingPoint(setpoint, measured.home, validation.plant, there, curve))
        asked = self.conditions.requirements
        self.found, self._design, self.fit_file = with_schedule(
            self.found, points, asked, self.config, self.old
        )
        return self._design

    def _design_in_pair(
        self, pair: "PairOfLoops", reach: Reach | None
    ) -> tuple[Design, Model | None]:
        both, index = pair.latest, pair.loops.index(self)
        if both is None:
            raise Aborted(
                "The test ended before either PV had responded. Test again for longer.",
                "no-response",
            )
        own, case, lead = (
            both.each[index],
            both.case,
            f"No settings for {' and '.join(pair.names)}.",
        )
        for name, each in zip(pair.names, both.each, strict=True):
            if each.refusal and each.refusal is both.refusal:
                lead += f" The model of {name} was refused."
        if case:
            self.found = self.found.but(pair=pair_part(index, case.names, case.pair, case.likely))
        self._accept(replace(own, refusal=both.refusal), reach, lead)
        assert case
        made, draws = pair.designs(), [each[index] for each in case.likely]
        self.found = self.found.but(pair=pair_part(index, case.names, case.pair, case.likely, made))
        likely = [(PlantPart.of(own), cross and PlantPart.of(cross)) for own, cross in draws]
        self.fit_file = self.fit_file.but(pair=likely)
        return self._keep(made[index], own, reach), case.pair[index].cross

    def finish(self) -> Result:
        outcome, made, old, form = self.outcome, self._design, self.old, self.config.form
        new, refusal = outcome.kept, self._refusal
        if made and not new and (exact := as_typed(form, old, made.tuning.pid)):
            new = {name: (old | exact | made.extras)[name] for name in old}
        if self.taken and (seen := self.taken.watch) and seen.mean is not None:
            self._note(
                f"The loop was not at rest in auto: {cycle(self.config, seen)}. The test began "
                f"from the mean output, {number(seen.mean, self.config.output.unit)}."
            )
        if not self.found.model:
            self._note_instability()
        self._note_slaves()
        if made and self._compared:
            self.found = self.found.but(comparison=compare(made, form.from_device(old)))
        refusal = refusal and Aborted(f"{refusal} {outcome.message}", refusal.reason)
        refusal = refusal or self.after_an_alarm()
        self.found = self.found.but(failed_trials=[self.failed] if self.failed else [])
        pending = self.pending if outcome.status == "unsafe" and not outcome.kept else None
        result = self.result(new, refusal, pending=pending).but(written=outcome.kept is not None)
        return in_device_units(build.without_a_false_model(result, self._failed_check), self.config)

    def _note_slaves(self) -> None:
        if self.slaves and self.recording.rows and not self.found.assumes:
            self.found = cascade.through_slaves(self.found, self, self.slaves)

    def _note_instability(self) -> None:
        """A test that a monitor stopped gives no model, but must still report an unstable plant."""
        if not self._latest:
            return
        fit = self._latest[since := max(self._latest)].fit
        if self.outcome.events[:1] == (Event.PV_LIMIT,):
            with suppress(Aborted):  # the way to the limit shows it best
                fit = self._examine(since).fit
        for fault in (x for x in (fit.faults if fit else ()) if x.code == "unstable-plant"):
            self.found = self.found.but(findings=[finding(fault, self.config.output.unit)]).noting(
                "The plant is open-loop unstable, and nothing controls it in manual: watch the PV "
                "now. If the PV reached a limit, raise the amplitude, and do not lower it. "
                "The method `setpoint` tests it while its controller stays in charge."
            )


class PairOfLoops:
    """What two loops that interact share. The engine asks one for fits, and both for settings."""

    def __init__(self, loops: Sequence[TuningLoop]) -> None:
        self.loops, self.names = list(loops), [loop.name for loop in loops]
        self.latest: PairValidation | None = None
        self._once, self._designs = threading.Lock(), list[Design]()
        for loop in loops:
            loop.pair = self

    def answer(self, since: float) -> FitAnswer:
        until, previous = min(loop.recording.rows[-1].time for loop in self.loops), self.latest
        traces, self.latest = [loop.trace(since, until) for loop in self.loops], None
        with suppress(Aborted):  # no model has any gain yet
            self.latest = examine_pair(traces, [loop.conditions for loop in self.loops], self.names)
        return pair_answer(self.latest, previous) if self.latest else FitAnswer(None)

    def designs(self) -> list[Design]:
        with self._once:
            if not self._designs:
                case = self.latest.case if self.latest else None
                assert self.latest and case
                plants = [own.plant for own in self.latest.each]
                asked = [loop.conditions.requirements for loop in self.loops]
                self._designs = design_pair(plants, asked, self.names, case.pair, case.likely)
        return self._designs
