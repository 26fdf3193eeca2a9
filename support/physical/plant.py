"""A plant as differential equations: its simulation, and its linear model at a steady state."""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvals
from scipy.optimize import root

from relaytune import Model
from relaytune_sim.plants.base import Plant

_NUDGE = 1e-6  # of a value, for a derivative
_NEGLIGIBLE = 1e-6  # of the fastest pole: a slower one is an integrator
_STEPS_PER_LAG = 2  # of the shortest lag, for Runge and Kutta's method


@dataclass(frozen=True)
class Physics:
    """The output is in per cent, and times are in seconds.

    `rates(state, output, age)` gives each state's derivative. `age` runs from 0 to 1 during a
    record, for a plant that changes with time. The reading passes through a pipe that takes
    `dead_time` at rest, and whose speed is in proportion to `flow(output)`.
    """

    rates: Callable[[Sequence[float], float, float], Sequence[float]]
    reading: Callable[[Sequence[float], float], float]
    state: Sequence[float]  # near the one at rest
    rest: float = 50.0
    amplitude: float = 10.0
    dead_time: float = 0.0
    flow: Callable[[float], float] = lambda output: 1.0
    integrates: bool = False  # then `state` is exactly the one at rest
    changes: bool = False  # with `age`
    valve_faults: tuple[str, ...] = ()  # the findings about the valve that are true

    def steady(self, output, age=0.0, near=None):
        """The state at which this output holds the plant, or None if there is none nearby."""
        start = np.array(self.state if near is None else near, dtype=float)
        if self.integrates:
            return start if output == self.rest else None
        with np.errstate(all="ignore"):
            found = root(lambda x: self.rates(x, output, age), start)
            left = np.abs(self.rates(found.x, output, age)).max()
        return found.x if found.success or left < 1e-12 else None

    def linear(self, state, output, age=0.0):
        point = np.append(state, output)

        def both(at):
            return np.append(self.rates(at[:-1], at[-1], age), self.reading(at[:-1], at[-1]))

        steps = np.diag(_NUDGE * np.maximum(abs(point), 1e-3))
        system = np.array([(both(point + h) - both(point - h)) / (2 * h.sum()) for h in steps]).T
        dead_time = self.dead_time * self.flow(self.rest) / self.flow(output)
        return _transfer_function(system, dead_time)


def _transfer_function(system, dead_time):
    """`system` is [[A, B], [C, D]]. Its zeros are the eigenvalues of Rosenbrock's pencil."""
    count, poles = len(system) - 1, eigvals(system[:-1, :-1])
    fastest = abs(poles).max()
    zeros = eigvals(system, np.diag([1.0] * count + [0.0]))
    zeros = zeros[abs(zeros) < 1e3 * fastest]
    poles[abs(poles) < _NEGLIGIBLE * fastest] = 0.0
    num, den = np.atleast_1d(np.poly(zeros).real), np.poly(poles).real
    s = 1j * abs(poles[poles != 0]).min()
    states = np.linalg.solve(s * np.eye(count) - system[:-1, :-1], system[:-1, -1])
    gain = (system[-1, :-1] @ states + system[-1, -1]) * np.polyval(den, s) / np.polyval(num, s)
    unit = abs(den[-1] or den[-2])
    return Model(tuple((gain.real * num / unit).tolist()), tuple((den / unit).tolist()), dead_time)


class Running(Plant):
    """The plant in the built-in simulator. It ages from 0 to 1 over `lifetime` seconds."""

    def __init__(self, physics, lifetime=math.inf):
        super().__init__()
        self.physics, self.output0, self._lifetime = physics, physics.rest, lifetime
        self._state = physics.steady(physics.rest)
        self._model = physics.linear(self._state, physics.rest)
        self._longest_step = 1 / abs(self._model.poles).max() / _STEPS_PER_LAG
        self._passed, self._readings = [0.0], [physics.reading(self._state, physics.rest)]

    @property
    def age(self):
        return min(self.time / self._lifetime, 1.0)

    @property
    def pv(self):
        entered = self._passed[-1] - self.physics.dead_time
        at = max(bisect.bisect_left(self._passed, entered) - 1, 0)
        return float(np.interp(entered, self._passed[at : at + 2], self._readings[at : at + 2]))

    @property
    def rough_model(self):
        return self._model

    def advance(self, until, output, load):
        physics, u = self.physics, min(max(output + load, 0.0), 100.0)
        if until <= self.time:
            return
        count = math.ceil((until - self.time) / self._longest_step)
        h, speed = (until - self.time) / count, physics.flow(u) / physics.flow(physics.rest)

        def rates(x):
            return np.asarray(physics.rates(x, u, self.age))

        for _ in range(count):
            a = rates(x := self._state)
            b = rates(x + h / 2 * a)
            c = rates(x + h / 2 * b)
            self._state = x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c))
            self._passed.append(self._passed[-1] + h * speed)
            self._readings.append(physics.reading(self._state, u))
            self.time += h
        self.time = until
