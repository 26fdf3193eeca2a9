"""Brings a loop to its working point, and finds the output that holds it there.

Each move is the constant output that the current model predicts will reach the setpoint. The
prediction includes earlier moves and any free response, so the PV does not overshoot.
"""

import math
from collections.abc import Callable

import numpy as np

from relaytune.control.model import Model, Reals, decay_time
from relaytune.errors import Aborted
from relaytune.experiments.decay import Decay, free_response, watch_decay
from relaytune.experiments.probe import Response, first_step, probe
from relaytune.experiments.record import Experiment, FitAnswer, FitQuestion, Plan, Record
from relaytune.experiments.rest import Baseline
from relaytune.formatting import duration, number
from relaytune.identify.simulate import simulate

# These are in paces. A pace is 1/ω at the frequency where the plant's phase is −135°.
_HORIZON = 3.0  # after the dead time, by when a move should bring the PV to the setpoint
_INTERVAL = 1.5  # between two moves
_ON_OFF_HASTE = 8  # an on/off output is reviewed this many times as often
_MAX_DECISIONS = 5000
_FIRST_FITS = 4  # decisions that each get a fit, while the model is at its roughest
_REFIT = 0.2  # later, a fit follows once the record has grown by this share
_THERE = 3.0  # σ: a PV this near the setpoint has arrived
_NUDGE = 0.25  # amplitudes. A PV that so small a move would correct has also arrived
_NEAR_MARGIN = 0.1  # the most that this tolerance may be of the margin to the PV's limit
_TRUST = 3.0  # the model holds for this many times the largest move that it has seen
_SMALL_MOVE = 0.02  # amplitudes: not worth a write
_FOR_GOOD = 1e3  # times the record's length: far enough ahead for a steady state
_SETTLED = 10.0  # lags, or paces
_SLOWEST_PACE = 2.0  # of the time since the first move. A short record shows no slower lag
_PATIENCE = 6.0  # lengths of the first move, in which the PV must respond to a later one
_HELD = 0.7  # lags at the output's limit, after which the PV's final value is known


def approach(record: Record, baseline: Baseline, setpoint: float) -> Experiment[None]:
    """End with `record.home` at the holding output, and the PV steady at the setpoint."""
    plan = record.plan
    record.set(target=setpoint)
    baseline = yield from watch_decay(record, baseline)
    at_setpoint = abs(setpoint - baseline.level) <= _THERE * baseline.noise
    if at_setpoint and not isinstance(baseline, Decay):
        return
    first = yield from probe(record, baseline, first_step(record))
    record.set(phase=f"approaching {number(setpoint, plan.pv_unit)}", approaching=True)
    record.set(patience=_PATIENCE * first.length)
    course = _Course(record, baseline, first, setpoint)
    yield from record.wait(first.length / 2)
    for decision in range(_MAX_DECISIONS):
        if decision < _FIRST_FITS or course.needs_fit:
            answer = yield from record.await_answer(FitQuestion(record.times[0], rough=True))
            course.learn(answer)
        if decision == 0 and abs(explained := course.explained) < abs(first.moved):
            # The PV may have moved by itself, so the monitors recheck the explained part.
            record.set(first_response=explained)
            yield from record.sample()
        if course.arrived:
            break
        yield from record.move(course.next_output())
        interval = _INTERVAL * course.pace / (_ON_OFF_HASTE if plan.on_off else 1)
        record.set(expected_rate=course.expected_rate(interval))
        yield from record.wait(interval)
        record.set(expected_rate=0.0)
    else:
        raise Aborted(
            f"{plan.name} did not come to rest at {number(setpoint, plan.pv_unit)}. Bring it "
            f"near there by hand, and test without `{_key(plan)}`.",
            "test-failed",
        )
    if not plan.on_off:  # an on/off output has no holding value
        yield from record.move(course.holding_output)
        record.home = record.request.output
    record.set(centre=record.home, approaching=False, phase="settling at the setpoint")
    if not plan.on_off:
        yield from record.wait(course.model.dead_time + course.pace)


def _key(plan: Plan) -> str:
    return "experiment.setpoints" if plan.setpoints else "experiment.setpoint"


class _Course:
    def __init__(
        self, record: Record, baseline: Baseline, first: Response, setpoint: float
    ) -> None:
        self._record, self._baseline, self._setpoint = record, baseline, setpoint
        self._noise, self._start = first.noise, first.start
        self._direction = math.copysign(1.0, setpoint - baseline.level)
        self._free: Callable[[Reals], Reals] = np.zeros_like
        slope = first.moved / first.step / max(first.length - first.onset, first.length / 4)
        self.model = Model.from_lags(slope, (), first.onset, integrator=True)
        self.pace = first.onset + record.plan.sample_time
        self._fitted_at = first.start
        self._beyond_reach, self._curve = 0, 0.0

    @property
    def needs_fit(self) -> bool:
        since_fit, age = self._record.now - self._fitted_at, self._fitted_at - self._start
        return since_fit > _REFIT * age

    def learn(self, answer: FitAnswer) -> None:
        record = self._record
        self._fitted_at = record.now
        if answer.model is None:
            return
        self.model, self._curve = answer.model, answer.curve
        w = self.model.sampled(2 * record.plan.sample_time).frequency_at(-135)
        pace = min(1 / w if w else self.pace, _SLOWEST_PACE * (record.now - self._start))
        self.pace = max(pace, record.plan.min_dwell / _INTERVAL)
        record.set(dead_time=self.model.dead_time, sign=self.model.sign)
        if isinstance(self._baseline, Decay):
            self._free = free_response(record, self.model, self._baseline)
            self._direction = self._way_from_decay()
        self._check_reach()

    @property
    def explained(self) -> float:
        """The PV's response to the moves so far, according to the model."""
        return float(self._caused(np.array([self._record.now]))[0])

    @property
    def holding_output(self) -> float:
        low, high = self._record.plan.output_limits
        wanted = self._output_to_reach(_FOR_GOOD * (self._record.now - self._start))
        return min(max(wanted, low), high)

    @property
    def arrived(self) -> bool:
        """The remaining distance needs only a small part of the amplitude."""
        record = self._record
        if record.plan.on_off:
            ahead = self._forecast(self.model.dead_time + self.pace)  # the first move stays on
            return (ahead - self._setpoint) * self._direction >= 0
        slope = math.exp(self._curve * (record.output - record.home))
        nudge = _NUDGE * record.plan.amplitude * slope * abs(self._step_response(self._horizon))
        pv_margin = record.pv_margin(self._setpoint)
        near = max(_THERE * self._noise, min(nudge, _NEAR_MARGIN * pv_margin))
        ahead = self._forecast(self.model.dead_time + self.pace)
        return max(abs(self._forecast(0.0) - self._setpoint), abs(ahead - self._setpoint)) <= near

    def next_output(self) -> float:
        record, plan = self._record, self._record.plan
        low, high = plan.output_limits
        if plan.on_off:
            return high if self._direction * self.model.sign > 0 else low
        outputs = [u for _, u in record.moves] + [record.request.output]
        reach = _TRUST * max(abs(u - record.home) for u in outputs)
        wanted = self._output_to_reach(self._horizon)
        wanted = min(max(wanted, record.home - reach), record.home + reach)
        wanted = min(max(wanted, low), high)
        small = abs(wanted - record.request.output) < _SMALL_MOVE * plan.amplitude
        return record.request.output if small and low < wanted < high else wanted

    def expected_rate(self, interval: float) -> float:
        now = self._record.now
        return float(np.diff(self._response(np.array([now, now + interval])))[0]) / interval

    def _way_from_decay(self) -> float:
        """Take the direction from the PV's final value, or its present one if on/off."""
        baseline, record = self._baseline, self._record
        if record.plan.on_off:
            return math.copysign(1.0, self._setpoint - baseline.at(self._start))
        ends = self._free(np.array([baseline.time, _FOR_GOOD * record.now]))
        return math.copysign(1.0, self._setpoint - baseline.level - float(ends[1] - ends[0]))

    def _check_reach(self) -> None:
        record, plan, model = self._record, self._record.plan, self.model
        limit = plan.output_limits[self._direction * model.sign > 0]
        lags = decay_time(model)
        if record.request.output != limit or not record.moves:
            self._beyond_reach = 0
            return
        held = record.now - record.moves[-1][0]
        end = self._forecast(_SETTLED * lags + model.dead_time)
        short = (self._setpoint - end) * self._direction > 0
        backwards = (record.mean(self._window)[0] - self._baseline.level) * self._direction < 0
        known = held > model.dead_time + _HELD * lags or (backwards and held > _SETTLED * self.pace)
        self._beyond_reach = self._beyond_reach + 1 if short and known else 0
        if self._beyond_reach >= 2:
            raise Aborted(
                f"The setpoint of {number(self._setpoint, plan.pv_unit)} is out of reach: after "
                f"{duration(held)} with the output at its limit of "
                f"{number(limit, plan.output_unit)}, {plan.name} is levelling off near "
                f"{number(end, plan.pv_unit, 3)}. Change `{_key(plan)}` or `output.limits`.",
                "test-failed",
            )

    @property
    def _horizon(self) -> float:
        return self.model.dead_time + _HORIZON * self.pace

    @property
    def _window(self) -> int:
        return max(1, int(self.pace / self._record.plan.sample_time / 3))

    def _response(self, time: Reals) -> Reals:
        return self._caused(time) + self._free(time)

    def _caused(self, time: Reals) -> Reals:
        when, output = np.array(self._record.moves).reshape(-1, 2).T
        return simulate(self.model, (when, self._felt(output)), time)

    def _step_response(self, ahead: float) -> float:
        return float(simulate(self.model, (np.zeros(1), np.ones(1)), np.array([ahead]))[0])

    def _forecast(self, ahead: float) -> float:
        """Predict the PV from its measured value, with the output held."""
        level, when = self._record.mean(self._window)
        return level + float(np.diff(self._response(np.array([when, self._record.now + ahead])))[0])

    def _output_to_reach(self, ahead: float) -> float:
        gap = self._setpoint - self._forecast(ahead)
        felt = float(self._felt(np.array(self._record.output))) + gap / self._step_response(ahead)
        if self._curve:  # the floor keeps the logarithm defined beyond the valve's flat end
            felt = math.log(max(1 + self._curve * felt, 1e-9)) / self._curve
        return self._record.home + felt

    def _felt(self, output: Reals) -> Reals:
        """Return the move from `home` after the valve's nonlinear characteristic."""
        level = output - self._record.home
        return np.expm1(self._curve * level) / self._curve if self._curve else level
