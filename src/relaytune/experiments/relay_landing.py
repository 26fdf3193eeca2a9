"""Ends a relay test at a turn of the PV, so that it does not coast away once the output is back.

At a switch the PV moves fastest. With two long lags, it would go on for many times its swing.
"""

import math

import numpy as np

from relaytune.experiments.record import Experiment, Record
from relaytune.experiments.switching import Relay

_WORTH_LANDING = 0.1  # of the margin to the PV's limit: a smaller swing has room to coast
_WINDOW = 0.4  # of a half-cycle, over which the PV's rate is measured
_FEWEST_SAMPLES = 5
_OF_THE_TIMEOUT = 0.95  # the test ends by then, so that its result is not lost


def land(record: Record, relay: Relay) -> Experiment[None]:
    """Go on for at most one more cycle."""
    if len(relay.switches) < 3 or record.plan.on_off:
        return
    start, period = record.index(relay.switches[-3]), relay.switches[-1] - relay.switches[-3]
    if np.ptp(record.pvs[start:]) / 2 < _WORTH_LANDING * record.pv_margin(relay.baseline.level):
        return
    count = max(_FEWEST_SAMPLES, round(_WINDOW * period / 2 / record.plan.sample_time))
    end = min(record.now + period, _OF_THE_TIMEOUT * (record.plan.timeout or math.inf))
    coasting = False
    while record.now < end:
        turned = _rate(record, count) * relay.direction >= 0
        if coasting and turned:
            return
        coasting = not turned
        yield from record.sample()
        relay.update()


def _rate(record: Record, count: int) -> float:
    """The slope at the end of a parabola through the last samples. A line's would come late."""
    time = np.array(record.times[-count:]) - record.now
    return float(np.polyfit(time / -time[0], record.pvs[-count:], 2)[1])
