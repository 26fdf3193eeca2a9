"""The result stage: a validation and a design, in the form that is stored and shown."""

import math
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from relaytune.control import parameters
from relaytune.control.model import Model, Reals
from relaytune.control.reduction import half_rule
from relaytune.control.uncertainty import Interval, Uncertainty, interval
from relaytune.identify.fit import identify
from relaytune.identify.identification import Identification
from relaytune.identify.reaction_curve import measured_tangent
from relaytune.identify.self_regulation import regulation_error
from relaytune.identify.thinning import keep_extremes
from relaytune.identify.trace import Excitation
from relaytune.store.fit_file import FitFile, UncertaintyPart
from relaytune.store.result import (
    DesignPart,
    ModelPart,
    OpenInterval,
    Result,
    RobustnessPart,
    SettingsPart,
    StepPart,
    SurgePart,
    UltimatePart,
)
from relaytune.tuning.design import Design
from relaytune.tuning.known_plant import KnownPlant
from relaytune.tuning.requirements import Requirements
from relaytune.validate import findings, notes
from relaytune.validate.check import Refusal
from relaytune.validate.model import ModelCase
from relaytune.validate.validation import Validation

_CURVE_POINTS = 4000  # more than a plot can show
_SEEN = 0.5  # of the record. An effect must begin this early to show in the rest of it


def with_validation(result: Result, validation: Validation) -> Result:
    """Add the model and the findings. A model that was refused gets no Ku and Pu."""
    if (case := validation.case) is None:
        return result
    fit, refused = case.fit, validation.refusal is not None
    # A log that was refused may hold anything, so the faults that it seems to show mean nothing.
    unexplained = fit.trace.kind is Excitation.LOG or fit.gain_change
    faults = () if refused and unexplained else fit.faults
    differs = validation.refusal and validation.refusal.check.code == findings.CONTROLLER_DIFFERS
    model = model_part(fit.model, fit.uncertainty).but(
        rms_error=fit.rms_error,
        structure=fit.structure,
        noise=fit.noise,
        horizon=_SEEN * float(fit.time[-1] - fit.time[0]),
    )
    return result.but(
        model=model,
        ultimate=None if refused else _ultimate_part(validation.plant, case.scan.period),
        findings=[findings.finding(fault, output_unit(result)) for fault in faults]
        + findings.of_controller(case.controller if not refused or differs else None),
    ).noting(*notes.on_the_fit(case))


def without_a_false_model(result: Result, refusal: Refusal | None) -> Result:
    """Drop a model that a check has refused. If it may be right, drop only its intervals."""
    if not (refusal and refusal.check.subject is ModelCase and result.model):
        return result
    rough = result.model.but(gain_interval=None, lag_intervals=None, dead_time_interval=None)
    return result.but(model=rough if refusal.check.model_stands else None)


def with_design(result: Result, design: Design) -> Result:
    """Add the settings and their margins; and the model, if the result has none yet."""
    plant, tuning, found = design.plant, design.tuning, design.tuning.margins
    pid = tuning.pid
    terms: dict[str, Any] = asdict(pid) | design.extras
    terms |= {f"{name}_interval": ends for name, ends in tuning.intervals.items()}
    terms |= {f"recommended_{name}": value for name, value in design.recommended.items()}
    settings = SettingsPart(
        rule=tuning.rule,
        action=plant.model.action if plant.model else plant.action,
        output_noise=None if plant.noise is None else plant.noise * pid.noise_gain(design.scan),
        objection=design.objection,
        cost=tuning.cost,
        **terms,
    )
    robustness = found and RobustnessPart(
        ms=finite(found.ms),
        mt=finite(found.mt),
        gain_margin=finite(found.gain_margin),
        phase_margin=finite(found.phase_margin),
        stable=found.stable,
        peak_db=finite(found.peak_db),
        lower_gain_margin=found.lower_gain_margin or None,
    )
    return result.but(
        model=result.model or (plant.model and model_part(plant.model)),
        ultimate=result.ultimate or _ultimate_part(plant, design.scan.period),
        settings=settings,
        robustness=robustness,
        design=design_part(design.requirements),
        surge=tuning.surge and SurgePart(**tuning.surge._asdict()),
        findings=[*result.findings, *findings.of_design(design, output_unit(result))],
    ).noting(*design.warnings)


def output_unit(result: Result) -> str:
    return result.loop.output_unit if result.loop else ""


def design_part(requirements: Requirements) -> DesignPart:
    keys = requirements.keys.model_dump(exclude={"rule"})
    return DesignPart.model_validate(asdict(requirements) | keys)


def model_part(model: Model, uncertainty: Uncertainty | None = None) -> ModelPart:
    likely = parameters.intervals(model, uncertainty) if uncertainty else None
    return ModelPart(
        **asdict(model),
        gain=model.gain,
        lags=parameters.lags(model),
        gain_interval=_open(likely.gain) if likely else None,
        lag_intervals=list(map(_open, likely.lags)) if likely else None,
        dead_time_interval=likely.dead_time if likely else None,
    )


def _ultimate_part(plant: KnownPlant, scan: float) -> UltimatePart | None:
    if plant.ultimate is None:
        return None
    (ku, pu), model, likely = plant.ultimate, plant.model, None
    sampled = model is not None and model.limited_by_scan(scan)
    if plant.uncertainty and model:
        likely = plant.uncertainty.ultimates(model, scan if sampled else 0.0)
    return UltimatePart(
        ku=ku,
        pu=pu,
        ku_interval=interval(likely[0], ku) if likely else None,
        pu_interval=interval(likely[1], pu) if likely else None,
        sampled=sampled,
    )


def step_part(fit: Identification) -> StepPart:
    """The two classic readings of a step test: a first-order regression, and the tangent."""
    trace = replace(fit.trace, kind=Excitation.LOG, initial_output_known=True, cycle_time=None)
    regression = identify(trace, "integrator" if fit.model.integrating else "fopdt")
    _, lag, _, dead_time = half_rule(regression.model)
    tangent = measured_tangent(trace, fit)
    return StepPart(
        gain=regression.model.gain,
        lag=finite(lag),
        dead_time=dead_time,
        rms_error=regression.rms_error,
        slope=tangent.slope,
        tangent_dead_time=tangent.dead_time,
    )


def fit_file(fit: Identification | None) -> FitFile:
    if fit is None:
        return FitFile()
    kept = keep_extremes(fit.fitted, _CURVE_POINTS)
    curves = {"time": fit.time, "fitted": fit.fitted, "valve": fit.valve, "upset": fit.disturbance}
    thinned = {name: x[kept].tolist() for name, x in curves.items() if x is not None}
    return FitFile(
        **thinned,
        uncertainty=UncertaintyPart.of(fit.uncertainty),
        valve_faults=fit.faulty_valve,
        pv_bend=fit.pv_bend,
        regulation_error=regulation_error(fit),
    )


def with_curves(result: Result, rows: Iterable[Reals], fit: FitFile) -> Result:
    """For the plot in a notebook, where there may be no run folder. `rows` are time, PV, output."""
    time, pv, output = rows
    curves = {"PV": (time, pv), "output": (time, output)}
    if fit.time:
        curves["model"] = np.array(fit.time), np.array(fit.fitted, dtype=float)
    kept = {name: keep_extremes(y, _CURVE_POINTS) for name, (_, y) in curves.items()}
    return result.with_curves(
        {name: (x[kept[name]], y[kept[name]]) for name, (x, y) in curves.items()}
    )


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _open(ends: Interval) -> OpenInterval:
    return finite(ends[0]), finite(ends[1])
