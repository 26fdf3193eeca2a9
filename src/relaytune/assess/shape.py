"""Measures a cycle's shape. A linear loop oscillates as a sine, and a sticky valve does not."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from relaytune.assess.cycles import Cycle
from relaytune.assess.routine import block_means, bridged, clipped, smoothed, spread
from relaytune.control.model import Reals

ROWS_FOR_SHAPE = 9  # in a period: with fewer, the third harmonic is lost
_SQUARISH, _SPIKY = 1.45, 1.55  # kurtosis, on either side of a sine's
_ROWS = 60  # in a period: more only add noise


@dataclass(frozen=True)
class Shape:
    harmonic: float  # the phase-locked third harmonic, relative to the fundamental
    harmonic_sigmas: float  # the same, in standard errors
    harmonic_phase: float  # degrees: 0 in a square wave, 180 in a triangle
    triangle: float  # He, Wang, Pottmann and Qin (2007): 0 for a sine, 1 for a triangle
    lag: float | None  # degrees between output and error, from 0 to 90 (Horch, 1999)
    swell: float  # the amplitude's variation, relative to its mean
    phase_noise: float  # radians, by which the phase departs from a constant frequency
    cycles: float
    drift: float  # of the output's middle, over its swing
    settles: bool  # the error is gone and the output at rest before each turn


def shape(error: Reals, output: Reals | None, cycle: Cycle, integrating: bool) -> Shape:
    size = max(int(cycle.period / _ROWS), 1)
    period = cycle.period / size

    def wave(values: Reals) -> Reals:
        means = bridged(block_means(values[cycle.rows], size))
        return clipped(means - smoothed(means, (1 if cycle.persistence else 3) * period))

    e, known = wave(error), np.isfinite(block_means(error[cycle.rows], size))
    turn = np.exp(-2j * np.pi * np.arange(len(e)) / period)
    envelope = _over_a_period(_over_a_period(e * turn, period), period)
    usable = uniform_filter1d(known.astype(float), int(period), mode="constant") > 0.99
    usable = usable if usable.sum() > period else known
    phase = np.angle(envelope / turn) + np.pi / 2  # 0 where the fundamental rises through zero
    rest = e - 2 * (envelope / turn).real
    third, sigmas = _third(rest, phase, abs(envelope), usable, period)
    drift, settles = 0.0, False
    lag, after_integrator = None, e if integrating else np.cumsum(e)
    if output is not None:
        moved = _over_a_period(wave(output) * turn, period)
        angle = abs(np.angle(np.vdot(moved[usable], envelope[usable]), deg=True))
        lag = float(min(angle, 180 - angle))
        middle = smoothed(output[cycle.rows], 2 * cycle.period)
        drift = spread(middle) / (spread(wave(output)) or np.inf)
        settles = _kurtosis(wave(output)[usable]) < _SQUARISH < _SPIKY < _kurtosis(e[usable])
    swell, phase_noise = _steadiness(envelope[usable], np.flatnonzero(usable))
    return Shape(
        abs(third),
        sigmas,
        float(np.angle(third, deg=True)),
        _triangle(after_integrator - smoothed(after_integrator, 2 * period)),
        lag,
        swell,
        phase_noise,
        float(usable.sum() / period),
        drift,
        settles,
    )


def _kurtosis(values: Reals) -> float:
    return float(np.mean((values - values.mean()) ** 4) / (values.var() ** 2 or np.inf))


def _over_a_period(values: np.ndarray, period: float) -> np.ndarray:
    """Average over exactly one period, in which every harmonic cancels."""
    sums, edges = np.concatenate([[0], np.cumsum(values)]), np.arange(len(values) + 1) - 0.5
    start = np.clip(np.arange(len(values)) - period / 2, -0.5, len(values) - 0.5 - period)
    within = np.interp(start + period, edges, sums) - np.interp(start, edges, sums)
    return np.asarray(within / period)


def _third(
    rest: Reals, phase: Reals, size: Reals, usable: np.ndarray, period: float
) -> tuple[complex, float]:
    """Measure the third harmonic that is phase-locked to the fundamental, unlike noise."""
    parts = (1j * rest * np.exp(-3j * phase))[usable] / (size[usable].mean() or np.inf)
    count = max(int(len(parts) / period), 2)
    each = np.array([part.mean() for part in np.array_split(parts, count)])
    scatter = float(each.std(ddof=1)) / np.sqrt(count)
    return complex(each.mean()), float(abs(each.mean()) / (scatter + 1e-3))


def _triangle(values: Reals) -> float:
    """Fit each half-cycle with a sine and with a triangle, and compare the errors."""
    crossed, errors = _crossings(values, 0.3 * float(values.std())), []
    for start, end in itertools.pairwise(crossed):
        half = values[start:end]
        if len(half) < ROWS_FOR_SHAPE // 2 + 1:
            continue
        x = (np.arange(len(half)) + 0.5) / len(half)
        peaks = np.linspace(0.1, 0.9, 17)[:, None]
        # Both may be skewed, or the triangle would win by its extra parameter.
        warped = np.where(x < peaks, x / peaks, (1 - x) / (1 - peaks))
        shapes = np.array([np.sin(np.pi / 2 * warped), warped])
        shapes, half = shapes - shapes.mean(axis=2, keepdims=True), half - half.mean()
        left = half @ half - (shapes @ half) ** 2 / (shapes**2).sum(axis=2)
        errors.append(np.maximum(left.min(axis=1), 0) + 1e-300)
    return float(np.median([sine / (sine + tri) for sine, tri in errors])) if errors else 0.5


def _crossings(values: Reals, hysteresis: float) -> np.ndarray:
    beyond = np.flatnonzero(abs(values) > hysteresis)
    turns = np.flatnonzero(np.diff(values[beyond] > 0))
    return np.asarray((beyond[turns] + beyond[turns + 1] + 1) // 2)


def _steadiness(envelope: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
    size, phase = abs(envelope), np.unwrap(np.angle(envelope))
    strayed = phase - np.polyval(np.polyfit(rows, phase, 1), rows)
    low, middle, high = np.percentile(size, [16, 50, 84])
    return float((high - low) / 2 / (middle or np.inf)), float(strayed.std())
