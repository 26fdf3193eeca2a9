import importlib.util
import math
import sys

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import relaytune
from relaytune import Model
from relaytune.control.forms import Form, to_series
from relaytune.control.margins import margins
from relaytune.control.model import DesignError
from relaytune.control.pid import Pid, Scan
from relaytune.control.reduction import half_rule, tangent
from relaytune.control.response import responses
from relaytune.tuning.by_rule import by_rule
from relaytune.tuning.known_plant import KnownPlant
from relaytune.tuning.optimal import Designer, Specification
from relaytune.tuning.rules import RuleOptions
from support import rig
from support.commands import cli, succeeds
from support.plants import batch
from support.reproductions import rigs
from support.reproductions.figure import Figure
from support.reproductions.sources import SOURCES

PLANTS = batch()
SOME = list(PLANTS)[::12]


@pytest.fixture
def judge(shared, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    spec = importlib.util.spec_from_file_location("judge", shared / "judge.py")
    monkeypatch.setitem(sys.modules, "judge", importlib.util.module_from_spec(spec))
    spec.loader.exec_module(sys.modules["judge"])
    return sys.modules["judge"]


@pytest.mark.slow
def test_the_batch_the_best_pi_and_our_scorer_agree_with_the_independent_ones(judge, shared):
    best = np.loadtxt(shared / "batch.csv", delimiter=",", skiprows=1, usecols=(1, 2, 5))
    assert [plant.name for plant in judge.batch()] == list(PLANTS)
    for theirs, ours, (ku, pu, least) in zip(judge.batch(), PLANTS.values(), best, strict=True):
        assert ours.ultimate == pytest.approx((ku, pu), rel=1e-3)
        pid, seen = (
            Designer(ours, Specification(scan=Scan(pu / 100))).best(),
            theirs.sampled(pu / 100),
        )
        assert judge.load_iae(seen, judge.Pid(pid.kc, pid.ti)) == pytest.approx(least, rel=0.01)
        other = judge.Pid(ku / 3.22, 2.2 * pu)
        score = rig.score(ours, Pid(other.kc, other.ti), Scan(pu / 100))
        if score[0] < 10:
            assert score == pytest.approx(
                (max(judge.peaks(seen, other)), judge.load_iae(seen, other) / least), rel=0.02
            )


@pytest.mark.parametrize("name", SOME)
def test_margins_agree_with_python_control(name):
    plant = PLANTS[name]
    ku, pu = plant.ultimate
    pid, s = Pid(ku / 12, 3 * pu, pu / 60), control.tf("s")
    loop = (
        pid.kc
        * (1 + 1 / (pid.ti * s) + pid.td * s / (1 + pid.td * s / 10))
        * control.tf(plant.num, plant.den)
    )
    w = 2 * np.pi / pu * np.geomspace(1e-5, 40, 3000)
    response = loop(1j * w) * np.exp(-1j * w * plant.dead_time)
    gain, phase, distance, *_ = control.stability_margins(control.frd(response, w, smooth=True))
    found = margins(plant, pid)
    assert (found.gain_margin, found.phase_margin, found.ms) == pytest.approx(
        (gain, phase, 1 / distance), rel=0.01
    )
    assert found.mt == pytest.approx(abs(response / (1 + response)).max(), rel=0.01)


def test_a_converted_model_has_the_same_ultimate_gain():
    plant = relaytune.to_control(Model.from_lags(0.03, [10], 5))
    assert control.margin(plant)[0] == pytest.approx(126.9, rel=1e-3)


@given(kc=st.floats(0.01, 30), ti=st.floats(0.1, 100), integrator=st.booleans())
def test_stability_agrees_with_the_closed_loops_poles(kc, ti, integrator):
    plant = Model.from_lags(1, [1, 2, 0.5], integrator=integrator)
    worst = np.roots(np.polyadd(np.polymul(plant.den, [ti, 0]), [kc * ti, kc])).real.max()
    if abs(worst) > 1e-3:
        assert margins(plant, Pid(kc, ti)).stable == (worst < 0)


def test_a_derivative_on_a_pure_delay_is_judged_at_its_highest_frequencies():
    delay = Model.from_lags(1, [], 1)
    assert not margins(delay, Pid(0.2, 0.3, 0.001)).stable  # its gain tends to 11 kc
    best = Designer(delay, Specification(derivative=True)).best()
    assert best.kc * (11 if best.td else 1) <= (1 - 1 / 1.6) * 1.01


def test_responses_follow_theory():
    found = responses(Model.from_lags(2, [10]), Pid(1, 10))  # the closed loop is 1/(5s + 1)
    assert (found.setpoint_iae, found.load_iae) == pytest.approx((5, 10), rel=0.01)
    assert found.settling_time == pytest.approx(5 * math.log(50), rel=0.02)
    assert found.output_travel == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("source", SOURCES)
def test_published_figures_are_reproduced_or_explained(source):
    rows = list(SOURCES[source]())
    figures = [row for row in rows if isinstance(row, Figure)]
    checks = [row.check if isinstance(row, Figure) else row for row in rows]
    assert figures
    assert [check for check in checks if not check.holds] == []
    chart = [f for f in figures if "Ciancone's chart" in f.what and not f.what.endswith("td")]
    assert all(figure.agrees for figure in chart)


def test_on_the_pct23_the_reaction_curve_pid_recovers_far_sooner_than_imc():
    fast, slow = map(
        rigs.crossing_after_the_feed_halves, (Pid(7.14, 240, 60), Pid(5.10, 777.3, 55.4))
    )
    assert 5 * fast < slow < math.inf


@pytest.mark.slow
def test_both_ends_of_the_column_settle_with_the_settings_of_auto():
    assert rigs.has_settled(rigs.column_response("auto")[1])


def test_the_half_rule_gives_skogestads_first_example():
    plant = Model.from_lags(1, [1, 0.2])
    assert half_rule(plant) == pytest.approx((1, 1.1, 0, 0.1))
    assert half_rule(Model.from_lags(1, [1, 0.2, 0.04, 0.008]), keep_second=True) == pytest.approx(
        (1, 1, 0.22, 0.028)
    )


def test_the_tangent_of_two_equal_lags():
    assert tangent(Model.from_lags(1, [1, 1])) == pytest.approx((1 / math.e, 3 - math.e), rel=1e-3)


def test_design_from_ku_and_pu_defaults_to_tyreus_luyben():
    result = succeeds("design", "--ku", 6.44, "--pu", "0.5 min")
    assert (result["settings"]["kc"], result["settings"]["ti"]) == pytest.approx((2, 66))
    assert (result["model"], result["robustness"]) == (None, None)
    assert cli("design", "--ku", 6, "--pu", 30, "--rule", "simc")[0] == 2


def test_a_rule_outside_its_range_warns_and_unstable_rows_are_marked():
    result = succeeds("design", "--gain", -1, "--lag", 0.05, "--dead-time", 1, "--rule", "kim")
    assert result["settings"]["action"] == "direct"
    assert result["robustness"]["ms"] is None
    assert "is meant for" in result["warnings"][0]
    assert {row["rule"]: row["stable"] for row in result["comparison"]}.items() >= {
        ("kim", False),
        ("optimal", True),
    }


def test_an_integrator_may_be_a_kiln_so_it_gets_no_advice_for_surge_tanks():
    assert succeeds("design", "--gain", 1, "--integrator", "--dead-time", 1)["warnings"] == []


def test_a_pid_without_a_series_form_is_designed_again_within_it():
    basis, aim = KnownPlant(Model.from_lags(1, [1], 1)), Specification(derivative=True, series=True)
    with pytest.raises(DesignError):
        to_series(by_rule("lopez", basis, Specification(True), RuleOptions(True)).pid)
    again = by_rule("lopez", basis, aim, RuleOptions(True))
    assert again.pid.ti >= 4 * again.pid.td > 0
    assert again.margins.peak == pytest.approx(1.6, abs=0.005)


@given(
    law=st.sampled_from(["ideal", "series", "parallel"]),
    gain=st.sampled_from(["gain", "normalized", "band-percent", "band-units"]),
    integral=st.sampled_from(["seconds", "minutes", "per-second", "per-minute"]),
    derivative=st.sampled_from(["seconds", "minutes"]),
    kc=st.floats(1e-3, 1e3),
    ti=st.floats(1e-2, 1e5),
    share=st.floats(0, 0.25),
)
@pytest.mark.parametrize("sign", [1, -1])
def test_every_form_converts_there_and_back_with_the_same_response(
    law, gain, integral, derivative, kc, ti, share, sign
):
    if law == "parallel" and ("band" in gain or "per" not in integral):
        with pytest.raises(DesignError):
            Form(law, gain, integral, derivative)
        return
    form, pid = Form(law, gain, integral, derivative, 150, 80), Pid(kc, ti, share * ti)
    held = form.to_device(pid, sign)
    back = form.from_device(held)
    assert (back.kc, back.ti, back.td) == pytest.approx((pid.kc, pid.ti, pid.td))

    # The device's own law, from the table of forms.
    s, (p, i, d) = 1j / ti * np.array([0.1, 1, 30]), held.values()
    k = {
        "gain": p,
        "normalized": p * 80 / 150,
        "band-percent": 8000 / (150 * p),
        "band-units": 80 / p,
    }[gain]
    rate = {"seconds": 1 / i, "minutes": 1 / (60 * i), "per-second": i, "per-minute": i / 60}[
        integral
    ]
    d *= 60 if derivative == "minutes" else 1
    response = {
        "ideal": k * (1 + rate / s + d * s),
        "series": k * (1 + rate / s) * (1 + d * s),
        "parallel": k + k / p * (rate / s + d * s),
    }[law]
    assert response == pytest.approx(sign * kc * (1 + 1 / (ti * s) + pid.td * s))
