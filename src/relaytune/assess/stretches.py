"""Finds the stretches of a record in which a person excited the loop enough for a model."""

import numpy as np

from relaytune.assess.verdict import LoopAssessment

_MOST = 3  # stretches: each takes seconds to fit
_MAX_ROWS, _MIN_ROWS = 1500, 40
_SETTLED = 12  # times the time to 70 % of a step
_APART = 5  # rows: moves that follow more closely are one


def stretches(found: LoopAssessment) -> list[slice]:
    """They share no row, so their fits are independent. Those with most moves come first."""
    loop, state = found.loop, found.health
    if loop.output is None:
        return []
    by_hand = np.flatnonzero((abs(np.diff(loop.output)) > 0) & state.manual[1:] & state.manual[:-1])
    steps = loop.setpoint_steps[state.controlling[loop.setpoint_steps]]
    done = [step.done for step in found.steps if step.done < np.inf]
    settling = int(np.clip(_SETTLED * np.median(done), 100, _MAX_ROWS)) if done else _MAX_ROWS // 2
    each = [
        *_around(by_hand + 1, state.manual | ~state.known, _MAX_ROWS // 2),
        *_around(steps, ~(state.manual | state.frozen), settling),
    ]
    usable = [(count, rows) for count, rows in each if state.known[rows].mean() > 0.7]
    return [rows for _, rows in sorted(usable, key=lambda x: -x[0])[:_MOST]]


def _around(moves: np.ndarray, usable: np.ndarray, settling: int) -> list[tuple[int, slice]]:
    moves = moves[np.diff(moves, prepend=-2 * _APART) > _APART]
    if not len(moves):
        return []
    clusters = [[int(moves[0])]]
    for move in moves[1:].tolist():
        if move - clusters[-1][0] < _MAX_ROWS:
            clusters[-1].append(move)
        else:
            clusters.append([move])
    if len(clusters) == 1:
        clusters = [half.tolist() for half in np.array_split(moves, min(len(moves), 2))]
    lead = [
        min(settling // 4, (now[0] - before[-1]) // 5)
        for before, now in zip([[-settling * 2], *clusters], clusters, strict=False)
    ]
    starts = [max(cluster[0] - rows, 0) for cluster, rows in zip(clusters, lead, strict=True)]
    breaks, found = np.flatnonzero(~usable), []
    for cluster, start, following in zip(clusters, starts, [*starts[1:], len(usable)], strict=True):
        start = max(start, breaks[breaks < cluster[0]].max(initial=-1) + 1)
        next_break = breaks[breaks >= cluster[0]].min(initial=following)
        end = min(cluster[-1] + settling, next_break, following)
        if end - start >= _MIN_ROWS and start < cluster[0]:
            found.append((len(cluster), slice(int(start), int(end))))
    return found
