"""What a search has found: the model, its uncertainty, and how well it fits."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from relaytune.control.model import Model, Reals
from relaytune.control.uncertainty import PERTURBATION, CandidateModel, Uncertainty
from relaytune.identify.bend import Bend
from relaytune.identify.faults import Fault
from relaytune.identify.instrumental import Instrumented, instrumented
from relaytune.identify.local_models import LocalModels
from relaytune.identify.prediction_error import Candidate, Problem
from relaytune.identify.search import Search
from relaytune.identify.structures import TWO_MASS, TWO_PATHS
from relaytune.identify.trace import Trace, resolution
from relaytune.identify.valve import Valve
from relaytune.identify.variants import gain_change, variants

# This is below the penalty that selects the model, so richer candidates add to the uncertainty.
CANDIDATE_PENALTY = 3.0
# Faults are modelled only roughly, which adds plant error that the residual does not show.
WIDER_WITH_FAULT = 1.3  # on the variance
_GAIN_ERROR_WITH_FAULT = 0.012  # σ, as a share of the gain
_SUSPICION = 4.5  # twice the log of the odds: a healthy valve reaches this in one test of eight
_CERTAIN = 25.0  # twice the log of the odds
_KEPT_ALIVE = 0.03  # the least weight of a cautious candidate, so that the design respects it
_RARE_FAULTS = ("slow_valve", "curve", "split", "bend", "trend")
_CANDIDATES_KEPT = 3
_MIN_CANDIDATE_WEIGHT = 0.03  # of the best one's. Less hardly moves a 90 % interval

# The noise is measured from differences of samples. Further apart, they see more of a filtered
# noise, but also more of the misfit.
_NOISE_GAPS_PER_TIME_SCALE = 10
_MAX_NOISE_GAP = 8  # samples
_MIN_NOISE_GAPS = 4  # in the record, so that enough differences remain


@dataclass(frozen=True, eq=False)
class Identification:
    """`fitted` is the simulated PV at each of `time`, with a disturbance predicted one step."""

    trace: Trace
    model_set: str
    model: Model
    structure: str
    uncertainty: Uncertainty
    time: Reals
    fitted: Reals
    rms_error: float
    prediction_error: float  # rms, one sample ahead: it compares two fits of the same samples
    noise: float
    signal: float  # the standard deviation of the PV's response to the output
    unforced: float  # that of the PV's other movement, apart from noise, a ramp and its settling
    spikes: int
    load: tuple[float, float] | None  # when it reached the PV, and its size in output units
    earlier_output: float | None
    drift: float
    valve: Reals | None  # the valve's position at each of `time`, if the valve is faulty
    disturbance: Reals | None  # the effect of a periodic or random disturbance on the PV
    faults: tuple[Fault, ...]
    on_bound: str | None  # a parameter that the search left at the end of its range
    shows_the_valve: bool  # the moves were of enough sizes to measure a dead band
    one_move: bool
    t_statistic: float  # the PV's answer to the output, in standard errors
    instrumented: Instrumented | None  # in closed loop
    faulty: bool  # the model needs a valve fault, or a periodic or random disturbance
    randomly_disturbed: bool  # the noise is not white
    plain: bool  # a stable linear plant at rest, in white noise, explains the record
    candidates: tuple[Candidate, ...]  # the best few, best first
    local: LocalModels  # how the plant differs from the model on each stretch of the record
    gain_change: float | None  # the later gain over the earlier one, if it clearly changed

    def fault(self, code: str) -> float | None:
        return next((fault.size for fault in self.faults if fault.code == code), None)

    @property
    def curve(self) -> float:
        """The growth of the gain's logarithm for each unit of output."""
        best = self.candidates[0]
        return best.guess["curve"] / best.problem.trace.travel if best.has.curve else 0.0

    @property
    def faulty_valve(self) -> Valve | None:
        best = self.candidates[0]
        return None if self.valve is None else best.problem.valve(best.guess)

    @property
    def pv_bend(self) -> Bend | None:
        """A curve after the dynamics, about the PV at which the model holds."""
        best = self.candidates[0]
        found = best.problem.pv_bend(best.guess)
        return found[0] if found else None

    @property
    def misfit(self) -> float:
        """The error that noise does not explain, over the signal."""
        return math.sqrt(max(self.rms_error**2 - self.noise**2, 0.0)) / (self.signal or 1e-300)


def summarise(
    trace: Trace,
    model_set: str,
    search: Search,
    whole: Trace,
    spikes: int,
    faults: tuple[Fault, ...],
    timing: float,
    local: LocalModels,
) -> Identification:
    """`search` may hold block means of `whole`. `timing` is the σ of the time stamps."""
    best = search.best
    problem, has = best.problem, best.has
    time, pv = whole.samples

    def on_every_row(values: Reals) -> Reals:
        return values if problem.trace is whole else np.interp(time, problem.time, values)

    fitted, caused = on_every_row(problem.pv - best.residual), on_every_row(best.caused)
    disturbance = fitted - caused
    # The prediction errors hold only this share of a damped sensor's noise.
    undamped = math.sqrt(1 - best.noise.damped**2) if best.noise else 1.0
    centred = time - time.mean()
    unforced = fitted - on_every_row(best.caused + best.free_response)
    ramp = centred * (centred @ unforced) / (centred @ centred)
    when, level = problem.moves(best.guess)
    valve = whole.initial_output + np.append(0.0, level)[np.searchsorted(when, time, "right")]
    return Identification(
        trace=trace,
        model_set=model_set,
        model=best.model,
        structure=best.structure.name,
        uncertainty=replace(_uncertainty(search, timing), variants=variants(search, local)),
        time=time,
        fitted=fitted,
        rms_error=math.sqrt(float(np.mean((pv - fitted) ** 2))),
        prediction_error=math.sqrt(search.error(best) / search.count),
        noise=_noise(best, whole, pv - (caused if best.sensor_noise else fitted)) / undamped,
        signal=float(caused.std()),
        unforced=float((unforced - ramp).std()),
        spikes=spikes,
        load=(best.guess["load_time"], best.load) if has.load else None,
        earlier_output=whole.initial_output - best.earlier_step if has.earlier_output else None,
        drift=float(best.mix[-1]) if has.drift else 0.0,
        valve=valve if has.valve or whole.crosses_split else None,
        disturbance=disturbance - disturbance.mean() if has.sine or has.random else None,
        faults=faults,
        on_bound=best.on_bound,
        shows_the_valve=whole.shows_the_valve,
        one_move=len(whole.moves[0]) == 1,
        t_statistic=_t_statistic(best),
        instrumented=instrumented(best),
        faulty=has.faults,
        randomly_disturbed=bool(has.random),
        plain=has.plain and not (timing or best.model.runaway or _suspects_the_valve(search)),
        candidates=tuple(search.ranked()[:_CANDIDATES_KEPT]),
        local=local,
        gain_change=gain_change(search, local),
    )


def _t_statistic(best: Candidate) -> float:
    """A drift beside a random disturbance may be part of it, and must not flatter the response."""
    if not (best.has.drift and best.has.random):
        return best.t_statistic
    steady = Problem(best.problem.trace, best.structure, replace(best.has, drift=False))
    return min(best.t_statistic, steady.solve(best.guess).t_statistic)


def _suspects_the_valve(search: Search) -> bool:
    """A valve fault that is nearly significant may become so in a longer test."""
    best = search.best
    gains = (
        search.misfit(best) - search.misfit(other)
        for other in search.ranked()
        if other.has.valve and other.structure == best.structure
    )
    return max(gains, default=0.0) * search.independent_samples > _SUSPICION


def _uncertainty(search: Search, timing: float) -> Uncertainty:
    scores = {c: score for c, score in search.scores(CANDIDATE_PENALTY).items() if c.mix[0]}
    # A rare fault that the best candidate lacks is scored with the full penalty.
    strict, had = search.scores(), search.best.has
    gap = scores[search.best] - strict[search.best]
    # In closed loop, a random disturbance has a spectral peak, which some sine always fits.
    rare = _RARE_FAULTS + ("sine",) * bool(search.trace.setpoint)
    for c in scores:
        unusual = c.structure in (TWO_MASS, TWO_PATHS) and c.structure != search.best.structure
        if unusual or any(getattr(c.has, fault) and not getattr(had, fault) for fault in rare):
            scores[c] = max(scores[c], strict[c] + gap)
    if not (search.trace.shows_the_valve or had.dead_band):  # the data then fit any dead band
        scores = {c: score for c, score in scores.items() if not c.has.dead_band}
    least = min(scores.values())
    weights = {c: math.exp((least - score) / 2) for c, score in scores.items()}
    kept = {c: weight for c, weight in weights.items() if weight > _MIN_CANDIDATE_WEIGHT}
    for is_cautious in _cautions(search):
        other = next((c for c in search.ranked() if c in scores and is_cautious(c)), None)
        if other and strict[other] - strict[search.best] < _CERTAIN:
            kept[other] = max(weights[other], _KEPT_ALIVE * sum(kept.values()))
    total = sum(kept.values())

    def with_its_error(candidate: Candidate) -> CandidateModel:
        model = candidate.model
        variance, extra = search.variance(candidate), []
        if timing:
            extra.append(replace(model, dead_time=model.dead_time + PERTURBATION * timing))
        if candidate.has.faults:
            variance *= WIDER_WITH_FAULT
            extra.append(model.scaled(1 + PERTURBATION * _GAIN_ERROR_WITH_FAULT, 1.0))
        perturbed = (*candidate.perturbed(variance), *extra)
        return CandidateModel(kept[candidate] / total, model, perturbed)

    return Uncertainty(tuple(map(with_its_error, kept)))


def _cautions(search: Search) -> Iterator[Callable[[Candidate], bool]]:
    """Yield tests for the candidates that the design must respect unless clearly refuted."""
    had, closed = search.best.has, search.trace.setpoint
    if had.slow_valve:  # a false rate limit shortens the fitted dead time
        yield lambda other: not other.has.slow_valve
    if had.random and not closed:  # what is called a disturbance may be the output's own doing
        sign = search.best.model.sign
        yield lambda other: other.structure == TWO_PATHS and other.model.sign != sign
    if closed and had.dead_band:  # so does a false dead band, if the output always moves
        yield lambda other: not other.has.dead_band
    if closed and had.random:  # a disturbance model can hide a slow lag
        yield lambda other: other.model.integrating


def _noise(best: Candidate, trace: Trace, residual: Reals) -> float:
    """Estimate the noise from differences a few samples apart, which include filtered noise."""
    samples = best.model.time_scale / trace.interval
    apart = int(np.clip(samples / _NOISE_GAPS_PER_TIME_SCALE, 1, _MAX_NOISE_GAP))
    apart = min(apart, len(residual) // _MIN_NOISE_GAPS)
    fast = float(np.std(residual[apart:] - residual[:-apart])) / math.sqrt(2)
    rounding = resolution(trace.samples[1]) / math.sqrt(12)  # σ of a uniform error
    return min(max(fast, rounding), float(residual.std()))
