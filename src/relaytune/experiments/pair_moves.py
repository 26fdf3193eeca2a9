"""How one loop of a pair moves: its output in manual, or its setpoint in auto."""

import math
import statistics
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from relaytune.control.model import Model
from relaytune.errors import Aborted
from relaytune.experiments.probe import first_step, probe
from relaytune.experiments.record import Experiment, FitAnswer, Record
from relaytune.experiments.rest import Baseline
from relaytune.experiments.setpoint_relay import SetpointRelay
from relaytune.identify.simulate import simulate

# These are each loop's moves, as (length, size). A length under 0.7 is in its own periods, to
# excite its crossover. A longer one is in the slower loop's, to show the static interaction. The
# sizes differ so that a valve's faults show.
_BEATS = (
    ((0.5, 1.0), (1.1, 1.0), (0.4, 0.55), (0.6, 1.0), (1.6, 1.0), (0.5, 0.4), (0.8, 1.0)),
    ((0.8, 1.0), (0.5, 1.0), (0.4, 0.45), (1.4, 1.0), (0.6, 0.6), (0.35, 1.0), (2.0, 1.0)),
)
_LONG = 0.7
_LONGEST = 0.6  # of the test so far, in case the model is too slow
_SHORTEST = 4  # samples
_SMOOTHING = 5  # samples

# These apply in manual. The first two are fractions of the margin to a PV's limit.
_BUDGET = 0.3  # that each output's moves may take, by the model
_FAR = 0.6  # beyond which no move may push it further out
_WAY_BACK = 1.4  # lengths of the first move
_FORECAST_POINTS = 40

# These apply in auto.
_FIRST_MOVES = 4
_SHARED = 0.7  # of the size that the loop tolerated alone
_AIM = 0.85  # of an output's allowed range
_RESIZING = 0.6, 1.25  # from one move to the next
_LEAST_SIZE = 0.25  # of the first size, so that a disturbance cannot shrink the moves to 0


@dataclass
class PairLoop:
    record: Record
    level: float = math.nan  # of the PV at rest

    @property
    def margin(self) -> float:
        return self.record.pv_margin(self.level)

    @property
    def deviation(self) -> float:
        return self.record.mean(_SMOOTHING)[0] - self.level

    def output_swing(self, since: float) -> float:
        """Return the used fraction of the output's range, averaged over two samples."""
        record = self.record
        outputs = record.outputs[min(record.index(since), len(record.outputs) - 2) :]
        means = np.convolve(outputs, [0.5, 0.5], "valid") - record.home
        return float(abs(means).max()) / max(min(record.output_margins()), 1e-300)


class Mover(ABC):
    def __init__(self, loops: Sequence[PairLoop], index: int) -> None:
        self._pair, self.index, self._record = loops, index, loops[index].record
        self._periods: Sequence[float] = ()
        self._direction, self._since, self._due = 1.0, 0.0, -math.inf
        self._start = self._record.now
        self.first_length, self.moves = 0.0, 0

    @abstractmethod
    def first_moves(self, baseline: Baseline) -> Experiment[None]:
        """Move alone until this PV has responded both ways, and return to the start."""

    def relearn(self, answer: FitAnswer, periods: Sequence[float]) -> None:
        self._periods = periods

    def update(self) -> None:
        record = self._record
        held = record.now - self._since >= _SHORTEST * record.plan.sample_time
        if not (self._periods and held and record.may_move):
            return
        if record.now >= self._due or self._goes_too_far():
            beats = _BEATS[self.index]
            length, share = beats[self.moves % len(beats)]
            length *= max(self._periods) if length > _LONG else self._periods[self.index]
            length = min(length, _LONGEST * (record.now - self._start))
            self._direction, self.moves = -self._direction, self.moves + 1
            self._move(share, length)
            self._since, self._due = record.now, record.now + length

    @abstractmethod
    def _goes_too_far(self) -> bool: ...

    @abstractmethod
    def _move(self, share: float, length: float) -> None: ...


class OutputMover(Mover):
    """No controller holds either PV, so each move is sized by the model's prediction."""

    _paths: Sequence[tuple[PairLoop, Model]] = ()  # from this output

    def first_moves(self, baseline: Baseline) -> Experiment[None]:
        record = self._record
        first = yield from probe(record, baseline, first_step(record))
        self.first_length, self._size = first.length, abs(first.step)
        self._direction = -math.copysign(1.0, first.step)
        yield from record.move(record.home + self._direction * min(self._size, self._margin))
        yield from record.wait(_WAY_BACK * first.length)
        yield from record.move(record.home)
        yield from record.wait(first.length)

    def relearn(self, answer: FitAnswer, periods: Sequence[float]) -> None:
        super().relearn(answer, periods)
        if answer.pair is None or not answer.sure_of_sign:
            return
        own, cross = answer.pair[self.index].own, answer.pair[1 - self.index].cross
        if own.runaway:
            raise Aborted(
                f"{self._record.plan.name} is open-loop unstable, and nothing controls it in this "
                "test: watch its PV now. Test the pair in auto, with `--method setpoint`.",
                "test-failed",
            )
        self._record.set(dead_time=own.dead_time, sign=own.sign)
        self._paths = [(self._pair[self.index], own)]
        self._paths += [(self._pair[1 - self.index], cross)] if cross else []
        self._size = self._record.plan.amplitude

    @property
    def _margin(self) -> float:
        return self._record.output_margins()[self._direction > 0]

    def _pushes_out(self, direction: float) -> bool:
        return any(
            direction * model.sign * loop.deviation > _FAR * loop.margin
            for loop, model in self._paths
        )

    def _goes_too_far(self) -> bool:
        offset = self._record.request.output - self._record.home
        return bool(offset) and self._pushes_out(math.copysign(1.0, offset))

    def _move(self, share: float, length: float) -> None:
        record = self._record
        if not self._paths:  # without a model, do not exceed the first move's area
            share *= min(1.0, _WAY_BACK * self.first_length / length)
        sizes = [self._bearable(loop, model, length) for loop, model in self._paths]
        size = 0.0 if self._pushes_out(self._direction) else share * min(self._size, self._margin)
        record.set(output=record.home + self._direction * min([size, *sizes]))

    def _bearable(self, loop: PairLoop, model: Model, length: float) -> float:
        """Return the largest move of this length that keeps this PV within its budget."""
        record, now = self._record, self._record.now
        ahead = length + model.dead_time + max(self._periods)
        time = now + np.linspace(0, ahead, _FORECAST_POINTS)
        when, output = np.array([*record.moves, (now, record.home)]).T
        so_far = simulate(model, (when, output - record.home), time)
        pulse = np.array([now, now + length]), np.array([self._direction, 0.0])
        response = simulate(model, pulse, time)
        left = np.maximum(_BUDGET * loop.margin - np.sign(response) * so_far, 0.0)
        felt = abs(response) > 0.1 * abs(response).max()
        return float((left[felt] / abs(response[felt])).min(initial=math.inf))


class SetpointMover(Mover):
    """The controllers hold both PVs, so each move is sized by their outputs' swing."""

    def first_moves(self, baseline: Baseline) -> Experiment[None]:
        record = self._record
        assert record.plan.in_auto
        self._loop, record.home = record.plan.in_auto, statistics.fmean(record.outputs)
        relay = SetpointRelay(record, baseline, 0.0)
        record.set(phase="first moves of the setpoint")
        yield from relay.first_move()
        while relay.moves < _FIRST_MOVES:
            relay.update()
            yield from record.sample()
        self.first_length = (record.now - self._start) / _FIRST_MOVES / 2
        self._size = self._first_size = _SHARED * relay.reach().setpoint
        self._direction = math.copysign(1.0, (record.request.setpoint or 0.0) - self._loop.setpoint)
        yield from record.wait(self.first_length)
        record.set(setpoint=self._loop.setpoint)
        yield from record.wait(self.first_length)
        self._since = record.now

    def _strain(self, since: float) -> float:
        """Return the largest fraction of its allowed range that any output or PV has used."""
        loops = self._pair
        outputs = [loop.output_swing(since) for loop in loops if loop.record.plan.in_auto]
        return max(*outputs, *(abs(loop.deviation) / loop.margin / _FAR for loop in loops))

    def _goes_too_far(self) -> bool:
        record = self._record
        brief = record.now - self._since < self._periods[self.index] / 2
        return not brief and self._strain(record.now) > 1

    def _move(self, share: float, length: float) -> None:
        (low, high), centre = self._loop.limits, self._loop.setpoint
        factor = _AIM / max(self._strain(self._since), 1e-9) if self.moves > 1 else 1.0
        size = self._size * min(max(factor, _RESIZING[0]), _RESIZING[1])
        largest = max(centre - low, high - centre)
        self._size = min(max(size, _LEAST_SIZE * self._first_size), largest)
        self._record.set(setpoint=min(max(centre + self._direction * self._size, low), high))
