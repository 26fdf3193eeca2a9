"""One loop's routine record on an even grid, and signal tools for the detectors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from relaytune.control.model import Reals

Flags = NDArray[np.bool_]
_STEP = 8.0  # σ of its other changes: a setpoint's step stands out by more
_TYPED = 0.2  # of the rows: a setpoint that changes in more follows a master
_OUTLIER = 4.0  # robust σ


@dataclass(frozen=True, eq=False)
class Routine:
    """NaN is a gap. `mode` has the device's own codes unless `named_modes`."""

    name: str
    kind: str | None
    step: float  # seconds
    time: Reals  # on the file's clock. It jumps where a very long gap was cut out
    pv: Reals
    output: Reals | None = None
    setpoint: Reals | None = None
    mode: Reals | None = None
    named_modes: bool = False

    @property
    def span(self) -> float:
        return self.step * len(self.pv)

    @cached_property
    def error(self) -> Reals:
        """The PV minus the setpoint, or the PV alone if no setpoint is logged."""
        return self.pv if self.setpoint is None else self.pv - self.setpoint

    @cached_property
    def is_slave(self) -> bool:
        if self.setpoint is None:
            return False
        return bool(np.mean(abs(np.diff(self.setpoint)) > 0) > _TYPED)

    @cached_property
    def setpoint_steps(self) -> NDArray[np.intp]:
        if self.setpoint is None:
            return np.empty(0, np.intp)
        moves = abs(np.nan_to_num(np.diff(self.setpoint)))
        least = _STEP * spread(np.diff(self.setpoint)) if self.is_slave else 0.0
        return np.flatnonzero(moves > least) + 1


def runs(flags: Flags) -> NDArray[np.intp]:
    """Return the start and the end of each run of true values."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def in_long_runs(flags: Flags, least: float) -> Flags:
    found, edges = runs(flags), np.zeros(len(flags) + 1, int)
    found = found[found[:, 1] - found[:, 0] >= least]
    edges[found[:, 0]], edges[found[:, 1]] = 1, -1
    return np.cumsum(edges[:-1]) > 0


def spread(values: Reals) -> float:
    """Estimate the standard deviation, robustly against outliers."""
    known = values[np.isfinite(values)]
    if not len(known):
        return 0.0
    middle, far = len(known) // 2, int(0.8 * len(known))
    sizes = abs(known - np.partition(known, middle)[middle])
    return float(np.partition(sizes, far)[far]) / 1.28


def clipped(values: Reals) -> Reals:
    """Centre and clip the values, so that a spike or a setpoint step cannot dominate."""
    if values.ndim > 1:
        return np.array([clipped(row) for row in values])
    known = values[np.isfinite(values)]
    if not len(known):
        return values
    limit = _OUTLIER * spread(known) or np.inf
    return np.asarray(np.clip(values - float(np.median(known)), -limit, limit))


def block_means(values: Reals, size: int) -> Reals:
    if size <= 1:
        return values
    blocks = values[: len(values) // size * size].reshape(-1, size)
    known = np.isfinite(blocks)
    counts = known.sum(axis=1)
    return np.asarray(np.where(known, blocks, 0).sum(axis=1) / np.where(counts, counts, np.nan))


def smoothed(values: Reals, width: float) -> Reals:
    """Filter with a triangle of twice this width, which removes a cycle of that period."""
    size, known = int(width) | 1, np.isfinite(values)
    both = np.array([np.where(known, values, 0.0), known])
    sums, weights = uniform_filter1d(uniform_filter1d(both, size), size)
    return np.asarray(sums / np.where(weights > 1e-6, weights, np.nan))


def bridged(values: Reals) -> Reals:
    """Interpolate linearly over each gap."""
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known]) if len(known) else values


def autocorrelation(rows: Reals, lags: int) -> Reals:
    """The values must be centred on zero. Gaps are left out."""
    known, size = np.isfinite(rows), 1 << (rows.shape[-1] + lags).bit_length()
    both = np.array([np.where(known, rows, 0.0), known])
    sums, counts = np.fft.irfft(abs(np.fft.rfft(both, size)) ** 2, size)[..., :lags]
    means = sums / np.maximum(counts, 1)
    return np.asarray(means / np.where(means[..., :1] > 0, means[..., :1], np.inf))
