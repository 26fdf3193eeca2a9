"""Several settings on one model, side by side."""

from dataclasses import dataclass

from relaytune.control.margins import margins
from relaytune.control.model import DesignError, Model
from relaytune.control.pid import Pid, Scan
from relaytune.control.response import responses
from relaytune.control.uncertainty import Uncertainty
from relaytune.tuning.design import design
from relaytune.tuning.optimal import Specification
from relaytune.tuning.rules import RULE_NAMES, Basis, RuleOptions

MODEL_ERROR = 1.25


@dataclass(frozen=True)
class Score:
    """IAE and travel are per unit step, and overshoot is a share of the step.

    None stands for infinite. `load_iae_mismatched` is the worst with the gain and the dead time
    25 % high, or with the gain and all times 25 % high or low.
    """

    rule: str
    kc: float
    ti: float | None
    td: float
    stable: bool
    ms: float | None = None
    mt: float | None = None
    gain_margin: float | None = None
    phase_margin: float | None = None
    peak_db: float | None = None
    load_iae: float | None = None
    setpoint_iae: float | None = None
    overshoot: float | None = None
    settling_time: float | None = None
    output_travel: float | None = None
    load_iae_mismatched: float | None = None


def score(name: str, model: Model, pid: Pid, scan: Scan) -> Score:
    found = margins(model, pid, scan)
    if not found.stable:
        return Score(name, pid.kc, pid.ti, pid.td, stable=False)
    stronger = model.scaled(MODEL_ERROR, 1.0)
    wrong = (
        Model(stronger.num, stronger.den, model.dead_time * MODEL_ERROR),
        model.scaled(MODEL_ERROR, MODEL_ERROR),
        model.scaled(2 - MODEL_ERROR, 2 - MODEL_ERROR),
    )
    survives = all(margins(plant, pid, scan).stable for plant in wrong)
    response = responses(model, pid, scan)
    return Score(
        name,
        pid.kc,
        pid.ti,
        pid.td,
        stable=True,
        ms=found.ms,
        mt=found.mt,
        gain_margin=found.gain_margin,
        phase_margin=found.phase_margin,
        peak_db=found.peak_db,
        load_iae=response.load_iae,
        setpoint_iae=response.setpoint_iae,
        overshoot=response.overshoot,
        settling_time=response.settling_time,
        output_travel=response.output_travel,
        load_iae_mismatched=(
            max(responses(plant, pid, scan).load_iae for plant in wrong) if survives else None
        ),
    )


def compare(
    basis: Basis,
    spec: Specification,
    options: RuleOptions,
    uncertainty: Uncertainty | None,
    known: dict[str, Pid],
) -> list[Score]:
    """The `known` settings, then every other rule that applies to this plant."""
    settings = dict(known)
    for rule in RULE_NAMES:
        if rule in settings:
            continue
        try:
            found = design(rule, basis, spec, options, uncertainty if rule == "optimal" else None)
        except DesignError:
            continue
        settings.setdefault(found.rule, found.pid)
    return [score(name, basis.full_model(), pid, spec.scan) for name, pid in settings.items()]
