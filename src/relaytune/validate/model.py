"""The measures of an identified model that the checks use."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from relaytune.config.loop import Config
from relaytune.control.margins import could_hold
from relaytune.control.model import DesignError, Reals, decay_time
from relaytune.control.pid import Pid, Scan
from relaytune.control.uncertainty import QUANTILES
from relaytune.identify.controller import Algorithm
from relaytune.identify.feedback import Feedback, feedback, moves_like_a_controller
from relaytune.identify.fit import identify
from relaytune.identify.identification import Identification
from relaytune.identify.simulate import simulate
from relaytune.identify.trace import Excitation
from relaytune.points import Values
from relaytune.tuning.optimal import Designer, OutOfReach, Specification, with_headroom
from relaytune.tuning.requirements import Requirements
from relaytune.validate.controller import ControllerCase

CLEAR_SETPOINT = 7.0  # the t-statistic at which a model that is wrong by half would be noticed
# A test is long enough when the 90 % intervals of Ms and of Ku are within these fractions.
_MS_WIDTH, _KU_WIDTH = 0.04, 0.045
# With a fault, Ku may never be known well. The settings depend on Ms alone.
_KU_WIDTH_WITH_FAULT, _MAX_KU_SPREAD_WITH_FAULT = 0.08, 2.0

MIN_SIGNAL = 0.7  # the PV's response over the fit's error, both rms
_SAME_PLANT = 0.3  # two models whose responses differ by less than this fraction
_MAX_COUNTED = 1000  # rows of a log. Further ones are seldom independent
# The fraction of the output's changes that a regression on the error leaves unexplained.
_CLEAR_FEEDBACK, _SOME_FEEDBACK = 0.7, 0.95
_STILL_SETPOINT = 0.2  # the setpoint's standard deviation over the PV's
MAX_DISTURBANCE = 0.5  # the disturbance's standard deviation over the PV's
_MIN_STEPS = 3  # of the setpoint. With fewer, a sticky valve can pass for a dead time
_APART = 5  # samples. Closer changes of the setpoint are one step, typed in parts or ramped
_CLEAR_DEAD_TIME = 1.5  # samples. The inverse of a controller has no dead time
_RAMP = 8  # dead times and lags of a straight ramp that show an integrator
MAX_COST = 5.0  # the disturbance IAE of safe settings, over that of the best ones
_SHARP_CURVE = 3.0  # the highest gain over the lowest
_LATEST_TURN = 10  # lengths of the record
_PER_DECADE = 40  # frequencies


@dataclass(frozen=True, eq=False)
class Conditions:
    """What is known of a record besides its samples."""

    requirements: Requirements
    config: Config | None = None  # None for a log
    held: Values = field(default_factory=dict)  # the device's settings during the record
    calm_under: Pid | None = None  # those settings, if the loop was seen at rest in auto
    logged_setpoint: Reals | None = None  # in each row of a log
    trial_follows: bool = False  # it will show whether the controller is as the config says


class Robustness(NamedTuple):
    """What the model's uncertainty does to the optimal settings."""

    kc: float = 0.0  # of the best settings for the fitted model. 0 if there are none
    spread: float = math.inf  # of Ms over the likely models, over the spread that is wanted
    cost: float = math.inf  # the disturbance IAE of safe settings, over that of the best ones
    holds: bool = False  # those safe settings keep the bound on the likely models
    obstacle: str = ""  # why there are no best settings


@dataclass(frozen=True, eq=False)
class ModelCase:
    """Each measure is worked out when a check first asks for it."""

    fit: Identification
    conditions: Conditions

    @property
    def scan(self) -> Scan:
        return self.conditions.requirements.scan

    @cached_property
    def robustness(self) -> Robustness:
        """At the default Ms, so that the user's choice does not change the test's length."""
        fit = self.fit
        spec = replace(self.conditions.requirements.specification(fit.noise), ms=Specification.ms)
        try:
            try:
                best = (designer := Designer(fit.model, spec, fit.uncertainty)).best()
            except OutOfReach as error:  # an unstable or resonant plant may need a higher Ms
                if error.peak is None:
                    raise
                spec = replace(spec, ms=with_headroom(error.peak))
                best = (designer := Designer(fit.model, spec, fit.uncertainty)).best()
        except DesignError as error:
            return Robustness(obstacle=str(error))
        spread = (designer.worst_likely_ms(best) / spec.ms - 1) / _MS_WIDTH
        try:
            safe = designer.robust(best)
        except DesignError:
            return Robustness()
        cost = designer.load_iae(safe) / designer.load_iae(best)
        return Robustness(best.kc, spread, cost, designer.holds_on_likely(safe))

    @cached_property
    def spread(self) -> float:
        """The uncertainty of Ms or of Ku, whichever is larger. At 1 or less, a test may end."""
        fit, ku = self.fit, 0.0
        if ultimates := fit.uncertainty.ultimates(fit.model, self.scan.period):
            low, high = np.quantile(np.log(ultimates[0]), QUANTILES)
            width = float(high - low) / 2
            faulty = min(width / _KU_WIDTH_WITH_FAULT, _MAX_KU_SPREAD_WITH_FAULT)
            ku = width / _KU_WIDTH if fit.plain else faulty
        return max(self.robustness.spread, ku)

    @property
    def signal_to_error(self) -> float:
        return self.fit.signal / (self.fit.rms_error or 1e-300)

    @property
    def sign_agreement(self) -> float:
        """The probability of the candidate models whose gain has the fitted model's sign."""
        candidates = self.fit.uncertainty.candidates
        return sum(each.weight for each in candidates if each.model.sign == self.fit.model.sign)

    @property
    def excited_by_setpoint(self) -> bool:
        return bool(self.fit.instrumented and self.fit.instrumented.t_statistic >= CLEAR_SETPOINT)

    @property
    def one_inverse_step(self) -> bool:
        return self.fit.one_move and bool((self.fit.model.zeros.real > 0).any())

    @cached_property
    def longest_hold(self) -> float:
        """The longest time for which the output stayed on one side of its initial value."""
        trace = self.fit.trace
        when, level = trace.moves
        sides = np.sign(level)
        turns = np.flatnonzero(np.diff(sides, prepend=0.0))
        lengths = np.diff(when[turns], append=trace.time[-1])
        return float(lengths[sides[turns] != 0].max(initial=0.0))

    @cached_property
    def time_to_turn(self) -> float | None:
        """How long the model's PV takes to undo an inverse response, if the data must show that."""
        model, trace = self.fit.model, self.fit.trace
        if trace.setpoint or model.runaway or not (model.zeros.real > 0).any():
            return None
        times = model.dead_time + np.geomspace(trace.interval, _LATEST_TURN * trace.span, 200)
        step = model.sign * simulate(model, (np.zeros(1), np.ones(1)), times)
        return float(times[step < 0].max(initial=0.0))

    @property
    def too_curved(self) -> bool:
        """The curve is at the end of its range, or its steepest part is too poorly known."""
        if self.fit.on_bound == "curve":
            return True
        curved = (self.fit.fault("nonlinear-gain") or 1.0) > _SHARP_CURVE
        return curved and not (self.robustness.holds and self.robustness.cost < MAX_COST)

    @property
    def contradicts_action(self) -> bool:
        config = self.conditions.config
        return bool(config and config.controller.action not in (None, self.fit.model.action))

    @cached_property
    def controller(self) -> ControllerCase | None:
        """What the controller was seen to do in a test in auto."""
        config, trace = self.conditions.config, self.fit.trace
        if config is None or trace.kind is not Excitation.AUTO_TEST:
            return None
        return ControllerCase(config, self.conditions.held, trace, config.controller.action)

    @property
    def algorithm(self) -> Algorithm | None:
        return self.controller.algorithm if self.controller else None

    @property
    def unseen_time(self) -> float:
        """The time between samples in which the controller moved unseen, over Pu."""
        period = self.scan.period
        return (self.fit.trace.usual_gap - period) / self.fit.model.sampled(period).time_scale

    @property
    def return_difference(self) -> float | None:
        """The least value that |1 + L| stays under for half a decade, with the controller seen."""
        if (algorithm := self.algorithm) is None:
            return None
        plant = self.fit.model.sampled(self.scan.period)
        s = 2j * np.pi / plant.time_scale * np.geomspace(1e-3, 10, 4 * _PER_DECADE)
        loop = plant.filtered(self.scan.pv_filter).at(s) * (algorithm.kc + algorithm.ki / s)
        windows = np.lib.stride_tricks.sliding_window_view(abs(1 + loop), _PER_DECADE // 2)
        return float(windows.max(axis=1).min())

    @property
    def could_not_have_been_calm(self) -> bool | None:
        pid = None if self.conditions.trial_follows else self.conditions.calm_under
        return not could_hold(self.fit.model, pid, self.scan) if pid else None

    @property
    def unstable_as_seen(self) -> bool | None:
        """The controller that the record shows could not have held the model, even in a cycle."""
        logged, model, scan = self.logged_feedback, self.fit.model, self.scan
        clear = logged and logged.unexplained < _CLEAR_FEEDBACK
        if (seen := logged if clear else self.algorithm) is None:
            return None
        kc, ki = seen.kc * model.sign, seen.ki * model.sign
        pid = Pid(abs(kc), abs(kc / ki) if ki > 0 else math.inf)
        return max(kc, ki) <= 0 or not could_hold(model, pid, scan, may_have_cycled=True)

    @cached_property
    def logged_feedback(self) -> Feedback | None:
        """The controller that a log shows. None unless the output moves as a controller's does."""
        trace = self.fit.trace
        if trace.kind is not Excitation.LOG or not moves_like_a_controller(trace):
            return None
        return feedback(trace, self.conditions.logged_setpoint)

    @property
    def disturbance_share(self) -> float | None:
        """Of the PV's standard deviation, in a log in auto that the setpoint did not excite."""
        if self.logged_feedback is None or self._has_setpoint_steps:
            return None
        return self.fit.unforced / float(np.nanstd(self.fit.trace.pv))

    @property
    def _has_setpoint_steps(self) -> bool:
        trace = self.fit.trace
        when = trace.setpoint[0] if trace.setpoint else np.empty(0)
        steps = (np.diff(when, prepend=-np.inf) > _APART * trace.sample_time).sum()
        return self.excited_by_setpoint and steps >= _MIN_STEPS

    @property
    def unexcited(self) -> bool | None:
        """A log in auto in which the output only responds to the PV."""
        seen = self.logged_feedback
        setpoint = self.conditions.logged_setpoint
        trace = self.fit.trace
        if seen is None:
            return None
        if setpoint is None:
            delayed = self.fit.model.dead_time > _CLEAR_DEAD_TIME * trace.sample_time
            is_the_plant = delayed and self.signal_to_error > MIN_SIGNAL and self.robustness.holds
            return seen.unexplained < _CLEAR_FEEDBACK and not (seen.kicked or is_the_plant)
        still = np.nanstd(setpoint) < _STILL_SETPOINT * np.nanstd(trace.pv)
        disturbed = (self.disturbance_share or 0.0) > MAX_DISTURBANCE
        responds = seen.unexplained < _SOME_FEEDBACK or disturbed
        return bool(still and responds and not self._has_setpoint_steps)

    @property
    def seen_after_step(self) -> float:
        """Seconds from the PV's first response to the end of the record."""
        trace = self.fit.trace
        return float(trace.time[-1] - trace.moves[0][0]) - self.fit.model.dead_time

    @property
    def ends_too_early(self) -> bool:
        """The response has neither slowed as it does in one lag, nor become a long ramp."""
        model, seen = self.fit.model, self.seen_after_step
        if seen <= 0:
            return True
        times = model.dead_time + np.linspace(0, seen, 200)
        rates = np.diff(model.sign * simulate(model, (np.zeros(1), np.ones(1)), times))
        if abs(rates[-1]) < rates.max() / math.e:
            return False
        lags = decay_time(model)
        return seen <= _RAMP * (model.dead_time + lags) if model.integrating else seen < lags

    @cached_property
    def without_initial_output(self) -> Identification | None:
        """The fit with an estimated initial output, if the user's differs from the first row."""
        given = self.fit.trace
        trace = replace(given, initial_output=float(given.output[0]), initial_output_known=False)
        differs = trace.initial_output != given.initial_output and len(trace.moves[0])
        return identify(trace, self.fit.model_set) if differs and not given.setpoint else None

    @property
    def support_for_initial_output(self) -> float | None:
        """Twice the log of the odds for the user's value, where another gives another plant."""
        if (free := self.without_initial_output) is None:
            return None
        s = np.array([1j / free.model.sampled(free.trace.sample_time).time_scale])
        if abs(self.fit.model.at(s)[0] / free.model.at(s)[0] - 1) < _SAME_PLANT:
            return None
        count = min(len(self.fit.time), _MAX_COUNTED)
        return 2 * count * math.log(free.prediction_error / self.fit.prediction_error)
