"""The maths of two loops, against published figures and against a score of its own definition."""

import math
import sys

import pytest

from relaytune import Model
from relaytune.control.pair import Paths, peaks, relative_gain
from relaytune.control.pid import CONTINUOUS, Pid
from relaytune.tuning.optimal import Specification
from relaytune.tuning.pair import PairDesigner
from support import pairs

WOOD_BERRY = pairs.PUBLISHED["Wood–Berry"]
SCANS = CONTINUOUS, CONTINUOUS


def as_paths(pair):
    return Paths(pair[0][0], pair[0][1]), Paths(pair[1][1], pair[1][0])


def test_the_relative_gain_is_bristols():
    assert relative_gain(as_paths(WOOD_BERRY)) == pytest.approx(1 / (1 - 18.9 * 6.6 / 12.8 / 19.4))
    ramp = [Model.from_lags(gain, (), 1, integrator=True) for gain in (2, 1, -3, 4)]
    assert relative_gain(as_paths((ramp[:2], ramp[2:]))) == pytest.approx(8 / 11)
    assert relative_gain((Paths(ramp[0], None), Paths(ramp[3], ramp[2]))) == 1


def test_blt_gives_luybens_settings_for_the_column_of_wood_and_berry():
    found = [x for pid in pairs.blt(WOOD_BERRY) for x in (pid.kc, pid.ti)]
    assert found == pytest.approx([0.375, 8.29, 0.075, 23.6], rel=0.02)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("factor", [0.5, 1, 2.2])
def test_the_peaks_are_those_of_the_whole_matrix(seed, factor):
    pair = pairs.random_pair(seed)
    points = (pair[k][k].ultimate for k in (0, 1))
    pids = [Pid(factor * ku / 3, pu / factor) for ku, pu in points]
    ours, true = peaks(as_paths(pair), pids, SCANS).max(), pairs.true_peak(pair, pids)
    assert 1 / ours == pytest.approx(1 / true, abs=0.004)


def test_a_negative_relative_gain_is_unstable_though_each_loop_is_calm_alone():
    swapped = tuple(row[::-1] for row in WOOD_BERRY)
    alone, together = peaks(as_paths(swapped), (Pid(0.01, 40), Pid(0.02, 40)), SCANS)
    assert alone.max() < 1.2 and together.min() == math.inf


def test_the_design_is_as_good_as_the_independent_scorers_best(shared, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(shared), *sys.path])
    import judge_pairs

    pair = judge_pairs.PUBLISHED["Wood-Berry"]
    ours = PairDesigner(as_paths(WOOD_BERRY), [Specification()] * 2).best()
    ours = [judge_pairs.Pid(pid.kc, pid.ti) for pid in ours]
    best = [judge_pairs.Pid(0.534, 5.34), judge_pairs.Pid(0.059, 5.66)]
    assert judge_pairs.pair_peak(pair, ours) <= 1.61
    assert judge_pairs.pair_iae(pair, ours) <= 1.02 * judge_pairs.pair_iae(pair, best)


def test_a_derivative_lowers_the_error_within_the_same_bound():
    pi, pid = (
        PairDesigner(as_paths(WOOD_BERRY), [Specification(derivative)] * 2).best()
        for derivative in (False, True)
    )
    assert pairs.true_peak(WOOD_BERRY, pid) <= 1.61
    assert pairs.true_iae(WOOD_BERRY, pid) < 0.95 * pairs.true_iae(WOOD_BERRY, pi)
