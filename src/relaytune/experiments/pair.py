"""The test of two loops that interact: one experiment for each, kept in step by a `PairTest`.

Each loop first moves alone. Then both move at once, each to a beat of its own: two relays would
lock to one another, and the fit could not tell whose move it saw.
"""

import math
from collections.abc import Sequence

from relaytune.errors import Aborted
from relaytune.experiments.pair_moves import Mover, OutputMover, PairLoop, SetpointMover
from relaytune.experiments.record import Experiment, FitAnswer, FitQuestion, Measurement, Record
from relaytune.experiments.rest import wait_for_rest

_REST_WINDOWS = 3
# When to stop. A period is the slower loop's time scale. The cost is the IAE of settings that are
# safe on every likely pair, over that of the fitted pair's best.
_MIN_PERIODS, _MIN_PERIODS_WITH_FAULT = 4.0, 6.0
_FOR_A_LATE_PATH = 24.0  # periods
_DEAD_TIMES = 2.5  # of a cross path, so that most of the moves have come through it
_SLOWEST = 25.0  # lengths of a loop's first move
_FIRST_COST, _COST_PER_PERIOD = 1.02, 0.008
_PERIODS_PER_SPREAD = 3.5  # the spread accepted of each loop's own path grows with the length
_LONG_ENOUGH = 14.0  # periods, from which any trustworthy result will do
_MAX_PERIODS, _MAX_FITS = 30.0, 14
_MIN_MOVES = 4  # of each loop, after its first ones
_OF_THE_TIMEOUT = 0.85  # the last fit begins by then, so that the run ends with a verdict
# The test's length at the next fit, over its length at the last.
_GROWTH, _MAX_GROWTH = 1.3, 2.2
_MARGIN = 1.05  # fit a little past a bound, since the next model's period may be longer


def _least_periods(answer: FitAnswer, period: float) -> float:
    """The two were said to interact, so a cross path that has not shown may be on its way."""
    least = _MIN_PERIODS_WITH_FAULT if answer.faulty else _MIN_PERIODS
    for _, cross in answer.pair or ():
        least = max(least, _DEAD_TIMES * cross.dead_time / period if cross else _FOR_A_LATE_PATH)
    return least


class PairTest:
    """The loop with the shorter sample time goes first, as it is likely the quicker."""

    def __init__(self, records: Sequence[Record]) -> None:
        self._members = [PairLoop(record) for record in records]
        self._order = sorted((0, 1), key=lambda k: records[k].plan.sample_time)
        self._movers: list[Mover] = []
        self._since, self._start = math.inf, 0.0
        self._next_fit, self._asked_at, self._fits = 0.0, 0.0, 0
        self._ended = False

    def experiment(self, index: int) -> Experiment[Measurement]:
        member, turn = self._members[index], self._order.index(index)
        record = member.record
        baseline = yield from wait_for_rest(record, 1 if record.plan.in_auto else _REST_WINDOWS)
        if sum(record.output_margins()) <= 0:
            raise Aborted("The output has no room to move within `output.limits`. Widen them.")
        member.level, self._since = baseline.level, min(self._since, baseline.start)
        record.set(phase="waiting for its partner")
        while len(self._movers) < turn or any(math.isnan(each.level) for each in self._members):
            yield from record.sample()
        warnings = () if record.plan.in_auto else tuple(record.warnings)
        if turn:  # its partner has stirred it
            baseline = yield from wait_for_rest(record, 1)
        else:
            self._start = record.now
        mover = (SetpointMover if record.plan.in_auto else OutputMover)(self._members, index)
        yield from mover.first_moves(baseline)
        self._movers.append(mover)
        record.set(phase="moving with its partner: gathering data for the model")
        while not self._ended:
            if not turn and len(self._movers) == 2:
                self._review(record)
            mover.update()
            yield from record.sample()
        return Measurement(self._since, fitted=True, warnings=warnings, home=record.home)

    def _review(self, record: Record) -> None:
        timeout = min(member.record.plan.timeout or math.inf for member in self._members)
        last_fit = _OF_THE_TIMEOUT * timeout - self._start
        if answer := record.take_answer():
            self._fits += 1
            periods = self._periods(answer)
            least = _least_periods(answer, max(periods))
            self._ended = self._asked_at >= last_fit or self._enough(answer, max(periods), least)
            for mover in self._movers:
                mover.relearn(answer, periods)
            wanted = min(_MARGIN * least * max(periods), _MAX_GROWTH * self._asked_at)
            self._next_fit = min(max(_GROWTH * self._asked_at, wanted), last_fit)
            for member in self._members:
                member.record.set(ends_at=self._start + self._next_fit)
        elapsed = record.now - self._start
        if elapsed >= self._next_fit and not (record.waiting or self._ended):
            record.ask(FitQuestion(self._since))
            for mover in self._movers if not self._fits else ():  # they go on while it is made
                mover.relearn(FitAnswer(None), self._periods(FitAnswer(None)))
            self._asked_at = elapsed

    def _periods(self, answer: FitAnswer) -> list[float]:
        """Of each loop. A model far quicker or slower than the first moves is not believed."""
        least = {mover.index: mover.first_length for mover in self._movers}
        if answer.pair is None:
            return [2 * least[k] for k in (0, 1)]
        seen = (
            paths.own.sampled(member.record.plan.sample_time).time_scale
            for paths, member in zip(answer.pair, self._members, strict=True)
        )
        return [min(max(x, least[k] / 2), _SLOWEST * least[k]) for k, x in enumerate(seen)]

    def _enough(self, answer: FitAnswer, period: float, least: float) -> bool:
        periods, moves = self._asked_at / period, min(mover.moves for mover in self._movers)
        if self._fits >= _MAX_FITS:
            return True
        if periods < least or moves < _MIN_MOVES:
            return False
        if answer.final or periods >= _MAX_PERIODS:
            return True
        sure = answer.cost <= _FIRST_COST + _COST_PER_PERIOD * periods
        sure &= answer.spread <= periods / _PERIODS_PER_SPREAD
        return not answer.doubt and (sure or periods >= _LONG_ENOUGH)
