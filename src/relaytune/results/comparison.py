"""Several sets of settings on one model, side by side."""

from contextlib import suppress
from dataclasses import asdict, replace

from relaytune.config.loop import Config
from relaytune.control.margins import margins
from relaytune.control.model import DesignError, Model
from relaytune.control.pid import Pid, Scan
from relaytune.control.response import responses
from relaytune.store.result import PRESENT, Result, ScorePart
from relaytune.tuning.by_rule import by_rule
from relaytune.tuning.design import Design
from relaytune.tuning.rules import RULE_NAMES

MODEL_ERROR = 1.25
_MARGINS = ("ms", "mt", "gain_margin", "phase_margin", "peak_db")
_RESPONSES = ("load_iae", "setpoint_iae", "overshoot", "settling_time", "output_travel")


def score(name: str, model: Model, pid: Pid, scan: Scan) -> ScorePart:
    found = margins(model, pid, scan)
    row = ScorePart(rule=name, **asdict(pid), stable=found.stable)
    if not found.stable:
        return row
    wrong = (
        replace(model.scaled(MODEL_ERROR, 1.0), dead_time=model.dead_time * MODEL_ERROR),
        model.scaled(MODEL_ERROR, MODEL_ERROR),
        model.scaled(2 - MODEL_ERROR, 2 - MODEL_ERROR),
    )
    if all(margins(plant, pid, scan).stable for plant in wrong):
        row = row.but(load_iae_mismatched=max(responses(x, pid, scan).load_iae for x in wrong))
    response = responses(model, pid, scan)
    return row.but(
        **{key: getattr(found, key) for key in _MARGINS},
        **{key: getattr(response, key) for key in _RESPONSES},
    )


def compare(design: Design, present: Pid | None = None) -> list[ScorePart] | None:
    """The `present` settings, the design's, and those of every other rule that applies.

    No other rule knows of a partner or of a second working point, so a shared design has none.
    """
    plant, asked = design.plant, design.requirements
    if plant.model is None or (design.shared and not present):
        return None
    settings = {design.tuning.rule: design.tuning.pid}
    spec = asked.specification(plant.noise, design.extras)
    for rule in RULE_NAMES if not design.shared else ():
        if rule not in settings:
            with suppress(DesignError):  # the intervals of a formula are slow, and are not shown
                known = plant if rule == "optimal" else replace(plant, uncertainty=None)
                found = by_rule(rule, known, spec, asked.options)
                settings.setdefault(found.rule, found.pid)
    rows = [score(PRESENT, plant.model, present, asked.scan)] if present else []
    return rows + [score(name, plant.model, pid, spec.scan) for name, pid in settings.items()]


def old_against_new(run: Result, config: Config) -> list[ScorePart]:
    """The run's comparison, with new rows for its own settings and for the device's old ones."""
    assert run.settings and run.model
    model, rule, held = run.model.plant, run.settings.rule, run.device and run.device.old
    old = config.form.from_device(held) if held else None
    rows = [score(PRESENT, model, old, config.scan_with(held))] if old and held else []
    rows.append(score(rule, model, run.settings.pid, config.scan_with(run.settings.extras)))
    return rows + [other for other in run.comparison or () if other.rule not in (PRESENT, rule)]
