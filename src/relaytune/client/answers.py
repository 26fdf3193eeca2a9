"""What a running experiment is told about a fit, so that it can choose its moves and its end."""

import math

import numpy as np

from relaytune.control.margins import margins
from relaytune.control.model import Complexes
from relaytune.control.pid import Pid
from relaytune.control.response import Horizon
from relaytune.experiments.long_hold import LONG
from relaytune.experiments.record import FitAnswer
from relaytune.tuning.averaging import self_regulation_is_known
from relaytune.validate.check import During, Refusal
from relaytune.validate.checks import SIGN_AGREEMENT
from relaytune.validate.model import ModelCase
from relaytune.validate.validation import PairValidation, Validation, known_plant

_LAST_MOVES = 8
_FAR_FROM_LINEAR = 0.1  # of the response
_STEEP = 3.0  # the highest gain over the lowest
_PAST_THE_TURN = 2.0  # times the length of an inverse response
_LONGEST_HOLD = 6.0  # times the longest so far, since such a model is a guess
_AGAINST_THE_CONFIG = 5.0  # periods, where the config gives the other action
_WITHOUT_A_MODEL = 1.5  # times what the controller alone would do, since the loop may oscillate
_OF_THE_DEVIATION = 0.5  # that a surge tank is allowed. The rest is left for a real disturbance


def _during(refusal: Refusal | None) -> During:
    return refusal.check.during if refusal else During.IGNORE


def fit_answer(validation: Validation, previous: Validation | None) -> FitAnswer:
    """A refusal ends a test only when two fits in a row give it, since the first has few moves."""
    if (case := validation.case) is None:
        return FitAnswer(None)
    fit, during = case.fit, _during(validation.refusal)
    clear = fit.signal > fit.rms_error and not fit.on_bound
    turned = (case.time_to_turn or 0.0) < case.longest_hold or not case.time_to_turn
    return FitAnswer(
        fit.model,
        case.spread,
        valid=during is During.IGNORE,
        final=during is During.END is _during(previous.refusal if previous else None),
        sure_of_sign=clear and turned and case.sign_agreement > SIGN_AGREEMENT,
        plain=fit.plain,
        randomly_disturbed=fit.randomly_disturbed,
        faulty=fit.faulty,
        disturbed=fit.disturbance is not None,
        cost=case.robustness.cost,
        kc=case.robustness.kc,
        push=_output_per_setpoint(case),
        steep=(fit.fault("nonlinear-gain") or 1.0) > _STEEP
        or fit.local.nonlinear > _FAR_FROM_LINEAR,
        hold=_hold(case) if fit.signal > fit.rms_error and not fit.model.runaway else 0.0,
        tank_swing=_tank_swing(case),
    )


def pair_answer(validation: PairValidation, previous: PairValidation | None) -> FitAnswer:
    if (case := validation.case) is None:
        return FitAnswer(None)
    earlier = previous.each if previous else (None, None)
    each = list(map(fit_answer, validation.each, earlier))
    during, own_valid = _during(validation.refusal), all(own.valid for own in each)
    return FitAnswer(
        None,
        max(own.spread for own in each),
        valid=during is During.IGNORE,
        final=during is During.END if own_valid else any(own.final for own in each),
        sure_of_sign=all(own.sure_of_sign for own in each),
        faulty=any(own.faulty for own in each),
        cost=case.cost if during is During.IGNORE else math.inf,
        pair=case.pair,
    )


def _hold(case: ModelCase) -> float:
    """How long one level must be held if the gain's sign is in doubt. 0 if it is not."""
    dt, holds = case.fit.trace.sample_time, [0.0]
    scale = case.fit.model.sampled(dt).time_scale
    if case.time_to_turn and case.time_to_turn >= case.longest_hold:
        holds.append(min(_PAST_THE_TURN * case.time_to_turn, _LONGEST_HOLD * case.longest_hold))
    if case.contradicts_action:
        holds.append(max(LONG * dt, _AGAINST_THE_CONFIG * scale))
    return max(holds) if max(holds) > case.longest_hold else 0.0


def _tank_swing(case: ModelCase) -> float:
    """How far the level may swing to show its self-regulation. 0 if that is not needed."""
    asked = case.conditions.requirements
    if asked.keys.rule != "averaging" or not asked.keys.max_deviation or case.fit.trace.setpoint:
        return 0.0
    plant = known_plant(case)  # under a random disturbance, no self-regulation is believed
    known = plant.randomly_disturbed or self_regulation_is_known(plant, asked.options)
    return 0.0 if known else _OF_THE_DEVIATION * asked.keys.max_deviation


def _output_per_setpoint(case: ModelCase) -> float:
    """The output's swing for each unit of the setpoint's, which disturbances hide from the test."""
    seen, trace, model, scan = case.algorithm, case.fit.trace, case.fit.model, case.scan
    if not (seen and trace.setpoint):
        return math.inf
    held = float(np.diff([*trace.setpoint[0][-_LAST_MOVES:], trace.time[-1]]).max())
    kc, ki = abs(seen.kc), abs(seen.ki)
    if not (case.excited_by_setpoint and margins(model, Pid(kc, kc / (ki or 1e-300)), scan).stable):
        return _WITHOUT_A_MODEL * (2 * kc * max(seen.weight, 0.0) + ki * held)

    def to_output(s: Complexes) -> Complexes:
        plant = model.sign * model.filtered(scan.pv_filter).sampled(scan.period).at(s)
        return np.asarray((kc * seen.weight + ki / s) / (1 + plant * (kc + ki / s)))

    horizon = Horizon(held)
    step = horizon.step(to_output(horizon.s))
    ringing = abs(to_output(1j * np.pi / held * np.geomspace(1, 100, 200))).max()
    return float(max(abs(2 * step - step[-1]).max(), 4 / np.pi * ringing))
