"""A grid search for stiction, whose error surface is too rough for the solver."""

from dataclasses import replace

from relaytune.identify.parameters import Guess
from relaytune.identify.prediction_error import Candidate
from relaytune.identify.search import Search

_SLIPS = (0.35, 0.5, 0.7, 1.0)  # of the band


def stickiest(search: Search, base: Candidate, guesses: list[Guess]) -> Candidate | None:
    """Return the best start with a slip, among those in which the valve misses a move."""
    plain = replace(base.has, initial_state=False, random=None, sine=False, dead_band=True)
    free, tried, seen = search.problem(base.structure, plain), [], set()
    for slip in _SLIPS:
        problem = search.problem(base.structure, replace(plain, slip=slip))
        for guess in guesses:
            levels = problem.moves(guess)[1].tobytes()
            if levels not in seen and levels != free.moves(guess)[1].tobytes():
                seen.add(levels)
                tried.append(problem.evaluate(guess))
    return min(tried, key=lambda c: c.error, default=None)
