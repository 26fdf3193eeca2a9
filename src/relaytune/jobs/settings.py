"""From what is known of a plant to settings, and from there to a result.

`tune`, `fit` and `design` all work on a `Tuning`, and build their result from it at the end.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np

from relaytune.config.controller import WEIGHT_STEP
from relaytune.config.loop import Config, DesignKeys
from relaytune.control import parameters
from relaytune.control.margins import Margins, objection
from relaytune.control.model import Action, DesignError, Model, Reals, Ultimate
from relaytune.control.pid import CONTINUOUS, Pid, Scan
from relaytune.control.reduction import Tangent
from relaytune.control.uncertainty import Interval, Uncertainty, interval
from relaytune.errors import Invalid
from relaytune.identify.identification import Identification
from relaytune.identify.self_regulation import regulation_error
from relaytune.identify.thinning import keep_extremes
from relaytune.jobs.findings import NOISY_OUTPUT, finding, noise_at_cap, noise_over_cap
from relaytune.points import Values
from relaytune.store.fit_file import FitFile, UncertaintyPart
from relaytune.store.result import (
    PRESENT,
    DesignPart,
    FindingPart,
    ModelPart,
    OpenInterval,
    OscillationPart,
    Result,
    RobustnessPart,
    ScanPart,
    ScorePart,
    SettingsPart,
    StepPart,
    SurgePart,
    UltimatePart,
)
from relaytune.tuning.comparison import Score, compare, score
from relaytune.tuning.design import Design, design
from relaytune.tuning.noise_cap import price
from relaytune.tuning.optimal import Designer, OutOfReach, Specification, with_headroom
from relaytune.tuning.rules import Basis, Oscillation, RuleOptions
from relaytune.tuning.setpoint_weight import MOST_OVERSHOOT, recommended_weight

_CURVE_POINTS = 4000  # more than a plot can show
_NOISE_SHARE = 0.25  # of the test's amplitude, rms: the noise's peaks then stay within that move
_ON_THE_CAP = 0.02  # a share of the cap: the search ends this near to a limit that binds
_SEEN = 0.5  # of the record: an effect must come this early to show in the rest of it


def time_stamp() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")


@dataclass
class Tuning:
    # What is asked for, and of which controller.
    keys: DesignKeys
    scan: Scan = CONTINUOUS
    series: bool = False
    phase_margin: float = 45.0
    output_unit: str = ""
    amplitude: float | None = None  # of the test's moves. None: no default cap on the noise
    weight_step: float | None = None  # in which its setpoint weight can be set, if it has one
    has_filter: bool = False  # on its PV

    # What is known of the plant.
    method: str | None = None
    fit: Identification | None = None
    model: Model | None = None
    noise: float | None = None
    uncertainty: Uncertainty | None = None
    ultimate: Ultimate | None = None  # None also where the fit is not trusted
    oscillation: Oscillation | None = None
    step: StepPart | None = None
    action: Action = "reverse"  # where there is no model to tell
    findings: list[FindingPart] = field(default_factory=list)  # where there is no fit to tell

    # What has been designed.
    given: Design | None = None  # together with a partner's, or for several working points
    parts: dict[str, Any] = field(default_factory=dict)  # of the result, that come with those
    design: Design | None = None
    extras: Values = field(default_factory=dict)  # a weight and a filter, where they were asked for
    recommended: Values = field(default_factory=dict)
    noisy_output: FindingPart | None = None
    comparison: list[Score] | None = None
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def for_loop(cls, config: Config) -> "Tuning":
        return cls(
            config.design,
            config.scan,
            config.controller.form == "series",
            config.experiment.phase_margin,
            config.output.unit,
            config.experiment.amplitude,
            config.controller.setpoint_weight_step if config.has_setpoint_weight else None,
            config.has("pv_filter") or "pv_filter" in config.controller.model_fields_set,
        )

    @classmethod
    def from_run(cls, run: Result, evidence: FitFile, keys: DesignKeys) -> "Tuning":
        """What a stored run knew of its plant, to design again."""
        context, model = run.design or DesignPart(), run.model.plant if run.model else None
        return cls(
            keys,
            Scan(**context.scan.model_dump()),
            context.series,
            context.phase_margin,
            run.loop.output_unit if run.loop else "",
            context.amplitude,
            context.weight_step,
            context.has_filter,
            extras=run.settings.extras if run.settings else {},
            method=run.method,
            model=model,
            noise=run.model.noise if run.model else None,
            uncertainty=evidence.uncertainty.plants if evidence.uncertainty else None,
            ultimate=model.ultimate_for(context.scan.period) if model and run.ultimate else None,
            oscillation=Oscillation(**dict(run.oscillation)) if run.oscillation else None,
            step=run.step,
            findings=[found for found in run.findings if found.code != NOISY_OUTPUT],
        )

    def learn(self, fit: Identification) -> None:
        self.fit, self.model = fit, fit.model
        self.ultimate = fit.model.ultimate_for(self.scan.period)
        self.noise, self.uncertainty = fit.noise, fit.uncertainty

    @property
    def designed_scan(self) -> Scan:
        return replace(self.scan, **self.extras)

    @property
    def noise_cap(self) -> float:
        """The most noise that may reach the output, rms."""
        return self.keys.max_output_noise or _NOISE_SHARE * (self.amplitude or math.inf)

    def specification(self, noise: float | None) -> Specification:
        return Specification(
            self.keys.controller == "pid",
            self.keys.ms,
            self.designed_scan,
            self.series,
            max_noise_gain=self.noise_cap / noise if noise else math.inf,
            noise_cap_yields=self.keys.max_output_noise is None,
        )

    def take_extras(self) -> None:
        """Those that were given as numbers, which every design must count."""
        self.extras = {name: x for name, x in self.keys.extras.items() if x != "auto"}

    def make_design(self, rule: str | None = None) -> Design:
        """By this rule, or the one asked for. Raises Invalid if it does not apply."""
        basis, asked = self._basis, self.keys.extras
        usual = "kim" if basis.delayed_relay else "optimal" if basis.model else "tyreus-luyben"
        rule, self.recommended = rule or self.keys.rule or usual, {}
        self.take_extras()
        found = self._with_noise(rule)
        if asked.get("pv_filter") == "auto" and "pv_filter" in self.recommended and not self.given:
            self.extras["pv_filter"] = self.recommended["pv_filter"]
            found = self._with_noise(rule)
            self.recommended["pv_filter"] = self.extras["pv_filter"]
        self._weigh_setpoint(found)
        self.design = found
        self.warnings += found.warnings
        if problem := self._objection(found):
            self.warnings.append(f"These settings are not fit to be written: {problem}.")
        if basis.delayed_relay and found.rule == "kim" and found.margins and found.margins.stable:
            self.warnings.append(
                f"The relay's phase margin was {self.phase_margin:g}°. The integral term "
                f"takes some of it: the loop's is {found.margins.phase_margin:.0f}°."
            )
        return found

    def _objection(self, found: Design) -> str | None:
        return objection(found.margins, self.keys.ms) if found.margins else None

    def _with_noise(self, rule: str) -> Design:
        spec = self.specification(self.noise)
        try:
            found = self._design(rule, spec)
        except DesignError as error:
            raise Invalid(str(error)) from None
        self.noisy_output = self._noise_finding(found, spec)
        return found

    def _weigh_setpoint(self, found: Design) -> None:
        wanted = self.keys.setpoint_weight == "auto"
        step = self.weight_step or (WEIGHT_STEP if wanted else None)
        if not (step and self.model and found.margins and found.margins.stable):
            return
        weight = recommended_weight(self.model, found.pid, self.designed_scan, step)
        self.recommended["setpoint_weight"] = weight.value
        if wanted:
            self.extras["setpoint_weight"] = weight.value
        if weight.overshoot >= MOST_OVERSHOOT:
            self.warnings.append(
                f"No setpoint weight keeps the overshoot under {MOST_OVERSHOOT:.0%}: the best "
                f"gives {weight.overshoot:.0%}. Ramp the setpoint, or use a lower `--ms`."
            )

    def _design(self, rule: str, spec: Specification) -> Design:
        try:
            return self.given or design(rule, self._basis, spec, self.options, self.uncertainty)
        except OutOfReach as error:
            if not (self.fit and self.fit.model.runaway and error.peak):
                raise
            # A runaway must be held by something, so the test shows the best that there is.
            self.warnings.append(str(error))
            spec = replace(spec, ms=with_headroom(error.peak))
        return design(rule, self._basis, spec, self.options, self.uncertainty)

    def _noise_finding(self, found: Design, spec: Specification) -> FindingPart | None:
        rms = (self.noise or 0.0) * found.pid.noise_gain(spec.scan)
        cap, optimal = self.noise_cap, found.rule == "optimal"
        if rms > cap * (1 + _ON_THE_CAP * optimal):
            return noise_over_cap(rms, cap, self.output_unit, found.rule)
        if optimal and self.model and rms > cap * (1 - _ON_THE_CAP):
            with suppress(DesignError):  # if no higher gain can be designed, the cap costs nothing
                cost = price(self.model, spec, self.uncertainty, found.pid)
                self.recommended |= {"pv_filter": cost.pv_filter} if cost.pv_filter else {}
                return noise_at_cap(rms, self.output_unit, cost, in_block=self.has_filter)
        return None

    def optimal_at(self, ms: float) -> Pid:
        spec = replace(self.specification(self.noise), ms=ms)
        designer = Designer(self._basis.full_model(), spec, self.uncertainty)
        return designer.robust(designer.best())

    def compare(self, present: Pid | None = None) -> None:
        """No other rule knows of a partner or of a second working point."""
        if not (self.model and self.design):
            return
        own, spec = self.design, self.specification(self.noise)
        scores = [score(PRESENT, self.model, present, self.scan)] if present else []
        if not self.given:
            scores += compare(
                self._basis, spec, self.options, self.uncertainty, {own.rule: own.pid}
            )
        elif present:
            scores.append(score(own.rule, self.model, own.pid, spec.scan))
        self.comparison = scores

    def evidence(self) -> FitFile | None:
        if self.fit is None:
            return None
        kept = keep_extremes(self.fit.fitted, _CURVE_POINTS)

        def thinned(curve: Reals | None) -> list[float]:
            return [] if curve is None else list(curve[kept].tolist())

        return FitFile(
            time=thinned(self.fit.time),
            fitted=thinned(self.fit.fitted),
            uncertainty=UncertaintyPart.of(self.fit.uncertainty),
            valve=thinned(self.fit.valve),
            upset=thinned(self.fit.upset),
        )

    def result(self, warnings: Sequence[str] = (), **frame: Any) -> Result:
        """`frame` holds the fields that are not the tuning's, and any that replace its own."""
        found, cycle, scores = self.design, self.oscillation, self.comparison
        parts: dict[str, Any] = {
            "method": self.method,
            "oscillation": OscillationPart(**cycle._asdict()) if cycle else None,
            "ultimate": self._ultimate_part(),
            "model": self._model_part(),
            "settings": self._settings_part(found) if found else None,
            "robustness": _robustness_part(found.margins) if found and found.margins else None,
            "warnings": [*self.warnings, *warnings],
            "design": DesignPart(
                scan=ScanPart(**asdict(self.scan)),
                weight_step=self.weight_step,
                has_filter=self.has_filter,
                series=self.series,
                phase_margin=self.phase_margin,
                amplitude=self.amplitude,
                **self.keys.model_dump(exclude={"rule"}),
            ),
            "comparison": [ScorePart(**asdict(score)) for score in scores] if scores else None,
            "step": self.step,
            "findings": self._findings(),
            "surge": SurgePart(**found.surge._asdict()) if found and found.surge else None,
        }
        return Result(**parts | self.parts | frame)

    @property
    def _basis(self) -> Basis:
        tangent = Tangent(self.step.slope, self.step.tangent_dead_time) if self.step else None
        delayed_relay = self.oscillation if self.method == "kim" else None
        return Basis(self.model, self.ultimate, delayed_relay, tangent)

    @property
    def options(self) -> RuleOptions:
        keys = self.keys
        derivative = keys.controller == "pid"
        classic = keys.tau_c, keys.peak_db, self.phase_margin, keys.tune_for
        found = self.fit.faults if self.fit else self.findings
        randomly_disturbed = any(each.code == "wandering-load" for each in found)
        error = regulation_error(self.fit) if self.fit and keys.largest_load else 0.0
        tank = keys.largest_load, keys.max_deviation, randomly_disturbed, error
        return RuleOptions(derivative, *classic, *tank)

    def _findings(self) -> list[FindingPart]:
        fit, noisy = self.fit, self.noisy_output
        found = [finding(fault, self.output_unit) for fault in fit.faults] if fit else self.findings
        return [*found, noisy] if noisy else found

    def _model_part(self) -> ModelPart | None:
        model, fit = self.model, self.fit
        if model is None:
            return None
        likely = parameters.intervals(model, self.uncertainty) if self.uncertainty else None
        return ModelPart(
            num=model.num,
            den=model.den,
            dead_time=model.dead_time,
            rms_error=fit.rms_error if fit else None,
            structure=fit.structure if fit else None,
            noise=self.noise,
            gain=model.gain,
            lags=parameters.lags(model),
            gain_interval=_open(likely.gain) if likely else None,
            lag_intervals=list(map(_open, likely.lags)) if likely else None,
            dead_time_interval=likely.dead_time if likely else None,
            horizon=_SEEN * float(fit.time[-1] - fit.time[0]) if fit else None,
        )

    def _ultimate_part(self) -> UltimatePart | None:
        if self.ultimate is None:
            return None
        ku, pu = self.ultimate
        model, period = self.model, self.scan.period
        sampled = model is not None and model.limited_by_scan(period)
        likely = None
        if self.uncertainty and model:
            likely = self.uncertainty.ultimates(model, period if sampled else 0.0)
        return UltimatePart(
            ku=ku,
            pu=pu,
            ku_interval=interval(likely[0], ku) if likely else None,
            pu_interval=interval(likely[1], pu) if likely else None,
            sampled=sampled,
        )

    def _settings_part(self, found: Design) -> SettingsPart:
        pid, gain = found.pid, found.pid.noise_gain(self.designed_scan)
        return SettingsPart(
            rule=found.rule,
            kc=pid.kc,
            ti=pid.ti,
            td=pid.td,
            action=self.model.action if self.model else self.action,
            kc_interval=found.intervals.get("kc"),
            ti_interval=found.intervals.get("ti"),
            td_interval=found.intervals.get("td"),
            output_noise=None if self.noise is None else self.noise * gain,
            objection=self._objection(found),
            **self.extras,
            **{f"recommended_{name}": value for name, value in self.recommended.items()},
        )


def keep_curves(
    result: Result, time: Reals, pv: Reals, output: Reals, evidence: FitFile | None
) -> None:
    """For the result's plot in a notebook, where there may be no run folder."""
    curves = {"PV": (time, pv), "output": (time, output)}
    if evidence and evidence.time:
        curves["model"] = np.array(evidence.time), np.array(evidence.fitted, dtype=float)
    for name, (x, y) in curves.items():
        kept = keep_extremes(y, _CURVE_POINTS)
        result.curves[name] = x[kept], y[kept]


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _open(ends: Interval) -> OpenInterval:
    return finite(ends[0]), finite(ends[1])


def _robustness_part(found: Margins) -> RobustnessPart:
    return RobustnessPart(
        ms=finite(found.ms),
        mt=finite(found.mt),
        gain_margin=finite(found.gain_margin),
        phase_margin=finite(found.phase_margin),
        stable=found.stable,
        peak_db=finite(found.peak_db),
        lower_gain_margin=found.lower_gain_margin or None,
    )
