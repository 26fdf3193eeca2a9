"""Fits He's (2007) stiction model together with a linear plant, after Jelali (2008).

The evidence is how much better it predicts the PV than a linear model alone does.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from relaytune.assess.routine import block_means, bridged, spread
from relaytune.control.model import Reals

_TAPS = 6  # samples of each signal's past
_MAX_ROWS = 1200
_MIN_ROWS = 60
_BANDS = np.geomspace(0.1, 1.25, 24)  # of the output's swing
_LEAP = 5.0  # σ of the output's changes
_PARTS = 6  # of the record. The best is left out, since one event can favour any model
_SLIPS = np.array([0.0, 0.3, 0.6, 1.0])  # of the band


@dataclass(frozen=True)
class ValveModel:
    band: float  # the output's travel before a valve that has stopped turns back
    slip: float
    explained: float  # of what a linear model leaves of the PV, beyond chance
    evidence: float  # twice the log of the odds, beyond chance


def fit_valve(
    pv: Reals, output: Reals, size: int, swing: float, period: float | None
) -> ValveModel | None:
    """Fit on the means of `size` rows. Return None if there are too few."""
    pv, output = pv[: _MAX_ROWS * size], output[: _MAX_ROWS * size]
    y, u = block_means(pv, size), block_means(output, size)
    if len(y) < _MIN_ROWS or not swing:
        return None
    past = [sliding_window_view(x, _TAPS + 1) for x in (y, u)]
    rows = np.asarray(np.isfinite(past[0] + past[1]).all(axis=1))
    rows[:_TAPS] = False  # where the valve stood at first is not known
    # Block means hide the time of an output step, and any nonlinearity could absorb that error.
    leaps = abs(np.diff(past[1], axis=1))
    rows &= ~(leaps > _LEAP * spread(np.diff(u))).any(axis=1)
    count = int(rows.sum())
    if count < _MIN_ROWS - 2 * _TAPS:
        return None
    others = [bridged(x)[size - 1 :: size] for x in (pv, output) if size > 1]
    others += _memories(bridged(y), bridged(u), period and period / size)
    drift = np.vander(np.linspace(-1, 1, len(rows)), 3)
    latest = np.array(others).T[_TAPS - 1 : len(y) - 1]
    linear = np.hstack([past[0][:, :-1], past[1][:, :-1], latest, drift])[rows]
    basis = np.linalg.qr(linear)[0]
    left = past[0][rows, -1] - basis @ (basis.T @ past[0][rows, -1])
    if left.std() <= 1e-9 * np.nanstd(y):
        return None
    bands, slips = (x.ravel() for x in np.meshgrid(swing * _BANDS, _SLIPS))
    finer = max(size // 4, 1)
    moved = _positions(block_means(bridged(output), finer), bands, slips * bands)
    moved = moved[:, np.minimum(np.arange(len(y) * size) // finer, moved.shape[1] - 1)]
    moved = moved.reshape(len(bands), len(y), size).mean(axis=2)
    taps = sliding_window_view(moved, _TAPS + 1, axis=1)[:, rows, :-1]
    taps = taps - basis @ (basis.T @ taps)
    gram = taps.transpose(0, 2, 1) @ taps + 1e-9 * swing**2 * count * np.eye(_TAPS)
    after = left - (taps @ np.linalg.solve(gram, (left @ taps)[..., None]))[..., 0]
    edges = np.arange(_PARTS) * count // _PARTS
    before, after = (np.add.reduceat(x**2, edges, axis=-1) + 1e-300 for x in (left, after))
    gains = np.sort(np.log(before / after), axis=1)[:, :-1].mean(axis=1)
    best, free = int(np.argmax(gains)), count - linear.shape[1]
    evidence, band = float(free * gains[best] - 2 * _TAPS), float(bands[best])
    explained = float(1 - np.exp(-evidence / free))
    return ValveModel(band, band * float(slips[best]), explained, evidence)


def _memories(y: Reals, u: Reals, period: float | None) -> list[Reals]:
    """Give the linear model a long memory too, or the valve would win by that alone."""
    found = [lfilter([1], [1, -pole], x - x[0]) for x in (y, u) for pole in (0.8, 0.95)]
    if period:
        ringing = lfilter([1], [1, -np.exp((2j * np.pi - 0.5) / period)], np.diff(y, prepend=y[0]))
        found += [ringing.real, ringing.imag]
    return found


def _positions(output: Reals, bands: Reals, slips: Reals) -> Reals:
    static, kinetic = (bands + slips) / 2, (bands - slips) / 2
    stem, found = np.full(len(bands), output[0]), np.empty((len(output), len(bands)))
    for k, wanted in enumerate(output.tolist()):
        push = wanted - stem
        found[k] = stem = np.where(abs(push) > static, wanted - np.copysign(kinetic, push), stem)
    return found.T
