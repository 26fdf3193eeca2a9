"""The candidate models that have been fitted to a trace, and their ranking."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from relaytune.identify import starts
from relaytune.identify.parameters import Guess
from relaytune.identify.prediction_error import Candidate, Problem
from relaytune.identify.structures import (
    FIRST_ORDER,
    RARE,
    SECOND_ORDER,
    TWO_MASS,
    Effects,
    Structure,
)
from relaytune.identify.trace import Trace, correlation_length

# A share of the PV's standard deviation. A smaller error does not matter for control, so a
# richer model earns nothing by removing it.
_NEGLIGIBLE = 0.002
_QUIET = 0.025  # of the swing that a relay of this travel would give, rms
_SWINGS_APART = 6  # the setpoint's two levels, in a usual test in auto
_LEFT_IF_REAL = 0.15  # a real fault reduces the squared error to this fraction
WHITE = 1.25  # samples. A residual with a shorter correlation time is white noise
MIN_PENALTY = 4.0  # per parameter: on a short record, ln(n) lets needless ones in
_MIN_INDEPENDENT = 10  # samples: with fewer, the penalty would outweigh any better fit

# How widely to search. Larger counts miss the best fit less often, and take longer.
_GRID_DEAD_TIMES = 14
_BEST_VARIED = 2  # structures that are tried with other disturbances
_BEST_SPREAD = 6  # structures that are then given the winning disturbances


class Search:
    def __init__(self, trace: Trace, structures: tuple[Structure, ...]) -> None:
        self.trace, self.structures = trace, structures
        self.found: dict[tuple[Structure, Effects], Candidate] = {}
        pv = trace.samples[1]
        self.count = len(pv)
        self._floor = len(pv) * (_NEGLIGIBLE * float(pv.std())) ** 2 + 1e-300
        self._quiet_error: float | None = None
        self._lengths: dict[Candidate, float] = {}

    def problem(self, structure: Structure, has: Effects) -> Problem:
        return Problem(self.trace, structure, has)

    def attempt(self, structure: Structure, has: Effects, guesses: list[Guess]) -> Candidate:
        problem = self.problem(structure, has)
        start = min(map(problem.evaluate, guesses), key=self.misfit).guess if guesses[1:] else None
        found = self.offer(problem.solve(start or guesses[0]))
        if has.earlier_output and has.faults and not found.plausible:  # the fault explains it
            self.attempt(structure, replace(has, earlier_output=False), [found.guess])
        return found

    def offer(self, candidate: Candidate) -> Candidate:
        key = candidate.structure, candidate.has
        if key not in self.found or self.misfit(candidate) < self.misfit(self.found[key]):
            self.found[key] = candidate
        return self.found[key]

    def ladder(self, has: Effects, known: Guess | None = None, *, wide: bool = True) -> None:
        """Fit every usual structure, each started from the simpler ones.

        `known` has the disturbances' parameters and, unless the search is `wide`, a plant's too.
        """
        trace, known = self.trace, known or {}
        guesses = starts.grid(trace, _GRID_DEAD_TIMES) + starts.echoes(trace) if wide else [known]
        first = self.attempt(FIRST_ORDER, has, [known | guess for guess in guesses])
        second = zeroed = None
        for structure in self.structures:
            if structure in RARE or structure == FIRST_ORDER:
                continue
            if structure.fast == "none":
                self.attempt(structure, has, [first.guess])
                continue
            if second is None:
                near, far = starts.second_lags(first.guess, trace)
                self.attempt(SECOND_ORDER, has, near + [known] * ("lag" in known))
                second = self.attempt(SECOND_ORDER, has, far)
            if structure != SECOND_ORDER:
                guesses = starts.from_second_order(structure, second.guess, trace)
                self.attempt(structure, has, guesses)
            if structure.zeros and zeroed:
                self.attempt(structure, has, starts.equal_lags(zeroed.guess))
            elif structure.zeros:
                zeroed = self.attempt(structure, has, starts.slow_pairs(first.guess, trace))

    def adopt(self, candidate: Candidate) -> None:
        """Refit the other structures with this candidate's disturbances."""
        own = candidate.structure.parameters
        shared = {k: v for k, v in candidate.guess.items() if k not in own}
        best = {c.structure: c.guess for c in reversed(self.ranked())}
        for structure in best:
            guesses = [best[structure] | shared]
            if set(structure.parameters) <= candidate.guess.keys():
                guesses.append(candidate.guess)
            usual = structure.fast != "none" and structure not in RARE
            if usual and "rate" in candidate.guess and "lag" in candidate.guess:
                guesses += starts.from_second_order(structure, candidate.guess, self.trace)
            if (structure, candidate.has) not in self.found:
                self.attempt(structure, candidate.has, guesses)

    def vary(self, choices: Iterable[Effects]) -> None:
        """Try other initial states on the best structures, and give the winner to the rest."""
        had = self.best.has
        best_fits = self.best_fits(had, _BEST_SPREAD)
        for choice in choices:
            has = replace(had, drift=choice.drift, initial_state=choice.initial_state)
            for candidate in best_fits[:_BEST_VARIED] * (has != had):
                self.attempt(candidate.structure, has, [candidate.guess])
        has = self.best.has
        shared = {name: self.best.guess[name] for name in has.parameters}
        for other in best_fits:
            if (other.structure, has) not in self.found:
                self.attempt(other.structure, has, [other.guess | shared])

    def error(self, candidate: Candidate) -> float:
        """Add a floor to the squared error, so that negligible gains do not count."""
        return candidate.error + self._floor * (candidate.noise.passes if candidate.noise else 1.0)

    def misfit(self, candidate: Candidate) -> float:
        """Minus twice the log likelihood, per sample."""
        return math.log(self.error(candidate)) + candidate.balance / self.count

    def memory(self, candidate: Candidate) -> float:
        """Return how many of its prediction errors are worth one independent sample."""
        if candidate not in self._lengths:
            share = candidate.error / self.error(candidate)
            self._lengths[candidate] = 1 + share * (correlation_length(candidate.residual) - 1)
        return self._lengths[candidate]

    @property
    def independent_samples(self) -> float:
        length = self.memory(min(self._allowed or self.found.values(), key=self.misfit))
        return max(self.count / length, min(self.count, _MIN_INDEPENDENT))

    def variance(self, candidate: Candidate) -> float:
        """The variance of one sample's error, raised to allow for correlated residuals."""
        free = max(self.count - candidate.size, 1) / self.count
        return self.error(candidate) / self.independent_samples / free

    def scores(self, penalty: float | None = None) -> dict[Candidate, float]:
        """Schwarz's (1978) criterion, or another penalty per parameter. Lower is better."""
        count = self.independent_samples
        price = penalty or max(math.log(count), MIN_PENALTY)

        def score(candidate: Candidate) -> float:
            # The last factor is Hurvich and Tsai's (1989), for records with few samples.
            free = max(count - candidate.size - 1, count / 2)
            return count * self.misfit(candidate) + price * candidate.size * count / free

        return {c: score(c) for c in self._allowed}

    @property
    def _allowed(self) -> list[Candidate]:
        wanted = (c for c in self.found.values() if c.structure in self.structures)
        return [c for c in wanted if c.plausible and not self._fits_misfit(c)]

    def note_if_quiet(self) -> bool:
        """Return whether the best fit's error is so small that it may only lack more lags."""
        best, trace = self.best, self.trace
        point = best.model.sampled(trace.interval).ultimate if best.mix[0] else None
        swing = 2 * trace.travel / math.pi / point.ku if point else 0.0
        if trace.setpoint:  # the controller's inverse has a tiny Ku, and would always seem quiet
            swing = min(swing, float(np.ptp(np.append(trace.setpoint[1], 0.0))) / _SWINGS_APART)
        if best.error < self.count * (_QUIET * swing) ** 2:
            self._quiet_error = self.error(best)
        return self._quiet_error is not None

    def _fits_misfit(self, candidate: Candidate) -> bool:
        """Any fault, disturbance or faint resonance can absorb a small error that lags cause."""
        has, quiet = candidate.has, self._quiet_error
        if quiet is None or not (has.faults or has.load or candidate.structure == TWO_MASS):
            return False
        return bool(has.random) or self.error(candidate) > _LEFT_IF_REAL * quiet

    def ranked(self) -> list[Candidate]:
        scores = self.scores()
        return sorted(scores, key=scores.__getitem__)

    @property
    def best(self) -> Candidate:
        return self.ranked()[0]

    def best_fits(self, has: Effects, count: int) -> list[Candidate]:
        return [c for c in self.ranked() if c.has == has][:count]

    def stands_out(self, removed: np.ndarray, candidate: Candidate, variances: float) -> bool:
        """Return whether the best extra column would remove this many samples' error."""
        return bool(removed.max() >= variances * self.error(candidate) / self.count)
