"""The plot data of one loop, thinned so that a report can hold a hundred loops."""

import numpy as np
from scipy.signal import welch

from relaytune.assess.routine import block_means, bridged
from relaytune.assess.verdict import LoopAssessment
from relaytune.control.model import Reals
from relaytune.identify.thinning import keep_extremes

_POINTS = 700
_SHOWN = 30  # periods: more would draw a cycle as a band
_AGAINST = 8  # periods
_BINS = 150
Pair = tuple[Reals, Reals]


def trend(found: LoopAssessment) -> dict[str, Pair]:
    loop, rows = found.loop, _rows(found, _SHOWN)
    time = loop.time[rows] - loop.time[0]
    signals = {"pv": loop.pv, "setpoint": loop.setpoint, "output": loop.output}
    shown = {name: values[rows] for name, values in signals.items() if values is not None}
    kept = {name: keep_extremes(values, _POINTS) for name, values in shown.items()}
    return {name: (time[kept[name]], values[kept[name]]) for name, values in shown.items()}


def spectrum(found: LoopAssessment) -> Pair:
    """Return the periods, and the error's power per octave relative to its maximum."""
    error = bridged(found.loop.error)
    if np.isfinite(error).sum() < 16 or not np.ptp(error):
        return np.empty(0), np.empty(0)
    hertz, density = welch(error.astype(np.float64), 1 / found.loop.step, nperseg=len(error) // 2)
    power = (hertz * density)[1:]
    starts = np.unique(np.geomspace(1, len(power), _BINS).astype(int)) - 1
    means = np.add.reduceat(power, starts) / np.diff(starts, append=len(power))
    return 1 / hertz[1:][starts], means / (means.max() or 1.0)


def against(found: LoopAssessment) -> Pair:
    loop, rows = found.loop, _rows(found, _AGAINST)
    if loop.output is None:
        return np.empty(0), np.empty(0)
    size = len(loop.pv[rows]) // _POINTS + 1
    return block_means(loop.output[rows], size), block_means(loop.pv[rows], size)


def _rows(found: LoopAssessment, periods: int) -> slice:
    if not found.cycle or found.verdict in ("manual", "saturated"):
        return slice(None)
    length = int(periods * found.cycle.period) + 1
    start = max(min(found.cycle.rows.start, len(found.loop.pv) - length), 0)
    return slice(start, start + length)
