"""Finds a peak in the error's spectrum, where a loop near instability amplifies noise."""

import numpy as np

from relaytune.assess.routine import clipped
from relaytune.control.model import Reals

_AT, _BELOW, _ABOVE = (0.88, 1.13), (0.5, 0.7), (1.4, 2.0)  # bands, in units of its frequency
_HUMP = 2.0  # in power, over the higher side: a well damped loop's hump is lower and wider
_SIGMAS = 2.0
_MIN_BINS = 12
_HIGHEST = 0.34  # cycles in a row: there must be a band above it


def resonance(error: Reals) -> tuple[float, float] | None:
    """Return the peak's period in rows, and its height. The medians ignore a pure sine."""
    values = np.nan_to_num(clipped(error))
    power, found = abs(np.fft.rfft(np.diff(values))) ** 2, []
    power[1:] /= np.sin(np.pi * np.arange(1, len(power)) / (len(values) - 1)) ** 2
    middle = _HIGHEST * len(values)
    while (bins := middle * (_AT[1] - _AT[0])) >= _MIN_BINS:
        at, *sides = (
            float(np.median(power[int(low * middle) : int(high * middle)]))
            for low, high in (_AT, _BELOW, _ABOVE)
        )
        height = at / (max(sides) or np.inf)
        if height > _HUMP * np.exp(_SIGMAS * 2 / np.sqrt(bins)):  # 2/√n is the ratio's own scatter
            found.append((len(values) / middle, height))
        middle /= 1.08
    return max(found, key=lambda each: each[1], default=None)
