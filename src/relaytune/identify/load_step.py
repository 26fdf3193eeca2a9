"""The search for one step in the load disturbance."""

from dataclasses import replace

import numpy as np

from relaytune.control.model import Reals
from relaytune.identify import starts
from relaytune.identify.prediction_error import Candidate
from relaytune.identify.search import Search
from relaytune.identify.structures import (
    FIRST_ORDER,
    LAGGED_INTEGRATOR,
    LAGGED_UNSTABLE,
    Effects,
)

_EVIDENCE = 14.0  # in variances: the best of many trial times reaches about 10 by chance
_MIN_REVERSALS = 2  # of the output. With fewer, a load step could imitate the response
_LATEST = 0.97  # of the record: a later load would show in too few samples

# How widely to search. Larger counts miss the best fit less often, and take longer.
_TIMES = 48
_GRID_STRIDE = 6  # the coarse search takes one in so many of the times
_GRID_DEAD_TIMES = 8
_STARTS = 3  # the best points of that grid, which are solved
_ROUNDS = 12  # of the solver, for each: enough to rank them
_BEST_FITS = 2
_UNSTABLE_LOAD_TIMES = (0.05, 0.2, 0.4, 0.6)  # of the record
_UNSTABLE_DELAYS = (0.005, 0.02, 0.06)  # of the record


def _times(search: Search) -> Reals:
    return np.quantile(search.trace.samples[0], np.linspace(0, _LATEST, _TIMES))


def _can_show_one(search: Search) -> bool:
    turns = np.diff(np.sign(np.diff(search.trace.moves[1], prepend=0)))
    return bool(np.count_nonzero(turns) >= _MIN_REVERSALS)


def try_load(search: Search, base: Candidate) -> bool:
    """Add a load step to this candidate, if its residuals point to one."""
    if not _can_show_one(search):
        return False
    times = _times(search)
    removed = base.explained_by(np.array([base.problem.step(base.guess, t) for t in times]))
    if not search.stands_out(removed, base, _EVIDENCE):
        return False
    has = replace(base.has, load=True, drift=False, initial_state=False)
    guess = base.guess | {"load_time": float(times[removed.argmax()])}
    search.attempt(base.structure, has, [guess])
    return True


def seek_load(search: Search, earlier_output: bool) -> None:
    """Search from scratch, since a large load step spoils every fit that lacks it."""
    has, times = Effects(load=True, earlier_output=earlier_output), _times(search)
    problem = search.problem(FIRST_ORDER, has)
    grid = [
        guess | {"load_time": float(t)}
        for t in times[::_GRID_STRIDE]
        for guess in starts.grid(search.trace, _GRID_DEAD_TIMES)
    ]
    near = sorted(map(problem.evaluate, grid), key=lambda c: c.error)[:_STARTS]
    best = search.offer(min((problem.solve(c.guess, _ROUNDS) for c in near), key=lambda c: c.error))
    search.ladder(has, best.guess, wide=False)
    # Under a richer structure the load may belong at another time.
    for candidate in search.best_fits(has, _BEST_FITS):
        guesses = [candidate.guess | {"load_time": float(t)} for t in times]
        search.attempt(candidate.structure, has, guesses)


def seek_load_on_unstable(search: Search, growth: float) -> None:
    """Search dead time and load step together, since a diverging PV hides each one alone."""
    if not _can_show_one(search):
        return
    trace = search.trace
    problem = search.problem(LAGGED_UNSTABLE, Effects(load=True))
    guesses = [
        {"growth": growth, "dead_time": delay, "lag": delay, "load_time": float(at)}
        for delay in (share * trace.span for share in _UNSTABLE_DELAYS)
        for at in np.quantile(trace.samples[0], _UNSTABLE_LOAD_TIMES)
    ]
    best = min((problem.solve(guess, _ROUNDS) for guess in guesses), key=lambda c: c.error)
    best = search.offer(problem.solve(best.guess))
    search.attempt(LAGGED_INTEGRATOR, best.has, [best.guess])  # a level also diverges so
