"""When a test asks for its next fit, and when it ends. Each limit trades plant time for certainty.

Lengths are in periods of the fitted model, which are about one Pu. The spread is the model's
uncertainty over the uncertainty that is wanted. The cost is the disturbance IAE of settings that
are safe on all likely models, over that of the best settings for the fitted model.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from relaytune.experiments.record import FitAnswer, FitQuestion, Record

MIN_SAMPLES = 80  # a shorter record may show only the start of an inverse response
_PERIODS_PER_SPREAD = 3.5  # a longer test accepts a larger spread, in this proportion
_OF_THE_TIMEOUT = 0.85  # the last fit starts by then, so that the run has a result
_MIN_GROWTH = 1.1  # of the test's length, from one fit to the next


class GiveUp(NamedTuple):
    """A test ends once it has reached all of these. A bad model's period can be far too short."""

    moves: int = 0
    periods: float = 0.0
    fits: int = 0
    spread: float = 0.0  # if it is given, the model must also have been refused


@dataclass(frozen=True)
class Policy:
    min_moves: int
    min_periods: float
    give_up: tuple[GiveUp, ...]
    growth: Callable[[FitAnswer], float]  # of the test's length, from one fit to the next
    max_growth: float
    overrun: float = 1.05  # a fit is made this far past a limit, since the period may grow
    enough_periods: float = math.inf  # from this length on, any valid model ends the test
    patience: float = 1.0  # a factor on `_PERIODS_PER_SPREAD`
    max_cost: Callable[[float], float] = lambda periods: math.inf
    final_at_once: bool = True  # a refusal that more data cannot lift ends even a short test


def _growth_in_manual(answer: FitAnswer) -> float:
    return 1.6 if answer.spread > 4 and not answer.plain else 1.3 if answer.spread > 1.5 else 1.15


def in_manual(answer: FitAnswer) -> Policy:
    """A plant without faults needs one whole cycle. Each fault needs a few more moves."""
    return Policy(
        min_moves=3 if answer.plain else 6,
        min_periods=1.9 if answer.plain else 4.5,
        give_up=(GiveUp(moves=40), GiveUp(moves=12, periods=20), GiveUp(moves=6, periods=60)),
        growth=_growth_in_manual,
        max_growth=2.0,
        overrun=1.03,
        enough_periods=5.5 if answer.plain else 19.0,
        patience=1.5 if answer.randomly_disturbed else 1.0,  # it hides more than the spread shows
    )


def in_auto(answer: FitAnswer, design_period: float) -> Policy:
    """The test must cover `design_period`, in periods, or a slow lag passes for a disturbance."""
    return Policy(
        min_moves=5,
        min_periods=max(5.5, 2.0 * design_period)
        if answer.faulty
        else max(3.5, 1.2 * design_period),
        give_up=(GiveUp(moves=64), GiveUp(moves=20, periods=60), GiveUp(14, 25, spread=15)),
        growth=lambda answer: 1.3 if answer.valid and answer.cost < 1.3 else 1.6,
        max_growth=2.5,
        max_cost=lambda periods: min(1.04 + 0.003 * periods, 1.15),
    )


def of_a_pair(answer: FitAnswer, period: float) -> Policy:
    """The moves must have come through each cross path. One that has not shown may still come."""
    crossing = [2.5 * x.dead_time / period if x else 24.0 for _, x in answer.pair or ()]
    least = max([6.0 if answer.faulty else 4.0, *crossing])
    return Policy(
        min_moves=4,
        min_periods=least,
        give_up=(GiveUp(fits=14), GiveUp(moves=4, periods=max(least, 30))),
        growth=lambda answer: 1.3,
        max_growth=2.2,
        enough_periods=14.0,
        max_cost=lambda periods: 1.02 + 0.008 * periods,
        final_at_once=False,
    )


class StopRule:
    """Follows one test. Its times are in seconds from `start`, the time of the first move."""

    def __init__(
        self, start: float, first_fit: float, timeout: float | None, shortest: float = 0.0
    ) -> None:
        self._last_fit, self._shortest = _OF_THE_TIMEOUT * (timeout or math.inf) - start, shortest
        self.start, self.asked_at, self.fits = start, 0.0, 0
        self.next_fit = min(first_fit, max(self._last_fit, shortest))

    def has_time(self, record: Record, seconds: float) -> bool:
        return record.now - self.start + seconds < self._last_fit

    def is_due(self, record: Record) -> bool:
        return record.now - self.start >= self.next_fit and not record.waiting

    def ask(self, record: Record, since: float) -> None:
        record.ask(FitQuestion(since))
        self.asked_at = record.now - self.start

    def ends(self, policy: Policy, answer: FitAnswer, period: float, moves: int) -> bool:
        """True if the test ends with this fit. If not, `next_fit` is when the next one is due."""
        self.fits += 1
        length, last_fit = self.asked_at, self._last_fit
        least = policy.min_periods * period * policy.overrun
        due = max(policy.growth(answer) * length, min(least, policy.max_growth * length))
        if answer.valid:
            enough = max(policy.enough_periods, policy.min_periods) * period * policy.overrun
            due = min(due, max(_MIN_GROWTH * length, enough))
        self.next_fit = min(max(due, self._shortest), last_fit)
        if length < self._shortest:
            return False
        return length >= last_fit or self._enough(policy, answer, length / period, moves)

    def _enough(self, policy: Policy, answer: FitAnswer, periods: float, moves: int) -> bool:
        reached = GiveUp(moves, periods, self.fits, 0.0 if answer.valid else answer.spread)
        if any(all(a >= b for a, b in zip(reached, x, strict=True)) for x in policy.give_up):
            return True
        long_enough = periods >= policy.min_periods and moves >= policy.min_moves
        if answer.final:
            return long_enough or policy.final_at_once
        if not (answer.valid and long_enough):
            return False
        sure = answer.spread <= max(1.0, periods / (_PERIODS_PER_SPREAD * policy.patience))
        return periods >= policy.enough_periods or (
            sure and answer.cost <= policy.max_cost(periods)
        )
