"""Finds loops that oscillate together, and the likely source."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.signal import hilbert
from scipy.sparse.csgraph import connected_components

from relaytune.assess.routine import block_means, bridged, clipped, smoothed
from relaytune.assess.stiction import Stiction
from relaytune.assess.verdict import LoopAssessment

_SAME_PERIOD = 0.1
_ROWS = 8  # in a period
_CYCLES = (4, 200)  # that are compared
_TOGETHER = 0.75  # correlation, at the best lag
_OWN_VALVE = 0.6  # of the source's stiction score. A loop with as much has stiction too


@dataclass(frozen=True)
class SharedCycle:
    period: float
    loops: list[LoopAssessment]
    source: LoopAssessment | None


def shared_cycles(loops: list[LoopAssessment]) -> list[SharedCycle]:
    """A loop that only passes on another's oscillation gets the verdict "upset"."""
    cycling = [each for each in loops if each.period]
    linked, leads = np.zeros((2, len(cycling), len(cycling)))
    for (j, one), (k, other) in itertools.combinations(enumerate(cycling), 2):
        if (lead := _lead(one, other)) is not None:
            linked[j, k], leads[j, k], leads[k, j] = 1, lead, -lead
    count, labels = connected_components(linked, directed=False) if cycling else (0, linked)
    found = []
    for places in (np.flatnonzero(labels == label) for label in range(count)):
        if len(places) > 1:
            loops = [cycling[k] for k in places]
            source = _source(loops, leads[places].sum(axis=1).tolist())
            period = float(np.median([each.period or 0 for each in loops]))
            found.append(SharedCycle(period, loops, source))
            _blame(found[-1])
    return found


def _lead(one: LoopAssessment, other: LoopAssessment) -> float | None:
    """Return the first loop's lead in periods, or None if the two are unrelated."""
    assert one.period and other.period and one.cycle
    if abs(np.log(one.period / other.period)) > _SAME_PERIOD:
        return None
    start = max(one.loop.time[0], other.loop.time[0])
    end = min(one.loop.time[-1], other.loop.time[-1])
    longest = _CYCLES[1] * one.period
    start = max(start, min(one.loop.time[one.cycle.rows.start], end - longest))
    if end - start < _CYCLES[0] * one.period:
        return None
    time, waves = np.arange(start, min(end, start + longest), one.period / _ROWS), []
    for loop in (one.loop, other.loop):
        rows = slice(*np.searchsorted(loop.time, [time[0], time[-1]]))
        size = max(int(one.period / _ROWS / loop.step), 1)
        when, error = (block_means(x[rows], size) for x in (loop.time, loop.error))
        if np.isfinite(error).sum() < len(time) / _ROWS:
            return None
        values = np.interp(time, when, bridged(error))
        waves.append(hilbert(clipped(smoothed(values, 3) - smoothed(values, _ROWS))))
    correlation = np.correlate(waves[0], waves[1], "full")
    alike = abs(correlation[len(time) - 1 - 3 * _ROWS : len(time) + 3 * _ROWS])
    if not alike.max() > _TOGETHER * np.linalg.norm(waves[0]) * np.linalg.norm(waves[1]):
        return None
    return (3 * _ROWS - int(np.argmax(alike))) / _ROWS


def _source(loops: list[LoopAssessment], leads: list[float]) -> LoopAssessment | None:
    """A plant smooths and delays a cycle, so the source has the sharpest or the earliest."""
    if sticky := [each for each in loops if each.stiction.sticks]:
        return max(sticky, key=lambda each: each.stiction.strength)
    tight = [(lead, k) for k, lead in enumerate(leads) if loops[k].verdict == "too-tight"]
    clipping = [k for _, k in tight if loops[k].health.at_limit.any()]
    return loops[clipping[0] if len(clipping) == 1 else max(tight)[1]] if tight else None


def _blame(shared: SharedCycle) -> None:
    source = shared.source
    for each in shared.loops:
        others = [other.loop.name for other in shared.loops if other is not each]
        names = ", ".join(others[:8]) + ", ..." * (len(others) > 8)
        each.evidence.append(f"It oscillates with {names}.")
        if source is None or each is source:
            continue
        if each.stiction.strength > _OWN_VALVE * source.stiction.strength > 0:
            continue
        each.source = source.loop.name
        if each.verdict in ("stiction", "too-tight", "oscillating"):
            each.verdict = "upset"
            each.stiction = Stiction(None, None, []) if each.stiction.sticks else each.stiction
