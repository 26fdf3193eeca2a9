"""The test in auto: a relay on the setpoint (Schei, 1992), while the controller stays closed."""

import math

import numpy as np

from relaytune.control.model import Model, Reals
from relaytune.experiments.record import Experiment, FitAnswer, FitQuestion, Measurement, Record
from relaytune.experiments.rest import Baseline
from relaytune.experiments.setpoint_relay import OUTPUT_SMOOTHING, SetpointRelay

# A loop that is already moving is watched until its own swing is known.
_RESTLESS = 0.3  # amplitudes, from the output's lowest to its highest
_LONGEST_LOOK = 300  # samples: about three cycles, as usually sampled
_SMOOTHING = 8  # samples

# The design's frequency is roughly where a PI's loop crosses over.
_DESIGN_PHASE = -115  # degrees, of the plant
_DESIGN_GAIN = 0.7  # of the plant times kc
_SLOWEST = 100  # times below the ultimate frequency

# When to stop. The cost is the load IAE of settings that are safe on every likely plant, over
# that of the fitted plant's best. A period is the model's time scale.
_MIN_SAMPLES = 80
_MIN_MOVES = 5
# A shorter test may take a slow lag for an upset.
_CLEAN, _FAULTY = (3.5, 1.2), (5.5, 2.0)  # the least periods, and periods at the design's frequency
_FIRST_COST, _COST_PER_PERIOD, _HIGHEST_COST = 1.04, 0.003, 1.15
_PERIODS_PER_SPREAD = 3.5  # the spread accepted grows with the test's length
# When to give up. A bad model's period may be far too short, so some moves are needed too.
_HOPELESS = (14, 25.0, 15.0)  # moves and periods, after which this spread will not come down
_MAX_PERIODS, _MOVES_AT_MAX_PERIODS = 60.0, 20
_MAX_MOVES = 64
_OF_THE_TIMEOUT = 0.85  # the last fit begins by then, so that the run ends with a verdict

# When to fit: the test's length at the next fit, over its length at the last.
_FIRST_FIT = 3  # moves
_GROWTH_WHEN_NEAR, _GROWTH_WHEN_FAR = 1.3, 1.6
_FAR_COST = 1.3
_MAX_GROWTH = 2.5
_MARGIN = 1.05  # fit a little past a bound, since the next model's period may be longer


def setpoint_test(record: Record, baseline: Baseline) -> Experiment[Measurement]:
    since, dt = baseline.start, record.plan.sample_time
    relay = SetpointRelay(record, baseline, (yield from _own_swing(record)))
    record.set(phase="first move of the setpoint")
    start = record.now
    yield from relay.first_move()
    record.set(phase="relay on the setpoint: gathering data for the model")
    next_fit, asked_at = _MIN_SAMPLES * dt, 0.0
    last_fit = _OF_THE_TIMEOUT * (record.plan.timeout or math.inf) - start
    while True:
        relay.update()
        if answer := record.take_answer():
            model = answer.model and answer.model.sampled(dt)
            period = model.time_scale if model else asked_at
            half_period = _half_period(model, answer.kc) if model else 0.0
            periods, slow_periods = _FAULTY if answer.faulty else _CLEAN
            least = max(periods * period, slow_periods * 2 * half_period)
            enough = _enough(answer, asked_at / period, relay.moves, brief=asked_at < least)
            if enough or asked_at >= last_fit:
                yield from relay.come_home()
                return Measurement(since, fitted=True, reach=relay.reach())
            relay.relearn(answer, half_period)
            next_fit = min(_next_fit(answer, asked_at, least), last_fit)
            record.set(ends_at=start + next_fit)
        if relay.moves >= _FIRST_FIT and record.now - start >= next_fit and not record.waiting:
            record.ask(FitQuestion(since))
            asked_at = record.now - start
        yield from record.sample()


def _own_swing(record: Record) -> Experiment[float]:
    """How far the output goes from its mean by itself, as the relay will see it."""
    while True:
        smooth = _means(record.outputs, _SMOOTHING)
        swing, middle = float(np.ptp(smooth)), float(smooth.max() + smooth.min()) / 2
        outer = smooth[abs(smooth - middle) > swing / 4]
        cycled = np.count_nonzero(np.diff(outer > middle)) >= 3
        if swing < _RESTLESS * record.plan.amplitude or cycled or len(smooth) >= _LONGEST_LOOK:
            record.home = middle
            return float(np.ptp(_means(record.outputs, OUTPUT_SMOOTHING))) / 2
        record.set(phase="watching the loop's own swing")
        yield from record.wait(_SMOOTHING * record.plan.sample_time)


def _means(values: list[float], count: int) -> Reals:
    return np.convolve(values, np.ones(count) / count, "valid")


def _half_period(model: Model, kc: float) -> float:
    """At the design's frequency, which is lower still where noise holds the gain down."""
    w = 2 * math.pi / model.time_scale * np.geomspace(1, 1 / _SLOWEST, 60)
    in_phase = model.phase(w) >= math.radians(_DESIGN_PHASE)
    if model.runaway or model.resonance or not in_phase.any():
        return model.time_scale / 2
    strong = in_phase & (kc * abs(model.at(1j * w)) >= _DESIGN_GAIN)
    return math.pi / float(w[np.argmax(strong if strong.any() else in_phase)])


def _next_fit(answer: FitAnswer, last: float, least: float) -> float:
    near = answer.doubt is None and answer.cost < _FAR_COST
    length = last * (_GROWTH_WHEN_NEAR if near else _GROWTH_WHEN_FAR)
    return max(length, min(least * _MARGIN, _MAX_GROWTH * last))


def _enough(answer: FitAnswer, periods: float, moves: int, *, brief: bool) -> bool:
    """True once the model is certain enough for the time spent, or it is time to give up."""
    hopeless = all(a >= b for a, b in zip((moves, periods, answer.spread), _HOPELESS, strict=True))
    overdue = moves >= _MAX_MOVES or (periods >= _MAX_PERIODS and moves >= _MOVES_AT_MAX_PERIODS)
    if answer.final or overdue or (hopeless and answer.doubt):
        return True
    if answer.doubt or brief or moves < _MIN_MOVES:
        return False
    cheap = answer.cost <= min(_FIRST_COST + _COST_PER_PERIOD * periods, _HIGHEST_COST)
    return cheap and answer.spread <= periods / _PERIODS_PER_SPREAD
