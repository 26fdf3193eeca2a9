"""Slow swings of a surge tank, to learn whether its outflow grows with its level.

A relay's cycle is far too quick to show that, and an averaging controller is slow enough for it
to matter.
"""

import math

from relaytune.experiments.record import Assessment, Experiment, FitQuestion, Record
from relaytune.experiments.rest import Baseline

_QUARTERS = (1.5, 4.0)  # of each swing, in the relay's periods
_SAFE_ROOM = 0.25  # of the PV's room
_OF_THE_TIMEOUT = 0.7  # the rest is for a swing that runs late, and for its fit
_LATE = 1.25  # quarters for the last leg: a level that is not back by then is under a load
_OVERPOWERED = 1.75  # reaches: only a load takes the level so far against the output


def swing_slowly(
    record: Record, baseline: Baseline, answer: Assessment, period: float
) -> Experiment[None]:
    """Up, down and back, so that a drift cannot pass for the drain. Each swing ends with a fit."""
    step, sign = min(record.output_room()), record.request.sign
    if record.plan.on_off or not (step > 0 and sign):
        return
    for quarter in _QUARTERS:
        end = record.now + 4 * quarter * period
        too_long = end > _OF_THE_TIMEOUT * (record.plan.timeout or math.inf)
        if not answer.tank_room or answer.doubt or too_long:
            return
        reach = min(answer.tank_room, _SAFE_ROOM * record.pv_room(baseline.level))
        if abs(record.pvs[-1] - baseline.level) > reach:
            return
        record.set(phase="slow swing: seeing how the tank drains", ends_at=end)
        cut_short = yield from _swing(record, step, baseline.level, reach, quarter * period)
        yield from record.move(record.home)
        answer = yield from record.await_answer(FitQuestion(baseline.start))
        if cut_short:  # a slower swing would have no more room
            return


def _swing(
    record: Record, step: float, centre: float, reach: float, quarter: float
) -> Experiment[bool]:
    """Each leg ends at its level or its time. True if the level has used up its reach."""
    cut_short = False
    for way, until, quarters in ((1, reach, 1.0), (-1, reach, 2.0), (1, 0.0, _LATE)):
        yield from record.move(record.home + way * step)
        end = record.now + quarters * quarter
        while record.now < end:
            gone = way * record.request.sign * (record.pvs[-1] - centre)
            if gone < -_OVERPOWERED * reach:
                return True
            if gone >= until:
                cut_short |= until > 0
                break
            yield from record.sample()
    return cut_short
