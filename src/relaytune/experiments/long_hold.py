"""Keeps a relay on one level for long, to see whether the PV's first response is the lasting one.

A relay follows the fastest response. Behind an inverse response, or a reading that jumps with the
output, that has the wrong sign.
"""

import math

import numpy as np

from relaytune.experiments.record import Experiment, Record
from relaytune.experiments.switching import Relay

LONG = 120  # samples
_PROMPT = 12  # samples. So short a period may be the instrument's, and not the plant's
_OF_THE_MARGIN = 0.25  # to the PV's limit
# These are in ranges of the PV under the relay.
_FAR = 5.0  # so far out, the lasting response has shown
_NO_JUMP = 1.5  # a PV that goes on so far has not merely jumped, and may be open-loop unstable
_WINDOW, _FEWEST_SAMPLES = 0.1, 4  # of a period, over which the PV is averaged
_OF_THE_TIMEOUT = 0.8  # a hold ends by then, so that the test has a result


def is_prompt(record: Record, period: float) -> bool:
    return period < _PROMPT * record.plan.sample_time


def hold_after_a_jump(record: Record, relay: Relay) -> Experiment[None]:
    yield from hold(record, relay, LONG * record.plan.sample_time, _NO_JUMP)


def hold(record: Record, relay: Relay, seconds: float, onward: float = _FAR) -> Experiment[None]:
    """Hold the level that the relay switches to next. It ends early if the PV goes far.

    `onward` is how far it may go in the direction that the relay expects.
    """
    while not relay.update():
        yield from record.sample()
    level, phase, start = relay.baseline.level, record.request.phase, record.now
    end = min(start + seconds, _OF_THE_TIMEOUT * (record.plan.timeout or math.inf))
    seen = float(np.ptp(record.pvs[record.index(relay.switches[0]) :]))
    period = start - relay.switches[-3:][0]
    record.set(phase="holding one level, to see the PV's lasting response", ends_at=end)
    while record.now < end:
        yield from record.sample()
        deviation = record.mean(2)[0] - level
        # The PV will go on for the dead time. With two long lags, it coasts as far again.
        ahead = deviation + _rate(record, start, period) * (period + record.now - start) / 2
        near_a_limit = max(abs(deviation), abs(ahead)) > _OF_THE_MARGIN * record.pv_margin(level)
        if near_a_limit or not -_FAR * seen < relay.direction * deviation < onward * seen:
            break
    record.set(phase=phase)


def _rate(record: Record, start: float, period: float) -> float:
    """It is 0 at first, so that a jump at `start` does not pass for a rate."""
    count = max(_FEWEST_SAMPLES, round(_WINDOW * period / record.plan.sample_time))
    if len(record.times) - record.index(start) < 3 * count:
        return 0.0
    (late, when), (both, middle) = record.mean(count), record.mean(2 * count)
    return (late - both) / (when - middle)
