"""The short experiment: an asymmetric relay, stopped as soon as the fit is certain enough.

After Berner, Hägglund and Åström (2016) and Berner and Soltesz (2017).
"""

import math
from dataclasses import replace
from itertools import pairwise

from relaytune.control.model import Model
from relaytune.experiments.probe import first_step, probe
from relaytune.experiments.record import Experiment, FitAnswer, FitQuestion, Measurement, Record
from relaytune.experiments.relay_swing import PEAK_OVER_GAIN
from relaytune.experiments.rest import Baseline
from relaytune.experiments.surge_tank import swing_slowly
from relaytune.experiments.switching import Relay

# Of the amplitude, for each half-cycle in turn. Unequal levels excite the low frequencies that a
# PI's design depends on. And a valve loses the same travel on a short reversal as on a long one,
# so only moves of several sizes tell its faults from the plant.
_SHARES = (1.0, 0.55, 0.45, 1.0, 1.0, 0.35, 0.6, 1.0, 0.35, 0.6, 1.0, 1.0)
# A wandering load or a runaway overpowers the small moves.
_STRONG_SHARES = (1.0, 1.0, 1.0, 0.65, 1.0, 1.0, 0.6, 0.6)

# When to stop. Each bound trades plant time against the model's certainty. A period is the
# fitted model's time scale, and the spread is its uncertainty over the one that is wanted.
_MIN_PERIODS = 1.9  # less leaves too little to tell a load or a misfit from the plant
_MIN_SWITCHES = 3  # the first whole cycle that does not start from rest
_MIN_SWITCHES_WITH_FAULT = 6  # each move tells one thing, and a fault has a few to tell
_MIN_SAMPLES = 80  # fewer may be only the chatter of an inverse response
_BRIEF_PERIODS = 5.5  # from here on, any trustworthy result will do
_FAULTY_PERIODS = (4.5, 19.0)  # in place of those two, where a fault must be told from its rivals
_DISTURBED_PATIENCE = 1.5  # a wander hides more than its spread shows, so the test runs on longer
_PERIODS_PER_SPREAD = 3.5  # past this length, the spread accepted grows with the test's length
# When to give up. A bad model's period may be far too short, so some switches are needed too.
_MAX_PERIODS = 20.0
_SWITCHES_AT_MAX_PERIODS = 12
_OVERDUE_PERIODS = 3 * _MAX_PERIODS
_SWITCHES_WHEN_OVERDUE = 6
_MAX_SWITCHES = 40

# When to fit. Frequent fits end the test sooner, and cost more computing.
_LATEST_FIRST_FIT = 12  # lengths of the first move, for a relay that is slow to switch
_FAR_SPREAD = 1.5  # above this, a little more data will not be enough
_VERY_FAR_SPREAD = 4.0
# The test's length at the next fit, over its length at the last.
_GROWTH_WHEN_VERY_FAR = 1.6
_GROWTH_WHEN_FAR = 1.3
_GROWTH_WHEN_NEAR = 1.15
_MIN_GROWTH = 1.1
_MAX_GROWTH = 2
_PERIOD_MARGIN = 1.03  # fit a little past a bound, since the next model's period may be longer

# Slowing the relay down for a plant with two long lags.
_DESIGN_PHASE = -135  # degrees: roughly the plant's phase where the design needs the model
_FAR_BELOW = 0.3  # of the relay's frequency: the cycle says little about lower ones
_FAR_BELOW_IF_DISTURBED = 0.65
_DELAYS = (0.6, 0.3, 0.15, 0.07, 0.03)  # periods: the longest one that is safe is taken
_SAFE_MARGIN = 0.25  # of the PV's room, for the forecast swing: the model is still uncertain


def auto_test(record: Record, baseline: Baseline) -> Experiment[Measurement]:
    since = baseline.start
    first = yield from probe(record, baseline, first_step(record))
    shares = _STRONG_SHARES if baseline.slope else _SHARES
    relay = Relay(record, baseline, first, 1.0, shares, brakes=True)
    record.set(phase="relay: gathering data for the model")
    next_fit = _LATEST_FIRST_FIT * first.length
    shortest = _MIN_SAMPLES * record.plan.sample_time
    asked_at: float | None = None
    while True:
        switched = relay.update()
        elapsed, switches = record.now - first.start, len(relay.switches) - 1
        if isinstance(answer := record.take_answer(), FitAnswer) and asked_at is not None:
            relay.relearn(answer)
            strong = answer.randomly_disturbed or (answer.model and answer.model.runaway)
            relay.shares = _STRONG_SHARES if strong else _SHARES
            if answer.randomly_disturbed:  # what seemed a drift at rest will not go on
                relay.reference.follows_until = min(relay.reference.follows_until, record.now)
            period = _period(record, answer, relay.switches)
            if asked_at >= shortest and _enough(answer, asked_at / period, switches):
                cycle = relay.oscillation()
                yield from swing_slowly(record, baseline, answer, period)
                return Measurement(since, cycle, fitted=True)
            if answer.model and answer.sure_of_sign and 1 < answer.spread < math.inf:
                relay.law.delay = _delay(record, baseline, answer.model, answer.randomly_disturbed)
            next_fit = max(_next_fit(answer, asked_at, period), shortest)
            record.set(ends_at=first.start + next_fit)
        # A relay that is losing the PV may have the wrong sign, which only a fit can tell.
        early = asked_at is None and ((switched and switches == _MIN_SWITCHES) or relay.losing)
        due = early or elapsed >= next_fit
        if due and not record.waiting:
            record.ask(FitQuestion(since))
            asked_at = elapsed
        yield from record.sample()


def _next_fit(answer: FitAnswer, last: float, period: float) -> float:
    """The test's length at the next fit, in seconds, from its length at the `last` one."""
    growth = _GROWTH_WHEN_FAR if answer.spread > _FAR_SPREAD else _GROWTH_WHEN_NEAR
    if answer.spread > _VERY_FAR_SPREAD and not answer.plain:
        growth = _GROWTH_WHEN_VERY_FAR
    least, brief = _lengths(answer)
    length = max(growth * last, min(least * period * _PERIOD_MARGIN, _MAX_GROWTH * last))
    if answer.doubt is None:
        return min(length, max(_MIN_GROWTH * last, brief * period * _PERIOD_MARGIN))
    return length


def _per_spread(answer: FitAnswer) -> float:
    return _PERIODS_PER_SPREAD * (_DISTURBED_PATIENCE if answer.randomly_disturbed else 1.0)


def _lengths(answer: FitAnswer) -> tuple[float, float]:
    """In periods: the shortest test, and the one after which any trustworthy result will do."""
    return (_MIN_PERIODS, _BRIEF_PERIODS) if answer.plain else _FAULTY_PERIODS


def _period(record: Record, answer: FitAnswer, switches: list[float]) -> float:
    """The model's, unless the relay has never been nearly as fast: then the model is too quick."""
    if answer.model is None:
        return (record.now - switches[0]) / 2
    period = answer.model.sampled(record.plan.sample_time).time_scale
    return max(period, min((b - a for a, b in pairwise(switches)), default=0.0))


def _delay(record: Record, baseline: Baseline, model: Model, randomly_disturbed: bool) -> float:
    """Long lags put the design's frequency far below the relay's: slow the relay down.

    A wandering load is strongest there, so it calls for that sooner.
    """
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


def _enough(answer: FitAnswer, periods: float, switches: int) -> bool:
    """True once the model is certain enough for the time spent, or it is time to give up."""
    enough_switches = (
        _SWITCHES_AT_MAX_PERIODS if periods < _OVERDUE_PERIODS else _SWITCHES_WHEN_OVERDUE
    )
    if switches >= _MAX_SWITCHES or (periods >= _MAX_PERIODS and switches >= enough_switches):
        return True
    least, brief = _lengths(answer)
    fewest = _MIN_SWITCHES if answer.plain else _MIN_SWITCHES_WITH_FAULT
    if answer.doubt or periods < least or switches < fewest:
        return False
    return periods >= brief or answer.spread <= max(1.0, periods / _per_spread(answer))
