"""From a trace to the simplest model that its data support."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from relaytune.errors import Aborted
from relaytune.identify import sampling
from relaytune.identify.fault_search import search_faults, try_random_disturbance
from relaytune.identify.faults import Fault, faults
from relaytune.identify.identification import Identification, summarise
from relaytune.identify.load_step import seek_load, try_load
from relaytune.identify.local_models import LocalModels, local_models
from relaytune.identify.prediction_error import Candidate, Problem
from relaytune.identify.search import Search
from relaytune.identify.second_sensor import with_second_sensor
from relaytune.identify.structures import MODEL_SETS, STARTING_STATES, Effects
from relaytune.identify.thinning import busiest, excerpts
from relaytune.identify.trace import Excitation, Trace, spikes
from relaytune.identify.valve import MAX_VALVE_MOVES

NO_RESPONSE = "The PV does not respond to the output anywhere in the record."
MIN_SAMPLES = 16  # the richest model, with its disturbances, has nearly this many parameters

# These are correlation times of a log's residual, in samples. White noise has 1.
_ONLY_NOISE = 3  # allows for a lightly filtered sensor
_WORTH_EARLIER_OUTPUT = 1.5  # above this, try a step before the log began
_SMALL_EARLIER_STEP = 0.1  # of the largest move: a smaller one is taken for misfit

# These count an excerpt's samples per time scale of its model.
_RESOLVED = 12  # with fewer, a stretch at a higher rate is searched too
_WELL_RESOLVED = 40  # with more, the rows between add nothing
_POLISH_ROUNDS = 4  # few, since the start is close and each round reads every row
_MAX_SINGLE_ROWS = 24_000  # on which every structure is fitted, in a few seconds
_NEAR = 25.0  # a candidate whose score is further behind has no weight
_POLISHED_ROWS = 60_000  # for all candidates together, which takes about a second

_BENT = {"curve": 0.1}  # a start for the search
_PHASE_DIGITS = 6  # of a share of a window: moves that agree so far have one phase


def identify(trace: Trace, model_set: str = "auto") -> Identification:
    """The identification stage: fit models by prediction error, and choose among them.

    Args:
        trace: at least `MIN_SAMPLES` samples, with a move of the output.
        model_set: the structures to try, as a key of `MODEL_SETS`.

    Returns:
        The best model, its uncertainty, its residuals and the faults that the data show.

    Raises:
        Aborted: if every model has a gain of zero.
    """
    given = trace
    # A log or a loop in auto may start far from the plant's working point.
    if trace.kind is Excitation.LOG or trace.setpoint:
        trace = replace(trace, working_point=float(trace.output.mean()))
    window = trace.cycle_time or (sampling.hidden_window(trace) if model_set == "auto" else None)
    found, timing = [], 0.0
    if window and sampling.has_ripple(trace, window):
        trace, found = sampling.means_over_windows(trace, window), [Fault("ripple", window, 0.0)]
    else:
        trace, timing = sampling.one_sample_per_hold(trace)
    trace, spike_count = _without_spikes(trace)
    if window and window > trace.sample_time / 2 and 0 < len(trace.moves[0]) <= MAX_VALVE_MOVES:
        trace, timing = _latched(trace, window)

    measured, trace, searches = trace, with_second_sensor(trace), []
    for part in excerpts(trace):
        searches.append(_search(part, model_set))
        if _resolution(searches[-1]) >= _RESOLVED:
            break
    search = searches[-1]
    if search.trace is not trace and trace.setpoint:
        search = _without_means(trace, searches)
    elif search.trace is not trace and (searches[1:] or _resolution(search) < _WELL_RESOLVED):
        search = _polished(trace, searches)
    best = search.best
    if not best.mix[0] or not np.isfinite(best.model.gain):
        raise Aborted(NO_RESPONSE, "no-response")
    local = local_models(searches[-1]) if model_set == "auto" else LocalModels()
    found += faults(searches[-1], best, explained=not local.unexplained)
    return summarise(given, model_set, search, measured, spike_count, tuple(found), timing, local)


def _resolution(search: Search) -> float:
    best = search.best
    if not best.mix[0]:
        return 0.0
    return best.model.sampled(search.trace.interval).time_scale / search.trace.interval


def _latched(trace: Trace, window: float) -> tuple[Trace, float]:
    """Retime the moves by the likeliest phase of the pulse window. Also return the timing's σ."""
    rough = _search(excerpts(trace)[0], "rough")
    rough.vary(STARTING_STATES)
    try_random_disturbance(rough, rough.best)
    best_fit = rough.best

    def error(timed: Trace) -> float:
        problem = Problem(timed, best_fit.structure, best_fit.has)
        return rough.error(problem.solve(best_fit.guess, _POLISH_ROUNDS))

    # Every phase between two of these edges puts the moves in the same windows.
    edges = np.unique(np.round(trace.moves[0] / window % 1, _PHASE_DIGITS))
    widths = np.diff(edges, append=edges[0] + 1)
    phases = edges + widths / 2
    timed = [sampling.as_latched(rough.trace, window, phase) for phase in phases]
    errors = np.array([*map(error, timed), error(rough.trace)])
    odds = (errors / errors.min()) ** (-rough.independent_samples / 2)
    weights = odds[:-1] * widths
    if odds[-1] > weights.sum():  # the output applies each move at once
        return trace, window / math.sqrt(12 * len(edges))
    best = weights.argmax()
    gaps = (phases - phases[best] + 0.5) % 1 - 0.5
    spread = np.average(gaps**2 + widths**2 / 12, weights=weights)
    return sampling.as_latched(trace, window, phases[best]), window * math.sqrt(spread)


def _without_spikes(trace: Trace) -> tuple[Trace, int]:
    read = np.flatnonzero(np.isfinite(trace.pv))
    pv = trace.pv.copy()
    pv[read[spikes(trace.pv[read])]] = np.inf
    wild = np.isinf(pv)
    pv[wild] = np.nan
    return replace(trace, pv=pv), int(wild.sum())


def _search(trace: Trace, model_set: str) -> Search:
    search = Search(trace, MODEL_SETS[model_set])
    search.ladder(Effects(drift=trace.kind is not Excitation.LOG and model_set != "rough"))
    if not trace.initial_output_known and model_set != "rough":
        _try_earlier_output(search)
    if model_set == "rough":
        search.ladder(Effects(initial_state=True))  # it may still be cooling
        if len(np.unique(trace.moves[1])) > 1:  # or be on a nonlinear valve's characteristic
            for moving in (False, True):
                search.ladder(Effects(initial_state=moving, curve=True), _BENT)
        return search
    if model_set == "auto":
        search.vary(STARTING_STATES)
        search_faults(search)
    elif search.memory(search.best) > _ONLY_NOISE:
        _try_disturbances(search)
    return search


def _try_earlier_output(search: Search) -> None:
    if search.memory(search.best) <= _WORTH_EARLIER_OUTPUT:
        return
    plain, trace = dict(search.found), search.trace
    search.ladder(Effects(earlier_output=True))
    best, levels = search.best, trace.moves[1]
    # A small earlier step is most likely misfit, so drop it. Keep it if the output moves in
    # most rows: a controller was running, so the plant was not at rest at the first value.
    small = abs(best.earlier_step) < _SMALL_EARLIER_STEP * abs(levels).max()
    if small and len(levels) < len(trace.time) / 2:
        search.found = plain


def _try_disturbances(search: Search) -> None:
    """Keep a disturbance only if it leaves white noise, or it could hide too simple a structure."""
    undisturbed = dict(search.found)
    search.vary(STARTING_STATES)
    if try_load(search, search.best):
        seek_load(search, search.best.has.earlier_output)
    if search.memory(search.best) > _ONLY_NOISE:
        search.found = undisturbed


def _without_means(trace: Trace, searches: list[Search]) -> Search:
    """Refit on single rows, because block means bias a closed-loop fit towards a fast plant.

    The bias arises because a block's mean output contains that block's own PV noise.
    """
    search = _polished(busiest(trace, _MAX_SINGLE_ROWS), searches)
    simple = next((c for c in search.ranked() if not c.structure.zeros), search.best)
    search.ladder(search.best.has, search.best.guess | simple.guess, wide=False)
    return search if search.trace is trace else _polished(trace, [*searches, search])


def _polished(trace: Trace, searches: list[Search]) -> Search:
    """Refit the best candidates from the excerpts on the whole trace.

    Averaging distorts an excerpt slightly, and a needless pole, zero or fault can win by fitting
    that distortion.
    """
    whole = Search(trace, searches[0].structures)

    def on_every_row(candidate: Candidate) -> Candidate:
        return whole.problem(candidate.structure, candidate.has).evaluate(candidate.guess)

    best_fits = {on_every_row(search.best): search for search in searches}
    best_fit = min(best_fits, key=whole.misfit)
    scores, (best, *others) = best_fits[best_fit].scores(), best_fits[best_fit].ranked()
    order = len(best_fit.model.den)
    simpler = [c for c in others if len(c.model.den) < order and not c.structure.zeros]
    near = [c for c in others if scores[c] < scores[best] + _NEAR]
    candidates = dict.fromkeys(simpler[:1] + near[: _POLISHED_ROWS // whole.count])
    for candidate in (best_fit, *map(on_every_row, candidates)):
        whole.offer(candidate.problem.solve(candidate.guess, _POLISH_ROUNDS))
    return whole
