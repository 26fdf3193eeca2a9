"""Two kinds of log of a linear plant: plain step tests, and closed loops that nothing excited."""

import math

import numpy as np
from scipy import optimize, signal

from relaytune import Model
from relaytune.control.pid import Scan
from relaytune.jobs.fit import fit_samples
from relaytune.tuning.requirements import DesignKeys
from support import rig
from support.physical.records import scored


def step_test(seed):
    """One step, as a rig logs it. Half have a slow tail, and half a slight wander."""
    chance = np.random.default_rng([seed, 23])
    lag, second, delay = chance.uniform(30, 150), chance.uniform(0.5, 12), chance.integers(3, 25)
    gain, tail = chance.choice([-1, 1]) * chance.uniform(0.3, 3), chance.uniform(0.05, 0.2)
    tail, slow = tail * chance.integers(2), chance.uniform(3, 8) * lag
    den = np.polymul(np.polymul([lag, 1], [second, 1]), [slow, 1])
    num = gain * np.array([(1 - tail) * slow + tail * lag, 1])
    quiet = int(chance.choice([1, 5, 15, 40]))
    time = np.arange(quiet + delay + round(chance.uniform(3, 7) * lag), dtype=float)
    output, size = 20.0 + 20 * (time >= quiet), 20 * abs(gain)
    pv = signal.lsim((num, den), 20.0 * (time >= quiet + delay), time, interp=False)[1]
    kept, wander = math.exp(-1 / 60), size * chance.uniform(0.002, 0.01) * chance.integers(2)
    pv += signal.lfilter([1], [1, -kept], chance.normal(0, wander * (1 - kept**2) ** 0.5, len(pv)))
    pv += chance.normal(0, size * chance.uniform(0.001, 0.015), len(pv))
    return (time, 30 + pv, output), Model(tuple(num), tuple(den), float(delay))


def first_order_fit(time, pv, output):
    """What a spreadsheet's solver would give."""
    since, step = time - time[np.argmax(output != output[0])], output[-1] - output[0]

    def response(_, level, gain, lag, dead_time):
        return level - gain * step * np.expm1(-np.maximum(since - dead_time, 0) / lag)

    start = [pv[0], (pv[-1] - pv[0]) / step, time[-1] / 5, time[-1] / 30]
    bounds = ([-np.inf, -np.inf, 0.1, 0.0], np.inf)
    _, gain, lag, dead_time = optimize.curve_fit(response, time, pv, start, bounds=bounds)[0]
    return Model.from_lags(gain, [lag], dead_time)


def step_row(seed):
    """Our score, and that of the best PI for the first-order fit."""
    samples, plant = step_test(seed)
    row = scored(fit_samples(*samples, DesignKeys(), compared=False)[0], [plant], 1.0)
    plain = rig.best(first_order_fit(*samples), Scan(1.0), False)
    return row | {"plain": rig.score(plant, plain, Scan(1.0))}


def unexcited(seed):
    """A PI on a constant setpoint, under a random load. It scans at up to ten samples."""
    chance = np.random.default_rng([seed, 24])
    gain, lag, delay = chance.uniform(0.5, 3), chance.uniform(20, 120), int(chance.integers(3, 20))
    scan, late = int(chance.choice([1, 2, 3, 4, 6, 10])), int(chance.integers(2))
    kc = chance.uniform(0.1, 0.5) * lag / gain / (delay + scan / 2)
    ti, count = min(lag, 8 * (delay + scan)), int(chance.integers(600, 3000))
    kept, size = math.exp(-1 / chance.uniform(20, 300)), chance.choice([0.0, 0.3, 1.0, 3.0])
    loads = signal.lfilter([1], [1, -kept], chance.normal(0, size * (1 - kept**2) ** 0.5, count))
    noises, digits = chance.normal(0, chance.uniform(0.02, 0.3), count), chance.choice([0, 1, 3])
    fade, state, integral, pvs, outputs = math.exp(-1 / lag), 0.0, 0.0, [], [0.0] * delay
    for k in range(count):
        pvs.append(state + noises[k])
        error = -pvs[max(k - late, 0)]
        integral += error * scan / ti * (k % scan == 0)
        outputs.append(outputs[-1] if k % scan else kc * (error + integral))
        state = fade * state + (1 - fade) * gain * (outputs[k] + loads[k])
    logged = np.round(40 + np.array(outputs[delay:]), digits)
    setpoint = np.full(count, 50.0) if chance.integers(2) else None
    samples = np.arange(float(count)), 50 + np.array(pvs), logged
    return samples, setpoint, Model.from_lags(gain, [lag], delay), scan


def unexcited_row(seed):
    """relaytune is not told the scan."""
    samples, setpoint, plant, scan = unexcited(seed)
    result = fit_samples(*samples, DesignKeys(), setpoint=setpoint, compared=False)[0]
    return scored(result, [plant], float(scan))
