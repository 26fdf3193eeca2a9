"""Fits the plant again on each stretch of a record, to find what the one model misses.

This needs no list of faults. A disturbance is independent of the output's moves, so other values
of the plant's parameters cannot explain it. If they do on some stretch, the plant differs there.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from relaytune.control.model import Model, Reals
from relaytune.control.uncertainty import PERTURBATION
from relaytune.identify.feedback import moves_like_a_controller
from relaytune.identify.prediction_error import Candidate, Problem
from relaytune.identify.residual_test import nonlinear_error
from relaytune.identify.search import WHITE, Search
from relaytune.identify.structures import RARE, Effects
from relaytune.identify.trace import Moves, Trace, correlation_length
from relaytune.identify.valve import Valve

_MAX_STRETCHES = 12
_SHORTEST = 2.5  # time scales of the model, in a stretch with several moves
_MIN_SAMPLES = 40  # of a stretch
_BEFORE_A_MOVE = 0.3  # of the hold before it, which shows the state that the move starts from
_DESIGN_FREQUENCY = 0.7  # of the ultimate one: about where Ms lies
# Each parameter of each stretch gains one unit of evidence by chance. Together they must gain
# twice that and this much more, which allows for a noise model that is only rough.
_EVIDENCE = 20.0
_SUSPECT = 8.0  # the evidence from which one stretch then counts
_MATTERS = 0.08  # the change of the frequency response: less moves Ms from 1.6 by under 0.1
_OTHER_GAINS = 4.0  # a local fit that is further off than this factor has failed
CHANGED = 1.5  # the later gain over the earlier one, or its inverse
_EXPLAINS = 0.8  # of the scatter of the local gains
_SAME_OUTPUTS = 0.5  # of the narrower range of outputs, which the other must also cover
_LEAST_ERROR = 0.03  # σ of a local gain's logarithm, so that no one stretch decides


class Stretch(NamedTuple):
    """`change` is the logarithm of its frequency response over the model's, where Ms lies."""

    model: Model
    moves: Reals  # the output before the first, and after each
    change: complex
    error: complex  # σ of the two parts of `change`
    evidence: float  # twice the log of the odds that the model does not hold here
    parameters: int

    @property
    def shown(self) -> complex:
        """The part of `change` that is beyond its standard error."""
        parts = zip(_parts(self.change), _parts(self.error), strict=True)
        return complex(*(math.copysign(max(abs(x) - error, 0.0), x) for x, error in parts))

    @property
    def differs(self) -> bool:
        return self.evidence > _SUSPECT and abs(self.shown) > _MATTERS


@dataclass(frozen=True)
class LocalModels:
    stretches: tuple[Stretch, ...] = ()
    frequency: float = 0.0  # rad/s
    nonlinear: float = 0.0  # the errors that follow the moves, as a share of the response

    @property
    def differ(self) -> bool:
        """The plant's response on some stretch is not the model's, by enough to matter."""
        beyond_chance = sum(each.evidence - 2 * each.parameters for each in self.stretches)
        alone = any(x.evidence - 2 * x.parameters > 2 * _EVIDENCE for x in self.stretches)
        clear = beyond_chance > _EVIDENCE or alone or self.nonlinear > 0
        return clear and any(x.differs for x in self.stretches)

    @property
    def unexplained(self) -> bool:
        """The model, with all its faults and disturbances, does not explain the record."""
        return self.nonlinear > 0 or self.differ

    def variants(self, model: Model) -> list[Model]:
        """The plant on each stretch where `model` is off, a standard error nearer to that."""
        found = []
        for each in (x for x in self.stretches if x.differs and self.differ):
            own = each.model
            usual = not (own.resonance or len(own.zeros)) and own.sign == model.sign
            base, change = (own, each.shown - each.change) if usual else (model, each.shown)
            dead_time = max(base.dead_time - change.imag / self.frequency, 0.0)
            found.append(replace(base.scaled(math.exp(change.real), 1.0), dead_time=dead_time))
        return found

    @property
    def change_with_time(self) -> float | None:
        """The later gain over the earlier one, if like moves at like outputs show a change."""
        if not self.differ:
            return None
        gains = np.array([each.change.real for each in self.stretches])
        weights = np.array([max(each.error.real, _LEAST_ERROR) ** -2 for each in self.stretches])

        def mean(part: slice) -> float:
            return float(np.average(gains[part], weights=weights[part]))

        def scatter(*parts: slice) -> float:
            return sum(float(weights[part] @ (gains[part] - mean(part)) ** 2) for part in parts)

        splits = [(slice(k), slice(k, None)) for k in range(1, len(gains))]
        splits = [parts for parts in splits if _alike(*(self.stretches[x] for x in parts))]
        if not splits:
            return None
        early, late = min(splits, key=lambda parts: scatter(*parts))
        explained = scatter(slice(None)) - scatter(early, late)
        clear = explained > max(_EXPLAINS * scatter(slice(None)), _EVIDENCE)
        change = mean(late) - mean(early)
        return math.exp(change) if clear and abs(change) > math.log(CHANGED) else None


def _parts(value: complex) -> tuple[float, float]:
    return value.real, value.imag


def _alike(*groups: tuple[Stretch, ...]) -> bool:
    """Each group has moves both ways, and over much the same outputs as the other."""
    steps = [np.concatenate([np.diff(each.moves) for each in group]) for group in groups]
    levels = [np.concatenate([each.moves for each in group]) for group in groups]
    shared = min(map(np.max, levels)) - max(map(np.min, levels))
    both_ways = all(each.min() < 0 < each.max() for each in steps)
    return both_ways and bool(shared >= _SAME_OUTPUTS * min(map(np.ptp, levels)))


def local_models(search: Search) -> LocalModels:
    """In closed loop, a stretch that nothing excited would show the controller, so none is made."""
    best, trace = search.best, search.trace
    explained = search.memory(best) <= WHITE and not (best.has.faults or best.has.load)
    closed = trace.setpoint or moves_like_a_controller(trace)
    if explained or closed or not best.mix[0] or best.structure in RARE or best.model.resonance:
        return LocalModels()
    scale = best.model.sampled(trace.interval).time_scale
    w, edges = 2 * math.pi * _DESIGN_FREQUENCY / scale, _edges(trace, best.model, scale)
    nonlinear = nonlinear_error(search) if len(trace.moves[0]) > 1 else 0.0
    nonlinear *= nonlinear > _MATTERS / 2  # a slope is off by about twice the error
    has = Effects(initial_state=True, random=None if nonlinear else best.has.random)
    # A curve is left out, so that each local gain is whole. So are faults that explain nothing.
    valve = Valve() if nonlinear else best.problem.valve(best.guess)._replace(curve=None, bend=None)
    moves = valve.moves(trace.moves, trace.initial_output, 0.0)
    found = [_stretch(search, has, moves, *ends, w) for ends in pairwise(edges) if len(edges) > 2]
    return LocalModels(tuple(filter(None, found)), w, nonlinear)


def _edges(trace: Trace, model: Model, scale: float) -> list[float]:
    """Each stretch begins shortly before the PV responds to a move."""
    time, when = trace.samples[0], trace.moves[0]
    starts = when[1:] + model.dead_time - _BEFORE_A_MOVE * np.diff(when)
    shortest = max(trace.span / _MAX_STRETCHES / 2, _MIN_SAMPLES * trace.interval)
    edges, first = [float(time[0])], float(when[0])
    for move, start in zip(when[1:].tolist(), starts.tolist(), strict=True):
        single = np.searchsorted(when, move) - np.searchsorted(when, first) == 1
        needed = max(shortest, scale * (1.0 if single else _SHORTEST))
        if min(start - edges[-1], move - first, time[-1] - start) >= needed:
            edges.append(start)
            first = move
    return [*edges, math.inf]


def _stretch(
    search: Search, has: Effects, moves: Moves, start: float, end: float, w: float
) -> Stretch | None:
    best, whole = search.best, search.trace
    time, pv = whole.samples
    inside, delay = (time >= start) & (time < end), best.guess["dead_time"]
    known = whole.moves[0] + delay
    first, last = np.searchsorted(known, [start, min(end, time[-1])]).tolist()
    if first == last or inside.sum() < _MIN_SAMPLES:
        return None
    undisturbed = np.where(inside, pv - best.disturbed, np.nan)
    rows = (time >= start - 2 * delay) & (time < end)
    trace = whole.retimed(time[rows], undisturbed[rows], moves).since(time[rows][0], time[rows][-1])
    fixed = {name: best.guess[name] for name in has.parameters}
    own = Problem(replace(trace, split=None), best.structure, has, fixed).solve(best.guess)
    if not own.mix[0]:
        return None

    s = np.array([1j * w])
    ratio = complex(own.model.at(s)[0] / best.model.at(s)[0])
    if not 1 / _OTHER_GAINS < abs(ratio) < _OTHER_GAINS:
        return None
    count = len(own.residual)
    floor = (search.error(best) - best.error) / search.count
    variance = (own.error / (count - own.size) + floor) * correlation_length(own.residual)
    axes = np.array([x.at(s)[0] / own.model.at(s)[0] - 1 for x in own.perturbed(variance)])
    error = complex(np.linalg.norm(axes.real), np.linalg.norm(axes.imag)) / PERTURBATION
    levels = np.append(0.0, whole.moves[1])[first : last + 1]
    parameters = len(best.structure.parameters) + best.structure.zeros + 1
    missed = _error_of_the_whole(best, own.problem, inside) - own.error
    return Stretch(own.model, levels, complex(np.log(ratio)), error, missed / variance, parameters)


def _error_of_the_whole(best: Candidate, local: Problem, inside: np.ndarray) -> float:
    """With the same freedom in the initial state and the offset as the local fit has."""
    others = local.columns(best.guess)[best.structure.zeros + 1 : -1]
    left = (local.pv - best.caused[inside])[None, :]
    left -= left.mean()
    noise = local.noise(best.guess)
    left = (noise.whiten(left) if noise and noise.usable else left)[0]
    others = others / (np.linalg.norm(others, axis=1)[:, None] + 1e-300)
    return float(np.sum((left - np.linalg.lstsq(others.T, left)[0] @ others) ** 2))
