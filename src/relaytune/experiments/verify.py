"""A closed-loop trial: a setpoint step there and back and, where possible, a load step."""

import math
from dataclasses import dataclass, replace

from relaytune.control.pid import CONTINUOUS, Pid, RunningPid, Scan
from relaytune.experiments.probe import first_step, probe
from relaytune.experiments.record import Experiment, Measurement, Record, TrialMarks
from relaytune.experiments.rest import Baseline, wait_for_rest
from relaytune.handles import Handle

_BAND = 0.06  # of the step: inside this the loop has settled
_NOISE_BAND = 4.0  # standard errors of the smoothed PV, if that is more
_ROUNDING_BAND = 1.1  # steps of a coarse sensor, if that is more: it may flicker by one
_PATIENCE = 15.0  # time scales for one stage
_SHORTEST_SCALE = 20  # samples
_CLOSING = 5  # samples in closed loop before the step
_STEP = 0.25  # the largest step, as a fraction of the margin to the PV's limit
_KICK = 0.7  # of the output's margin: the most that a derivative kick may use
_LOAD = 1 / 3  # amplitudes
ECHO = 0.12  # of the step. A late response, as from a recycle, of this size raises Ms from 1.6 to 2


@dataclass(frozen=True)
class Trial:
    """`by_device` closes the loop in the controller; otherwise our own PID does."""

    pid: Pid
    by_device: bool
    scan: Scan = CONTINUOUS
    sign: float | None = None
    step: float | None = None
    hold: float = 0.0
    steps_load: bool = False
    time_scale: float = 0.0
    gain: float = math.inf  # the plant's steady gain, if known
    look: float = 0.0  # the least time in seconds to hold the step, to detect a late response


def verify_test(record: Record, baseline: Baseline, trial: Trial) -> Experiment[Measurement]:
    since = baseline.start
    sign = trial.sign or record.request.sign
    if not sign and not trial.by_device:
        first = yield from probe(record, baseline, first_step(record) / 2)
        sign = first.sign
        yield from record.move(record.home)
        yield from record.wait(3 * first.length)
        baseline = yield from wait_for_rest(record)
    loop = _ClosedLoop(record, baseline, trial, sign)
    level, handle = baseline.at(record.now), Handle.SETPOINT if trial.by_device else Handle.OUTPUT
    if in_auto := record.plan.in_auto:
        level, (low, high) = in_auto.setpoint, in_auto.limits
        loop.step = min(max(loop.step, low - level), high - level)
    record.set(phase="closing the loop", handle=handle, setpoint=level, tests_in_auto=False)
    record.set(dead_time=0.0, sign=sign, noise=baseline.noise)
    yield from loop.run(_CLOSING * record.plan.sample_time, until_settled=False)

    step = yield from loop.stage(phase="setpoint step", setpoint=level + loop.step)
    settled, holds_on = record.now, loop.settled and record.now < step + trial.look
    stirred = holds_on and (yield from loop.hold_on(step + trial.look))
    back = yield from loop.stage(phase="setpoint back", setpoint=level)
    if stirred:  # a late response repeats after the step back, and a disturbance does not
        yield from loop.hold_on(back + trial.look)
    load = None
    if trial.steps_load:
        load = yield from loop.stage(phase="load step", load=-_LOAD * first_step(record))
    if trial.hold:
        load = load or record.now
        record.set(phase="holding the loop: step the load now", loads_invited=True)
        record.set(ends_at=record.now + trial.hold)
        yield from loop.run(trial.hold, until_settled=False)
    marks = TrialMarks(level, loop.step, baseline.noise, step, back, load, record.now)
    return Measurement(since, trial=replace(marks, settled=settled) if holds_on else marks)


class _ClosedLoop:
    def __init__(self, record: Record, baseline: Baseline, trial: Trial, sign: float) -> None:
        self._record, self._noise = record, baseline.noise
        self._own: RunningPid | None = None
        if not trial.by_device:
            self._own = RunningPid(trial.pid, sign, record.home, trial.scan)
        ti = trial.pid.ti if math.isfinite(trial.pid.ti) else 0.0
        self._scale = max(ti, trial.time_scale, _SHORTEST_SCALE * record.plan.sample_time)
        # Neither the output's first jump nor its final change should use over half its range.
        push, pv_margin = first_step(record) / 2, record.pv_margin(baseline.level)
        size = min(abs(push) * min(1 / trial.pid.kc, trial.gain), _STEP * pv_margin)
        if kick := trial.scan.derivative_weight * trial.pid.derivative_jump(trial.scan):
            low, high = record.plan.output_limits
            margin = min(record.home - low, high - record.home)
            size = min(size, max(_KICK * margin, abs(push)) / (kick + trial.pid.kc))
        self.step = trial.step or math.copysign(size, push * (sign or 1.0))
        self.settled = False  # at the end of the last stage
        self._furthest = 0.0  # the largest error outside the band

    def stage(self, **changes: object) -> Experiment[float]:
        """Make a change and let the loop settle. Return the time of the change."""
        self._record.set(**changes)
        start = self._record.now
        yield from self.run(_PATIENCE * self._scale, until_settled=True)
        return start

    def hold_on(self, until: float) -> Experiment[bool]:
        """Hold the setpoint. Return True if a late response came, once it has settled."""
        self._record.set(phase="watching for a late response", ends_at=until)
        self._furthest = 0.0
        yield from self.run(until - self._record.now, until_settled=False)
        self._record.set(ends_at=None)
        if self._furthest <= ECHO * abs(self.step):
            return False
        yield from self.stage()
        return True

    def run(self, longest: float, *, until_settled: bool) -> Experiment[None]:
        record, narrow = self._record, _BAND * abs(self.step)
        down, up = record.output_margins()
        most = self._scale / record.plan.sample_time / 4
        window = int(min(max(1, (_NOISE_BAND * self._noise / narrow) ** 2), most))
        blur = _NOISE_BAND * self._noise / math.sqrt(window)
        band = max(narrow, blur, _ROUNDING_BAND * record.quantum)
        start = outside_at = record.now
        self.settled = False
        while record.now - start < longest:
            setpoint = record.request.setpoint or 0.0
            if self._own and record.may_move:
                limits = record.home - down, record.home + up
                dt = max(record.now - record.times[-2], record.plan.min_dwell)
                record.set(output=self._own.step(setpoint, record.pvs[-1], dt, limits))
            yield from record.sample()
            if (error := abs(setpoint - record.mean(window)[0])) > band:
                outside_at, self._furthest = record.now, max(self._furthest, error)
            quiet = record.now - outside_at
            if until_settled and quiet >= max(self._scale, (outside_at - start) / 3):
                self.settled = True
                return
