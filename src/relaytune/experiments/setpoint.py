"""The test in auto: a relay on the setpoint (Schei, 1992), while the controller stays closed."""

import math

import numpy as np

from relaytune.control.model import Model, Reals
from relaytune.experiments import stopping
from relaytune.experiments.record import Experiment, Measurement, Record
from relaytune.experiments.rest import Baseline
from relaytune.experiments.setpoint_relay import OUTPUT_SMOOTHING, SetpointRelay

# A loop that is already oscillating is watched until its amplitude is known.
_RESTLESS = 0.3  # amplitudes, from the output's lowest to its highest
_LONGEST_LOOK = 300  # samples: about three cycles, as usually sampled
_SMOOTHING = 8  # samples

# The design's frequency is roughly where a PI's loop crosses over.
_DESIGN_PHASE = -115  # degrees, of the plant
_DESIGN_GAIN = 0.7  # of the plant times kc
_SLOWEST = 100  # times below the ultimate frequency

_FIRST_FIT = 3  # moves


def setpoint_test(record: Record, baseline: Baseline) -> Experiment[Measurement]:
    since, dt = baseline.start, record.plan.sample_time
    relay = SetpointRelay(record, baseline, (yield from _own_swing(record)))
    record.set(phase="first move of the setpoint")
    stop = stopping.StopRule(record.now, stopping.MIN_SAMPLES * dt, record.plan.timeout)
    yield from relay.first_move()
    record.set(phase="relay on the setpoint: gathering data for the model")
    while True:
        relay.update()
        if answer := record.take_answer():
            model = answer.model and answer.model.sampled(dt)
            period = model.time_scale if model else stop.asked_at
            half_period = _half_period(model, answer.kc) if model else 0.0
            policy = stopping.in_auto(answer, 2 * half_period / period)
            if stop.ends(policy, answer, period, relay.moves):
                yield from relay.come_home()
                return Measurement(since, fitted=True, reach=relay.reach())
            relay.relearn(answer, half_period)
            record.set(ends_at=stop.start + stop.next_fit)
        if relay.moves >= _FIRST_FIT and stop.is_due(record):
            stop.ask(record, since)
        yield from record.sample()


def _own_swing(record: Record) -> Experiment[float]:
    """Measure the output's amplitude before the test moves the setpoint."""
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
    """Return the half-period at the design frequency, which a noise cap can lower."""
    w = 2 * math.pi / model.time_scale * np.geomspace(1, 1 / _SLOWEST, 60)
    in_phase = model.phase(w) >= math.radians(_DESIGN_PHASE)
    if model.runaway or model.resonance or not in_phase.any():
        return model.time_scale / 2
    strong = in_phase & (kc * abs(model.at(1j * w)) >= _DESIGN_GAIN)
    return math.pi / float(w[np.argmax(strong if strong.any() else in_phase)])
