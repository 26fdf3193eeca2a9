import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from relaytune import Invalid, Model, Result
from relaytune.control.pid import Pid, RunningPid, Scan
from relaytune.results.build import with_design
from relaytune.tuning.design import design
from relaytune.tuning.known_plant import KnownPlant
from relaytune.tuning.noise_cap import price
from relaytune.tuning.optimal import Designer, Specification
from relaytune.tuning.requirements import DesignKeys, Requirements

TANK = Model.from_lags(1, [200], 10)


def designed(model=TANK, noise=1.0, amplitude=10.0, **keys):
    asked = Requirements(DesignKeys(**keys), Scan(1.0), amplitude=amplitude)
    return with_design(Result(), design(KnownPlant(model, noise=noise), asked))


def test_the_cap_is_a_quarter_of_the_amplitude_and_says_when_it_binds():
    result = designed()
    assert result.settings.kc == pytest.approx(10 / 4)
    [found] = result.findings
    assert (found.code, found.size) == ("noisy-output", pytest.approx(2.5))
    assert "A PV filter of" in found.text


@pytest.mark.parametrize(
    "changes", [{"noise": 0.1}, {"amplitude": None}, {"max_output_noise": math.inf}]
)
def test_a_cap_that_is_far_off_absent_or_lifted_changes_nothing(changes):
    result = designed(**changes)
    assert (result.settings.pid, result.findings) == (designed(noise=None).settings.pid, [])


def test_a_classic_rule_over_the_cap_is_told_so():
    [found] = designed(rule="simc").findings
    assert found.size == pytest.approx(200 / (2 * 10))
    assert "--rule optimal" in found.text


def test_only_the_default_cap_gives_way_to_hold_a_runaway():
    reactor = Model((0.5,), (8000, 160, -1), 20)  # no gain under 2 holds it
    result = designed(reactor, amplitude=6.0, ms=2.5)
    assert result.robustness.mt <= 2.505
    assert "over the cap of 1.5" in result.findings[0].text
    with pytest.raises(Invalid, match="--max-output-noise"):
        designed(reactor, ms=2.5, max_output_noise=1.5)


def test_a_filter_passes_as_much_white_noise_as_theory_says():
    assert Pid(1, 50).noise_gain(Scan(1, pv_filter=5)) == pytest.approx(
        math.tanh(1 / 10) ** 0.5, rel=0.01
    )


def test_the_filter_that_is_advised_keeps_a_running_pid_under_the_cap():
    spec = Specification(derivative=True, scan=Scan(1), max_noise_gain=8)
    cost = price(TANK, spec, None, Designer(TANK, spec).best())
    assert 1 < cost.filtered < cost.capped
    free = replace(spec, max_noise_gain=math.inf)
    pid = Designer(Model.from_lags(1, [200, cost.pv_filter], 10), free).best()
    kept, running = math.exp(-1 / cost.pv_filter), RunningPid(replace(pid, ti=math.inf), 1, 0)
    pv = lfilter([1 - kept], [1, -kept], np.random.default_rng(0).standard_normal(5000))
    rms = np.std([running.step(0, value, 1, (-1e9, 1e9)) for value in pv])
    assert 8 / 2 < rms < 8 * 1.1
