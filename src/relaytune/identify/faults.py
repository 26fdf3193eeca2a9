"""The faults for which a fit gives strong evidence, each with its size."""

import math
from typing import NamedTuple

from relaytune.identify.prediction_error import Candidate
from relaytune.identify.search import Search

# Twice the log of the odds against every candidate that lacks the fault (Schwarz's criterion).
_EVIDENCE = 5.0
_OF_THE_PLANT = ("unstable-plant", "resonance")
_SEEN_ANYWAY = (*_OF_THE_PLANT, "nonlinear-gain", "periodic-upset", "ripple")
# Smaller faults do not matter for control, and may be a misfit.
_MIN_BAND = 0.04  # of the output's travel
_MIN_STROKE = 2  # samples
_MIN_RATIO = 1.3  # between the two sides of a split
_MIN_CURVE = 1.3  # the highest gain over the lowest
_MIN_LOAD = 0.02  # of the output's travel, as a standard deviation
_MIN_MEMORY = 0.1  # of the plant's time scale. A faster disturbance counts as noise
_MAX_RIPPLE = 0.15  # of that time scale. No loop can reject so fast a cycle
_MIN_SINE = 0.05  # of what the output did to the PV, rms
_MIN_CYCLES = 1.2  # of a sine in the record: less may be any slow change


class Fault(NamedTuple):
    """`code` and `size` are a finding's. `evidence` is the decimal log of the odds for it."""

    code: str
    size: float
    evidence: float


def faults(search: Search, final: Candidate, explained: bool) -> list[Fault]:
    """`final` is the search's best candidate, possibly refitted on more rows.

    If it has not `explained` the record, its odds against the other candidates name no cause.
    """
    scores, best, found = search.scores(), search.best, []
    sizes = _sizes(final)
    if final.on_bound in final.structure.parameters:  # the rest may only make up for that misfit
        sizes = {code: size for code, size in sizes.items() if code in _OF_THE_PLANT}
    if not explained or abs(math.log(final.gain_growth)) >= math.log(_MIN_CURVE):
        sizes = {code: size for code, size in sizes.items() if code in _SEEN_ANYWAY}
    for code, size in sizes.items():
        ranked = (c for c in search.ranked() if code not in _sizes(c))
        other = next(ranked, None)
        margin = scores[other] - scores[best] if other else math.inf
        if margin >= _EVIDENCE or code == "unstable-plant":  # the design depends on that one
            found.append(Fault(code, size, max(margin, 0.0) / 2 / math.log(10)))
    return found


def _sizes(candidate: Candidate) -> dict[str, float]:
    problem, guess, has, sizes = candidate.problem, candidate.guess, candidate.has, {}
    trace, travel = problem.trace, problem.trace.travel
    if not candidate.mix[0]:
        return {}
    scale = candidate.model.sampled(trace.interval).time_scale
    if has.dead_band and guess["band"] >= _MIN_BAND:
        sizes["dead-band"] = guess["band"] * travel
    if has.slow_valve and guess["stroke"] > _MIN_STROKE * trace.interval:
        sizes["slow-valve"] = travel / guess["stroke"]
    sized = "ratio" in problem.names and candidate.on_bound != "ratio"
    if sized and abs(math.log(guess["ratio"])) >= math.log(_MIN_RATIO):
        sizes["split-gain"] = guess["ratio"]
    if (ratio := float(candidate.slopes.max() / candidate.slopes.min())) >= _MIN_CURVE:
        sizes["nonlinear-gain"] = ratio
    seen = has.sine and guess["frequency"] * trace.span >= _MIN_CYCLES
    if seen and candidate.sine >= _MIN_SINE * candidate.caused.std():
        period = 1 / guess["frequency"]
        sizes["ripple" if period < _MAX_RIPPLE * scale else "periodic-upset"] = period
    if candidate.noise and not candidate.sensor_noise:
        load = candidate.noise.load(candidate.error, candidate.model, trace.interval)
        slow = has.random == "pv" or guess["memory"] > _MIN_MEMORY * scale
        if slow and load >= _MIN_LOAD * travel:
            sizes["wandering-load"] = load
    if runaway := candidate.model.runaway:
        sizes["unstable-plant"] = runaway
    if rings := candidate.model.resonance:
        sizes["resonance"] = rings
    return sizes
