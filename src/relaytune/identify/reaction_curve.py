"""The tangent method on a measured step."""

import numpy as np
from scipy.ndimage import correlate1d, uniform_filter1d

from relaytune.control.reduction import Tangent
from relaytune.identify.identification import Identification
from relaytune.identify.trace import Trace

# The noise left in the smoothed slope, as a share of it. The steepest of many noisy slopes is too
# steep by about twice this; more smoothing would flatten the true slope instead.
_SLOPE_NOISE = 0.015
_MIN_WINDOW = 3  # samples: the fewest for a centred slope
_MIN_WINDOWS = 3  # in the record, so that the smoothing leaves the curve its shape


def measured_tangent(trace: Trace, fit: Identification) -> Tangent:
    """Draw the tangent at the PV's steepest point, smoothed only as its noise requires."""
    when, level = trace.moves
    start, size = float(when[0]), float(level[0])
    end = float(when[1]) if len(when) > 1 else float(trace.time[-1])
    dt = trace.sample_time
    read = np.isin(trace.time, fit.time)
    time = np.arange(trace.time[0], end, dt)
    pv = np.interp(time, trace.time[read], trace.pv[read]) - fit.drift * (time - start)
    rise = (pv - pv[time <= start].mean()) * fit.model.sign / size

    per_sample = float(abs(np.diff(fit.fitted)).max())
    # A slope fitted to n samples has a standard error of √12 · σ / n^1.5 per sample.
    window = (np.sqrt(12) * fit.noise / (_SLOPE_NOISE * per_sample)) ** (2 / 3)
    window = int(np.clip(window, _MIN_WINDOW, len(time) // _MIN_WINDOWS)) | 1
    offsets = dt * (np.arange(window) - window // 2)
    slope = correlate1d(rise, offsets / (offsets @ offsets), mode="nearest")  # a moving regression
    at = int(np.argmax(np.where(time > start, slope, -np.inf)))
    height = float(uniform_filter1d(rise, window, mode="nearest")[at])
    return Tangent(float(slope[at]), max(float(time[at] - height / slope[at]) - start, dt / 2))
