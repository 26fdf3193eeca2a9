"""The noise model: white noise, plus a second white noise that has passed through a few lags.

With D the lags' difference equation, the samples' covariance is I + D⁻¹ Λ D⁻ᵀ. Then D times the
samples has the banded covariance D Dᵀ + Λ, and dividing by its Cholesky factor gives the exact
prediction errors, as a Kalman filter would. Scaled by the determinant, their least squares are
the maximum of the likelihood (Ansley, 1979).
"""

import cmath
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from relaytune.control.model import Model, Reals

_MAX_STATIONARY = 1e4  # the disturbance's initial variance, in variances of one step
_MIN_STRENGTH = 1e-11  # beside D Dᵀ, which is of order 10: less is lost in rounding
_SPECTRUM_POINTS = 128


class DisturbanceModel:
    """A random disturbance with a time constant of `memory` samples, filtered by `poles`.

    Its power equals the white noise's at `bandwidth`, in rad per sample. The sensor's filter F
    keeps a fraction `damped` of its last noise, so that F D has the covariance D Dᵀ + F Λ Fᵀ.
    """

    def __init__(
        self,
        count: int,
        bandwidth: float,
        memory: float,
        poles: Sequence[complex],
        damped: float = 0.0,
    ) -> None:
        self._count, self._memory = count, memory
        # An unstable pole has the same spectrum as its mirror image.
        self._kept = [cmath.exp(complex(-abs(p.real), p.imag)) for p in poles]
        lags, still, moving = [1 + 0j], 1.0, 1.0
        for kept in (*self._kept, math.exp(-1 / memory)):
            lags = [a - kept * b for a, b in zip([*lags, 0], [0, *lags], strict=True)]
            still *= abs(1 - kept) ** 2
            moving *= abs(1 - kept) ** 2 + abs(kept) * bandwidth**2
        self._lags = real = [weight.real for weight in lags]
        self._filter = np.convolve(real, [1.0, -damped]).tolist() if damped else real
        self.damped = damped
        self._strength = (moving - still) / (1 - damped) ** 2 + _MIN_STRENGTH
        self._stationary = min(-1 / math.expm1(-2 / memory), _MAX_STATIONARY)

        band = np.empty((len(real), count), order="F")
        for gap in range(len(real)):
            total = self._strength * (1 + damped**2, -damped, 0.0)[min(gap, 2)]
            for row, (a, b) in enumerate(zip(real[gap:], real, strict=False)):
                total += a * b
                band[gap, row:] = total  # the first rows of D are short
        first = self._strength * (self._stationary - 1)
        band[0, 0] += first - self._strength * damped**2
        band[1, 0] -= first * damped
        band[0, 1] += first * damped**2
        self._factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=True)
        self.usable = not failed
        self._scale = 1.0 if failed else math.exp(float(np.log(self._factor[0]).mean()))

    def whiten(self, rows: Reals) -> Reals:
        passed = rows * self._scale
        for back, weight in enumerate(self._filter[1:], 1):
            passed[:, back:] += weight * self._scale * rows[:, :-back]
        return np.asarray(lapack.dtbtrs(self._factor, passed.T, uplo="L", overwrite_b=True)[0].T)

    @cached_property
    def passes(self) -> float:
        """The power gain of `whiten` for white noise."""
        lags, sensor = (
            abs(np.fft.rfft(weights, _SPECTRUM_POINTS)) ** 2
            for weights in (self._lags, [1.0, -self.damped])
        )
        return float(np.mean(lags * sensor / (lags + self._strength * sensor))) * self._scale**2

    def load(self, error: float, plant: Model, dt: float) -> float:
        """Return the σ, within the record, of the equivalent disturbance at the plant's input."""
        w = 2 * np.pi / math.sqrt(self._count)  # the middle of the spectrum
        gain = float(abs(plant.at(np.array([1j * w / dt]))[0]))
        gain *= math.prod(abs(cmath.exp(1j * w) - kept) for kept in self._kept)
        memories = self._count / self._memory
        seen = 1 - 2 / memories * (1 + math.expm1(-memories) / memories)
        white = error / self._count / self._scale**2
        return math.sqrt(white * self._strength * self._stationary * seen) / gain
