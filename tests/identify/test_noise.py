import numpy as np
import pytest
from scipy import linalg, signal

from relaytune import Model
from relaytune.identify.disturbance_model import DisturbanceModel
from relaytune.identify.fit import identify
from relaytune.identify.simulate import bounded_modes
from relaytune.identify.trace import Trace


@pytest.mark.parametrize(("bandwidth", "damped"), [(0.1, 0.0), (2.0, 0.0), (0.3, 0.7)])
def test_the_whitened_error_is_the_gaussian_likelihood(bandwidth, damped):
    """A stationary first-order wander in a sensor's noise, against its dense covariance."""
    count, memory = 60, 8.0
    kept, gaps = np.exp(-1 / memory), np.arange(count)
    sensor = np.tril(linalg.toeplitz(damped**gaps))
    wander = kept * (bandwidth / (1 - damped)) ** 2 / (1 - kept**2) * kept**gaps
    covariance = sensor @ sensor.T + linalg.toeplitz(wander)
    samples = np.random.default_rng(0).normal(size=count)
    whitened = DisturbanceModel(count, bandwidth, memory, (), damped).whiten(samples[None, :])[0]
    determinant = np.exp(np.linalg.slogdet(covariance)[1] / count)
    assert whitened @ whitened == pytest.approx(
        samples @ np.linalg.solve(covariance, samples) * determinant
    )


def test_a_runaway_solved_backwards_obeys_its_equation_and_stays_finite():
    time, moves = np.arange(0, 5000, 0.01), (np.array([10.0, 4000.0]), np.array([2.0, -1.0]))
    state = bounded_modes(np.array([0.5]), moves, time)[0]
    push = np.select([time >= 4000, time >= 10], [-1.0, 2.0])
    assert np.median(abs(np.gradient(state, time) - 0.5 * state - push)[900:1000]) < 1e-3
    assert abs(state).max() == pytest.approx(4)


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_nine_intervals_in_ten_hold_the_truth_under_a_wandering_load():
    plant, time = Model.from_lags(2, [40], 7), np.arange(500.0)
    output = np.repeat([0.0, 8, -8, 4, -8, 8, -4, 8, -8, 0], 50)
    held = 0
    for seed in range(40):
        chance = np.random.default_rng(seed)
        load = signal.lfilter([1], [1, -0.98], chance.normal(0, 0.4, len(time)))
        pushed = np.concatenate([np.zeros(7), output[:-7]]) + load
        pv = signal.lsim((plant.num, plant.den), pushed, time, interp=False)[1]
        fit = identify(Trace(time, pv + chance.normal(0, 0.1, len(time)), output, 0.0))
        low, high = np.quantile(fit.uncertainty.ultimates(fit.model)[0], [0.05, 0.95])
        held += low <= plant.ultimate.ku <= high
    assert held >= 31  # a true rate of 90 % gives fewer once in 200 times
