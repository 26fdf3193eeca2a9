"""Detects an oscillation and its period, one octave at a time.

A regular cycle shows in the autocorrelation's decay (Miao and Seborg, 1999) and zero crossings
(Thornhill, Huang and Zhang, 2003). Stiction gives an irregular period with a constant amplitude
(Forsman and Stattin, 1999).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from relaytune.assess.routine import autocorrelation, block_means, clipped, smoothed, spread
from relaytune.control.model import Reals

_BAND = (7, 20)  # samples in a period, at each rate
_FASTEST = (2, 8)  # at the full rate
_WINDOW = 16  # of the band's longest periods, over which an intermittent cycle is steady
_MIN_CYCLES = 2.7
_MIN_POWER = 0.1  # of the variance
_MIN_TIME = 0.25  # of the record
_TREND = 12  # periods. Slower variation does not count in the variance
_SWING_ROWS = 800
_MIN_SWINGS = 10
_ALIKE = 1.3  # swings within this factor of the median count as equal
_MOSTLY = 0.65  # of the swings. In a random walk it is under a half


@dataclass(frozen=True)
class Cycle:
    period: float  # rows
    amplitude: float
    persistence: float | None  # the autocorrelation after one period, or None if irregular
    power: float  # share of the variance
    time: float  # share of the record
    rows: slice  # where it is clearest


def regular_cycle(signal: Reals) -> Cycle | None:
    found = [_in_band(signal, 1, _FASTEST)]
    found += [_in_band(values, size, _BAND) for values, size in _rates(signal, 2)]
    cycles = filter(None, found)
    return max(cycles, key=lambda c: c.amplitude * c.time**0.5 * (c.persistence or 0), default=None)


def _rates(values: Reals, factor: int) -> Iterator[tuple[Reals, int]]:
    size = 1
    while np.isfinite(values).sum() >= _MIN_CYCLES * _BAND[0]:
        yield values, size
        values, size = block_means(values, factor), factor * size


def _in_band(values: Reals, size: int, periods: tuple[int, int]) -> Cycle | None:
    shortest, longest = periods
    count = max(len(values) // (_WINDOW * longest), 1)
    length = len(values) // count
    if length < _MIN_CYCLES * _BAND[0]:
        return None

    def cut(width: float) -> Reals:
        return (values - smoothed(values, width))[: count * length].reshape(count, length)

    band, found = cut(1.25 * longest), []
    filled, lags = np.isfinite(band).sum(axis=1), min(3 * longest, length * 2 // 3)
    # Clipping helps to find a steady cycle, but hides one that comes in bursts.
    both = autocorrelation(np.array([clipped(band), band]), lags)
    with_trend = None
    for k in np.flatnonzero(both[:, :, shortest:].max(axis=(0, 2)) > 0.3).tolist():
        period, persistence = max(map(_first_period, both[:, k]), key=lambda each: each[1])
        cycles = filled[k] / period if shortest <= period <= longest else 0
        # By chance, a few cycles of a random signal can look much alike.
        if cycles >= _MIN_CYCLES and persistence > max(0.35, 0.2 + 0.9 / np.sqrt(cycles)):
            with_trend = cut(_TREND * longest / 2) if with_trend is None else with_trend
            own = spread(band[k])
            power = min((own / (spread(with_trend[k]) or np.inf)) ** 2, 1.0)
            if power >= _MIN_POWER or persistence > 0.8:
                found.append((period * size, 1.35 * own, persistence, power, k))
    time = min(len(found) / max(int((filled > length / 2).sum()), 1), 1.0)
    if time < _MIN_TIME:
        return None
    middle = sorted(each[0] for each in found)[len(found) // 2]
    alike = [each for each in found if abs(each[0] / middle - 1) < 0.15]
    period, amplitude, persistence, power, k = max(alike, key=lambda each: each[2] * each[3])
    first = max(min(k - 1, count - 3), 0)  # with its neighbours, if it cycles there too
    ends = (first, first + 3) if time > _MOSTLY else (k, k + 1)
    rows = slice(ends[0] * length * size, ends[1] * length * size)
    return Cycle(period, amplitude, persistence, power, time, rows)


def _first_period(acf: Reals) -> tuple[float, float]:
    """Return the period and the peak after it, or zeros if the crossings are uneven."""
    before = np.flatnonzero((acf[:-1] > 0) != (acf[1:] > 0))[:5]
    if len(before) < 3:
        return 0.0, 0.0
    crossings = before + acf[before] / (acf[before] - acf[before + 1])
    periods = crossings[2:] - crossings[:-2]
    if 3 * periods.std() > periods.mean():
        return 0.0, 0.0
    trough, peak = acf[before[0] : before[1] + 1].min(), acf[before[1] : before[2] + 1].max()
    return float(periods.mean()), float(min(peak, (peak - trough) / 2))


def uneven_cycle(signal: Reals, error: Reals, swings: int = _MIN_SWINGS) -> Cycle | None:
    """Find an irregular cycle in `signal`. The amplitude is measured on `error`."""
    found = []
    for values, size in _rates(signal, 3):
        count = max(len(values) // _SWING_ROWS, 1)
        length = len(values) // count
        starts = np.unique(np.linspace(0, count - 1, 5).astype(int)) * length
        each = [(start, _equal_swings(values[start : start + length], swings)) for start in starts]
        cycling = sorted((period, start) for start, period in each if period)
        if len(cycling) >= _MIN_TIME * len(starts):
            period, start = cycling[len(cycling) // 2]
            rows, time = slice(start * size, (start + length) * size), len(cycling) / len(starts)
            swing = error[rows] - smoothed(error[rows], 2 * period * size)
            found.append(Cycle(period * size, 1.35 * spread(swing), None, 1.0, time, rows))
    return max(found, key=lambda c: c.amplitude * c.time**0.5, default=None)


def _equal_swings(values: Reals, swings: int) -> float | None:
    """Return the period if one size of swing is common and half that size is rare."""
    rows = np.flatnonzero(np.isfinite(values))
    if len(rows) < 4 * _MIN_SWINGS:
        return None
    values = smoothed(values, 3)[rows]
    for least in 2 * spread(values) * 0.7 ** np.arange(9):
        turns = _turns(values, least)
        if len(turns) <= swings:
            continue
        sizes, periods = abs(np.diff(values[turns])), rows[turns[2:]] - rows[turns[:-2]]
        middle, (short, period, long) = np.median(sizes), np.percentile(periods, [25, 50, 75])
        if period < 2 * _BAND[0]:
            break
        alike = np.mean(abs(np.log(sizes / middle)) < np.log(_ALIKE))
        enough = _MOSTLY + 1 / max(len(sizes), _MIN_SWINGS)
        lasting = len(sizes) * period / 2 > len(rows) * swings / _MIN_SWINGS / 2
        if alike >= enough and middle > 2 * least and long < 2 * short and lasting:
            return float(period)
    return None


def _turns(values: Reals, least: float) -> NDArray[np.intp]:
    """Return the peaks and troughs that the signal left by more than `least`."""
    rising = np.diff(values) > 0
    extremes = np.flatnonzero(np.diff(rising, prepend=~rising[:1], append=~rising[-1:]))
    turns, at, best, way = [], 0, float(values[0]), 1.0
    for row, value in zip(extremes.tolist(), values[extremes].tolist(), strict=True):
        if way * (value - best) > 0:
            at, best = row, value
        elif way * (best - value) > least:
            turns.append(at)
            at, best, way = row, value, -way
    return np.array(turns[1:], np.intp)
