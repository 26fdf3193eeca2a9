import math

import pytest

import relaytune
from relaytune import Invalid, Model
from relaytune.control.parameters import intervals
from relaytune.control.uncertainty import PERTURBATION, CandidateModel, Uncertainty
from support.commands import cli, succeeds

HEATER = Model.from_lags(2, [100, 10], 5)


def mixture(*weighted):
    return Uncertainty(tuple(CandidateModel(weight, model, (model,)) for weight, model in weighted))


def test_an_interval_reaches_1_645_standard_deviations_each_way():
    perturbed = (
        HEATER.scaled(1 + 0.02 * PERTURBATION, 1),
        Model(HEATER.num, HEATER.den, 5 + PERTURBATION),
    )
    found = intervals(HEATER, Uncertainty((CandidateModel(1, HEATER, perturbed),)))
    assert found.gain == pytest.approx((2 - 1.645 * 0.04, 2 + 1.645 * 0.04), abs=0.012)
    assert found.dead_time == pytest.approx((5 - 1.645, 5 + 1.645), abs=0.3)
    assert found.lags == [pytest.approx((100, 100)), pytest.approx((10, 10))]


def test_a_rival_that_integrates_leaves_the_gain_and_the_lag_unbounded():
    ramp = Model.from_lags(0.03, [], 12, integrator=True)
    likely = mixture((0.8, HEATER), (0.2, ramp))
    found = intervals(HEATER, likely)
    assert [*found.gain, *found.dead_time] == pytest.approx([2, math.inf, 5, 12])
    assert found.lags == [pytest.approx((100, math.inf)), pytest.approx((0, 10))]
    assert intervals(ramp, likely).gain == pytest.approx((2 / 100, 0.03))


@pytest.mark.parametrize("dead_time", [0, 1e-5])
def test_with_no_dead_time_the_ultimate_gain_counts_the_sampling(dead_time):
    board = Model.from_lags(1, [100], dead_time)
    point = relaytune.design(board, sample_time=1.0).ultimate
    # Half a scan of delay on what is nearly an integrator.
    assert (point.ku, point.pu) == pytest.approx((100 * math.pi, 2), rel=0.01)
    assert point.sampled


def test_well_below_the_sampling_rate_the_ultimate_gain_is_the_plants_own():
    ramp = Model.from_lags(1, [], 2, integrator=True)
    assert ramp.ultimate_for(1.0) == pytest.approx((math.pi / 4, 8))


@pytest.mark.parametrize("lag", [1e15, 100, 1e-15])
def test_25_lags_are_refused_in_words(lag):
    status, result = cli("design", "--gain", 1, "--dead-time", 1, *["--lag", lag] * 25)
    assert status == 2
    assert "20 lags at most" in result["message"]


@pytest.mark.slow
def test_20_lags_have_the_ultimate_gain_of_theory_or_are_refused_if_huge():
    result = succeeds("design", "--gain", 1, "--dead-time", 0, *["--lag", 1e4] * 20)
    assert result["ultimate"]["ku"] == pytest.approx(math.cos(math.pi / 20) ** -20, rel=1e-4)
    with pytest.raises(Invalid, match="too long"):
        relaytune.design(Model.from_lags(1, [1e15] * 20, 1))
