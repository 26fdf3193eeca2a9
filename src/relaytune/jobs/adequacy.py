"""Can settings be trusted on this fit? And what do its residuals warn of?"""

import math
from dataclasses import replace

import numpy as np

from relaytune.control.model import DesignError
from relaytune.control.pid import Pid
from relaytune.control.uncertainty import QUANTILES
from relaytune.experiments.record import FitAnswer
from relaytune.formatting import duration, number
from relaytune.identify.identification import Identification
from relaytune.identify.trace import Trace
from relaytune.tuning.optimal import Designer, OutOfReach, Specification, with_headroom

# A test is long enough once the 90 % intervals are within these shares.
_KU_WIDTH = 0.045
_PEAK_WIDTH = 0.04
# With a fault, Ku may never be known well, and the settings need only the peak.
_KU_WIDTH_WITH_FAULT, _MAX_KU_SPREAD_WITH_FAULT = 0.08, 2.0

# When a fit is trusted. Stricter bounds pass fewer bad settings, and refuse more usable tests.
_SIGN_AGREEMENT = 0.95  # of the rivals' weight: the wrong sign would make the loop run away
_MAX_MISFIT = 0.2  # the error beyond the noise, as a share of the response
_MIN_SIGNAL = 0.7  # the response over the fit's error: under 1, since noise averages out
_MAX_BACK_OFF = 5.0  # times the error after a load: settings that must give up more are a guess
_CLEAR_STEP = 20.0  # standard errors: the best-timed stretch of a random walk reaches 14
_MAX_SPREAD_IN_AUTO = 30.0  # of the peak: a vaguer fit may be of the upsets, whatever its cost
_CLEAR_SETPOINT = 7.0  # standard errors: then a model that is off by half would show
_MAX_INSTRUMENTED_ERROR = 0.2  # of the PV's answer to the setpoint
_BANDS_PER_AMPLITUDE = 2.0  # the amplitude that would do

# What the user is told. Lower bounds warn of more real faults, and of more harmless ones.
_LOST_IN_NOISE = 2  # the response over the noise: below it, the noise is named as the cause
_MISFIT_WARNING = 0.08  # as a share of the response

_AGAIN = "Test again with larger moves (`experiment.amplitude`)"
_SEVERAL_SIZES = "use the method `auto`, or log steps of three sizes, both ways"
_ON_BOUND = {
    "dead_time": "the fit needs a dead time nearly as long as the record, so the record shows no "
    "answer of the PV to the output. Check the columns or points, or test for longer.",
    "growth": "the plant runs away too fast for this sample time. Sample faster.",
    "lag": "the PV gathers pace through the whole record, as a double integrator's does, and the "
    "lag that would end that is not in it. Test for longer, or close an inner loop on its rate.",
    "damping": "the plant rings with no damping that the record can measure, and settings would "
    "depend on it. Damp the resonance, or test for longer.",
    "band": f"the valve loses nearly all of each move. {_AGAIN}.",
    "stroke": "the valve never caught up with the output. Check its actuator.",
    "curve": "the gain changes too much within the test's moves. Test again with smaller ones.",
    "ratio": "the output has next to no effect over part of its moves. A valve may be on its stop: "
    "narrow `output.limits`, or test at another working point.",
}


def assess(fit: Identification, spec: Specification) -> FitAnswer:
    model, candidates = fit.model, fit.uncertainty.candidates
    agreed = sum(r.weight for r in candidates if r.model.sign == model.sign) > _SIGN_AGREEMENT
    found = FitAnswer(
        model,
        doubt=_cause(fit),
        sure_of_sign=agreed and fit.signal > fit.rms_error and not fit.on_bound,
        plain=fit.plain,
        randomly_disturbed=fit.randomly_disturbed,
        faulty=fit.faulty,
        disturbed=fit.upset is not None,
    )
    try:
        designer, best, ms = _best(fit, spec)
        spread = (designer.worst_likely_peak(best) / ms - 1) / _PEAK_WIDTH
        robust = designer.robust(best)
    except DesignError:
        return found
    cost = designer.load_iae(robust) / designer.load_iae(best)
    holds = designer.holds_on_likely(robust) and cost < _MAX_BACK_OFF
    holds &= not fit.instrumented or spread < _MAX_SPREAD_IN_AUTO
    explains = fit.misfit < _MAX_MISFIT and fit.signal > _MIN_SIGNAL * fit.rms_error
    trusted = holds and agreed and explains and not (fit.on_bound or _unsettled(fit))
    spread = max(spread, _ku_spread(fit, spec.scan.period))
    return replace(
        found, spread=spread, cost=cost, kc=best.kc, doubt=None if trusted else found.doubt
    )


def _best(fit: Identification, spec: Specification) -> tuple[Designer, Pid, float]:
    """At the default Ms, so that the user's choice does not change the test's length.

    A plant that runs away or rings may need a higher one, however well it is known.
    """
    ms = Specification.ms
    try:
        designer = Designer(fit.model, replace(spec, ms=ms), fit.uncertainty)
        return designer, designer.best(), ms
    except OutOfReach as error:
        if error.peak is None:
            raise
        ms = with_headroom(error.peak)
    designer = Designer(fit.model, replace(spec, ms=ms), fit.uncertainty)
    return designer, designer.best(), ms


def _ku_spread(fit: Identification, period: float) -> float:
    if not (ultimates := fit.uncertainty.ultimates(fit.model, period)):
        return 0.0
    low, high = np.quantile(np.log(ultimates[0]), QUANTILES)
    width = float(high - low) / 2
    if fit.plain:
        return width / _KU_WIDTH
    return min(width / _KU_WIDTH_WITH_FAULT, _MAX_KU_SPREAD_WITH_FAULT)


def is_excited(fit: Identification) -> bool:
    """By the setpoint of a closed loop."""
    return fit.instrumented is not None and fit.instrumented.t_statistic >= _CLEAR_SETPOINT


def with_larger_moves(doubt: str, advice: str) -> str:
    """The doubt, with this in place of the usual way to make larger moves."""
    return doubt.replace(_AGAIN, advice) if _AGAIN in doubt else f"{doubt} {advice}."


def _turns_back(fit: Identification) -> bool:
    return fit.one_move and bool((fit.model.zeros.real > 0).any())


def _unsettled(fit: Identification) -> str | None:
    """What too simple a test has shown, and cannot measure."""
    if not fit.shows_the_valve and any(fault.code == "dead-band" for fault in fit.faults):
        return (
            "the valve has a dead band, and moves of one size cannot tell it from the plant's "
            f"gain. To do that, {_SEVERAL_SIZES}."
        )
    if fit.instrumented and not is_excited(fit):
        return (
            "the setpoint's moves are lost among the upsets, and in auto only they can tell the "
            f"plant from the controller. {_AGAIN}, or when the plant is quiet."
        )
    if fit.instrumented and fit.instrumented.error > _MAX_INSTRUMENTED_ERROR:
        return (
            f"the model misses the PV's answer to the setpoint by {fit.instrumented.error:.0%}, so "
            f"it has taken some upset for the plant. {_AGAIN}, or when the plant is quiet."
        )
    if fit.one_move and fit.randomly_disturbed and fit.t_statistic < _CLEAR_STEP:
        return (
            "the PV wanders by itself nearly as far as the one step moved it. Make a larger step, "
            "or several both ways."
        )
    if _turns_back(fit) and fit.randomly_disturbed:
        return (
            "the PV went one way and then the other, and one step cannot tell an inverse "
            "response from an upset. Step back too."
        )
    return None


def _cause(fit: Identification) -> str:
    """The likeliest reason, should the fit not be trusted."""
    sizes = {fault.code: fault.size for fault in fit.faults}
    if fit.signal < _LOST_IN_NOISE * fit.noise:
        return (
            f"the swing is lost in the noise: the output moved the PV by about "
            f"{number(fit.signal, digits=2)}, and the noise is {number(fit.noise, digits=2)}. "
            f"{_AGAIN}."
        )
    if fit.on_bound:
        return _ON_BOUND[fit.on_bound]
    if reason := _unsettled(fit):
        return reason
    if fit.misfit >= _MISFIT_WARNING:
        return (
            f"the model explains too little: it misses the PV by {fit.misfit:.0%} of the "
            f"response, beyond the noise. Something else moved it, or the valve sticks. {_AGAIN}, "
            "when the plant is quiet."
        )
    if band := sizes.get("dead-band"):
        enough = math.ceil(_BANDS_PER_AMPLITUDE * band)
        return (
            f"the valve's dead band of {number(band, digits=2)} leaves the plant behind it too "
            f"uncertain. {_AGAIN}, of {enough} or more."
        )
    if fit.randomly_disturbed:
        return (
            "something else moved the PV so much that the plant is left too uncertain. "
            f"{_AGAIN}, or when the plant is quiet."
        )
    return (
        "the data leave the plant's dead time and lags too uncertain. Test again with larger "
        "moves, a shorter sample time, or more steps both ways."
    )


def residual_warnings(fit: Identification, output_unit: str = "") -> list[str]:
    found = []
    if fit.spikes:
        found.append(
            f"{fit.spikes} spike{'s' * (fit.spikes > 1)} in the PV were left out of the fit."
        )
    if fit.load:
        found.append(
            f"A load worth {number(fit.load[1], output_unit, 2)} of output reached the PV after "
            f"{duration(max(fit.load[0], 0.0))}. The fit allows for it."
        )
    if fit.misfit >= _MISFIT_WARNING:
        found.append(
            f"Beyond the noise, the model misses the PV by {fit.misfit:.0%} of the response. The "
            "plant is not linear, or something else moved it."
        )
    if _turns_back(fit):
        found.append(
            "The action rests on one step, in which the PV first went the other way. An upset "
            "can look the same, so step back too before you use these settings."
        )
    return found


def unseen(trace: Trace, output_unit: str = "", *, varied: bool = False) -> list[str]:
    """What the moves could not show. A `varied` test has done all that it can about the valve."""
    found = []
    if not trace.shows_the_valve:
        advice = "" if varied else f" To rule one out, {_SEVERAL_SIZES}."
        found.append(
            "Moves of one size cannot measure a dead band. If a valve has one, these settings "
            f"are livelier than they seem.{advice}"
        )
    if trace.split is not None and not trace.crosses_split:
        side = "above" if trace.output.mean() > trace.split else "below"
        gap = number(abs(trace.initial_output - trace.split), output_unit, 2)
        found.append(
            f"The test stayed {side} the split, which is {gap} away, so these settings hold on "
            "that side only. Test on the other side too, or across the split with a larger "
            "`experiment.amplitude`."
        )
    return found
