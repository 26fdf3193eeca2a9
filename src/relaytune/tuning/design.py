"""From what is known of a plant and what the user asks for, to settings with their margins."""

import math
from dataclasses import dataclass, field, replace

from relaytune.control.forms import has_series_form
from relaytune.control.margins import Margins, margins
from relaytune.control.model import DesignError, Model
from relaytune.control.pid import Pid
from relaytune.control.uncertainty import Interval, Uncertainty
from relaytune.tuning.averaging import Surge, averaging
from relaytune.tuning.optimal import (
    HIGHEST_PEAK,
    CapTooLow,
    Designer,
    OutOfReach,
    Specification,
    with_headroom,
)
from relaytune.tuning.rules import RULES, Basis, RuleOptions


@dataclass(frozen=True)
class Design:
    rule: str
    pid: Pid
    margins: Margins | None
    warnings: tuple[str, ...] = ()
    intervals: dict[str, Interval] = field(default_factory=dict)
    surge: Surge | None = None


def design(
    rule: str,
    basis: Basis,
    spec: Specification,
    options: RuleOptions,
    uncertainty: Uncertainty | None = None,
) -> Design:
    try:
        if rule == "optimal":
            return _optimal(basis, spec, uncertainty)
        if rule == "averaging":
            return _averaging(basis.full_model(), spec, options, uncertainty)
        pid, warnings = _classic(rule, basis.behind(spec.scan), options)
        if spec.series and not has_series_form(pid):
            again = _optimal(basis, spec, uncertainty)
            note = f"The {rule} settings have no series form, so they were designed again in it."
            return replace(again, warnings=(note, *again.warnings))
    except OutOfReach as error:
        raise _way_out(error, basis.full_model(), spec, uncertainty) from None
    except DesignError as error:
        raise DesignError(f"The {rule} rule does not apply: {error}.") from None
    if basis.model is None:
        return Design(rule, pid, None, warnings)
    found = margins(basis.model, pid, spec.scan)
    if basis.model.runaway and not found.stable:
        raise DesignError(
            f"The {rule} rule does not apply: this plant runs away, and the rule's settings "
            "would not hold it. Use `--rule optimal`."
        )
    intervals = {}
    if uncertainty and basis.model.sampled(spec.scan.period).ultimate:
        intervals = Designer(basis.model, spec, uncertainty).intervals(pid)
    return Design(rule, pid, found, warnings, intervals)


def _way_out(
    error: OutOfReach, model: Model, spec: Specification, uncertainty: Uncertainty | None
) -> OutOfReach:
    """The refusal, with the bound or the controller that would work."""
    why = ""
    if model.runaway:
        why = ", which runs away"
    elif model.resonance:
        why = ", which resonates"
    text = f"{str(error)[0].upper()}{str(error)[1:]}{why}."
    ours = _reachable(model, spec, uncertainty)
    if ours:
        text += (
            f" The lowest peak that can be reached is {ours:g}: use `--ms {with_headroom(ours):g}`."
        )
    if not spec.derivative:
        pid = _reachable(model, replace(spec, derivative=True), uncertainty)
        if pid == spec.ms:
            text += " A PID keeps the bound: use `--controller pid`."
        elif pid and pid < (ours or math.inf):
            text += f" A PID reaches {pid:g}: use `--controller pid --ms {with_headroom(pid):g}`."
        else:
            text += " A PID does no better."
    return OutOfReach(text, ours)


def _reachable(model: Model, spec: Specification, uncertainty: Uncertainty | None) -> float | None:
    """The lowest bound, from the one asked for up, at which a design succeeds."""
    peak: float | None = spec.ms
    while peak and peak < HIGHEST_PEAK:  # backing off for the likely plants may raise it again
        designer = Designer(model, replace(spec, ms=peak), uncertainty)
        try:
            designer.robust(designer.best())
        except OutOfReach as error:
            peak = error.peak
        except CapTooLow:
            return peak
        else:
            return peak
    return None


def _optimal(basis: Basis, spec: Specification, uncertainty: Uncertainty | None) -> Design:
    model = basis.full_model()
    designer = Designer(model, spec, uncertainty)
    best = designer.best()
    pid = designer.robust(best)
    warnings = []
    cost = designer.load_iae(pid) / designer.load_iae(best) - 1
    if cost > 0.1:
        warnings.append(
            f"The model is uncertain, so the settings are backed off, at {100 * cost:.0f} % more "
            "error after a load. A test with larger moves would allow tighter ones."
        )
    intervals = designer.intervals(pid) if uncertainty else {}
    return Design("optimal", pid, margins(model, pid, spec.scan), tuple(warnings), intervals)


def _averaging(
    model: Model, spec: Specification, options: RuleOptions, uncertainty: Uncertainty | None
) -> Design:
    found = averaging([(model, uncertainty)], spec, options)
    margin = margins(model, found.pid, spec.scan)
    return Design("averaging", found.pid, margin, found.warnings, surge=found.surge)


def _classic(name: str, basis: Basis, options: RuleOptions) -> tuple[Pid, tuple[str, ...]]:
    rule = RULES[name]
    if options.derivative and not rule.has_pid:
        raise DesignError("its source gives a PI only; use `--controller pi`")
    try:
        pid = rule.formula(basis, options)
    except ZeroDivisionError:
        raise DesignError("it needs a plant with both a dead time and a lag") from None
    if not (0 < pid.kc < math.inf and 0 < pid.ti < math.inf and pid.td >= 0):
        raise DesignError("its formula gives no usable settings for this plant")
    return pid, tuple(_cautions(name, basis))


def _cautions(name: str, basis: Basis) -> list[str]:
    rule, model = RULES[name], basis.model
    if model is None:
        note = "The kim rule takes --ku and --pu as the gain and period of a delayed-relay cycle."
        return [note] if name == "kim" else []
    try:
        _, lag, _, dead_time = basis.lags()
    except DesignError:
        return []
    cautions = []
    ratio, (low, high) = dead_time / lag if lag else math.inf, rule.valid
    if not 0.999 * low <= ratio <= 1.001 * high:
        cautions.append(
            f"The {name} rule ({rule.source}) is meant for a dead time over lag from {low:.2g} "
            f"to {high:.2g}, and this plant has {ratio:.2g}."
        )
    if rule.reduces and (len(model.den) > 2 or len(model.num) > 1):
        first = "an integrator" if math.isinf(lag) else f"a lag of {lag:.4g} s"
        cautions.append(
            f"For the {name} rule, Skogestad's half rule reduces the model: at first order, to "
            f"{first} and a dead time of {dead_time:.4g} s."
        )
    return cautions
