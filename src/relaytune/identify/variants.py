"""The plant wherever the data went, for the design to respect; and whether it changed with time."""

import math

from relaytune.control.uncertainty import Variant
from relaytune.identify.local_models import CHANGED, LocalModels
from relaytune.identify.search import Search

# These are factors on the bound of Ms and Mt. For 1.6, they give 1.7, 1.8 and 1.92.
_ON_A_STRETCH = 1.0625  # its fit is an average, and is moved towards the model
_STEEPEST = 1.125
_FLATTEST = 1.2  # too little gain makes a loop roll slowly, and no worse
_SLOPE_PER_ERROR = 1.5  # a curve's slope is further off than its values
_CHANGE_EVIDENCE = 10.0  # twice the log of the odds: about 150 to 1


def variants(search: Search, local: LocalModels) -> tuple[Variant, ...]:
    best, model = search.best, search.best.model
    steepest = float(best.slopes.max()) * max(1 / best.gain_growth, 1.0)
    found = [Variant(each, _ON_A_STRETCH) for each in local.variants(model)]
    for gain, slack in ((steepest, _STEEPEST), (float(best.slopes.min()), _FLATTEST)):
        found += [Variant(model.scaled(gain, 1.0), slack)] * (gain != 1)
    if local.nonlinear:
        missed = 1 + _SLOPE_PER_ERROR * local.nonlinear
        found.append(Variant(model.scaled(missed, 1.0), 1.0))
        found.append(Variant(model.scaled(missed * steepest, 1.0), _STEEPEST))
    if best.has.bend and (best.has.random or local.unexplained):  # the curve may only fit misfit
        straight = (c.model for c in search.ranked() if c.mix[0] and not c.has.bend)
        found += [Variant(each, _STEEPEST) for each in straight if each.sign == model.sign][:1]
    return tuple(found)


def gain_change(search: Search, local: LocalModels) -> float | None:
    """The later gain over the earlier one, if it clearly changed with time.

    A trend must explain the record. A curve would give the stretches other gains too.
    """
    best, scores = search.best, search.scores()
    steady = min((score for c, score in scores.items() if not c.has.trend), default=math.inf)
    large = abs(math.log(best.gain_growth)) > math.log(CHANGED)
    if large and steady - scores[best] > _CHANGE_EVIDENCE and not local.nonlinear:
        return best.gain_growth
    return None if best.has.curve or best.has.bend else local.change_with_time
