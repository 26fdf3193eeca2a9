"""Keeps a relay on one level for long, to see whether the PV's first response is the lasting one.

A relay follows the fastest response. Behind an inverse response, or a reading that jumps with the
output, that has the wrong sign.
"""

import numpy as np

from relaytune.experiments.record import Experiment, Record
from relaytune.experiments.switching import Relay

PROMPT = 12  # samples. A plant with a shorter period may be only its instrument
LONG = 120  # samples
_OF_THE_MARGIN = 0.25  # to the PV's limit
_SWINGS = 5  # times the PV's range under the relay: so far out, the lasting response has shown
_SMOOTHING = 3  # samples


def hold(record: Record, relay: Relay, seconds: float) -> Experiment[None]:
    """Hold the level that the relay switches to next. It ends early if the PV goes far."""
    while not relay.update():
        yield from record.sample()
    baseline, phase, end = relay.baseline, record.request.phase, record.now + seconds
    seen = float(np.ptp(record.pvs[record.index(relay.switches[0]) :]))
    far = min(_OF_THE_MARGIN * record.pv_margin(baseline.level), _SWINGS * seen)
    record.set(phase="holding one level, to see the PV's lasting response", ends_at=end)
    yield from record.sample()
    while record.now < end and abs(record.mean(_SMOOTHING)[0] - baseline.level) < far:
        yield from record.sample()
    record.set(phase=phase)
