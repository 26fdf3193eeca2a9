"""Fits one candidate model to one trace: least prediction error, by variable projection."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Generic, TypeVar

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import leastsq

from relaytune.control.model import Model, Reals
from relaytune.control.uncertainty import PERTURBATION
from relaytune.identify.bend import Bend
from relaytune.identify.disturbance_model import DisturbanceModel
from relaytune.identify.parameters import Guess, axes
from relaytune.identify.simulate import (
    Poles,
    bounded_modes,
    free_modes,
    residues,
    separated,
    unit_steps,
)
from relaytune.identify.structures import RINGS, TWO_MASS, TWO_PATHS, Effects, Structure
from relaytune.identify.trace import Excitation, Moves, Trace
from relaytune.identify.valve import Valve

_ORIGIN = 30.0  # MINPACK sizes its steps by |x|, so x is kept away from 0
_STEP = 1e-4  # of x, for derivatives: well above rounding, and well below any curvature
_MAX_DAMPING = 15.0  # samples, of a sensor's filter. Slower noise is a disturbance of the PV
_FIRST_RATIO = 1.2  # of a known split: off 1, where the stronger side changes

# The solver. Looser values are faster, and may stop short of the best fit.
_ROUNDS = 20  # each evaluates the model once per parameter, and once more
_ERROR_TOLERANCE = 0.05  # of one sample's share of the error: too little to change a ranking
_X_TOLERANCE = 1e-7  # so small that the error's tolerance normally ends the search
_RESIDUAL_PRECISION = 1e-11  # MINPACK's difference step is √this · |x|, which is about _STEP
_FIRST_STEP = 0.02  # of |x|: about one unit, or a factor of e in a lag
_RIDGE = 1e-12  # of each column's energy: settles the share of columns that are nearly alike

# Each of these adjusts the parameter count that a feature of a model is penalised by.
_SLOW_LAG = -2 / 3  # it differs from an integrator one way only, and is far more common
_LOAD, _SINE = 1.0, 2.0  # a time or a period is searched widely, and the best of many fits noise
_RINGING = 2.5  # a resonance is rare, and can fit noise at any of many periods
_RARE = 1.0  # a zero, or an unstable pole
_RANDOM = -0.75  # it is common, and the data hardly determine its time constant
_SLOW_VALVE = 0.7  # a false one shortens the dead time, which is dangerous
_DEAD_BAND = -0.5  # most valves have one, and its slack touches only the first move
_SPLIT = 1.0  # one that the user did not mention is rare
_TREND = 1.5  # it is rare, and in a staircase of steps it looks like a curve
_SLIP = 0.5  # a choice among a few
_SHOWS = 16.0  # variances: four standard errors
_SENSOR_NOISE = 0.25  # of the plant's time scale
_FASTEST_RING = 3  # samples: a faster one is an alias
_SPLIT_MARGIN = 0.2  # of the output's travel, which must lie on each side of an unknown split
_SLOWEST_ZERO = 3  # lengths of the record: with a slower zero, the gain hardly shows in it

# For the uncertainty.
_PRIOR_WIDTH = 2  # σ of x: a weak prior, which bounds what the data say nothing about
_MIN_EIGENVALUE = 1e-12  # of the scaled information matrix: smaller ones are rounding error
_MIN_NEW_ENERGY = 1e-10  # of a column's own: a column that the model already spans scores 0


T = TypeVar("T")


class _Remembered(Generic[T]):
    """Caches a function that depends on only a few of a guess's parameters."""

    def __init__(self, function: Callable[[Guess], T], names: tuple[str, ...], kept: int) -> None:
        self._names, self._cached = names, lru_cache(kept)(lambda items: function(dict(items)))
        self.forget = self._cached.cache_clear

    def __call__(self, guess: Guess) -> T:
        return self._cached(tuple([(name, guess[name]) for name in self._names if name in guess]))


def root_of_inverse(information: Reals) -> Reals:
    """Each column is one standard deviation along an axis of the error."""
    size = np.sqrt(np.diag(information))
    size[size == 0] = 1
    values, vectors = np.linalg.eigh(information / np.outer(size, size))
    return np.asarray(vectors / np.sqrt(np.maximum(values, _MIN_EIGENVALUE)) / size[:, None])


def _least_squares(columns: Reals) -> Reals | None:
    """The weights with which the other rows best give the last one."""
    gram = columns[:-1] @ columns.T
    gram.flat[:: len(columns) + 1] = gram.diagonal() * (1 + _RIDGE) + 1e-200
    _, mix, failed = lapack.dposv(gram[:, :-1], gram[:, -1])
    return None if failed or not math.isfinite(mix.sum()) else np.asarray(mix)


def _linearised(rows: Reals, pv: Reals, bend: Bend) -> Reals:
    """The regressors and the PV, for one Gauss–Newton step through a curve after the dynamics.

    The step starts from a fit of the straightened PV. Its errors are in the PV's own units, so
    they compare with those of a model that has no curve.
    """
    straight = bend.undone(pv)
    mix = _least_squares(np.vstack([rows, straight]) * bend.slope(straight))
    inner = np.zeros(len(pv)) if mix is None else mix @ rows
    slope = bend.slope(inner)
    return np.vstack([rows * slope, pv - bend.of(inner) + slope * inner])


class Problem:
    def __init__(
        self, trace: Trace, structure: Structure, disturbances: Effects, known: Guess | None = None
    ) -> None:
        """The `known` parameters are not searched."""
        self.trace, self.structure, self.disturbances = trace, structure, disturbances
        self._known = known or {}
        self.time, self.pv = trace.samples
        self.names = structure.parameters + disturbances.parameters
        self.names += ("ratio",) * trace.crosses_split
        self.names = tuple(name for name in self.names if name not in self._known)
        of_the_valve = disturbances.valve_parameters + ("ratio",) * trace.crosses_split
        # The solver changes one parameter at a time, which leaves most parts as they were.
        self.moves = _Remembered(self._moves, of_the_valve, 1)
        self._responses = _Remembered(
            self._plant_signals, structure.parameters + of_the_valve, len(structure.parameters) + 1
        )
        every = axes(float(self.time[0]), trace.span, trace.sample_time)
        self.axes = {name: every[name] for name in self.names}
        self._elapsed = self.time - trace.time[0]
        self.share_of_record = self._elapsed / trace.span
        self._fixed = [np.ones(len(self.time)), self._elapsed][: 1 + disturbances.drift]
        self._fixed.append(self.pv - self.pv.mean())
        self._noise = lru_cache(maxsize=4)(partial(DisturbanceModel, len(self.time)))

    def encode(self, guess: Guess) -> Reals:
        guess = {"ratio": _FIRST_RATIO, "rate": 0.0} | guess
        return np.array([_ORIGIN + axis.encode(guess[name]) for name, axis in self.axes.items()])

    def decode(self, x: Reals) -> Guess:
        return self._known | {
            name: axis.decode(coded - _ORIGIN)
            for (name, axis), coded in zip(self.axes.items(), x.tolist(), strict=True)
        }

    def valve(self, guess: Guess) -> Valve:
        trace, has, travel = self.trace, self.disturbances, self.trace.travel
        split = trace.initial_output + guess["split"] * travel if has.split else trace.split
        bend = None
        if has.bend == "output":
            lowest = trace.initial_output + float(trace.moves[1].min(initial=0.0))
            bend = Bend(lowest + guess["centre"] * travel, guess["width"] * travel, guess["power"])
        return Valve(
            guess["band"] * travel if has.dead_band else None,
            guess.get("slack", 0.5),
            has.slip,
            travel / guess["stroke"] if has.slow_valve else None,
            guess["curve"] / travel if has.curve else None,
            split if "ratio" in self.axes else None,
            guess.get("ratio", _FIRST_RATIO),
            bend,
        )

    def _working_output(self, valve: Valve) -> float:
        """Where the model holds, from the initial output. A log's is where the gain is highest."""
        trace = self.trace
        if trace.kind is Excitation.LOG and (valve.curve or valve.bend):
            covered = trace.outputs_covered
            return float(covered[valve.slopes(covered, trace.initial_output, 0.0).argmax()])
        return 0.0 if trace.working_point is None else trace.working_point - trace.initial_output

    def pv_bend(self, guess: Guess) -> tuple[Bend, float] | None:
        """The curve after the dynamics, and the PV at its origin, where the model holds."""
        if self.disturbances.bend != "pv":
            return None
        covered, origin = self.trace.pvs_covered, self.trace.working_pv
        reach = float(covered[-1] - covered[0])
        centre = float(covered[0]) + guess["centre"] * reach
        if self.trace.kind is Excitation.LOG:
            apart = abs(covered - centre)
            origin = float(covered[apart.argmin() if guess["power"] < 1 else apart.argmax()])
        return Bend.from_its_result(centre - origin, guess["width"] * reach, guess["power"]), origin

    def slopes(self, guess: Guess) -> Reals:
        """The gain over the range that the data cover, relative to the model's."""
        trace, valve = self.trace, self.valve(guess)
        if found := self.pv_bend(guess):
            bend, origin = found
            return bend.slope(bend.undone(trace.pvs_covered - origin))
        at = self._working_output(valve)
        return valve.slopes(trace.outputs_covered, trace.initial_output, at)

    def _moves(self, guess: Guess) -> Moves:
        """Return the moves after the valve's faults."""
        trace, valve = self.trace, self.valve(guess)
        return valve.moves(trace.moves, trace.initial_output, self._working_output(valve))

    def noise(self, guess: Guess) -> DisturbanceModel | None:
        """A load disturbance passes through the plant's lags. Of three, two count as one."""
        if not self.disturbances.random:
            return None
        dt, poles = self.trace.interval, self.poles(guess).tolist()
        if self.disturbances.random == "pv":
            poles = [-1 / guess["smoothing"]]
        elif len(poles) == 3:
            poles[1:] = [-1 / (2 * guess["damping"] * guess["lag"])]
        per_sample = tuple(pole * dt for pole in poles)
        both = self.disturbances.random == "both"
        damped = math.exp(-max(dt / guess["smoothing"], 1 / _MAX_DAMPING)) if both else 0.0
        return self._noise(guess["bandwidth"] * dt, guess["memory"] / dt, per_sample, damped)

    def poles(self, guess: Guess) -> Poles:
        slow, fast = self.structure.slow, self.structure.fast
        poles: list[complex] = []
        if slow == "unstable":
            poles.append(guess["growth"])
        elif slow != "none":
            poles.append(-guess.get("rate", 0.0) if slow == "lag" else 0.0)
        if fast == "lag":
            poles.append(-1 / guess["lag"])
        elif fast == "pair":
            damping = guess["damping"]
            root = math.sqrt(damping**2 - 1) if damping >= 1 else cmath.sqrt(damping**2 - 1)
            poles += [(-damping + side * root) / guess["lag"] for side in (1, -1)]
        return np.array(poles)

    def _plant_signals(self, guess: Guess) -> list[Reals]:
        has, time = self.disturbances, self.time
        poles = separated(self.poles(guess), self.trace.span)
        weights = residues(poles)
        states = bounded_modes(poles, self.moves(guess), time - guess["dead_time"])
        rows = [((weights * poles**n) @ states).real for n in range(self.structure.zeros + 1)]
        if has.initial_state:
            rows += list(free_modes(poles, self._elapsed))
        elif self.structure.slow == "unstable":  # no plant starts exactly in balance
            rows += list(free_modes(poles[:1], self._elapsed))
        return rows

    def signals(self, guess: Guess) -> list[Reals]:
        """Return the regressors that depend on the guess: the plant's first, a load step last."""
        has, rows = self.disturbances, list(self._responses(guess))
        if has.trend:  # the model is the plant at the end of the record
            plant, gain = self.structure.zeros + 1, guess["trend"] * (self.share_of_record - 1)
            rows[:plant] = [row * np.exp(gain) for row in rows[:plant]]
        if has.sine:
            phase = 2 * np.pi * guess["frequency"] * (self._elapsed - self.trace.span / 2)
            rows += [np.sin(phase), np.cos(phase)]
        if has.earlier_output:
            rows.append(self.step(guess, float(self.trace.time[0]) + guess["dead_time"]))
        if has.load:
            rows.append(self.step(guess, guess["load_time"]))
        return rows

    def step(self, guess: Guess, at: float) -> Reals:
        poles = separated(self.poles(guess), self.trace.span)
        if self.structure.slow == "unstable":
            states = bounded_modes(poles, (np.array([at]), np.ones(1)), self.time)
        else:
            states = unit_steps(poles, self.time - at)
        return np.asarray((residues(poles) @ states).real)

    def columns(self, guess: Guess) -> Reals:
        """Return the whitened regressors, the offset, any drift, and last the PV."""
        rows, noise = np.array(self.signals(guess) + self._fixed), self.noise(guess)
        if found := self.pv_bend(guess):
            rows = _linearised(rows[:-1], self.pv - found[1], found[0])
        return noise.whiten(rows) if noise and noise.usable else rows

    def before_the_bend(self, guess: Guess, mix: Reals) -> Reals:
        return np.asarray(mix @ np.array(self.signals(guess) + self._fixed[:-1]))

    def evaluate(self, guess: Guess) -> Candidate:
        columns = self.columns(guess)
        if (mix := _least_squares(columns)) is None:
            return Candidate(self, guess, np.zeros(len(columns) - 1), self._fixed[-1])
        return Candidate(self, guess, mix, columns[-1] - mix @ columns[:-1])

    def solve(self, guess: Guess, rounds: int = _ROUNDS) -> Candidate:
        seen: dict[bytes, Candidate] = {}  # SciPy asks for the first point several times

        def at(x: Reals) -> Candidate:
            if (key := x.tobytes()) not in seen:
                if len(seen) > len(x):
                    seen.clear()
                seen[key] = self.evaluate(self.decode(x))
            return seen[key]

        found = leastsq(  # type: ignore[call-overload]
            lambda x: at(x).residual.copy(),
            self.encode(guess),
            full_output=True,
            ftol=_ERROR_TOLERANCE / len(self.pv),
            xtol=_X_TOLERANCE,
            epsfcn=_RESIDUAL_PRECISION,
            factor=_FIRST_STEP,
            diag=[1.0] * len(self.names),
            maxfev=rounds * (len(self.names) + 1),
        )
        best = at(found[0])
        self._responses.forget()  # a search keeps many problems, and a trace may be long
        return best

    def coefficients(self, guess: Guess, mix: Reals) -> Reals:
        """Return the dead time, then the numerator, then the monic denominator."""
        num = mix[self.structure.zeros :: -1]
        return np.array(
            [guess["dead_time"] + self.trace.late, *num, *np.poly(self.poles(guess)).real]
        )

    def model(self, coefficients: Reals) -> Model:
        split = 2 + self.structure.zeros
        scaled = (coefficients / abs(coefficients[-1] or coefficients[-2])).tolist()
        return Model(tuple(scaled[1:split]), tuple(scaled[split:]), float(coefficients[0]))


@dataclass(frozen=True, eq=False)
class Candidate:
    problem: Problem
    guess: Guess
    mix: Reals
    residual: Reals  # the prediction errors

    @property
    def structure(self) -> Structure:
        return self.problem.structure

    @property
    def has(self) -> Effects:
        return self.problem.disturbances

    @cached_property
    def error(self) -> float:
        return float(self.residual @ self.residual)

    @cached_property
    def model(self) -> Model:
        return self.problem.model(self.problem.coefficients(self.guess, self.mix))

    @cached_property
    def noise(self) -> DisturbanceModel | None:
        noise = self.problem.noise(self.guess)
        return noise if noise and noise.usable else None

    @property
    def on_bound(self) -> str | None:
        return next((n for n, axis in self.problem.axes.items() if axis.binds(self.guess[n])), None)

    @property
    def sensor_noise(self) -> bool:
        """A disturbance of the PV that is much faster than the plant is only filtered noise."""
        if self.has.random != "pv":
            return False
        scale = self.model.sampled(self.problem.trace.interval).time_scale
        return self.guess["memory"] + self.guess["smoothing"] < _SENSOR_NOISE * scale

    @cached_property
    def caused(self) -> Reals:
        """The PV's response to the output."""
        signals, plant = self.problem.signals(self.guess), self.structure.zeros + 1
        caused = self.mix[:plant] @ np.array(signals[:plant])
        if self.has.earlier_output:
            at = len(signals) - 1 - self.has.load
            caused += self.mix[at] * signals[at]
        if found := self.problem.pv_bend(self.guess):
            inner = self.problem.before_the_bend(self.guess, self.mix)
            caused = found[0].of(inner) - found[0].of(inner - caused)
        return np.asarray(caused)

    @property
    def free_response(self) -> Reals:
        """The PV's path from its initial state, if the output had not moved."""
        if not self.has.initial_state:
            return np.zeros(len(self.residual))
        first = self.structure.zeros + 1
        modes = slice(first, first + len(self.problem.poles(self.guess)))
        return np.asarray(self.mix[modes] @ np.array(self.problem.signals(self.guess)[modes]))

    @cached_property
    def disturbed(self) -> Reals:
        """The effect on the PV of all else that was fitted, apart from a random disturbance."""
        inner = self.problem.before_the_bend(self.guess, self.mix)
        found = self.problem.pv_bend(self.guess)
        return (found[0].of(inner) if found else inner) - self.caused

    @property
    def gain_growth(self) -> float:
        """The gain at the end of the record, over that at its start."""
        return math.exp(self.guess["trend"]) if self.has.trend else 1.0

    @cached_property
    def slopes(self) -> Reals:
        return self.problem.slopes(self.guess)

    @property
    def t_statistic(self) -> float:
        """The PV's response to the output, in standard errors."""
        others = self.problem.columns(self.guess)[self.structure.zeros + 1 :]
        left = others[-1] - np.linalg.lstsq(others[:-1].T, others[-1])[0] @ others[:-1]
        return math.sqrt(max(float(left @ left) / (self.error or 1e-300) - 1, 0.0) * len(left))

    @property
    def _last(self) -> Reals:
        """The weights of the signals, without the offset's and the drift's."""
        return self.mix[: -1 - self.has.drift]

    @property
    def load(self) -> float:
        """The size of the load step, in output units."""
        return float(self._last[-1] / self.mix[0]) if self.has.load else 0.0

    @property
    def earlier_step(self) -> float:
        fitted = self.has.earlier_output and self.mix[0]
        return float(self._last[-1 - self.has.load] / self.mix[0]) if fitted else 0.0

    @property
    def sine(self) -> float:
        """The rms of the periodic disturbance, in PV units."""
        end = len(self._last) - self.has.load - self.has.earlier_output
        return math.hypot(*self._last[end - 2 : end]) / math.sqrt(2) if self.has.sine else 0.0

    @property
    def balance(self) -> float:
        """The likelihood penalty of an unstable plant, whose start must be finely balanced."""
        unstable = self.structure.slow == "unstable"
        return 2 * self.guess["growth"] * self.problem.trace.span if unstable else 0.0

    @cached_property
    def size(self) -> float:
        """The count of parameters, each weighted by how much it can explain by chance."""
        has, structure = self.has, self.structure
        extra = _LOAD * has.load + _SINE * has.sine + _SLOW_LAG * (structure.slow == "lag")
        extra += _RARE * (bool(structure.zeros) + (structure.slow == "unstable"))
        extra += _RANDOM * bool(has.random) + _SLIP * bool(has.slip) + _SLOW_VALVE * has.slow_valve
        extra += _RINGING * self._rings
        extra += _DEAD_BAND * has.dead_band + _SPLIT * has.split + _TREND * has.trend
        return len(self.mix) + len(self.problem.names) + extra

    @property
    def _rings(self) -> bool:
        return self.structure.fast == "pair" and self.guess["damping"] < RINGS

    def _shows_at_first(self, effect: Reals) -> bool:
        """In the rows that no recorded move can have reached."""
        problem = self.problem
        before = effect[problem.time <= problem.trace.moves[0].min(initial=math.inf)]
        shown = float(before.var()) * len(before) if len(before) else 0.0
        return shown > _SHOWS * self.error / len(self.residual)

    @cached_property
    def plausible(self) -> bool:
        """Reject parameters that only imitate something else.

        A zero slower than the record imitates an offset. Two masses that do not resonate within it
        can fit anything. An earlier step or an initial state must show before a log's own step.
        A gain that dips in the middle of the range imitates a dead band.
        """
        trace, zeros = self.problem.trace, self.structure.zeros
        span = trace.span
        if self.has.earlier_output and trace.is_one_bump and not self._shows_at_first(self.caused):
            return False
        one_step = len(trace.moves[0]) == 1 and trace.kind is Excitation.LOG
        if self.has.initial_state and one_step and not self._shows_at_first(self.disturbed):
            return False
        rings, period = self._rings, 2 * np.pi * self.guess.get("lag", 0.0)
        if rings and period < _FASTEST_RING * trace.interval:
            return False
        resonates = rings and period < span / 2
        if self.structure == TWO_MASS and not (resonates and self.mix[0] * self.mix[2] > 0):
            return False
        if self.structure == TWO_PATHS and rings:
            return False
        if self.has.split:
            below = self.guess["split"] - min(trace.moves[1].min(), 0.0) / trace.travel
            if not _SPLIT_MARGIN < below < 1 - _SPLIT_MARGIN:
                return False
        if self.has.bend and self.guess["power"] > 1 and 0 < self.guess["centre"] < 1:
            return False
        slowest = _SLOWEST_ZERO * span
        return all(abs(self.mix[n]) <= slowest**n * abs(self.mix[0]) for n in range(1, zeros + 1))

    @cached_property
    def jacobian(self) -> Reals:
        """The predicted PV's derivatives: a row per searched parameter, then per linear one."""
        problem, mix = self.problem, np.append(self.mix, -1.0)
        x, columns = problem.encode(self.guess), problem.columns(self.guess)
        rows = [
            mix @ (problem.columns(problem.decode(x + _STEP * axis)) - columns) / _STEP
            for axis in np.eye(len(x))
        ]
        return np.vstack([rows, columns[:-1]])

    def information(self, variance: float) -> Reals:
        """The inverse of the parameters' covariance, in the order of `jacobian`."""
        searched, information = len(self.problem.names), self.jacobian @ self.jacobian.T / variance
        information[:searched, :searched] += np.eye(searched) / _PRIOR_WIDTH**2
        return np.asarray(information)

    def perturbed(self, variance: float) -> tuple[Model, ...]:
        """Return the model moved by PERTURBATION standard deviations along each error axis."""
        problem, searched = self.problem, len(self.problem.names)
        steps = root_of_inverse(self.information(variance)).T
        # Only the plant's own parameters matter, so their error needs no more axes than they are.
        own = len(self.structure.parameters)
        kept = [*range(own), *range(searched, searched + self.structure.zeros + 1)]
        steps = PERTURBATION * np.asarray(np.linalg.qr(steps[:, kept], mode="r"))
        # Use the same small steps as the Jacobian did. At a parameter's bound, a step of another
        # size would be clipped differently and give another slope.
        x, centre = problem.encode(self.guess), problem.coefficients(self.guess, self.mix)
        slopes = [
            (problem.coefficients(problem.decode(x + _STEP * axis), self.mix) - centre) / _STEP
            for axis in np.eye(searched)[:own]
        ]
        unmixed = problem.coefficients(self.guess, 0 * self.mix)
        slopes += [
            problem.coefficients(self.guess, axis) - unmixed
            for axis in np.eye(len(self.mix))[: self.structure.zeros + 1]
        ]
        return tuple(problem.model(centre + step @ np.array(slopes)) for step in steps)

    def explained_by(self, columns: Reals) -> Reals:
        """Return the error that each extra column would remove. This is a score test."""
        columns, fresh = self._beyond_the_model(columns)
        energy = np.einsum("ij,ij->i", fresh, fresh)
        energy += _MIN_NEW_ENERGY * np.einsum("ij,ij->i", columns, columns) + 1e-300
        return np.asarray((fresh @ self.residual) ** 2 / energy)

    def explained_together(self, columns: Reals) -> float:
        """Return the error that all these extra columns would remove."""
        fresh = self._beyond_the_model(columns)[1]
        return float(np.sum((np.linalg.lstsq(fresh.T, self.residual)[0] @ fresh) ** 2))

    def _beyond_the_model(self, columns: Reals) -> tuple[Reals, Reals]:
        """The whitened columns, and the part of them that no change of parameters can imitate."""
        size = np.linalg.norm(self.jacobian, axis=1)
        columns = self.noise.whiten(columns) if self.noise else columns
        basis = np.linalg.qr((self.jacobian[size > 0] / size[size > 0, None]).T)[0]
        return columns, columns - (columns @ basis) @ basis.T
