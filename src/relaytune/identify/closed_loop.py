"""Fresh starts for the models that a disturbance model can displace in closed loop."""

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
_WORTH_MORE_LAGS = 4.0  # the largest squared error of a first-order fit, relative to the best fit's
_FINE_BANDS = np.geomspace(0.08, 0.4, 12).tolist()  # of the output's travel
_USUAL_LAG = 2.5  # ultimate periods
_SHORTER_LAGS = (1.0, 0.5, 0.25)  # of a second lag, once the first is slower


def try_sine_in_full_swing(search: Search) -> None:
    """Fit a sine with an initial state, because a periodic disturbance began before the test.

    Without that state, a random disturbance or a resonant plant fits better than the sine.
    """
    best = search.best
    rings = best.guess.get("damping", 1.0) < RINGS
    sines = [c for c in search.ranked() if c.has.sine]
    guesses = [c.guess for c in sines[:_SINES_TRIED_AGAIN]]
    if rings:
        guesses.append(best.guess | {"frequency": 1 / (2 * np.pi * best.guess["lag"])})
    if not guesses or not (rings or best.has.random):
        return
    has = Effects(sine=True, initial_state=True)
    simple = search.attempt(FIRST_ORDER, has, [{"rate": 0.0} | guess for guess in guesses])
    if search.error(simple) < _WORTH_MORE_LAGS * search.error(best):
        search.ladder(has, simple.guess, wide=False)


def try_stiction_on_one_lag(search: Search) -> None:
    """In closed loop, a disturbance model can absorb a valve's slips and bias the lags."""
    best_fit, trace = search.best, search.trace
    if not best_fit.has.random or best_fit.has.dead_band or not trace.shows_the_valve:
        return
    scale = best_fit.model.sampled(trace.interval).time_scale
    delay = best_fit.guess["dead_time"] + min(best_fit.guess.get("lag", 0.0), scale / 8)
    guess = {"dead_time": delay, "rate": 1 / (_USUAL_LAG * scale), "slack": 0.5}
    base = search.problem(FIRST_ORDER, Effects()).evaluate(guess)
    if best := stickiest(search, base, [guess | {"band": band} for band in _FINE_BANDS]):
        search.attempt(FIRST_ORDER, best.has, [best.guess])
        if search.best is not best_fit:
            search.adopt(search.best)


def try_slower_plant(search: Search) -> None:
    """Swap the disturbance's time constant with the slowest lag: closed-loop data confuse them."""
    best, trace = search.best, search.trace
    if best.has.random not in ("load", "both") or not best.guess.get("rate"):
        return
    guess = {"lag": trace.interval} | best.guess
    swapped = guess | {"rate": 1 / trace.span, "memory": 1 / guess["rate"]}
    guesses = [swapped | {"lag": share * guess["lag"]} for share in _SHORTER_LAGS]
    for structure in (LAGGED_INTEGRATOR, SECOND_ORDER):
        search.attempt(structure, best.has, guesses)
    second = swapped | search.found[LAGGED_INTEGRATOR, best.has].guess
    search.attempt(THIRD_ORDER, best.has, starts.from_second_order(THIRD_ORDER, second, trace))
