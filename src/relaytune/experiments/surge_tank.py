"""Slow swings that measure a surge tank's self-regulation, which a relay's cycle cannot show."""

import math
from typing import NamedTuple

from relaytune.experiments.record import Experiment, FitAnswer, FitQuestion, Record
from relaytune.experiments.rest import Baseline
from relaytune.tuning.averaging import fill_rate

_QUARTERS = (1.5, 4.0)  # of each swing, in the relay's periods
_SETTLE = 0.5  # periods, for the relay's last move to reach the level
_SAFE_MARGIN = 0.25  # of the margin to the PV's limit
_LEAST_STEP = 0.01  # of the output's span: a valve may lose a smaller one
_OF_THE_TIMEOUT = 0.6  # the rest is for a swing that runs late, and for its fit
_LATE = 1.25  # quarter periods for the last leg. A longer return means a disturbance
_FURTHEST = 2.0  # times `reach`. Only a disturbance takes the level so far


def swing_slowly(
    record: Record, baseline: Baseline, answer: FitAnswer, period: float
) -> Experiment[None]:
    """Swing both ways and back, so that a drift cannot imitate self-regulation. Then fit."""
    plan = record.plan
    for periods in _QUARTERS:
        if plan.on_off or not (answer.valid and answer.tank_swing and answer.model):
            return
        quarter = max(periods * period, plan.min_dwell)
        reach = min(answer.tank_swing, _SAFE_MARGIN * record.pv_margin(baseline.level))
        # The model sizes the step, because the level shows its effect a dead time late.
        rate = fill_rate(answer.model)
        step = min(*record.output_margins(), reach / (rate * quarter))
        end = record.now + _SETTLE * period + 4 * quarter
        if step < _LEAST_STEP * plan.spans[1] or end > _OF_THE_TIMEOUT * (plan.timeout or math.inf):
            return
        record.set(phase="slow swing: measuring the self-regulation", ends_at=end)
        yield from record.move(record.home)
        yield from record.wait(_SETTLE * period)
        swing = _Swing(baseline.level, answer.model.sign, step, reach, quarter, rate)
        if abs(swing.offset(record)) > _FURTHEST * reach:
            return
        whole = yield from swing.run(record)
        yield from record.move(record.home)
        answer = yield from record.await_answer(FitQuestion(baseline.start))
        if not whole:
            return


class _Swing(NamedTuple):
    centre: float
    sign: float
    step: float
    reach: float
    quarter: float
    rate: float

    def offset(self, record: Record) -> float:
        """Positive on the side that a higher output takes the level to."""
        return self.sign * (record.pvs[-1] - self.centre)

    def run(self, record: Record) -> Experiment[bool]:
        """End each leg at its level or its time. Return False if a disturbance took over."""
        offset = self.offset(record)
        inward = -math.copysign(1.0, offset)
        to_centre = min(abs(offset) / (self.rate * self.step * self.quarter), 1.0)
        for way, until, quarters in (
            (inward, self.reach, to_centre + 1),
            (-inward, self.reach, 2.0),
            (inward, 0.0, _LATE),
        ):
            yield from record.move(record.home + way * self.step)
            end = record.now + quarters * self.quarter
            while record.now < end and way * self.offset(record) < until:
                if way * self.offset(record) < -_FURTHEST * self.reach:
                    return False
                yield from record.sample()
        return True
