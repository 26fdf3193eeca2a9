"""Pairs of loops that interact, the rig that they are tuned on, and their score on the true plant.

The score is computed here from its definition, and shares no code with the product's design.
"""

import math
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize

from relaytune import Model
from relaytune.config.file import parse_config
from relaytune.config.groups import Site
from relaytune.control.parameters import lags
from relaytune.control.pid import Pid
from relaytune.jobs.tune import tune_job
from relaytune.tuning.optimal import Designer, Specification
from support.rig import tables
from support.simulated import merged


def _path(gain, dead_time, *times):
    return Model.from_lags(gain, times, dead_time)


# A row for each PV, and a column for each output. The sources' times are minutes.
PUBLISHED = {
    "Wood–Berry": (
        (_path(12.8, 1, 16.7), _path(-18.9, 3, 21)),
        (_path(6.6, 7, 10.9), _path(-19.4, 3, 14.4)),
    ),
    "Vinante–Luyben": (
        (_path(-2.2, 1, 7), _path(1.3, 0.3, 7)),
        (_path(-2.8, 1.8, 9.5), _path(4.3, 0.35, 9.2)),
    ),
    "Wardle–Wood": (
        (_path(0.126, 6, 60), _path(-0.101, 12, 48, 45)),
        (_path(0.094, 8, 38), _path(-0.12, 8, 35)),
    ),
}


def random_pair(seed):
    """Each path has one to three lags. The relative gain is from 0.6 to 4."""
    random = np.random.default_rng([seed, 15])

    def spread(low, high):
        return math.exp(random.uniform(math.log(low), math.log(high)))

    def path(gain):
        lag = spread(5, 40)
        minor = [lag * spread(0.05, 0.5) for _ in range(random.choice([0, 0, 1, 2]))]
        return _path(gain, lag * spread(0.05, 0.6), lag, *minor)

    a, b, d = (spread(0.4, 2.5) * random.choice([-1.0, 1.0]).item() for _ in range(3))
    c = (1 - 1 / spread(0.6, 4)) * a * d / b
    return (path(a), path(b)), (path(c), path(d))


def site_of(loops, masters=None, pairs=()):
    configs = {each["loop"]["name"]: parse_config(each) for each in loops}
    return Site("benchmark", configs, masters or {}, pairs)


def pair_loops(pair, seed=1, changes=({}, {})):
    """Each has the batch's rig: 100 samples in its own Pu, and noise of 5 % of its own swing."""
    loops = []
    for k, name in enumerate("AB"):
        cross = pair[k][1 - k]
        path = {"loop": "BA"[k], "gain": cross.gain, "lags": lags(cross)}
        path |= {"dead_time": cross.dead_time, "integrator": cross.integrating}
        own = {"loop": {"name": name}, "driver": {"coupling": [path]}}
        loops.append(merged(merged(tables(pair[k][k], 2 * seed + k), own), changes[k]))
    return loops


def tune_pair(pair, seed=1, changes=({}, {}), **options):
    site = site_of(pair_loops(pair, seed, changes), pairs=(("A", "B"),))
    return tune_job(site, **{"keep": False} | options).run()


def as_sampled(pair, periods=None):
    """Each controller's hold delays what its output does by half a sample."""
    periods = periods or [pair[k][k].ultimate.pu / 100 for k in (0, 1)]
    return tuple(tuple(path.sampled(periods[k]) for k, path in enumerate(row)) for row in pair)


def longer_period(pair):
    return max(pair[k][k].ultimate.pu for k in (0, 1))


def _matrices(pair, pids, s):
    plant = np.array([[path.at(s) for path in row] for row in pair]).transpose(2, 0, 1)
    gains = np.array([pair[k][k].sign * pid.at(s) for k, pid in enumerate(pids)]).T
    return plant, plant * gains[:, None, :]


def true_peak(pair, pids):
    """The worst max(Ms, Mt) of each loop, with the other closed and with it in manual."""
    shortest = min(pair[k][k].ultimate.pu for k in (0, 1))
    s = 2j * np.pi * np.geomspace(1e-6 / longer_period(pair), 40 / shortest, 2500)
    loops, found = _matrices(pair, pids, s)[1], []
    whole = np.linalg.det(np.eye(2) + loops)
    for k in (0, 1):
        for difference in (1 + loops[:, k, k], whole / (1 + loops[:, 1 - k, 1 - k])):
            turned = np.unwrap(np.angle(difference))
            if abs(turned[-1]) > np.pi or turned[0] > np.pi / 4:
                return math.inf
            found += [abs(1 / difference).max(), abs(1 - 1 / difference).max()]
    return max(found)


def true_iae(pair, pids):
    """With both closed: the geometric mean of each PV's IAE after a unit load at its own output."""
    length = 50 * max(longer_period(pair), *(pid.ti for pid in pids))
    s = 2j * np.pi * np.arange(1, 2**12 + 1) / length
    plant, loops = _matrices(pair, pids, s)
    answer, product = np.linalg.solve(np.eye(2) + loops, plant), 1.0
    for k, pid in enumerate(pids):
        spectrum = np.append(pid.ti / pid.kc, pair[k][k].sign * answer[:, k, k] / s)
        product *= abs(np.fft.irfft(spectrum)).sum()
    return math.sqrt(product)


def one_at_a_time(pair):
    """Each loop's best PI, on its true path with the other in manual."""
    return [Designer(pair[k][k], Specification()).best() for k in (0, 1)]


def blt(pair):
    """Luyben (1986): Ziegler–Nichols, detuned by one factor until the log modulus is 4 dB."""
    points = [pair[k][k].ultimate for k in (0, 1)]
    s = 2j * np.pi * np.geomspace(1e-3, 30, 1500) / longer_period(pair)

    def detuned(factor):
        return [Pid(ku / 2.2 / factor, factor * pu / 1.2) for ku, pu in points]

    def excess(factor):
        whole = np.linalg.det(np.eye(2) + _matrices(pair, detuned(factor), s)[1])
        return 20 * math.log10(abs(1 - 1 / whole).max()) - 4

    factors = np.geomspace(40, 1, 60)
    low = next((factor for factor in factors if excess(factor) > 0), None)
    return detuned(brentq(excess, low, low * factors[0] / factors[1]) if low else 1.0)


@cache
def best_pair(pair, bound=1.6):
    """By the simplex method with a penalty, from three starts."""
    alone, found = one_at_a_time(pair), []

    def cost(x):
        pids = [Pid(*np.exp(x[:2])), Pid(*np.exp(x[2:]))]
        over = true_peak(pair, pids) - bound
        if over > 2:
            return 50 + x[0] + x[2]
        iae = true_iae(pair, pids)
        found.extend([(iae, pids)] * bool(over < 0.002))
        return math.log(iae) + 6 * max(over, 0)

    for shares in ((0.55, 0.55), (0.9, 0.2), (0.2, 0.9)):
        x = np.log([[k * p.kc, 1.4 * p.ti] for k, p in zip(shares, alone, strict=True)]).ravel()
        for size in (0.3, -0.15):
            simplex = np.vstack([x, x + size * np.eye(4)])
            options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 0.003}
            x = minimize(cost, x, method="Nelder-Mead", options=options).x
    return min(found, key=lambda each: each[0])[1]


def score(pair, pids):
    """The peak, and the IAE over the best pair's."""
    peak = true_peak(pair, pids)
    if math.isinf(peak):
        return math.inf, math.inf
    return peak, true_iae(pair, pids) / true_iae(pair, best_pair(pair))
