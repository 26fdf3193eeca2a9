"""Resamples a loop's signals to one even grid."""

import numpy as np

from relaytune.control.model import Reals
from relaytune.logs import limits
from relaytune.logs.loops import LoggedLoop
from relaytune.logs.signal import Signal, held

_NEAR = 0.51  # of a step: a sample this near stands for the row, with its value untouched
_BRIDGED = 3.5  # steps: a longer hole in a steady log is a gap
_QUIET = 30  # steps, for which a tag that is stored as it changes may well be silent
_BY_EXCEPTION = 0.3  # of the intervals: if more are unusual, values were kept only as they changed
_GROWTH = 20  # rows for each value that was logged, at most


def on_a_grid(loop: LoggedLoop) -> tuple[float, Reals, dict[str, Reals]]:
    """Return the step in seconds, each row's time, and each role's values."""
    pv = loop.signals["pv"]
    stamps = pv.time[np.isfinite(pv.values)]
    # The other signals go on while a PV is dead.
    busiest = max((s.time[np.isfinite(s.values)] for s in loop.signals.values()), key=len)
    if (loop.by_tag and len(busiest) > 2 * len(stamps)) or len(stamps) < 2:
        stamps = busiest
    if len(stamps) < 2:
        return 1.0, pv.time[:1], {"pv": pv.values[:1]}
    apart = np.diff(stamps)
    step = float(np.median(apart))
    thinned = np.mean(abs(apart / step - 1) > _NEAR) > _BY_EXCEPTION
    if thinned:
        step = max(float(np.percentile(apart, 20)), step / _GROWTH)
    elif (usual := apart[abs(apart / step - 1) < _NEAR]).size:
        step = float(usual.mean())
    time = _grid(stamps if len(stamps) == len(busiest) else np.union1d(stamps, busiest), loop, step)
    longest = 10 * float(np.percentile(apart, 95)) if thinned else _BRIDGED * step
    longest = max(longest, _QUIET * step * loop.by_tag)
    stands = loop.by_tag and bool(thinned or len(pv.time) < len(stamps) / 2)
    columns = {"pv": _measured(pv, time, step, longest, stands=stands)}
    live = np.isfinite(columns["pv"])
    if (output := loop.signals.get("output")) and not live.all():
        live |= np.isfinite(_measured(output, time, step, longest, stands=False))
    for role, signal in loop.signals.items():
        if role != "pv" and np.isfinite(signal.values).any():
            values = _measured(signal, time, step, longest if role == "output" else 0, stands=True)
            whole = np.isfinite(values).all() and live.all()
            columns[role] = values if whole else np.where(live, held(values), np.nan)
    return step, time, columns


def _grid(stamps: Reals, loop: LoggedLoop, step: float) -> Reals:
    """A gap that is longer than all the data is cut out."""
    stamps = np.append(stamps, max(loop.ends[1], stamps[-1]) if loop.by_tag else stamps[-1])
    longest = step * max(len(stamps), 100)
    while True:
        breaks = np.flatnonzero(np.diff(stamps) > longest)
        starts, ends = stamps[np.append(0, breaks + 1)], stamps[np.append(breaks, -1)]
        counts = np.round((ends - starts) / step).astype(int) + 1
        if counts.sum() <= min(_GROWTH * len(stamps) + 100, limits.MAX_ROWS + len(stamps)):
            break
        longest /= 2
    counts[:-1] += 1  # a row of no values keeps the two sides apart
    return np.concatenate([s + step * np.arange(n) for s, n in zip(starts, counts, strict=True)])


def _measured(signal: Signal, time: Reals, step: float, longest: float, *, stands: bool) -> Reals:
    """Bridge gaps up to `longest`. Hold the last value over longer ones only if it `stands`."""
    known = np.isfinite(signal.values)
    if known.all() and len(known) == len(time) and abs(signal.time - time).max() < _NEAR * step:
        return signal.values
    when, values = signal.time[known], signal.values[known]
    if not len(when):
        return np.full(len(time), np.nan)
    last = np.searchsorted(when, time + _NEAR * step, side="right") - 1
    following = np.minimum(last + 1, len(when) - 1)
    bridge = (last >= 0) & (following > last) & (when[following] - when[last] <= longest)
    marked_bad = ~known[np.searchsorted(signal.time, time, side="right") - 1]
    standing = (last >= 0) & stands & (~marked_bad | (not longest))
    in_gaps = np.where(standing, values[last], np.nan)
    found = np.where(bridge, np.interp(time, when, values), in_gaps)
    return np.where((last >= 0) & (time - when[last] < _NEAR * step), values[last], found)
