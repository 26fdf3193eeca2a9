"""Keeps a relay on one level for long, to see whether the PV's first response is the lasting one.

A relay follows the fastest response. Behind an inverse response, or a reading that jumps with the
output, that has the wrong sign.
"""

import numpy as np

from relaytune.experiments.record import Experiment, Record
from relaytune.experiments.switching import Relay

LONG = 120  # samples
_PROMPT = 12  # samples. So short a period may be the instrument's, and not the plant's
_OF_THE_MARGIN = 0.25  # to the PV's limit
# These are in ranges of the PV under the relay.
_FAR = 5.0  # so far out, the lasting response has shown
_NO_JUMP = 1.5  # a PV that goes on so far has not merely jumped, and may be open-loop unstable
_SMOOTHING = 3  # samples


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
    level, phase, end = relay.baseline.level, record.request.phase, record.now + seconds
    seen = float(np.ptp(record.pvs[record.index(relay.switches[0]) :]))
    back, on = (min(_OF_THE_MARGIN * record.pv_margin(level), k * seen) for k in (_FAR, onward))
    record.set(phase="holding one level, to see the PV's lasting response", ends_at=end)
    yield from record.sample()
    while record.now < end and -back < relay.direction * (record.mean(_SMOOTHING)[0] - level) < on:
        yield from record.sample()
    record.set(phase=phase)
