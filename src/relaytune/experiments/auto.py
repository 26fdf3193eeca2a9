"""The default test: an asymmetric relay, stopped as soon as the fit is certain enough.

It follows Berner, Hägglund and Åström (2016) and Berner and Soltesz (2017).
"""

import math
from dataclasses import replace
from itertools import pairwise

from relaytune.control.model import Model
from relaytune.experiments import stopping
from relaytune.experiments.long_hold import hold, hold_after_a_jump, is_prompt
from relaytune.experiments.probe import first_step, probe
from relaytune.experiments.record import Experiment, FitAnswer, Measurement, Record
from relaytune.experiments.relay_landing import land
from relaytune.experiments.relay_swing import PEAK_OVER_GAIN
from relaytune.experiments.rest import Baseline
from relaytune.experiments.surge_tank import swing_slowly
from relaytune.experiments.switching import Relay

# Each half-cycle in turn uses this fraction of the amplitude. Unequal levels excite the low
# frequencies that a PI design needs, and separate a valve's faults from the plant.
_SHARES = (1.0, 0.55, 0.45, 1.0, 1.0, 0.35, 0.6, 1.0, 0.35, 0.6, 1.0, 1.0)
# An unmeasured disturbance or an unstable plant would overpower the small moves.
_STRONG_SHARES = (1.0, 1.0, 1.0, 0.65, 1.0, 1.0, 0.6, 0.6)
# Large moves show only the mean slope of a sharp curve.
_SMALL_SHARES = (0.4, 0.2, 0.15, 0.4, 0.25, 0.15)

_WORTH_ANOTHER_HOLD = 2.0  # times the last one
_FIRST_FIT = 3  # switches. They complete the first cycle that does not start from rest
_LATEST_FIRST_FIT = 12  # lengths of the first move, for a relay that is slow to switch

# These slow the relay down for a plant with two long lags.
_DESIGN_PHASE = -135  # degrees: roughly the plant's phase where the design needs the model
_FAR_BELOW = 0.3  # of the relay's frequency: the cycle says little about lower ones
_FAR_BELOW_IF_DISTURBED = 0.65
_DELAYS = (0.6, 0.3, 0.15, 0.07, 0.03)  # periods: the longest one that is safe is taken
_SAFE_MARGIN = 0.25  # of the margin to the PV's limit, since the predicted swing is uncertain


def auto_test(record: Record, baseline: Baseline) -> Experiment[Measurement]:
    since = baseline.start
    first = yield from probe(record, baseline, first_step(record))
    shares = _STRONG_SHARES if baseline.slope else _SHARES
    relay = Relay(record, baseline, first, 1.0, shares, brakes=True)
    record.set(phase="relay: gathering data for the model")
    plan = record.plan
    shortest = stopping.MIN_SAMPLES * plan.sample_time
    stop = stopping.StopRule(first.start, _LATEST_FIRST_FIT * first.length, plan.timeout, shortest)
    held, jumped, small_since = 0.0, False, math.inf
    while True:
        switched, switches = relay.update(), len(relay.switches) - 1
        if (answer := record.take_answer()) and stop.asked_at:
            relay.relearn(answer)
            if answer.steep and math.isinf(small_since):
                small_since = switches
            relay.shares = _shares(answer, small=switches >= small_since)
            if answer.randomly_disturbed:  # the apparent drift at rest will not continue
                relay.reference.follows_until = min(relay.reference.follows_until, record.now)
            period = _period(record, answer, relay.switches)
            runaway = answer.model and answer.model.runaway
            if is_prompt(record, period) and not (jumped or runaway):
                jumped = True
                yield from hold_after_a_jump(record, relay)
                stop.ask(record, since)
                continue
            if answer.hold > _WORTH_ANOTHER_HOLD * held and stop.has_time(record, answer.hold):
                yield from hold(record, relay, held := answer.hold)
                stop.ask(record, since)
                continue
            policy = stopping.in_manual(answer)
            if switches >= small_since:
                policy = replace(policy, min_moves=int(small_since) + len(_SMALL_SHARES) + 1)
            if stop.ends(policy, answer, period, switches):
                cycle = relay.oscillation()
                yield from land(record, relay)
                yield from swing_slowly(record, baseline, answer, period)
                return Measurement(since, cycle, fitted=True)
            if answer.model and answer.sure_of_sign and 1 < answer.spread < math.inf:
                relay.law.delay = _delay(record, baseline, answer.model, answer.randomly_disturbed)
            record.set(ends_at=stop.start + stop.next_fit)
        # A relay that is losing the PV may have the wrong sign, which only a fit can tell.
        early = not stop.asked_at and ((switched and switches == _FIRST_FIT) or relay.losing)
        if stop.is_due(record) or (early and not record.waiting):
            stop.ask(record, since)
        yield from record.sample()


def _shares(answer: FitAnswer, small: bool) -> tuple[float, ...]:
    runaway = answer.model and answer.model.runaway
    if small and not runaway:
        return _SMALL_SHARES
    return _STRONG_SHARES if answer.randomly_disturbed or runaway else _SHARES


def _period(record: Record, answer: FitAnswer, switches: list[float]) -> float:
    """Return the model's period, but at least the relay's shortest half-cycle."""
    if answer.model is None:
        return (record.now - switches[0]) / 2
    period = answer.model.sampled(record.plan.sample_time).time_scale
    return max(period, min((b - a for a, b in pairwise(switches)), default=0.0))


def _delay(record: Record, baseline: Baseline, model: Model, randomly_disturbed: bool) -> float:
    """Delay the relay if the design frequency is far below its own, or less far if disturbed."""
    model = model.sampled(record.plan.sample_time)
    w, period = model.frequency_at(_DESIGN_PHASE), model.time_scale
    far = _FAR_BELOW_IF_DISTURBED if randomly_disturbed else _FAR_BELOW
    if w is None or w * period > far * 2 * math.pi or model.runaway or model.resonance:
        return 0.0
    margin = _SAFE_MARGIN * record.pv_margin(baseline.level)
    for share in _DELAYS[w * period > _FAR_BELOW * 2 * math.pi :]:
        cycle = replace(model, dead_time=model.dead_time + share * period).ultimate
        if cycle and PEAK_OVER_GAIN * record.plan.amplitude / cycle.ku < margin:
            return share * period
    return 0.0
