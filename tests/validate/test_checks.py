"""One case for each row of the table of checks, which that row must be the first to refuse.

Where a record can be made to fail a row, the case is that record. Otherwise it is a sound
identification with one measure changed.
"""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace
from typing import get_args

import numpy as np
import pytest
from scipy import signal

import relaytune
from relaytune import Model
from relaytune.config.file import parse_config
from relaytune.control.pair import Paths
from relaytune.control.pid import Pid, Scan
from relaytune.errors import RunReason
from relaytune.experiments.record import TrialMarks
from relaytune.experiments.verify import Trial
from relaytune.identify.instrumental import Instrumented
from relaytune.identify.trace import Excitation, Trace
from relaytune.tuning.optimal import Specification
from relaytune.validate.checks import CHECKS, first_refusal
from relaytune.validate.controller import Meaning, SettingsCase
from relaytune.validate.measured_loop import Expected
from relaytune.validate.model import Conditions, ModelCase, Robustness
from relaytune.validate.several import PairCase, StretchesCase
from relaytune.validate.validation import examine
from relaytune.validate.verdict import Evidence, on_new_settings, on_old_settings
from support import refusals
from support.in_auto import stepped_log
from support.simulated import heater
from support.step_logs import step_log

MANUAL_TEST, AUTO_TEST, TRIAL, LOG = Excitation
CONFIG = parse_config(heater(2.0, 40.0, 10.0))
PLANT, GOOD = Model.from_lags(2, [40], 10), Pid(0.9, 30.0)  # its Ku is 3.5
TIME = np.arange(600.0)
STEPS = np.repeat([0.0, 5, -5, 2, -3, 0], 100)
ONE_STEP = 5.0 * (TIME >= 50)


def response(output, plant=PLANT, noise=0.02):
    pv = signal.lsim((plant.num, plant.den), output, TIME[: len(output)], interp=False)[1]
    late = np.append(np.zeros(int(plant.dead_time)), pv)[: len(pv)]
    return late + np.random.default_rng(0).normal(0, noise, len(pv))


def log(pv, output, **options):
    result = relaytune.fit(TIME[: len(pv)], pv, output, **options)
    assert (result.settings is None) == bool(result.reason)
    return result.reason


def in_auto(steps):
    *columns, setpoint, _ = stepped_log(3, steps)
    return relaytune.fit(*columns, setpoint=setpoint).reason


def decided(kind, subject):
    refusal = first_refusal(kind, subject)
    assert refusal is None or refusal.check.problem in refusal.message()
    return refusal and refusal.check.code


@cache
def sound_fit():
    return examine(Trace(TIME, response(STEPS), STEPS, 0.0), Conditions(CONFIG.requirements)).fit


def model(kind=MANUAL_TEST, measures=None, calm_under=None, **of_the_fit):
    case = type("Changed", (ModelCase,), measures or {})
    conditions = Conditions(CONFIG.requirements, calm_under=calm_under)
    return decided(kind, case(replace(sound_fit(), **of_the_fit), conditions))


def under(kc, ki):
    """The model of a test in auto, in which the controller was seen to have these gains."""
    return model(AUTO_TEST, {"algorithm": SimpleNamespace(kc=kc, ki=ki)})


def ambiguous(pid):
    """A ti of 30 s is 0.5 in minutes, which a controller may take for 0.5 s."""
    config = parse_config(heater(2.0, 40.0, 10.0, controller={"integral": "minutes"}))
    other = Meaning(['`controller.integral = "seconds"`'], pid, CONFIG.form)
    seen = SimpleNamespace(config=config, alternatives=lambda: [other])
    return decided(AUTO_TEST, SettingsCase(seen, pid, CONFIG.scan, PLANT))


def behind_a_filter(pid):
    seen = SimpleNamespace(config=CONFIG, alternatives=list, slower=None)
    filtered = replace(CONFIG.scan, pv_filter=1000.0)
    return decided(AUTO_TEST, SettingsCase(seen, pid, filtered, PLANT, described=CONFIG.scan))


def pair(cross, likely_cross):
    """The relative gain is 1 / (1 − the product of the two cross gains / 4)."""

    def paths(gain):
        return Paths(PLANT, PLANT.scaled(0.5, 1)), Paths(PLANT, PLANT.scaled(gain / 2, 1))

    specs = [Specification()] * 2
    return decided(MANUAL_TEST, PairCase("AB", paths(cross), [paths(likely_cross)] * 4, specs))


def stretches(*gains):
    found = [(PLANT.scaled(gain, 1), Pid(0.6 / gain, 35.0)) for gain in gains]
    return decided(LOG, StretchesCase(found, Scan(1.0)))


def closed(
    pid=GOOD, plant=PLANT, real=None, lag=0.0, load=0.0, echo=0.0, cost=1.0, old=False, rate=1.0
):
    """The verdict on a PI that is stated as `pid`, in a loop simulated here.

    Its setpoint steps at 20 s and back at 320 s. `real` is what it does, behind a filter of `lag`.
    It follows the setpoint at `rate`.
    """
    real, chance = real or pid, np.random.default_rng(0)
    setpoint, fade = 1.0 * ((TIME > 20) & (TIME <= 320)), np.exp(-1 / plant.den[0])
    late = echo * np.subtract(*(np.exp(-(((TIME - at) / 15) ** 2)) for at in (220, 520)))
    loads = load * np.cumsum(chance.normal(size=len(TIME)))
    state = seen = integral = wanted = 0.0
    pvs, outputs = [], [0.0] * int(plant.dead_time)
    for k, written in enumerate(setpoint):
        wanted += np.clip(written - wanted, -rate, rate)
        pvs.append(state + late[k] + chance.normal(0, 0.005))
        seen += (pvs[-1] - seen) / (1 + lag)
        integral += (wanted - seen) / real.ti
        outputs.append(real.kc * (wanted - seen + integral))
        state = fade * state + (1 - fade) * plant.gain * (outputs[k] + loads[k])
    trace = Trace(TIME, np.array(pvs), np.array(outputs[-600:]), 0.0, kind=TRIAL)
    trace = replace(trace, setpoint=(np.array([20.0, 320]), np.array([1.0, 0])), first_setpoint=0.0)
    marks = TrialMarks(0.0, 0.0, 0.005, 1.0, 20.0, 320.0, 599.0, 150.0 if echo else None)
    trial = Trial(pid, True, CONFIG.scan, values={"p": pid.kc, "i": pid.ti})
    evidence = Evidence(CONFIG, trial, trace, trace, marks)
    if old:
        verdict = on_old_settings(evidence, PLANT, (GOOD, CONFIG.scan), 2.0, calm=False)
    else:
        expected = cost and Expected(PLANT, None, 0.5, test_length=100, cost=cost)
        verdict = on_new_settings(evidence, expected, CONFIG.scan, 2.0)
    return verdict.refusal and verdict.refusal.check.code


def through_a_dead_band():
    output = 8.0 * ((TIME >= 30) & (TIME < 300))
    return log(response(np.select([TIME >= 300, TIME >= 30], [3.0, 8.0])), output)


def with_a_growing_gain():
    steps = np.repeat([0.0, 5, -5, 2, -3, 5, -5, 0], 75)
    return log(response(steps) * 3 ** (TIME / 600), steps)


CASES = {
    "output-still": lambda: log(response(STEPS), np.zeros(600)),
    "pv-still": lambda: log(np.zeros(600), STEPS),
    "too-few-samples": lambda: decided(MANUAL_TEST, Trace(TIME[:6], TIME[:6], TIME[:6], 0.0)),
    "wrong-initial-output": lambda: log(*(x[:600] for x in step_log(1)[1:3]), initial_output=1000),
    "not-excited": lambda: in_auto(steps=0),
    "disturbance-dominates": lambda: model(LOG, {"disturbance_share": 0.6}),
    "record-too-short": lambda: log(response(ONE_STEP[:85]), ONE_STEP[:85]),
    "setpoint-ignored": lambda: closed(load=0.02, rate=1e-5),
    "controller-action": lambda: closed(real=Pid(-0.02, 300.0), pid=Pid(0.02, 300.0)),
    "controller-differs": lambda: closed(real=Pid(0.45, 30.0)),
    "controller-slower": lambda: closed(Pid(0.3, 60.0), lag=20.0, old=True),
    "lost-in-noise": lambda: log(response(STEPS, noise=15), STEPS),
    "plant-changed": with_a_growing_gain,
    "dead-time-too-long": lambda: log(response(ONE_STEP, Model.from_lags(1, [5], 500)), ONE_STEP),
    "unstable-too-fast": lambda: model(on_bound="growth"),
    "double-integrator": lambda: model(on_bound="lag"),
    "undamped": lambda: model(on_bound="damping"),
    "dead-band-too-wide": lambda: model(on_bound="band"),
    "valve-too-slow": lambda: model(on_bound="stroke"),
    "gain-varies": lambda: model(on_bound="curve"),
    "valve-on-stop": lambda: model(on_bound="ratio"),
    "dead-band-unmeasured": through_a_dead_band,
    "setpoint-too-small": lambda: model(AUTO_TEST, instrumented=Instrumented(6.0, 0.0)),
    "misses-setpoint-response": lambda: model(AUTO_TEST, instrumented=Instrumented(50.0, 0.25)),
    "step-too-small": lambda: model(one_move=True, randomly_disturbed=True, t_statistic=15.0),
    "moves-too-small": lambda: model(LOG, randomly_disturbed=True, t_statistic=8.0),
    "inverse-or-disturbance": lambda: model(
        measures={"one_inverse_step": True}, randomly_disturbed=True
    ),
    "turn-not-seen": lambda: model(model=Model((-900.0, 2.0), (8000.0, 240.0, 1.0), 10.0)),
    "poor-fit": lambda: model(rms_error=sound_fit().signal / 4),
    "sign-uncertain": lambda: model(measures={"sign_agreement": 0.9}),
    "not-controllable": lambda: model(model=Model((1.0,), (10.0, -1.0), 15.0)),  # θ > τ
    "too-uncertain": lambda: model(measures={"robustness": Robustness(1.0, 1.0, 6.0, True)}),
    "margins-uncertain": lambda: model(
        AUTO_TEST,
        {"robustness": Robustness(1.0, 35.0, 2.0, True)},
        instrumented=Instrumented(50, 0),
    ),
    "controller-inverse": lambda: under(-0.5, 0.0),  # so L = −1 at low frequencies
    "contradicts-controller": lambda: under(20.0, 0.1),
    "sampled-too-slowly": lambda: model(AUTO_TEST, {"unseen_time": 0.3}),
    "contradicts-settings": lambda: model(calm_under=Pid(7.0, 100.0)),
    "controller-ambiguous": lambda: ambiguous(GOOD),
    "slowness-unconfirmed": lambda: behind_a_filter(Pid(8.0, 1000.0)),
    "wrong-pairing": lambda: pair(8.0, 8.0),
    "interaction-uncertain": lambda: pair(0.5, 6.0),
    "too-few-stretches": lambda: stretches(1.0),
    "stretches-disagree": lambda: stretches(1.0, 2.0),
    "trial-echo": lambda: closed(echo=0.4),
    "trial-thin-margins": lambda: closed(plant=PLANT.scaled(1.7, 1)),
    "trial-worse-than-predicted": lambda: closed(plant=PLANT.scaled(0.5, 1)),
    "trial-not-settled": lambda: closed(Pid(0.1, 400.0), cost=None),
    "trial-too-cautious": lambda: closed(cost=1.9),
    "trial-in-doubt": lambda: closed(load=0.25),
}
SOUND = {
    "log": lambda: log(response(STEPS), STEPS),
    "model": model,
    "in auto": lambda: under(0.9, 0.03),
    "calm": lambda: model(calm_under=GOOD),
    "meaning": lambda: ambiguous(Pid(0.01, 3000.0)),
    "filter": lambda: behind_a_filter(Pid(0.8, 1000.0)),
    "pair": lambda: pair(0.5, 0.6),
    "stretches": lambda: stretches(1.0, 1.1),
    "trial": closed,
    "old settings": lambda: closed(Pid(0.3, 60.0), old=True),
}


@pytest.mark.parametrize("code", CASES)
def test_the_row_refuses_its_case(code):
    assert CASES[code]() == code


@pytest.mark.parametrize("name", SOUND)
def test_the_same_case_without_a_fault_passes(name):
    assert SOUND[name]() is None


def test_every_row_has_a_case_and_a_code_of_its_own():
    codes = [check.code for check in CHECKS]
    assert sorted(codes) == sorted(CASES)
    assert not set(codes) & set(get_args(RunReason))


def test_the_manual_lists_every_reason():
    assert refusals.listed() == {*get_args(RunReason), *CASES}
    page = refusals.PAGE.read_text(encoding="utf-8")
    assert page == refusals.with_the_table(page), "run `python -m support.refusals`"
