"""Identifies all four paths between two loops that were tested together.

Each PV is fitted separately. A first fit estimates the partner's effect, which is subtracted so
that the single-loop search can run. Its best candidates are refitted with each kind of cross path.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relaytune.control.model import Reals
from relaytune.control.pair import Paths
from relaytune.errors import Aborted
from relaytune.identify.fit import NO_RESPONSE, identify
from relaytune.identify.identification import CANDIDATE_PENALTY, WIDER_WITH_FAULT, Identification
from relaytune.identify.parameters import Guess
from relaytune.identify.prediction_error import Candidate, root_of_inverse
from relaytune.identify.search import MIN_PENALTY, Search
from relaytune.identify.simulate import modes
from relaytune.identify.structures import (
    FIRST_ORDER,
    SECOND_ORDER,
    SECOND_WITH_ZERO,
    Effects,
    Structure,
)
from relaytune.identify.trace import Moves, Trace, spikes
from relaytune.identify.two_inputs import CROSS, SLOWEST_LAG, CrossPath, Input, TwoInputs

LIKELY = 100  # pairs of paths that stand for the uncertainty
_GRID = 16, 7  # dead times and lags of each path, for a start
_LATEST = 0.3  # of the record: the longest dead time in that grid
# A cross path can have a long dead time, as through a recycle, so it gets a finer grid.
_LATE_CROSS, _LATE_STEPS = 0.85, 70
_START_ROWS = 3000
_ROUNDS = 3  # of taking the partner out, at the most
_SETTLED = 0.2  # of the noise, rms: a smaller change of the partner's part ends the rounds
_SECOND_LAGS = (0.3, 0.7)  # of the dead time, which a second lag starts by taking over

_OUT_OF_THE_VALLEY = 3.0  # variances per parameter. A draw that fits worse has its step halved
_DRAWINGS_IN = 4


class RowFit(NamedTuple):
    """The fit of one PV. `fit.model` is its own path, and `fit.fitted` includes both paths."""

    fit: Identification
    paths: Paths
    likely: tuple[Paths, ...]


class _Joint(NamedTuple):
    problem: TwoInputs
    candidate: Candidate


def identify_pair(traces: Sequence[Trace]) -> list[RowFit]:
    """Fit both paths to each PV of two simultaneous traces, with `LIKELY` likely variants."""
    inputs = [Input(trace.moves, trace.late) for trace in traces]
    rows = [_Row(traces[k], inputs[1 - k]) for k in (0, 1)]
    for row, other in zip(rows, reversed(rows), strict=True):
        if (best := other.fit.candidates[0]).has.valve:  # a valve's fault is in both its paths
            row.refit(replace(row.partner, moves=best.problem.moves(best.guess)))
    return [row.summary(seed) for seed, row in enumerate(rows)]


class _Row:
    def __init__(self, trace: Trace, partner: Input) -> None:
        self._trace, self.partner = trace, partner
        sound = ~spikes(trace.samples[1])
        time, pv = (values[sound] for values in trace.samples)
        thin = slice(None, None, math.ceil(len(time) / _START_ROWS))
        rough = trace.retimed(time[thin], pv[thin], trace.moves)
        start, has = _start(rough, partner.moves), Effects(drift=True)
        self._tried = [self._solve(rough, FIRST_ORDER, has, CrossPath(FIRST_ORDER), [start])]
        slower = _second_lags(self._tried[0].candidate.guess, "", trace)
        self._known: list[Guess] = []  # starts for a cross path with two lags
        self._tried += self._with_each_cross_path(rough, SECOND_ORDER, has, slower)
        self._best_fit = self._best()
        own = self._tried[-1].candidate.guess  # two paths to one PV are often much alike
        self._known.append({CROSS + name: own[name] for name in SECOND_ORDER.parameters})
        self.refit(partner)

    def refit(self, partner: Input) -> None:
        self.partner, removed = partner, self._crossing()
        for _ in range(_ROUNDS):
            self._taken_out = removed
            pv = self._trace.pv.copy()
            pv[np.isfinite(pv)] -= removed
            self.fit = identify(replace(self._trace, pv=pv))
            self._fit_together()
            removed = self._crossing()
            if np.std(removed - self._taken_out) < _SETTLED * self.fit.rms_error:
                break

    def summary(self, seed: int) -> RowFit:
        problem, best = self._best_fit
        paths, fit = problem.paths(best.guess, best.mix), self.fit
        both = fit.fitted + np.interp(fit.time, self._trace.samples[0], self._taken_out)
        name = best.structure.name
        fit = replace(fit, trace=self._trace, model=paths.own, structure=name, fitted=both)
        return RowFit(fit, paths, self._likely(np.random.default_rng(seed)))

    def _fit_together(self) -> None:
        """Refit both paths on the search's samples, with the partner's effect added back."""
        first = self._tried[0].candidate.guess  # which has a first-order cross path
        seen = self.fit.candidates[0].problem.trace
        crossing = np.interp(seen.time, self._trace.samples[0], self._taken_out)
        whole = replace(seen, pv=seen.pv + crossing)
        # A disturbance model can absorb the cross path, so keep the last one as a start.
        best = {k: x for k, x in self._best_fit.candidate.guess.items() if k.startswith(CROSS)}
        if len(best) == len(SECOND_ORDER.parameters):
            self._known.append(best)
        self._tried = []
        for own in self.fit.candidates:
            self._tried += self._with_each_cross_path(
                whole, own.structure, own.has, [first | own.guess]
            )
        self._best_fit = self._best()

    def _with_each_cross_path(
        self, trace: Trace, own: Structure, has: Effects, guesses: list[Guess]
    ) -> Iterator[_Joint]:
        def solve(path: CrossPath | None, starts: list[Guess]) -> _Joint:
            return self._solve(trace, own, has, path, starts)

        yield (free := solve(CrossPath(FIRST_ORDER), guesses))
        guess = free.candidate.guess
        lagged = _second_lags(guess, CROSS, trace)
        yield solve(None, [guess])
        known = [guess | cross for cross in self._known]
        yield (second := solve(CrossPath(SECOND_ORDER), lagged + known))
        yield solve(CrossPath(SECOND_WITH_ZERO), [second.candidate.guess, *lagged])
        # Where the record can tell two lags apart, taking them for one would only bias the gains.
        if own.slow != "none" and (own.slow != "lag" or guess["rate"] * trace.span < 1):
            yield solve(CrossPath(Structure("shared", own.slow), shared=True), [guess])
            yield solve(CrossPath(Structure("shared", own.slow, "lag"), shared=True), lagged)

    def _solve(
        self,
        trace: Trace,
        own: Structure,
        has: Effects,
        path: CrossPath | None,
        guesses: list[Guess],
    ) -> _Joint:
        problem = TwoInputs(trace, own, has, self.partner, path)
        start = min(map(problem.evaluate, guesses), key=lambda candidate: candidate.error)
        return _Joint(problem, problem.solve(start.guess))

    def _crossing(self) -> Reals:
        problem, best = self._best_fit
        on_every_row = TwoInputs(self._trace, best.structure, best.has, self.partner, problem.path)
        return on_every_row.crossing(best)

    def _scores(self, penalty: float | None = None) -> tuple[Reals, float]:
        """Return Schwarz's criterion for each fit, and the variance of an independent sample."""
        search, tried = Search(self._tried[0].problem.trace, ()), [c for _, c in self._tried]
        closest = min(tried, key=search.misfit)
        count = search.count / search.memory(closest)
        price = penalty or max(math.log(count), MIN_PENALTY)
        scores = [
            count * search.misfit(c) + price * c.size if c.mix[0] and c.plausible else math.inf
            for c in tried
        ]
        if math.isinf(min(scores)):
            raise Aborted(NO_RESPONSE, "no-response")
        return np.array(scores), search.error(closest) / count

    def _best(self) -> _Joint:
        return self._tried[int(self._scores()[0].argmin())]

    def _likely(self, random: np.random.Generator) -> tuple[Paths, ...]:
        scores, variance = self._scores(CANDIDATE_PENALTY)
        weights = np.exp((scores.min() - scores) / 2)
        shares = np.cumsum(weights) / weights.sum()
        chosen = np.searchsorted(shares, (np.arange(LIKELY) + 0.5) / LIKELY)
        variance *= WIDER_WITH_FAULT if self.fit.faulty else 1.0
        drawn = [
            paths
            for at, count in zip(*np.unique(chosen, return_counts=True), strict=True)
            for paths in _draw(self._tried[at], variance, count, random)
        ]
        return tuple(drawn[k] for k in random.permutation(LIKELY))


def _draw(
    joint: _Joint, variance: float, count: int, random: np.random.Generator
) -> Iterator[Paths]:
    """Draw the times and solve for the gains, because their confidence region is curved."""
    problem, best = joint
    x, searched = problem.encode(best.guess), len(problem.names)
    information = best.information(variance)
    of_the_times = root_of_inverse(information)[:searched]
    of_the_gains = root_of_inverse(information[searched:, searched:])
    allowed = best.error + _OUT_OF_THE_VALLEY * variance * (searched + 2)
    for _ in range(count):
        step = of_the_times @ random.standard_normal(len(information))
        moved = (problem.evaluate(problem.decode(x + step / 2**k)) for k in range(_DRAWINGS_IN))
        found = next((candidate for candidate in moved if candidate.error < allowed), best)
        mix = found.mix + of_the_gains @ random.standard_normal(len(found.mix))
        yield problem.paths(found.guess, mix)


def _second_lags(guess: Guess, prefix: str, trace: Trace) -> list[Guess]:
    dead_time, lag = guess[prefix + "dead_time"], 1 / guess[prefix + "rate"]
    taken = (share * max(dead_time, trace.interval) for share in _SECOND_LAGS)
    starts = [{"dead_time": max(dead_time - x, 0.0), "lag": x} for x in taken]
    starts.append({"dead_time": dead_time / 2, "lag": lag / 3, "rate": 2 / lag})
    return [guess | {prefix + name: x for name, x in start.items()} for start in starts]


def _start(trace: Trace, partner: Moves) -> Guess:
    """Find the best two first-order paths on a grid. One Gram matrix scores every pair."""
    (time, pv), dt, span = trace.samples, trace.interval, trace.span
    dead_times = np.geomspace(dt / 2, _LATEST * span, _GRID[0])
    later = np.union1d(dead_times, np.linspace(0, _LATE_CROSS * span, _LATE_STEPS)[1:])
    rates = np.geomspace(2 / SLOWEST_LAG / span, 1 / (2 * dt), _GRID[1])
    steady = np.linalg.qr(np.column_stack([np.ones(len(time)), time - time.mean()]))[0]

    def responses(moves: Moves, delays: Reals) -> Reals:
        rows = np.vstack([modes(-rates, moves, time - dead_time) for dead_time in delays])
        rows -= rows @ steady @ steady.T
        return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300))

    own, cross = responses(trace.moves, dead_times), responses(partner, later)
    a, b, alike = (own @ pv)[:, None], (cross @ pv)[None, :], own @ cross.T
    explained = (a**2 + b**2 - 2 * alike * a * b) / np.maximum(1 - alike**2, 1e-3)
    i, j, k, m = np.unravel_index(int(explained.argmax()), (*_GRID, len(later), _GRID[1]))
    return {
        "dead_time": float(dead_times[i]),
        "rate": float(rates[j]),
        CROSS + "dead_time": float(later[k]),
        CROSS + "rate": float(rates[m]),
    }
