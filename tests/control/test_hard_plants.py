"""Plants that run away or ring. The reference is the closed loop's poles, by python-control."""

import math
import re

import control
import numpy as np
import pytest

import relaytune
from relaytune import Invalid, Model
from relaytune.control.margins import margins
from relaytune.control.model import decay_time
from relaytune.control.pid import Pid
from relaytune.control.uncertainty import PERTURBATION, CandidateModel, Uncertainty
from relaytune.tuning.by_rule import by_rule
from relaytune.tuning.known_plant import KnownPlant
from relaytune.tuning.optimal import LOST, Designer, OutOfReach, Specification
from relaytune.tuning.rules import RuleOptions

REACTOR = Model((0.5,), (8000, 160, -1), 20)
TWO_MASSES = Model((1, 0.004, 1), (0.25, 0.003, 1, 0), 0.05)


def ringing(damping, dead_time=0.5):
    return Model((1,), (1, 2 * damping, 1), dead_time)


def loop_of(plant, pid):
    s = control.tf("s")
    law = pid.kc * (1 + 1 / (pid.ti * s) + pid.td * s / (1 + pid.td * s / 10))
    return law * relaytune.to_control(plant)


def is_stable(plant, pid):
    return control.feedback(loop_of(plant, pid)).poles().real.max() < 0


def true_peak(plant, pid):
    if not is_stable(plant, pid):
        return math.inf
    w = np.concatenate([np.geomspace(1e-5, 100, 5000), np.linspace(0.9, 2.2, 60_000)])
    loop = loop_of(plant, pid)(1j * w)
    return (np.maximum(1, abs(loop)) / abs(1 + loop)).max()


def around(model, *others):
    """Each of `others` lies one standard deviation from the model."""

    def nudge(ours, theirs):
        return np.add(ours, PERTURBATION * np.subtract(theirs, ours)).tolist()

    perturbed = [
        Model(
            tuple(nudge(model.num, other.num)),
            tuple(nudge(model.den, other.den)),
            nudge(model.dead_time, other.dead_time),
        )
        for other in others
    ]
    return Uncertainty((CandidateModel(1.0, model, tuple(perturbed)),))


@pytest.mark.parametrize("scale", [1, -1, 1e-3])
def test_a_runaway_is_known_in_any_scaling(scale):
    plant = Model((0.5 * scale,), tuple(scale * c for c in REACTOR.den), 20)
    assert (plant.runaway, decay_time(plant)) == pytest.approx((200, 240))
    assert (plant.action, plant.scaled(-1, 1).action) == ("reverse", "direct")
    gains, _, _, frequencies, *_ = control.stability_margins(
        relaytune.to_control(REACTOR), returnall=True
    )
    assert plant.ultimate == pytest.approx((gains[1], 2 * np.pi / frequencies[1]), rel=1e-4)


@pytest.mark.parametrize("plant", [REACTOR, ringing(1e-3), ringing(0.01, 4), TWO_MASSES])
def test_stability_agrees_with_the_closed_loops_poles(plant):
    rng, (ku, pu) = np.random.default_rng(1), plant.ultimate
    designer, seen = Designer(plant, Specification()), set()
    for _ in range(12):
        kc, ti, td = (ku, pu, pu) * 10 ** rng.uniform((-1.2, -0.5, -3), (0.4, 1.5, -0.5))
        pid = Pid(kc, ti, td)
        seen.add(stable := is_stable(plant, pid))
        assert margins(plant, pid).stable == stable == (designer.likely_ms(pid)[0] < LOST)
    assert seen == {True, False}


def test_a_runaway_is_lost_just_beyond_either_gain_margin():
    found = margins(REACTOR, Pid(5, 800))
    for limit, inward in ((found.gain_margin, 0.99), (found.lower_gain_margin, 1.01)):
        assert is_stable(REACTOR, Pid(5 * limit * inward, 800))
        assert not is_stable(REACTOR, Pid(5 * limit / inward, 800))
    assert margins(REACTOR, Pid(5, math.inf)).lower_gain_margin == pytest.approx(0.4, rel=1e-3)
    assert not margins(REACTOR, Pid(1.9, math.inf)).stable


def test_a_bound_out_of_reach_is_refused_with_one_that_works():
    with pytest.raises(OutOfReach, match=r"open-loop unstable.*--ms") as refusal:
        by_rule("optimal", KnownPlant(REACTOR), Specification(), RuleOptions())
    peak = refusal.value.peak
    least = min(true_peak(REACTOR, Pid(kc, 1e6)) for kc in np.arange(4, 6.5, 0.5))
    assert least - 0.03 < peak < least + 0.1
    result = relaytune.design(REACTOR, ms=peak)
    assert true_peak(REACTOR, result.settings.pid) <= peak * 1.005
    assert result.settings.action == "reverse"
    assert 0.3 < result.robustness.lower_gain_margin < 1
    assert all(is_stable(REACTOR, Pid(row.kc, row.ti, row.td)) for row in result.comparison)


@pytest.mark.parametrize("rule", ["amigo", "simc", "reaction-curve", "ziegler-nichols"])
def test_a_rule_that_would_lose_a_runaway_is_refused(rule):
    with pytest.raises(Invalid, match="open-loop unstable"):
        relaytune.design(Model((1,), (1, -1), 0.6), rule=rule)


def test_likely_plants_that_the_settings_lose_count_as_lost():
    model = Model.from_lags(1, [10], 1)
    candidates = [(0.7, model), (0.1, model.scaled(30, 1)), (0.2, model.scaled(-1, 1))]
    uncertainty = Uncertainty(tuple(CandidateModel(weight, m, (m,)) for weight, m in candidates))
    found = Designer(model, Specification(), uncertainty).likely_ms(Pid(4, 6))
    assert np.isfinite(found).all()
    assert (found > LOST).mean() == pytest.approx(0.3)


def test_a_slow_lag_that_may_be_a_slow_runaway_is_held_all_the_same():
    model = Model((1,), (1000, 1), 1)
    designer = Designer(model, Specification(), around(model, Model((1,), (1000, 3), 1)))
    assert designer.likely_ms(designer.best()).max() < 1.65


def test_a_resonance_has_its_period_and_its_ultimate_gain():
    assert ringing(0.02).resonance == pytest.approx(2 * np.pi, rel=1e-3)
    assert (ringing(0.3).resonance, REACTOR.resonance, ringing(0.02).runaway) == (None,) * 3
    assert ringing(1e-4).ultimate.ku == pytest.approx(2e-4 / math.sin(0.5), rel=1e-3)
    # With this dead time the top of the peak lies on the negative axis, one turn later.
    assert ringing(1e-3, 2.5 * np.pi).ultimate == pytest.approx((2e-3, 2 * np.pi), rel=1e-3)


@pytest.mark.parametrize("derivative", [False, True])
@pytest.mark.parametrize(
    "plant", [ringing(0.02), TWO_MASSES, Model((1, 0.004, 1), (1, 1, 4, 3.9), 0.1)]
)
def test_settings_for_a_resonance_keep_their_bound(plant, derivative):
    found = by_rule("optimal", KnownPlant(plant), Specification(derivative), RuleOptions())
    assert found.margins.peak == pytest.approx(true_peak(plant, found.pid), rel=0.005)
    assert found.margins.peak < 1.605


def test_a_pi_is_refused_on_an_undamped_plant_and_the_pid_that_is_offered_works():
    plant = ringing(1e-4)
    with pytest.raises(Invalid, match=r"No PI .*resonates") as refusal:
        relaytune.design(plant)
    peak = float(re.search(r"--controller pid --ms ([\d.]+)", str(refusal.value))[1])
    pid = Designer(plant, Specification(True, peak)).best()
    assert true_peak(plant, pid) < peak * 1.005


def test_likely_resonances_are_not_stepped_over():
    model, pid = ringing(1e-3), Pid(1e-3, 2)
    uncertainty = around(model, Model((1,), (1.1, 2e-3, 1), 0.5), ringing(1.4e-3))
    found = Designer(model, Specification(), uncertainty).likely_ms(pid)
    plants = map(uncertainty.candidates[0].moved, uncertainty.steps[0][:15])
    distances = [1 / true_peak(plant, pid) for plant in plants]
    assert 1 / found[:15] == pytest.approx(distances, abs=0.06)
    assert np.median(uncertainty.ultimates(model)[0]) == pytest.approx(model.ultimate.ku, rel=0.1)
