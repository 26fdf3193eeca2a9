"""Explanations that a wander can stand in for in closed loop, each tried from a fresh start."""

import numpy as np

from relaytune.identify import starts
from relaytune.identify.search import Search
from relaytune.identify.stiction import stickiest
from relaytune.identify.structures import (
    FIRST_ORDER,
    LAGGED_INTEGRATOR,
    RINGS,
    SECOND_ORDER,
    THIRD_ORDER,
    Effects,
)

_SINES_TRIED_AGAIN = 3  # the best so far: each has a frequency of its own
_WORTH_MORE_LAGS = 4.0  # times the leader's squared error: one lag that is worse has no prospects
_FINE_BANDS = np.geomspace(0.08, 0.4, 12).tolist()  # of the output's travel
_USUAL_LAG = 2.5  # ultimate periods
_SHORTER_LAGS = (1.0, 0.5, 0.25)  # of a second lag, once the first is slower


def try_sine_in_full_swing(search: Search) -> None:
    """A controller has been answering a periodic upset all along, so its plant is not at rest.

    Without that state, the sine loses to a wander, or to a plant that rings at its period.
    """
    leader = search.leader
    rings = leader.guess.get("damping", 1.0) < RINGS
    sines = [c for c in search.ranked() if c.has.sine]
    guesses = [c.guess for c in sines[:_SINES_TRIED_AGAIN]]
    if rings:
        guesses.append(leader.guess | {"frequency": 1 / (2 * np.pi * leader.guess["lag"])})
    if not guesses or not (rings or leader.has.random):
        return
    has = Effects(sine=True, initial_state=True)
    simple = search.attempt(FIRST_ORDER, has, [{"rate": 0.0} | guess for guess in guesses])
    if search.error(simple) < _WORTH_MORE_LAGS * search.error(leader):
        search.ladder(has, simple.guess, wide=False)


def try_stiction_on_one_lag(search: Search) -> None:
    """In closed loop a wander can stand in for a valve's slips, and bends the lags to suit."""
    leader, trace = search.leader, search.trace
    if not leader.has.random or leader.has.dead_band or not trace.shows_the_valve:
        return
    scale = leader.model.sampled(trace.interval).time_scale
    delay = leader.guess["dead_time"] + min(leader.guess.get("lag", 0.0), scale / 8)
    guess = {"dead_time": delay, "rate": 1 / (_USUAL_LAG * scale), "slack": 0.5}
    base = search.problem(FIRST_ORDER, Effects()).evaluate(guess)
    if best := stickiest(search, base, [guess | {"band": band} for band in _FINE_BANDS]):
        search.attempt(FIRST_ORDER, best.has, [best.guess])
        if search.leader is not leader:
            search.adopt(search.leader)


def try_slower_plant(search: Search) -> None:
    """A load's memory and the plant's slowest lag shape the wander alike, and may be swapped.

    In closed loop the output has too little to show at low frequencies to pull them apart.
    """
    leader, trace = search.leader, search.trace
    if leader.has.random not in ("load", "both") or not leader.guess.get("rate"):
        return
    guess = {"lag": trace.interval} | leader.guess
    swapped = guess | {"rate": 1 / trace.span, "memory": 1 / guess["rate"]}
    guesses = [swapped | {"lag": share * guess["lag"]} for share in _SHORTER_LAGS]
    for structure in (LAGGED_INTEGRATOR, SECOND_ORDER):
        search.attempt(structure, leader.has, guesses)
    second = swapped | search.found[LAGGED_INTEGRATOR, leader.has].guess
    search.attempt(THIRD_ORDER, leader.has, starts.from_second_order(THIRD_ORDER, second, trace))
