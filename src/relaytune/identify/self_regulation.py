"""How finely a record can measure the drain of a tank."""

import math

import numpy as np

from relaytune.identify.identification import Identification


def regulation_error(fit: Identification) -> float:
    """The least σ of one over the tank's lag. A fit that found an integrator has none of its own.

    A drain takes its rate times the level's integral from the level. Only the part of that shows
    which an offset, a drift and another gain cannot make up for.
    """
    time, level = fit.time - fit.time.mean(), fit.fitted - fit.fitted.mean()
    drained = np.cumsum(level * np.gradient(time))
    others = np.column_stack([np.ones_like(time), time, level])
    shows = float(np.linalg.norm(drained - others @ np.linalg.lstsq(others, drained)[0]))
    return fit.rms_error / shows if shows else math.inf
