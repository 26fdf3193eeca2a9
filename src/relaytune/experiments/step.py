"""The step test: hold one move until the PV has settled, or runs on as a steady ramp."""

import numpy as np

from relaytune.control.model import Model, decay_time
from relaytune.errors import Aborted
from relaytune.experiments.probe import first_step, probe
from relaytune.experiments.record import Experiment, FitQuestion, Measurement, Record
from relaytune.experiments.rest import Baseline
from relaytune.formatting import number

_SETTLED = 4.0  # lags: 98 % of the way
_RAMP = 10.0  # dead times and lags of straight ramp that show an integrator
_REFUSED_WAIT = 3  # times the time needed. A fit that is still refused then will stay so
_NEAR_LIMIT = 0.7  # of the way to the PV's limit: the rest is for what the dead time still brings
_LIMIT_SAMPLES = 3  # averaged for that check, so that noise does not end the step
_ROUNDING = 1e-9  # output units: a step exactly to a limit is allowed

# When to fit. Frequent fits end the test sooner, and cost more computing.
_FIRST_FIT = 3  # lengths of the first move
_MIN_GROWTH = 1.2  # the test's length at the next fit, over its length at the last
_MAX_GROWTH = 2  # an early model may overstate the time needed by far
_MAX_FITS = 25  # ends a test whose model never settles


def step_test(record: Record, baseline: Baseline) -> Experiment[Measurement]:
    plan = record.plan
    since = baseline.start
    size, (down, up) = plan.step or first_step(record), record.output_margins()
    if not -down - _ROUNDING <= size <= up + _ROUNDING:
        raise Aborted(
            f"A step of {number(size, plan.output_unit)} from {number(record.home)} leaves "
            "`output.limits`. Change `experiment.step`.",
            "not-ready",
        )
    first = yield from probe(record, baseline, size, ramp=False)
    record.set(phase="step: waiting for a steady state or a steady ramp")
    limit = plan.pv_limits[first.moved > 0]
    next_fit, fits = _FIRST_FIT * first.length, 0
    while fits < _MAX_FITS:
        yield from record.sample()
        elapsed = record.now - first.start
        moved = record.mean(_LIMIT_SAMPLES)[0] - baseline.level
        if moved / (limit - baseline.level) > _NEAR_LIMIT:
            record.warnings.append("The step was cut short, because the PV neared its limit.")
            break
        if answer := record.take_answer():
            needed = _time_needed(answer.model, plan.sample_time) if answer.model else np.inf
            if elapsed >= needed and (answer.valid or elapsed >= _REFUSED_WAIT * needed):
                break
            next_fit = min(max(needed, _MIN_GROWTH * elapsed), _MAX_GROWTH * elapsed)
            fits += 1
            record.set(ends_at=first.start + needed if answer.model else None)
        if elapsed >= next_fit and not record.waiting:
            record.ask(FitQuestion(since))
    return Measurement(since)


def _time_needed(model: Model, sample_time: float) -> float:
    lags = decay_time(model) + sample_time
    if model.integrating:
        return _RAMP * (model.dead_time + lags)
    return model.dead_time + _SETTLED * lags
