"""Finds outputs that a controller logged before it clamped them, as it does during a start-up."""

import math
from dataclasses import replace

import numpy as np

from relaytune.identify.fit import MIN_SAMPLES, identify
from relaytune.identify.trace import Trace

_FAR_BEYOND = 2.0  # times the largest of the later outputs
_WEAKER = 1.5  # the response to the later outputs, over that of a fit to all of them


def unclamped_rows(trace: Trace) -> int:
    """Count the first rows, if their outputs are far beyond the rest and the PV did not follow."""
    output = trace.output
    later = abs(output[len(output) // 2 :]).max()
    beyond = np.flatnonzero(abs(output) > _FAR_BEYOND * later)
    if not len(beyond) or len(np.unique(output[beyond])) == 1:  # one level is a step or a limit
        return 0
    count = int(beyond[-1] + np.argmax(abs(output[beyond[-1] :]) <= later))
    rest = replace(trace.rows(count), initial_output=float(output[count]))
    if len(rest.samples[0]) < MIN_SAMPLES or not len(rest.moves[0]) or not np.ptp(rest.samples[1]):
        return 0
    whole, alone = (identify(each, "rough") for each in (trace, rest))
    s = np.array([2j * math.pi / alone.model.sampled(trace.sample_time).time_scale])
    weaker = abs(alone.model.at(s)[0]) > _WEAKER * abs(whole.model.at(s)[0])
    return count if weaker and alone.rms_error < whole.rms_error else 0
