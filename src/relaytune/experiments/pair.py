"""The test of two interacting loops: one experiment each, synchronised by a `PairTest`.

Each loop first moves alone, and then both follow different fixed sequences. Two relays would lock
to each other, and the fit could not separate their effects.
"""

import math
from collections.abc import Sequence

from relaytune.experiments import stopping
from relaytune.experiments.pair_moves import Mover, OutputMover, PairLoop, SetpointMover
from relaytune.experiments.record import Experiment, FitAnswer, Measurement, Record
from relaytune.experiments.rest import wait_for_rest

_REST_WINDOWS = 3
_SLOWEST = 25.0  # lengths of a loop's first move. A model with a longer period is not believed


class PairTest:
    """The loop with the shorter sample time goes first, as it is probably the faster."""

    def __init__(self, records: Sequence[Record]) -> None:
        self._pair = [PairLoop(record) for record in records]
        self._order = sorted((0, 1), key=lambda k: records[k].plan.sample_time)
        self._movers: list[Mover] = []
        timeout = min(record.plan.timeout or math.inf for record in records)
        self._stop, self._since, self._ended = stopping.StopRule(0.0, 0.0, timeout), math.inf, False

    def experiment(self, index: int) -> Experiment[Measurement]:
        loop, turn = self._pair[index], self._order.index(index)
        record = loop.record
        baseline = yield from wait_for_rest(record, 1 if record.plan.in_auto else _REST_WINDOWS)
        record.require_output_margin()
        loop.level, self._since = baseline.level, min(self._since, baseline.start)
        record.set(phase="waiting for its partner")
        while len(self._movers) < turn or any(math.isnan(each.level) for each in self._pair):
            yield from record.sample()
        warnings = () if record.plan.in_auto else tuple(record.warnings)
        if turn:  # its partner's moves have disturbed it
            baseline = yield from wait_for_rest(record, 1)
        else:
            self._stop.start = record.now
        mover = (SetpointMover if record.plan.in_auto else OutputMover)(self._pair, index)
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
            for loop in self._pair:
                loop.record.set(ends_at=stop.start + stop.next_fit)
        if stop.is_due(record) and not self._ended:
            stop.ask(record, self._since)
            for mover in self._movers if not stop.fits else ():  # they keep moving during the fit
                mover.relearn(FitAnswer(None), self._periods(FitAnswer(None)))

    def _periods(self, answer: FitAnswer) -> list[float]:
        """Return each loop's period, limited to a range around the length of its first move."""
        least = {mover.index: mover.first_length for mover in self._movers}
        if answer.pair is None:
            return [2 * least[k] for k in (0, 1)]
        seen = (
            paths.own.sampled(loop.record.plan.sample_time).time_scale
            for paths, loop in zip(answer.pair, self._pair, strict=True)
        )
        return [min(max(x, least[k] / 2), _SLOWEST * least[k]) for k, x in enumerate(seen)]
