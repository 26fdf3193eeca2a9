"""Why a log may give no settings, though a model fits it."""

import math
from dataclasses import replace

import numpy as np

from relaytune.control.margins import could_hold
from relaytune.control.model import Reals, decay_time
from relaytune.control.pid import Pid, Scan
from relaytune.errors import Aborted
from relaytune.formatting import duration, number
from relaytune.identify.feedback import Feedback, feedback, moves_like_a_controller
from relaytune.identify.fit import identify
from relaytune.identify.identification import Identification
from relaytune.identify.trace import Trace
from relaytune.jobs.adequacy import is_excited

_AGREEMENT = 0.3  # two models whose responses are within this share are one plant
_CLEARLY_WORSE = 10.0  # twice the log of the odds
_MAX_COUNTED = 1000  # rows: more are seldom independent

# What a controller's law leaves unexplained of the output's steps.
_CLEAR_LAW, _SOME_LAW = 0.7, 0.95
_STILL_SETPOINT = 0.2  # of the PV's standard deviation
_MAX_DISTURBANCE = 0.5  # of the PV's standard deviation: in auto, a larger one shapes the fit
_MIN_STEPS = 3  # of the setpoint, among upsets: in fewer, a sticky valve passes for a dead time
_APART = 5  # samples
_CLEAR_DEAD_TIME = 1.5  # samples: a controller's inverse has none

_RAMP = 8  # dead times and lags of straight ramp that show an integrator
_FITS = 0.2  # misfit: above it, that is the better reason to give

_EXCITE = "Log three setpoint steps or more, or steps in manual."


def refuse_contradicted(trace: Trace, told: Identification, model_set: str) -> None:
    """The log's own moves can show that the earlier output was not what the user said."""
    own = replace(trace, initial_output=float(trace.output[0]))
    if own.initial_output == trace.initial_output or not len(own.moves[0]):
        return
    free = identify(own, model_set, log=True, earlier_output=True)
    s = np.array([1j / free.model.sampled(trace.sample_time).time_scale])
    agree = abs(told.model.at(s)[0] / free.model.at(s)[0] - 1) < _AGREEMENT
    count = min(len(told.time), _MAX_COUNTED)
    worse = 2 * count * math.log(free.prediction_error / told.prediction_error)
    if not agree and worse < _CLEARLY_WORSE:
        seen = own.initial_output if free.earlier_output is None else free.earlier_output
        raise Aborted(
            f"The log's own rows do not bear out an earlier output of "
            f"{number(trace.initial_output)}: they fit as well or better with "
            f"{number(seen, digits=3)}, and that gives another plant. Correct `--initial-output`, "
            "or leave it out."
        )


def refuse_closed_loop(
    trace: Trace, fit: Identification, setpoint: Reals | None, trusted: bool
) -> None:
    """In auto the output answers every upset, so a fit can show the controller or the upset."""
    if not moves_like_a_controller(trace):
        return
    if setpoint is not None and not np.isfinite(setpoint).any():
        setpoint = None
    algorithm, spread = feedback(trace, setpoint), float(np.nanstd(trace.pv))
    excited = is_excited(fit) and _setpoint_steps(trace) >= _MIN_STEPS
    swamped = fit.unforced > _MAX_DISTURBANCE * spread and not excited
    if setpoint is None:
        is_the_plant = trusted and fit.model.dead_time > _CLEAR_DEAD_TIME * trace.sample_time
        unexcited = algorithm.unexplained < _CLEAR_LAW and not (algorithm.kicked or is_the_plant)
    else:
        still = float(np.nanstd(setpoint)) < _STILL_SETPOINT * spread and not excited
        unexcited = still and (algorithm.unexplained < _SOME_LAW or swamped)
    if unexcited:
        raise Aborted(
            "The loop was closed and nothing excited it: the output only answers the PV, so the "
            f"log shows the controller and not the plant. {_EXCITE}"
        )
    if swamped:
        raise Aborted(
            "The loop seems to have been in auto, and upsets moved the PV about as much as the "
            f"output did, so the two cannot be told apart. {_EXCITE}"
        )
    if algorithm.unexplained < _CLEAR_LAW and not _could_have_run(
        algorithm, fit, trace.sample_time
    ):
        raise Aborted(
            "The controller that this log shows would be unstable on the model that fits it, so "
            "that model is not the plant. The valve may stick, or the PV may have other causes. "
            "Log a few steps in manual."
        )


def _setpoint_steps(trace: Trace) -> int:
    """Changes in rows that follow closely are one step, typed in parts or ramped."""
    when = trace.setpoint[0] if trace.setpoint else np.empty(0)
    return int((np.diff(when, prepend=-np.inf) > _APART * trace.sample_time).sum())


def _could_have_run(algorithm: Feedback, fit: Identification, sample_time: float) -> bool:
    if algorithm.kc * fit.model.sign < 0 and algorithm.ki * fit.model.sign <= 0:
        return False
    ti = algorithm.kc / algorithm.ki if algorithm.kc * algorithm.ki > 0 else 1e6 * sample_time
    return could_hold(
        fit.model, Pid(abs(algorithm.kc), ti), Scan(sample_time), may_have_cycled=True
    )


def refuse_short(trace: Trace, fit: Identification) -> None:
    when, model = trace.moves[0], fit.model
    if not trace.is_one_bump or fit.misfit >= _FITS or fit.on_bound == "dead_time":
        return
    lags, seen = decay_time(model), float(trace.time[-1] - when[0]) - model.dead_time
    ramp = model.integrating and seen > _RAMP * (model.dead_time + lags)
    if not ramp and (model.integrating or seen < lags):
        raise Aborted(
            f"The record ends too early to tell the gain: the PV is still on its way "
            f"{duration(max(seen, 0.0))} after it began to answer. Log until it has settled."
        )
