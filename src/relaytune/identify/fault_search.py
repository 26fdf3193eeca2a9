"""Tries valve faults and disturbances on the residual of a linear plant in white noise."""

from dataclasses import replace

import numpy as np

from relaytune.identify import closed_loop, starts
from relaytune.identify.load_step import seek_load, seek_load_on_unstable, try_load
from relaytune.identify.parameters import Guess
from relaytune.identify.prediction_error import Candidate
from relaytune.identify.search import WHITE, Search
from relaytune.identify.stiction import stickiest
from relaytune.identify.structures import (
    FIRST_ORDER,
    LAGGED_UNSTABLE,
    OSCILLATORY,
    RINGS,
    SECOND_ORDER,
    STARTING_STATES,
    TWO_MASS,
    TWO_PATHS,
    UNSTABLE,
    Effects,
)
from relaytune.identify.valve import MAX_VALVE_MOVES
from relaytune.identify.varying_gain import try_bends, try_trend

_FAULTS = (
    *("load", "earlier_output", "sine", "random"),
    *("dead_band", "slow_valve", "curve", "split", "bend", "trend"),
)
_AT_ONCE = 2  # samples of dead time
_ROUNDS = 3  # two faults at once, and a last look
_NEAR = 15.0  # a candidate this close to the best score may win with another structure
_SLOW_POLE = 1.0  # per length of the record. A slower pole could be an unstable one
_LOST_GROWTH = 3.0  # per length of the record: twentyfold, which no integrator imitates
_LOST_ERROR = 0.01  # of the PV's variance. A PV that diverged shows little but that growth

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
# A disturbance's bandwidth starts between cycles per record and rad per sample.
_LOWEST_BANDWIDTH, _HIGHEST_BANDWIDTH, _WIDTHS = 2.0, 2.0, 5
_MEMORY = 0.3  # of the record
_FILTER = 3.0  # samples: the memory of a sensor's noise
_SMOOTHINGS = (0.5, 10.0)  # samples


def search_faults(search: Search) -> None:
    extended: set[Candidate] = set()
    adopted, sought = {search.best.has}, False
    quiet = search.note_if_quiet()
    for _ in range(_ROUNDS):
        before = search.best
        clean = search.memory(before) <= WHITE and not before.has.random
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
        best = search.best
        settled = best.has.random or (search.memory(best) <= WHITE and not best.has.load)
        if hinted and not (sought or settled):
            seek_load(search, best.has.earlier_output)
            sought = True
        for candidate in _worth_adopting(search, adopted):
            _adopt(search, candidate, adopted)
        if search.best.has != before.has:
            search.vary(STARTING_STATES)
            adopted.add(search.best.has)
        elif search.best.structure == before.structure:
            break
    if search.best.has.faults or search.memory(search.best) > WHITE:
        _pursue_a_bend(search)
        try_trend(search)
        _try_a_slow_path(search)
    if growth := _lost_at(search):
        seek_load_on_unstable(search, growth)
    if search.trace.setpoint:
        closed_loop.try_sine_in_full_swing(search)
        closed_loop.try_stiction_on_one_lag(search)
    _try_without_each_fault(search)
    if search.trace.setpoint:
        closed_loop.try_slower_plant(search)


def _pursue_a_bend(search: Search) -> None:
    """The structure, the faults and the disturbances were all chosen without it, so start again."""
    if bent := try_bends(search):
        search.adopt(bent)
        bent = next(iter(search.best_fits(bent.has, 1)), bent)
        if search.memory(bent) > WHITE:
            _try_valve(search, bent, clean=True)
            _try_sine(search, bent)
            try_random_disturbance(search, bent, clean=True)
    if search.best.has.bend:
        search.adopt(search.best)


def _try_a_slow_path(search: Search) -> None:
    """Beside a reading that jumps with the output, the real response passes for a disturbance."""
    best, trace = search.best, search.trace
    prompt = best.guess["dead_time"] < _AT_ONCE * trace.interval
    if prompt and not trace.setpoint and not (best.has.valve or best.model.runaway):
        guesses = starts.beside_a_slow_path(best.guess, trace)
        found = search.attempt(TWO_PATHS, Effects(), guesses)
        if search.memory(found) > WHITE:
            search.attempt(TWO_PATHS, Effects(initial_state=True), [found.guess])


def _bases(search: Search, clean: bool) -> list[Candidate]:
    """Choose the best candidate, and a simple one that cannot absorb a fault.

    A load step can imitate any fault, so the best candidate without one is included.
    """
    ranked = search.ranked()
    best = next((c for c in ranked if not c.has.load), ranked[0])
    simple = [c for c in ranked if c.structure in (FIRST_ORDER, SECOND_ORDER) and not c.has.load]
    rich = best.structure.fast == "pair" or best.structure.zeros
    needs_simple = rich and not best.has.faults and (not clean or best.structure.zeros)
    return list(dict.fromkeys([ranked[0], best, *simple[: bool(needs_simple)]]))


def _worth_adopting(search: Search, adopted: set[Effects]) -> list[Candidate]:
    """Include a close candidate with a disturbance model, as the others understate the error."""
    scores, best = search.scores(), search.best
    near = [c for c in search.ranked() if c.has.random and scores[c] < scores[best] + _NEAR]
    worth = dict.fromkeys([best, *near[: not best.has.plain]])
    return [c for c in worth if c.has not in adopted]


def _adopt(search: Search, candidate: Candidate, adopted: set[Effects]) -> None:
    # An unmodelled disturbance may have biased every structure, so start again.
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
    """Return the growth rate of a PV that diverged in manual, unless the best fit explains it."""
    best, trace = search.best, search.trace
    if trace.setpoint or (best.model.runaway and search.memory(best) <= WHITE):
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

    # An initial state can imitate the slack of the first move, so it is left out.
    plain = replace(had, initial_state=False)
    if not had.dead_band:
        bands = [{"band": band, "slack": slack} for band in _BANDS for slack in _SLACKS]
        attempt(replace(plain, dead_band=True), bands)
    if not trace.shows_the_valve:  # these moves can detect a dead band, but not measure it
        return
    if not (clean or had.slip):
        near = [guess["band"]] if had.dead_band else []
        bands = [guess | {"band": b, "slack": s} for b in (*near, *_STICKY) for s in _SLACKS]
        if best := stickiest(search, base, bands):
            attempt(best.has, [best.guess])
    if not (had.slow_valve or busy):
        attempt(replace(plain, slow_valve=True), _strokes(base))
    if not (had.split or had.curve or had.bend or (busy and clean)):
        # Also keep the initial state. Without it, a curve on a settling PV fits as a long lag.
        for start in dict.fromkeys((plain, had)):
            attempt(replace(start, curve=True), [{"curve": curve} for curve in _CURVES])
        if not clean and trace.split is None:
            splits = [{"ratio": ratio, "split": at} for ratio in _RATIOS for at in _SPLITS]
            attempt(replace(plain, split=True), splits)


def _strokes(base: Candidate) -> list[Guess]:
    """Start from parts of the delay, since a rate limit looks like dead time or a slow lag."""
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
    """Return the frequencies at which the residual peaks, strongest first."""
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
    """A random load disturbance is always tried, because a short record can hide one."""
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
    """A disturbance model can absorb a sine or a load step, so try each instead of it."""
    white = search.problem(base.structure, replace(base.has, random=None)).evaluate(base.guess)
    _try_sine(search, white)
    if not white.has.load:
        try_load(search, white)


def _try_without_each_fault(search: Search) -> None:
    """A fault that was added early may be needless beside a later one."""
    best = search.best
    has = best.has
    if has.split:  # a nonlinear valve looks much like a split range
        guesses = [best.guess | {"curve": curve} for curve in _CURVES]
        curved = replace(has, split=False, curve=True)
        search.adopt(search.attempt(best.structure, curved, guesses))
        if has.random:
            white = replace(curved, random=None)
            search.adopt(search.attempt(best.structure, white, guesses))
    for fault in _FAULTS:
        if getattr(has, fault):
            without = replace(has, **{fault: getattr(Effects(), fault)})
            without = without if without.dead_band else replace(without, slip=0.0)
            search.attempt(best.structure, without, [best.guess])
    if search.best.has.faults and search.best.has != has:
        search.adopt(search.best)
