"""How precisely a record can measure a tank's self-regulation."""

import math

import numpy as np

from relaytune.identify.identification import Identification


def regulation_error(fit: Identification) -> float:
    """Return the least σ of 1 / lag, in 1/s, which an integrating fit does not estimate.

    Self-regulation adds a multiple of the level's integral to the level. Only the part that an
    offset, a drift and another gain cannot imitate is measurable.
    """
    time, level = fit.time - fit.time.mean(), fit.fitted - fit.fitted.mean()
    integral = np.cumsum(level * np.gradient(time))
    others = np.column_stack([np.ones_like(time), time, level])
    shows = float(np.linalg.norm(integral - others @ np.linalg.lstsq(others, integral)[0]))
    return fit.rms_error / shows if shows else math.inf
