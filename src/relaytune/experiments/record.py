"""The types that every experiment uses.

An experiment is a generator. It yields a `Request`, which is the state that it wants the loop in,
and receives the next valid `Sample`. It may ask for a fit, whose result comes with a later sample,
so that a fit never delays the sampling. It returns a `Measurement`.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

from relaytune.control.model import Model
from relaytune.control.pair import Pair
from relaytune.errors import Aborted
from relaytune.handles import Handle, Request
from relaytune.tuning.known_plant import Oscillation

Limits = tuple[float, float]


class InAuto(NamedTuple):
    """A loop that stays in auto: its original setpoint, its limits, and its controller."""

    setpoint: float
    limits: Limits
    scan: float
    kc: float = 0.0  # as the config has it; 0 if that is not known
    slave: bool = False


@dataclass(frozen=True)
class Plan:
    """The user's bounds on an experiment."""

    name: str
    sample_time: float
    amplitude: float
    output_limits: Limits
    pv_limits: Limits
    pv_margin: Callable[[float], float]  # from a level to the limit that matters
    spans: tuple[float, float] = (100.0, 100.0)  # of the PV and of the output
    pv_unit: str = ""
    output_unit: str = ""
    hysteresis: float | None = None
    phase_margin: float = 45.0
    step: float | None = None
    setpoint: float | None = None
    setpoints: tuple[float, ...] | None = None
    way_home: float | None = None  # the level to which the PV is returned after those
    inward: float = 0.0  # the way that the first move must go, for a PV beyond a limit
    min_dwell: float = 0.0
    on_off: bool = False
    cycle_time: float | None = None  # of a time-proportioned output
    timeout: float | None = None
    in_auto: InAuto | None = None


@dataclass(frozen=True)
class TrialMarks:
    """A trial's setpoint at rest, and the time at which each of its stages began."""

    start: float
    level: float
    noise: float
    size: float = 0.0  # of a step that was held until it had settled, if there was one
    step: float = 0.0
    back: float = 0.0
    returned: float = 0.0  # when the step back had settled
    settled: float | None = None  # set if the step was held longer, to detect a late response
    load: float | None = None  # of the load step, or of the wait for a person to make one
    end: float = math.inf


@dataclass(frozen=True)
class FitQuestion:
    """Fit the samples from `since` on. A rough fit is quick and is not validated."""

    since: float
    rough: bool = False
    trial: TrialMarks | None = None  # to ask for the verdict on a trial instead


@dataclass(frozen=True)
class FitAnswer:
    """The result of a fit. A `spread` of 1 or less is certain enough to stop."""

    model: Model | None
    spread: float = math.inf
    valid: bool = False  # the model has passed the checks
    sure_of_sign: bool = False
    plain: bool = True  # the fit needs no fault of the valve and no disturbance
    randomly_disturbed: bool = False
    faulty: bool = False  # the model has a valve fault or a persistent disturbance
    disturbed: bool = False  # it has a persistent disturbance
    cost: float = math.inf  # the disturbance IAE of the robust settings, over the best ones'
    kc: float = 0.0  # of those best ones
    push: float = math.inf  # in auto: the output's swing for each unit of the setpoint's
    final: bool = False  # the model is refused, and more data would not change that
    curve: float = 0.0  # of a rough fit: the growth of the gain's logarithm per output unit
    unsafe: bool = False  # of a trial: the loop must not stay closed on these settings
    steep: bool = False  # the plant is so nonlinear that large moves hide its working point
    hold: float = 0.0  # seconds: one level must be held so long to settle the sign
    tank_swing: float = 0.0  # the swing allowed to measure a surge tank's self-regulation
    pair: Pair | None = None  # of two loops that are tested together


class Reach(NamedTuple):
    """The amplitudes of the setpoint and of the output in a test in auto."""

    setpoint: float
    output: float
    at_its_bound: bool  # the setpoint could go no further


@dataclass(frozen=True)
class Measurement:
    """The result of an experiment. The data to fit are the samples from `since` on."""

    since: float
    oscillation: Oscillation | None = None
    trial: TrialMarks | None = None
    fitted: bool = False  # the last fit ended the experiment, and stands
    reach: Reach | None = None
    warnings: tuple[str, ...] = ()
    home: float = math.nan  # the output that holds the PV where the test was made
    working_points: tuple[WorkingPointTest, ...] = ()
    moves: tuple[tuple[float, float], ...] = ()  # the output's last ones, with their times


class WorkingPointTest(NamedTuple):
    setpoint: float
    until: float
    measured: Measurement


class Sample(NamedTuple):
    """`output` is the value that applied until this sample."""

    time: float
    pv: float
    output: float
    answer: FitAnswer | None = None


class Decision(NamedTuple):
    request: Request
    question: FitQuestion | None


T = TypeVar("T")
Experiment = Generator[Decision, Sample, T]


class Record:
    """The samples so far, and the current request."""

    def __init__(self, plan: Plan, output: float) -> None:
        self.plan = plan
        self.home = output
        self.request = Request(output)
        if plan.in_auto:
            self.request = Request(
                output, Handle.SETPOINT, plan.in_auto.setpoint, tests_in_auto=True
            )
        self.times: list[float] = []
        self.pvs: list[float] = []
        self.outputs: list[float] = []
        self.moves: list[tuple[float, float]] = []  # as they really happened
        self.output = output
        self.warnings: list[str] = []
        self.quantum = 0.0  # the smallest change of the PV seen, once there has been one
        self.waiting = False
        self.window = plan.cycle_time  # of a ripple, which is averaged out of the samples
        self._question: FitQuestion | None = None
        self._answer: FitAnswer | None = None
        self._sums = [0.0]
        self._raw: list[float] = []
        self._requested_at = -math.inf

    @property
    def now(self) -> float:
        return self.times[-1]

    @property
    def may_move(self) -> bool:
        return self.now - self._requested_at >= self.plan.min_dwell

    def set(self, **changes: Any) -> None:
        if changes.get("output", self.request.output) != self.request.output and self.times:
            self._requested_at = self.now
        self.request = replace(self.request, **changes)

    def sample(self) -> Experiment[None]:
        sample = yield Decision(self.request, self._question)
        self._question = None
        if self.window:
            sample = yield from self._without_ripple(sample, self.window)
        if self.times:
            if change := abs(sample.pv - self.pvs[-1]):
                self.quantum = min(self.quantum or change, change)
            if sample.output != self.output:
                self.moves.append((self.now, sample.output))
        self.output = sample.output
        self.times.append(sample.time)
        self.pvs.append(sample.pv)
        self.outputs.append(sample.output)
        self._sums.append(self._sums[-1] + sample.pv - self.pvs[0])
        if sample.answer is not None:
            self._answer, self.waiting = sample.answer, False

    def _without_ripple(self, sample: Sample, window: float) -> Experiment[Sample]:
        """Average the PV over the last pulse window, after waiting for a whole one."""
        length = max(1.0, window / self.plan.sample_time)
        self._raw.append(sample.pv)
        while len(self._raw) <= length:
            sample = yield Decision(self.request, None)
            self._raw.append(sample.pv)
        del self._raw[: -int(length) - 1]
        return sample._replace(pv=(length % 1 * self._raw[0] + sum(self._raw[1:])) / length)

    def wait(self, seconds: float) -> Experiment[None]:
        end = self.now + seconds
        while self.now < end:
            yield from self.sample()

    def move(self, output: float) -> Experiment[None]:
        """Request this output once the minimum dwell allows it, and take a sample."""
        while output != self.request.output and not self.may_move:
            yield from self.sample()
        self.set(output=output)
        yield from self.sample()

    def ask(self, question: FitQuestion) -> None:
        self._question, self.waiting, self._answer = question, True, None

    def take_answer(self) -> FitAnswer | None:
        answer, self._answer = self._answer, None
        return answer

    def await_answer(self, question: FitQuestion) -> Experiment[FitAnswer]:
        while self.waiting:
            yield from self.sample()
        self.ask(question)
        while (answer := self.take_answer()) is None:
            yield from self.sample()
        return answer

    def mean(self, count: int) -> tuple[float, float]:
        """Return the mean PV of the last samples, and their mean time."""
        count = min(count, len(self.pvs))
        level = self.pvs[0] + (self._sums[-1] - self._sums[-1 - count]) / count
        return level, (self.times[-count] + self.now) / 2

    def index(self, time: float) -> int:
        return bisect.bisect_left(self.times, time)

    def output_margins(self) -> Limits:
        """Return how far the output may go down and up from `home`."""
        low, high = self.plan.output_limits
        return min(self.plan.amplitude, self.home - low), min(self.plan.amplitude, high - self.home)

    def require_output_margin(self) -> None:
        if sum(self.output_margins()) <= 0:
            raise Aborted("The output cannot move within `output.limits`. Widen them.", "not-ready")

    def pv_margin(self, level: float) -> float:
        return self.plan.pv_margin(level)
