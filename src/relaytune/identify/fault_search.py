"""Lets the faults of a real loop compete for what a linear plant in white noise leaves over."""

from dataclasses import replace

import numpy as np

from relaytune.identify import closed_loop, starts
from relaytune.identify.load_step import seek_load, seek_load_on_unstable, try_load
from relaytune.identify.parameters import Guess
from relaytune.identify.prediction_error import Candidate
from relaytune.identify.search import Search
from relaytune.identify.stiction import stickiest
from relaytune.identify.structures import (
    FIRST_ORDER,
    LAGGED_UNSTABLE,
    OSCILLATORY,
    RINGS,
    SECOND_ORDER,
    STARTING_STATES,
    TWO_MASS,
    UNSTABLE,
    Effects,
)
from relaytune.identify.valve import MAX_VALVE_MOVES

_FAULTS = ("load", "earlier_output", "sine", "random", "dead_band", "slow_valve", "curve", "split")
_ROUNDS = 3  # two faults at once, and a last look
_WHITE = 1.25  # samples: a residual with a shorter memory is white noise
_NEAR = 15.0  # of score: an explanation this close to the leader may win with another structure
_SLOW_POLE = 1.0  # per length of the record: a slower pole may as well be a runaway
_LOST_GROWTH = 3.0  # per length of the record: twentyfold, which no integrator imitates
_LOST_ERROR = 0.01  # of the PV's variance: a PV that ran away is little else than that growth

_PADDING = 4  # frequencies tried for a sine, per cycle of the record
_PEAKS = 6  # of the residual's spectrum, beside the slow sines that the fit may have absorbed
_SLOW_CYCLES = 6
_SINE_EVIDENCE = 16.0  # variances: the best of many frequencies reaches about 14 by chance

# Starting points. Sizes are shares of the output's travel.
_BANDS, _SLACKS = (0.08, 0.25, 0.5), (0.15, 0.5, 0.85)
_STICKY = (0.17, 0.22, 0.27, 0.32)
_STROKES = (0.1, 0.3, 0.8)  # of the dead time and the short lags, handed to the valve
_LONG_STROKES = (1.0, 2.0, 4.0)  # of the usual time between two moves
_RATIOS, _SPLITS = (0.4, 2.5), (-0.15, 0.0, 0.15)
_CURVES = (-0.6, 0.6)
# A wander's bandwidths, from so many cycles of the record to so many rad per sample.
_LOWEST_BANDWIDTH, _HIGHEST_BANDWIDTH, _WIDTHS = 2.0, 2.0, 5
_MEMORY = 0.3  # of the record
_FILTER = 3.0  # samples: the memory of a sensor's noise
_SMOOTHINGS = (0.5, 10.0)  # samples


def explain(search: Search) -> None:
    """Each round adds the one fault that helps most, and fits every structure again with it."""
    extended: set[Candidate] = set()
    adopted, sought = {search.leader.has}, False
    quiet = search.note_if_quiet()
    for _ in range(_ROUNDS):
        before = search.leader
        clean = search.memory(before) <= _WHITE and not before.has.random
        hinted = False
        for base in _bases(search, clean):
            if base not in extended:
                extended.add(base)
                _try_rare_plants(search, base, clean)
                _try_valve(search, base, clean)
                _try_sine(search, base)
                if not quiet:
                    try_random_disturbance(search, base, clean)
                if base.has.random:
                    _try_in_place_of_random(search, base)
                hinted |= not (base.has.load or base.has.random) and try_load(search, base)
        leader = search.leader
        settled = leader.has.random or (search.memory(leader) <= _WHITE and not leader.has.load)
        if hinted and not (sought or settled):
            seek_load(search, leader.has.earlier_output)
            sought = True
        for candidate in _worth_adopting(search, adopted):
            _adopt(search, candidate, adopted)
        if search.leader.has != before.has:
            search.vary(STARTING_STATES)
            adopted.add(search.leader.has)
        elif search.leader.structure == before.structure:
            break
    if growth := _lost_at(search):
        seek_load_on_unstable(search, growth)
    if search.trace.setpoint:
        closed_loop.try_sine_in_full_swing(search)
        closed_loop.try_stiction_on_one_lag(search)
    _try_without_each_fault(search)
    if search.trace.setpoint:
        closed_loop.try_slower_plant(search)


def _bases(search: Search, clean: bool) -> list[Candidate]:
    """The leader, and a simple structure, which cannot bend around a fault and hide it.

    A load step can imitate any fault, so the best explanation without one gets its turn too.
    """
    ranked = search.ranked()
    best = next((c for c in ranked if not c.has.load), ranked[0])
    simple = [c for c in ranked if c.structure in (FIRST_ORDER, SECOND_ORDER) and not c.has.load]
    rich = best.structure.fast == "pair" or best.structure.zeros
    needs_simple = rich and not best.has.faults and (not clean or best.structure.zeros)
    return list(dict.fromkeys([ranked[0], best, *simple[: bool(needs_simple)]]))


def _worth_adopting(search: Search, adopted: set[Effects]) -> list[Candidate]:
    """The leader, and a wander that comes near it: any other explanation has narrower errors."""
    scores, leader = search.scores(), search.leader
    randomly_disturbed = [
        c for c in search.ranked() if c.has.random and scores[c] < scores[leader] + _NEAR
    ]
    worth = dict.fromkeys([leader, *randomly_disturbed[: not leader.has.plain]])
    return [c for c in worth if c.has not in adopted]


def _adopt(search: Search, candidate: Candidate, adopted: set[Effects]) -> None:
    # In white noise, a wander may have led every structure astray.
    if candidate.has.random and not any(has.random for has in adopted):
        search.ladder(candidate.has, candidate.guess)
    else:
        search.adopt(candidate)
    adopted.add(candidate.has)


def _try_rare_plants(search: Search, base: Candidate, clean: bool) -> None:
    trace, has, guess = search.trace, base.has, base.guess
    if UNSTABLE not in search.structures:
        return
    slow = base.structure.slow != "none" and guess.get("rate", 0.0) * trace.span < _SLOW_POLE
    rings = guess.get("damping", 1.0) < RINGS
    if slow and (not clean or has.drift or has.initial_state or base.structure.fast != "none"):
        still = replace(has, drift=False, initial_state=False)
        for structure in (UNSTABLE, LAGGED_UNSTABLE):
            search.attempt(structure, still, starts.unstable_poles(guess, trace))
    if rings or not (clean or has.faults):
        periods = [1 / f for f in _spectral_peaks(base)[:2]]
        periods += [2 * np.pi * guess["lag"]] if rings else []
        guesses = starts.springs({"rate": 0.0} | guess, periods, trace)
        for structure in (OSCILLATORY, TWO_MASS):
            search.attempt(structure, has, guesses)


def _lost_at(search: Search) -> float | None:
    """The growth of a PV that ran away in manual, unless the leader has explained that."""
    leader, trace = search.leader, search.trace
    if trace.setpoint or (leader.model.runaway and search.memory(leader) <= _WHITE):
        return None
    found = search.found.get((UNSTABLE, Effects()))
    if not found or found.guess["growth"] * trace.span < _LOST_GROWTH:
        return None
    explains = found.error < _LOST_ERROR * search.count * float(trace.samples[1].var())
    return found.guess["growth"] if explains else None


def _try_valve(search: Search, base: Candidate, clean: bool) -> None:
    had, guess, trace = base.has, base.guess, search.trace
    levels = trace.moves[1]
    busy = len(levels) > MAX_VALVE_MOVES
    if len(levels) <= 1 or (busy and not trace.setpoint) or (clean and not trace.shows_the_valve):
        return

    def attempt(has: Effects, guesses: list[Guess]) -> None:
        search.attempt(base.structure, has, [guess | each for each in guesses])

    # An initial state can stand in for the first move's slack, so each is tried without one.
    plain = replace(had, initial_state=False)
    if not had.dead_band:
        bands = [{"band": band, "slack": slack} for band in _BANDS for slack in _SLACKS]
        attempt(replace(plain, dead_band=True), bands)
    if not trace.shows_the_valve:  # a PV that does not come back shows a band, but not its size
        return
    if not (clean or had.slip):
        near = [guess["band"]] if had.dead_band else []
        bands = [guess | {"band": b, "slack": s} for b in (*near, *_STICKY) for s in _SLACKS]
        if best := stickiest(search, base, bands):
            attempt(best.has, [best.guess])
    if not (had.slow_valve or busy):
        attempt(replace(plain, slow_valve=True), _strokes(base))
    if not (had.split or had.curve or (busy and clean)):
        attempt(replace(plain, curve=True), [{"curve": curve} for curve in _CURVES])
        if not clean and trace.split is None:
            splits = [{"ratio": ratio, "split": at} for ratio in _RATIOS for at in _SPLITS]
            attempt(replace(plain, split=True), splits)


def _strokes(base: Candidate) -> list[Guess]:
    """A ramp delays a move by half its length, which the linear fit has taken for its own.

    A valve that never catches up with the relay has passed for the plant's slowest lag.
    """
    guess, trace = base.guess, base.problem.trace
    dt, dead_time = trace.sample_time, guess["dead_time"]
    delay = dead_time + min(guess.get("lag", 0.0), base.model.time_scale / 8)
    quick = [
        {"stroke": 2 * share * delay + dt, "dead_time": (1 - share) * dead_time + dt / 4}
        for share in _STROKES
    ]
    held = float(np.median(np.diff(trace.moves[0])))
    return quick + [
        {"stroke": k * held, "rate": 1 / (delay + dt), "lag": delay / 2 + dt, "dead_time": at}
        for k in _LONG_STROKES
        for at in (dead_time / 2, dead_time)
    ]


def _spectral_peaks(base: Candidate) -> list[float]:
    """Frequencies at which the prediction errors are strong, the strongest first."""
    time, dt = base.problem.time, base.problem.trace.interval
    even = np.interp(np.arange(time[0], time[-1], dt), time, base.residual)
    power = abs(np.fft.rfft(even, _PADDING * len(even)))
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] > power[2:]))
    strongest = peaks[np.argsort(-power[peaks])[:_PEAKS]]
    return [float(peak) / (_PADDING * len(even) * dt) for peak in strongest]


def _try_sine(search: Search, base: Candidate) -> None:
    if base.has.sine:
        return
    slow = np.arange(_PADDING // 2 + 1, _PADDING * _SLOW_CYCLES) / _PADDING / search.trace.span
    frequencies = np.append(slow, _spectral_peaks(base))
    phase = 2 * np.pi * np.outer(frequencies, base.problem.time)
    removed = base.explained_by(np.vstack([np.sin(phase), np.cos(phase)])).reshape(2, -1).sum(0)
    if search.stands_out(removed, base, _SINE_EVIDENCE):
        guess = base.guess | {"frequency": float(frequencies[removed.argmax()])}
        has = replace(base.has, sine=True, drift=False, initial_state=False)
        search.attempt(base.structure, has, [guess])


def try_random_disturbance(search: Search, base: Candidate, clean: bool = False) -> None:
    """A load's wander is always tried: a short record can hide one."""
    if base.has.load:
        return
    span, dt = search.trace.span, search.trace.interval
    widths = np.geomspace(2 * np.pi * _LOWEST_BANDWIDTH / span, _HIGHEST_BANDWIDTH / dt, _WIDTHS)
    still = replace(base.has, drift=False, initial_state=False)
    guesses = [base.guess | {"bandwidth": w, "memory": _MEMORY * span} for w in widths.tolist()]
    if base.has.random != "load":
        search.attempt(base.structure, replace(still, random="load"), guesses)
    if base.has.random != "both" and not clean:
        damped = [guess | {"smoothing": _FILTER * dt} for guess in guesses]
        search.attempt(base.structure, replace(still, random="both"), damped)
    if base.has.random != "pv" and not clean:
        guesses += [guess | {"memory": _FILTER * dt} for guess in guesses]
        guesses = [guess | {"smoothing": s * dt} for guess in guesses for s in _SMOOTHINGS]
        search.attempt(base.structure, replace(still, random="pv"), guesses)


def _try_in_place_of_random(search: Search, base: Candidate) -> None:
    """A wander stands in for any other upset, so each is tried in its place."""
    white = search.problem(base.structure, replace(base.has, random=None)).evaluate(base.guess)
    _try_sine(search, white)
    if not white.has.load:
        try_load(search, white)


def _try_without_each_fault(search: Search) -> None:
    """One that came in early may be needless beside a later one."""
    leader = search.leader
    has = leader.has
    if has.split:  # a curved valve looks much like one
        guesses = [leader.guess | {"curve": curve} for curve in _CURVES]
        curved = replace(has, split=False, curve=True)
        search.adopt(search.attempt(leader.structure, curved, guesses))
        if has.random:
            white = replace(curved, random=None)
            search.adopt(search.attempt(leader.structure, white, guesses))
    for fault in _FAULTS:
        if getattr(has, fault):
            without = replace(has, **{fault: getattr(Effects(), fault)})
            without = without if without.dead_band else replace(without, slip=0.0)
            search.attempt(leader.structure, without, [leader.guess])
    if search.leader.has.faults and search.leader.has != has:
        search.adopt(search.leader)
