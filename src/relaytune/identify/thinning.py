"""Short excerpts of a long trace, for the structure search and for plots."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from relaytune.control.model import Reals
from relaytune.identify.trace import Trace
from relaytune.identify.valve import MAX_VALVE_MOVES

_ROWS = 1200  # of an excerpt: more would keep more detail, and slow every trial fit
_STRETCHES = (_ROWS, 20 * _ROWS)  # rows: one for fast plants, and one for those in between
_WORTH_A_STRETCH = 5  # stretches in the trace: in a shorter one, the block means show as much
_LEAD_DIVISOR = 10  # a tenth of a stretch comes before its moves, to fix the baseline
_MIN_READ = 0.5  # of a stretch's rows must have a PV, or it is mostly a gap
_OUTPUT_GRID = 1e-6  # of the largest move: means are rounded to it, so equal ones stay equal


def excerpts(trace: Trace) -> list[Trace]:
    """Return a short trace whole, or else block means (slow parts) and stretches (fast parts)."""
    count = len(trace.time)
    if np.isfinite(trace.pv).sum() <= _ROWS:
        return [trace]
    found = [_block_means(trace)]
    for length in _STRETCHES:
        if count > _WORTH_A_STRETCH * length:
            stretch = busiest(trace, length)
            if len(stretch.moves[0]) and np.isfinite(stretch.pv).mean() > _MIN_READ:
                found.append(_block_means(stretch))
    return found


def busiest(trace: Trace, length: int) -> Trace:
    """Return the stretch of `length` rows that begins with the largest moves."""
    if len(trace.time) <= length:
        return trace
    travel = np.cumsum(np.diff(trace.output, prepend=trace.initial_output) ** 2)
    start = int(np.argmax(travel[length // 2 :] - travel[: -length // 2]))
    start = max(0, start - length // _LEAD_DIVISOR)
    return trace.rows(start, start + length)


def _block_means(trace: Trace) -> Trace:
    size = -(-len(trace.time) // _ROWS)
    starts = np.arange(0, len(trace.time), size)

    def means(values: Reals) -> Reals:
        known = np.isfinite(values)
        counts = np.add.reduceat(known.astype(float), starts)
        sums = np.add.reduceat(np.where(known, values, 0.0), starts)
        return np.asarray(sums / np.where(counts > 0, counts, np.nan))

    if len(trace.moves[0]) <= MAX_VALVE_MOVES:  # a valve's model needs the exact moves
        time, pv = means(np.where(np.isfinite(trace.pv), trace.time, np.nan)), means(trace.pv)
        return trace.retimed(time[np.isfinite(pv)], pv[np.isfinite(pv)], trace.moves)
    # A mean PV stands at its block's middle, so the output is averaged from middle to middle.
    time = means(trace.time)
    deviation = trace.output - trace.initial_output
    area = np.concatenate([[0.0], np.cumsum(deviation[:-1] * np.diff(trace.time))])
    output = np.diff(np.interp(time, trace.time, area)) / np.diff(time)
    step = _OUTPUT_GRID * (float(abs(deviation).max()) or 1.0)
    output = trace.initial_output + np.round(np.append(output, output[-1]) / step) * step
    return replace(trace, time=time, pv=means(trace.pv), output=output)


def keep_extremes(values: Reals, count: int) -> NDArray[np.intp]:
    """Return about `count` indexes at most, keeping each block's lowest and highest value."""
    if len(values) <= count:
        return np.arange(len(values))
    size = -(-2 * len(values) // count)
    blocks = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    starts = size * np.arange(len(blocks))
    low = starts + np.where(np.isnan(blocks), np.inf, blocks).argmin(axis=1)
    high = starts + np.where(np.isnan(blocks), -np.inf, blocks).argmax(axis=1)
    return np.unique(np.minimum([0, *low, *high, len(values)], len(values) - 1))
