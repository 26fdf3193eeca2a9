"""The PI or PID with the least disturbance IAE whose Ms and Mt stay within a bound.

For a given ti and td, the gains that break the bound at one frequency lie between the roots of a
quadratic. So the gain is solved for, and only the two times are searched.
"""

import itertools
import math
import statistics
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from relaytune.control.margins import MAX_WRITABLE_MS, far_gain, holds
from relaytune.control.model import Complexes, DesignError, Model, Reals
from relaytune.control.pid import CONTINUOUS, Pid, Scan
from relaytune.control.response import Horizon
from relaytune.control.uncertainty import Interval, Uncertainty, Variant, interval

# 95 % of the likely models must stay within the bound times this: 1.7 for 1.6.
SLACK = 1.0625
# For an uncertain fit that would cost too much IAE, so the limit rises as far as 1.8.
_WIDEST_SLACK = 1.125
_WRITABLE = 0.97 * MAX_WRITABLE_MS  # leaves room for the device's rounding
_CONFIDENCE = 0.95
# Each candidate model of this weight must stay within the bound times this: 2 for 1.6.
_MIN_WEIGHT, _CANDIDATE_SLACK = 0.02, 1.25
_BACK_OFF_ROUNDS = 7
_CLOSE, _CLOSE_ENOUGH = 0.005, 0.05  # tolerances on Ms: to stop detuning, and to accept the result
_INFEASIBLE = 1e3  # as a logarithm of IAE
LOST = 1e3  # stands for the Ms of an unstable loop. It is finite, so that quantiles are too
HIGHEST_MS = 10.0  # settings that need more are of no use
_MS_STEP = 0.05  # the lowest possible bound is rounded up to this
_HEADROOM = 1.12  # a factor on the lowest possible bound, which allows a ti of a few periods
_CAP_STEP = 1.5  # the factor by which a default noise cap is raised at a time
_SLOWEST = 100  # periods of a resonance. A slower loop is of no use
_TI_GRID = np.exp(np.arange(-3, 6, 0.5))  # in ultimate periods
_TD_SHARES = (0.12, 0.25, 0.45)  # of ti
_TD_GRID = np.exp(np.arange(-4, 0.6, 0.35))  # in ultimate periods


class OutOfReach(DesignError):
    """No settings meet the bound. `peak` is the lowest bound that can be met, if any."""

    def __init__(self, message: str, peak: float | None = None) -> None:
        super().__init__(message)
        self.peak = peak


class CapTooLow(DesignError):
    """Settings that meet the bound exist, but all exceed the cap on the output's noise."""


def with_headroom(peak: float) -> float:
    """Suggest a bound. At the lowest possible one, the integral action almost vanishes."""
    return min(round(peak * _HEADROOM, 1), HIGHEST_MS)


def slack_on(variant: Variant, ms: float) -> float:
    """It never allows settings that could not be written."""
    return max(min(variant.slack, _WRITABLE / ms), 1.0)


class _Bound(NamedTuple):
    """A plant on which Ms and Mt may be at most `slack` times the requested bound."""

    response: Complexes
    phase: Reals
    slack: float


@dataclass(frozen=True)
class Specification:
    derivative: bool = False
    ms: float = 1.6
    scan: Scan = CONTINUOUS
    series: bool = False
    max_noise_gain: float = math.inf
    noise_cap_yields: bool = False  # the cap is raised if no gain under it meets the bound


class Designer:
    """Searches settings for one model. The last rows of `_likely` are the candidate models."""

    def __init__(
        self, model: Model, spec: Specification, uncertainty: Uncertainty | None = None
    ) -> None:
        self._plant, self._spec = model.sampled(spec.scan.period), spec
        self._noise_cap, self._slack = spec.max_noise_gain, SLACK
        seen = self._plant.filtered(spec.scan.pv_filter)
        if seen.ultimate is None and not (model.runaway and seen.dead_time):
            raise DesignError(
                "a model with no dead time and at most two lags has no best settings, since any "
                "gain is stable. Give the dead time, or the controller's scan time"
            )
        self._pu = seen.time_scale
        self._w = model.refined(2 * np.pi / self._pu * np.geomspace(1e-4, 40, 800), fineness=2)
        if uncertainty:
            self._w = uncertainty.refined(self._w)
        self._s: Complexes = 1j * self._w
        self._phase = self._plant.phase(self._w)
        self._nominal = model.sign * self._plant.at(self._s)
        self._bounds = [_Bound(self._nominal, self._phase, 1.0)]
        self._bounds += map(self._bound, uncertainty.variants if uncertainty else ())
        self._seen = len(self._bounds)
        self._horizons: dict[int, tuple[Horizon, Complexes]] = {}
        self._likely, self._candidates = self._nominal[None, :], 0
        if uncertainty:
            kept = [x.model.at(self._s) for x in uncertainty.candidates if x.weight >= _MIN_WEIGHT]
            self._candidates = len(kept)
            likely = np.vstack([uncertainty.draw(self._w), *kept])
            self._likely = likely * (self._nominal / model.at(self._s))

    def _bound(self, variant: Variant) -> _Bound:
        plant = variant.model.sampled(self._spec.scan.period)
        slack = slack_on(variant, self._spec.ms)
        return _Bound(plant.sign * plant.at(self._s), plant.phase(self._w), slack)

    @cached_property
    def _likely_phase(self) -> Reals:
        """Unwrap from just below the crossover, where the test measures the plant best."""
        error = np.angle(self._likely * self._nominal.conj())
        error[:, 1:] -= 2 * np.pi * np.cumsum(np.rint(np.diff(error) / (2 * np.pi)), axis=1)
        known = error[:, np.searchsorted(self._w, np.pi / self._pu), None]
        # A plant of the other sign counts as half a turn late, never as early.
        turns = np.floor((known + 1.5 * np.pi) / (2 * np.pi))
        return np.asarray(self._phase + error - 2 * np.pi * turns)

    def best(self) -> Pid:
        """Optimise on the model and its variants. Raises OutOfReach if the bound cannot be met."""
        self._bounds, self._noise_cap = self._bounds[: self._seen], self._spec.max_noise_gain
        return self._search(None)

    def robust(self, pid: Pid) -> Pid:
        """Detune `best()` by adding the worst likely models as constraints."""
        self._choose_slack(pid)
        for _ in range(_BACK_OFF_ROUNDS):
            if not self._tighten(pid):
                break
            pid = self._search(pid)
        return pid

    def _choose_slack(self, pid: Pid) -> None:
        excess = self.worst_likely_ms(pid) / self._spec.ms - 1
        self._slack = min(max(SLACK, 1 + excess / 2), _WIDEST_SLACK)

    def _tighten(self, pid: Pid) -> bool:
        """Add one constraint. Return False if none was needed."""
        if worst := self._worst_excess(pid, _CLOSE):
            at, slack = worst
            self._bounds.append(_Bound(self._likely[at], self._likely_phase[at], slack))
        return worst is not None

    def holds_on_likely(self, pid: Pid) -> bool:
        return self._worst_excess(pid, _CLOSE_ENOUGH) is None

    def _worst_excess(self, pid: Pid, tolerance: float) -> tuple[int, float] | None:
        """Find a likely or candidate model on which Ms or Mt exceeds its limit."""
        found = self._peaks(pid)
        drawn = len(found) - self._candidates
        critical = int(np.argsort(found[:drawn])[int(_CONFIDENCE * (drawn - 1))])
        suspects = [(critical, self._slack)]
        if self._candidates:
            suspects.append((drawn + int(found[drawn:].argmax()), _CANDIDATE_SLACK))
        ms = self._spec.ms
        return next(((at, k) for at, k in suspects if found[at] > ms * k + tolerance), None)

    def likely_ms(self, pid: Pid) -> Reals:
        """Return max(Ms, Mt) on each likely model. It is above LOST if that loop is unstable."""
        return self._peaks(pid)[: len(self._likely) - self._candidates]

    def _peaks(self, pid: Pid) -> Reals:
        controller = pid.at(self._s, self._spec.scan)
        loop, phase = self._likely * controller, self._likely_phase
        size = abs(loop)
        found = np.minimum((np.maximum(1, size) / abs(1 + loop)).max(axis=1), LOST)
        # A lead of half a turn at low frequency is a gain of the wrong sign, which is unstable.
        stable = holds(size, phase, np.angle(controller)) & (phase[:, 0] < 0.75 * np.pi)
        return np.asarray(np.where(stable, found, LOST + LOST / found))  # nearly stable ones first

    def worst_likely_ms(self, pid: Pid) -> float:
        return float(np.quantile(self.likely_ms(pid), _CONFIDENCE))

    def intervals(self, pid: Pid) -> dict[str, Interval]:
        """Return 90 % intervals for kc, ti and td.

        A plant with 10 % more gain or lag at the frequency of Ms needs settings that differ as
        much.
        """
        loop = self._nominal * pid.at(self._s, self._spec.scan)
        at = int(np.argmin(abs(1 + loop)))
        ratio = self._likely[:, at] / self._nominal[at]
        lag = max(-self._phase[at] - np.pi / 2, np.pi / 4)
        slower = np.exp(-np.angle(ratio) / lag)
        slope = np.gradient(np.log(abs(self._nominal)), np.log(self._w))[at]
        return {
            "kc": interval(pid.kc / abs(ratio) * slower**slope, pid.kc),
            "ti": interval(pid.ti * slower, pid.ti),
            "td": interval(pid.td * slower, pid.td),
        }

    def load_iae(self, pid: Pid) -> float:
        octave = math.ceil(math.log2(max(1.0, pid.ti / self._pu)))
        if octave not in self._horizons:
            horizon = Horizon(12 * self._pu * 2**octave, 512 * 2 ** min(octave, 2))
            self._horizons[octave] = horizon, self._plant.sign * self._plant.at(horizon.s)
        horizon, plant = self._horizons[octave]
        error = horizon.step(plant / (1 + plant * pid.at(horizon.s, self._spec.scan)))
        beyond = pid.ti / pid.kc - error.sum() * horizon.dt  # the signed integral is ti/kc
        return horizon.iae(error) + abs(float(beyond))

    def _search(self, start: Pid | None) -> Pid:
        tried: dict[Pid, float] = {}

        def cost(ti: float, td: float = 0.0) -> float:
            pid = self._strongest(ti, td, self._spec.ms, self._noise_cap)
            if pid is None:
                return _INFEASIBLE - math.log(min(ti / self._pu, 1e4))  # favours a longer ti
            tried[pid] = math.log(self.load_iae(pid))
            return tried[pid]

        grid = self._pu * _TI_GRID
        centre = math.log(min(grid, key=cost) / self._pu)
        minimize_scalar(
            lambda x: cost(self._pu * math.exp(x)),
            bounds=(centre - 0.5, centre + 0.5),
            method="bounded",
            options={"xatol": 3e-3},
        )
        if self._spec.derivative:
            seeds = self._pid_seeds()
            seeds += [(start.ti, start.td)] if start and start.td else []
            x = np.log(np.array(min(seeds, key=lambda times: cost(*times))) / self._pu)
            for size in (0.3, -0.1):
                simplex = np.vstack([x, x + size * np.eye(2)])
                x = minimize(  # type: ignore[call-overload]
                    lambda x: cost(*(self._pu * np.exp(x))),
                    x,
                    method="Nelder-Mead",
                    options={"initial_simplex": simplex, "xatol": 5e-3, "fatol": 1e-3},
                ).x
        if tried:
            return min(tried, key=tried.__getitem__)
        if math.isinf(self._noise_cap) or not self._reaches(self._spec.ms):
            raise self._out_of_reach()
        if not self._spec.noise_cap_yields:
            raise CapTooLow(
                "the cap on the output's noise leaves too little gain for this plant. Raise "
                "`--max-output-noise`"
            )
        self._noise_cap *= _CAP_STEP
        return self._search(start)

    def _pid_seeds(self) -> list[tuple[float, float]]:
        ti_grid = self._pu * _TI_GRID
        seeds = [(ti, ti * share) for ti in ti_grid[1:11] for share in _TD_SHARES]
        if self._plant.runaway or self._plant.resonance:  # the usual seeds often fail on these
            seeds += [(ti, td) for ti in ti_grid[2:15:2] for td in self._pu * _TD_GRID]
        return seeds

    def _reaches(self, ms: float) -> bool:
        """Use the search's own seeds, so that a search without a noise cap will succeed."""
        seeds = [(ti, 0.0) for ti in self._pu * _TI_GRID]
        seeds += self._pid_seeds() if self._spec.derivative else []
        return any(self._strongest(ti, td, ms, math.inf) for ti, td in seeds)

    def _out_of_reach(self) -> OutOfReach:
        above = round(self._spec.ms / _MS_STEP) + 1
        steps = range(above, round(HIGHEST_MS / _MS_STEP))
        first = bisect_left(steps, True, key=lambda step: self._reaches(step * _MS_STEP))
        peak = round(steps[first] * _MS_STEP, 2) if first < len(steps) else None
        kind = "PID" if self._spec.derivative else "PI"
        return OutOfReach(f"no {kind} keeps Ms and Mt within {self._spec.ms:g} on this plant", peak)

    def _strongest(self, ti: float, td: float, ms: float, noise_cap: float) -> Pid | None:
        """Return the settings of highest gain with this ti and td that meet every constraint."""
        ti = min(ti, 1e4 * self._pu)
        unit = Pid(1.0, float(ti), float(min(td, ti / 4 if self._spec.series else 2 * ti)))
        shape = unit.at(self._s, self._spec.scan)
        lead = np.angle(shape)
        phase = self._phase + lead
        above = np.flatnonzero(phase > -np.pi)
        if not len(above):
            return None
        last = above[-1]
        size = abs(self._nominal * shape)
        gain = min(1 / size[last:].max(), noise_cap / unit.noise_gain(self._spec.scan))
        tail = np.searchsorted(self._w, self._w[-1] / 3.6)
        if self._plant.dead_time and abs(self._nominal[-1]) > abs(self._nominal[tail]) / 2:
            # The plant has not begun to roll off, so the derivative may peak beyond the grid.
            gain = min(gain, (1 - 1 / ms) / far_gain(self._plant, unit, self._spec.scan))
        spinning = phase < -4 * np.pi  # the grid cannot follow the phase here, so assume the worst
        loops = np.array([bound.response for bound in self._bounds]) * shape
        sizes, phases = abs(loops), np.array([bound.phase for bound in self._bounds])
        bands = [
            band
            for bound, loop in zip(self._bounds, np.where(spinning, -sizes, loops), strict=True)
            for band in _forbidden(loop, ms * bound.slack)
        ]
        slowest = 1 / (_SLOWEST * self._plant.resonance) if self._plant.resonance else 0.0
        weakest = 1 / size[np.searchsorted(self._w, slowest)]
        # Stability can change only inside a band, so one gain tests a whole gap.
        for allowed in _tops_of_gaps(float(gain), bands):
            if allowed >= weakest and holds(allowed * sizes, phases, lead).all():
                return Pid(allowed, unit.ti, unit.td)
        return None


class JointDesigner(Designer):
    """One set of settings for several plants. Its IAE is the geometric mean of theirs."""

    def __init__(self, plants: Sequence[tuple[Model, Uncertainty | None]], spec: Specification):
        self._each = [Designer(model, spec, uncertainty) for model, uncertainty in plants]
        super().__init__(max(plants, key=lambda plant: spec.scan.time_scale(plant[0]))[0], spec)

    def load_iae(self, pid: Pid) -> float:
        return statistics.geometric_mean(each.load_iae(pid) for each in self._each)

    def _choose_slack(self, pid: Pid) -> None:
        """Keep the least slack, since each working point is another chance of model error."""

    def _tighten(self, pid: Pid) -> bool:
        return sum(each._tighten(pid) for each in self._each) > 0

    def _strongest(self, ti: float, td: float, ms: float, noise_cap: float) -> Pid | None:
        """Repeat until all agree, since a gain lowered for one plant may be too low for another."""
        pid, agreed = None, 0
        for each in itertools.cycle(self._each):
            if (found := each._strongest(ti, td, ms, noise_cap)) is None:
                return None
            agreed = agreed + 1 if pid and math.isclose(found.kc, pid.kc) else 1
            pid, noise_cap = found, found.noise_gain(self._spec.scan)
            if agreed == len(self._each):
                break
        return pid


def _tops_of_gaps(gain: float, bands: list[tuple[float, float]]) -> Iterator[float]:
    """Yield the highest gain of each range that no band covers, from `gain` down."""
    for low, high in sorted(bands, key=lambda band: -band[1]):
        if high < gain:
            yield gain
        gain = min(gain, low)
    yield gain


def _forbidden(loop: Complexes, bound: float) -> Iterator[tuple[float, float]]:
    """Yield the ranges of k over which k·loop breaks the bound on Ms or on Mt."""
    real, square, rest = loop.real, loop.real**2 + loop.imag**2, 1 - 1 / bound**2
    discriminant = real**2 - square * rest  # the same for both circles
    inside = np.flatnonzero((discriminant > 0) & (real < 0))
    if not len(inside):
        return
    root = np.sqrt(discriminant[inside])
    low, high = ((-real[inside] + side * root) / square[inside] for side in (-1, 1))
    starts = np.flatnonzero(np.diff(inside, prepend=-2) > 1)
    for a, b in zip(
        np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts), strict=True
    ):
        yield float(a), float(b)
        yield float(a / rest), float(b / rest)
