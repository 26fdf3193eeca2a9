"""The test of two loops that interact: one experiment for each, kept in step by a `PairTest`.

Each loop first moves alone. Then both move at once, each to a beat of its own: two relays would
lock to one another, and the fit could not tell whose move it saw.
"""

import math
from collections.abc import Sequence

from relaytune.errors import Aborted
from relaytune.experiments import stopping
from relaytune.experiments.pair_moves import Mover, OutputMover, PairLoop, SetpointMover
from relaytune.experiments.record import Experiment, FitAnswer, Measurement, Record
from relaytune.experiments.rest import wait_for_rest

_REST_WINDOWS = 3
_SLOWEST = 25.0  # lengths of a loop's first move. A model with a longer period is not believed


class PairTest:
    """The loop with the shorter sample time goes first, as it is likely the quicker."""

    def __init__(self, records: Sequence[Record]) -> None:
        self._members = [PairLoop(record) for record in records]
        self._order = sorted((0, 1), key=lambda k: records[k].plan.sample_time)
        self._movers: list[Mover] = []
        timeout = min(record.plan.timeout or math.inf for record in records)
        self._stop, self._since, self._ended = stopping.StopRule(0.0, 0.0, timeout), math.inf, False

    def experiment(self, index: int) -> Experiment[Measurement]:
        member, turn = self._members[index], self._order.index(index)
        record = member.record
        baseline = yield from wait_for_rest(record, 1 if record.plan.in_auto else _REST_WINDOWS)
        if sum(record.output_margins()) <= 0:
            raise Aborted(
                "The output has no room to move within `output.limits`. Widen them.", "not-ready"
            )
        member.level, self._since = baseline.level, min(self._since, baseline.start)
        record.set(phase="waiting for its partner")
        while len(self._movers) < turn or any(math.isnan(each.level) for each in self._members):
            yield from record.sample()
        warnings = () if record.plan.in_auto else tuple(record.warnings)
        if turn:  # its partner has stirred it
            baseline = yield from wait_for_rest(record, 1)
        else:
            self._stop.start = record.now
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
        stop = self._stop
        if answer := record.take_answer():
            periods, moves = self._periods(answer), min(mover.moves for mover in self._movers)
            policy = stopping.of_a_pair(answer, max(periods))
            self._ended = stop.ends(policy, answer, max(periods), moves)
            for mover in self._movers:
                mover.relearn(answer, periods)
            for member in self._members:
                member.record.set(ends_at=stop.start + stop.next_fit)
        if stop.is_due(record) and not self._ended:
            stop.ask(record, self._since)
            for mover in self._movers if not stop.fits else ():  # they go on while it is made
                mover.relearn(FitAnswer(None), self._periods(FitAnswer(None)))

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
