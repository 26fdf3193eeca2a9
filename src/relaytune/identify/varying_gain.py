"""Tries a gain that varies: along a smooth curve before or after the dynamics, or with time.

A dead band, a split range or a random disturbance can each imitate one.
"""

import itertools
from dataclasses import replace

from relaytune.identify.parameters import Guess
from relaytune.identify.prediction_error import Candidate
from relaytune.identify.residual_test import nonlinear_evidence
from relaytune.identify.search import WHITE, Search
from relaytune.identify.structures import RARE, Effects
from relaytune.identify.valve import MAX_VALVE_MOVES

# Starting points. The centre and the width are shares of the range that the data cover.
_PEAKS = itertools.product((0.1, 0.3, 0.5, 0.7, 0.9), (0.15,), (0.1,))
_ONE_SIDED = itertools.product((-0.2, 1.2), (0.1,), (0.4, 1.8))
_BENDS: list[Guess] = [
    {"centre": centre, "width": width, "power": power}
    for centre, width, power in (*_PEAKS, *_ONE_SIDED)
]
_HINT = 14.0  # variances. A linear plant gives more in one record of 20
_REMOVED = 0.75  # a real curve leaves at most this share of the straight model's squared error
_WITHIN_REACH = 1.5  # times the error of a model that has left only noise
_TREND_EVIDENCE = 8.0  # variances, in a score test
_MIN_MOVES = 6  # fewer cannot tell the time from the level or the direction


def try_bends(search: Search) -> Candidate | None:
    """Return the best fit with a curve alone, if other effects beside it could make it the best."""
    trace, best = search.trace, search.best
    straight = (c for c in search.ranked() if not (c.has.faults or c.has.load))
    base = next((c for c in straight if c.structure not in RARE and not c.structure.zeros), None)
    if base is None or trace.is_one_bump or trace.crosses_split or best.model.runaway:
        return None
    imitated = best.has.curve or best.has.split or (best.has.valve and best.has.random)
    if not (best.mix[0] and (imitated or nonlinear_evidence(search) > _HINT)):
        return None
    # Between two levels, any curve on the output is a straight line.
    shows = trace.shows_the_valve or len(trace.moves[0]) > MAX_VALVE_MOVES
    sides = [replace(base.has, bend="pv"), *[replace(base.has, bend="output")] * shows]
    guesses = [base.guess | start for start in _BENDS]
    bent = min((search.attempt(base.structure, has, guesses) for has in sides), key=search.misfit)
    explained = not best.has.random and search.memory(best) <= WHITE
    if explained and search.error(bent) > _WITHIN_REACH * search.error(best):
        return None
    return bent if search.error(bent) < _REMOVED * search.error(base) else None


def try_trend(search: Search) -> None:
    """Try it in place of the best fit's curves. Together, the two could imitate anything."""
    best = search.best
    if len(search.trace.moves[0]) < _MIN_MOVES or best.structure in RARE or not best.mix[0]:
        return
    linear = Effects(drift=True, random=best.has.random)
    straight = replace(best.has, drift=True, curve=False, split=False, bend=None)
    for has in dict.fromkeys((linear, straight)):
        base = search.problem(best.structure, has).evaluate(best.guess)
        removed = base.explained_by((base.caused * base.problem.share_of_record)[None, :])
        if search.stands_out(removed, base, _TREND_EVIDENCE):
            search.attempt(best.structure, replace(has, trend=True), [best.guess | {"trend": 0.0}])
