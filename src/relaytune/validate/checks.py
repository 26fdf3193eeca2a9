"""The table of checks: every ground on which a model, or the settings from it, are refused.

The first row that fails decides, and gives the reason code and the message. So a row that names
a cause stands before a row that would see only its effect. A stricter limit passes fewer bad
settings, and refuses more usable tests. CONTRIBUTING.md says how to add a row.
"""

import math
from typing import Any

import numpy as np

from relaytune.control.margins import MAX_WRITABLE_MS
from relaytune.formatting import duration, number
from relaytune.identify.fit import MIN_SAMPLES
from relaytune.identify.trace import Excitation, Trace
from relaytune.validate.check import Check, During, Limit, Measured, Refusal, never
from relaytune.validate.controller import SAME, ControllerCase, SettingsCase
from relaytune.validate.model import (
    CLEAR_SETPOINT,
    MAX_COST,
    MAX_DISTURBANCE,
    MIN_SIGNAL,
    ModelCase,
)
from relaytune.validate.several import PairCase, StretchesCase
from relaytune.validate.step_response import SETTLED
from relaytune.validate.trial import MAX_SLOWNESS, TrialCase

MANUAL_TEST, AUTO_TEST, TRIAL, LOG = Excitation
ANY, _MAY_BE_IN_AUTO = Excitation.ANY, AUTO_TEST | TRIAL | LOG
SIGN_AGREEMENT = 0.95  # the probability of the gain's sign
MAX_UNSEEN = 0.25  # of Pu: the time between samples in which the controller moves unseen
_MAX_MISFIT = 0.2  # of the response
_QUIET = "{larger moves}, or while the plant is quiet."
_EXCITE = "Log three setpoint steps or more, or log steps of the output in manual."


def _on_bound(code: str, parameter: str, problem: str, remedy: str) -> Check[ModelCase]:
    limit = never("A parameter at the end of its range was not measured.")
    return Check(
        code, ModelCase, ANY, lambda c: c.fit.on_bound == parameter, limit, problem, remedy
    )


def _rough(value: float) -> str:
    return number(value, digits=2)


def _cost_and_causes(case: ModelCase, cost: float) -> str:
    fit, text = case.fit, "No settings are safe on all the models that fit the data."
    if math.isfinite(cost):
        text = f"Settings that are safe on all the likely models give {_rough(cost)} times the IAE."
    if fit.signal < 2 * fit.noise:
        text += f" The response is {_rough(fit.signal)}, and the noise {_rough(fit.noise)}, rms."
    if band := fit.fault("dead-band"):
        text += f" The dead band of {_rough(band)} needs moves of {math.ceil(2 * band)} or more."
    return text + " An unmeasured disturbance moved the PV too." * fit.randomly_disturbed


def _estimated_output(case: ModelCase, _: float) -> str:
    free = case.without_initial_output
    assert free
    seen = free.trace.initial_output if free.earlier_output is None else free.earlier_output
    return f"They fit as well with {number(seen, digits=3)}, and that gives another model."


def _thin_margins(case: TrialCase, _: float) -> str:
    overshoot = f"The step overshot by {case.step.overshoot:.0%}." if case.step else ""
    advice = case.causes or (case.step.if_it_oscillates.strip() if case.step else "")
    return " ".join(filter(None, (case.margins, overshoot, advice)))


# fmt: off
CHECKS: tuple[Check[Any], ...] = (
    # Before the fit.
    Check(
        "output-still", Trace, ANY, lambda trace: len(trace.moves[0]),
        Limit("The PV's response to the output is what is fitted.", low=0),
        "The output never moved.",
        "If a log begins at the step, give the output before it with `--initial-output`. "
        "Otherwise put the loop in manual, step the output by 5 to 10 %, and log until the PV "
        "settles.",
        lambda trace, _: f"It is {number(trace.initial_output)} in every row.",
    ),
    Check(
        "pv-still", Trace, ANY, lambda trace: len(np.unique(trace.samples[1])),
        Limit("A PV with one value holds no response.", low=1),
        "The PV never moved.", "Check that the right column or point is the PV. {larger moves}.",
    ),
    Check(
        "too-few-samples", Trace, ANY, lambda trace: len(trace.samples[0]),
        Limit("The richest model has nearly this many parameters.", low=MIN_SAMPLES - 1),
        "The record has too few samples.", "Record for longer, or sample faster.",
        lambda _, count: f"It has {count}, and a fit needs {MIN_SAMPLES}.",
    ),
    # What a log can show.
    Check(
        "wrong-initial-output", ModelCase, LOG, lambda c: c.support_for_initial_output,
        Limit("Twice the log of the odds: 10 is about 150 to 1.", low=10),
        "The log's rows do not support the given initial output.",
        "Correct `--initial-output`, or leave it out.", _estimated_output,
    ),
    Check(
        "not-excited", ModelCase, LOG, lambda c: c.unexcited,
        never("Without excitation, a fit in closed loop finds the controller's inverse."),
        "The loop was in auto and nothing excited it, so the log shows only the controller.",
        _EXCITE,
    ),
    Check(
        "disturbance-dominates", ModelCase, LOG, lambda c: c.disturbance_share,
        Limit("Feedback from a disturbance biases the fit.", high=MAX_DISTURBANCE),
        "The loop seems to have been in auto, and disturbances moved the PV about as much as the "
        "output did.", _EXCITE, model_stands=True,
    ),
    Check(
        "record-too-short", ModelCase, LOG,
        lambda c: c.fit.trace.is_one_bump and c.fit.misfit < _MAX_MISFIT
        and c.fit.on_bound != "dead_time" and c.ends_too_early,
        never("The gain needs one time constant of the response, or a long straight ramp."),
        "The record ends too early to show the gain.", "Log until the PV has settled.",
        lambda c, _: f"The PV still moves after {duration(max(c.seen_after_step, 0))}.",
        model_stands=True,
    ),
    # The controller, where the loop was closed.
    Check(
        "setpoint-ignored", ControllerCase, TRIAL, lambda c: c.followed,
        Limit("The share of the setpoint's moves that took effect. Less shows no loop.", low=0.1),
        "The controller hardly followed the setpoint that relaytune moved.",
        "Check that `driver.points.setpoint` is the one in force, and turn off a slow ramp.",
    ),
    Check(
        "controller-action", ControllerCase, AUTO_TEST | TRIAL, lambda c: bool(c.wrong_action),
        never("The check before a write relies on `controller.action`."),
        "The controller's action is not what `controller.action` says, or what the plant needs.",
        "Correct the controller's action, or that key.",
        lambda c, _: c.wrong_action, During.END,
    ),
    Check(
        "controller-differs", ControllerCase, AUTO_TEST | TRIAL, lambda c: c.factor,
        Limit("A factor on kc or on ki. New settings would be misread in the same way.", high=SAME),
        "The controller does not do what its config says.",
        "Correct the config by the controller's manual.",
        lambda c, _: c.difference.text if c.difference else "", During.END,
    ),
    # The fit.
    Check(
        "lost-in-noise", ModelCase, ANY, lambda c: c.signal_to_error,
        Limit("The limit is under 1 because noise averages out.", low=MIN_SIGNAL),
        "The PV's response is lost in the noise.", "{larger moves}.",
        lambda c, _: f"The response is {_rough(c.fit.signal)}, and the fit's error "
        f"{_rough(c.fit.rms_error)}, rms.",
    ),
    Check(
        "plant-changed", ModelCase, ANY, lambda c: bool(c.fit.gain_change),
        never("Like moves at like outputs gave gains that differ by 1.5 times or more."),
        "The gain changed with time, so no one model holds.",
        "Look for what changed: a supply, the throughput, or a sensor or a valve that stopped "
        "responding. Test again once it is steady, or fit a part of the log with `--from` and "
        "`--to`.",
        lambda c, _: f"Later in the record it is {_rough(c.fit.gain_change or 1)} "
        "times what it was earlier.", During.END,
    ),
    _on_bound(
        "dead-time-too-long", "dead_time", "The dead time seems nearly as long as the record.",
        "Check that the right columns or points are the PV and the output, or test for longer.",
    ),
    _on_bound(
        "unstable-too-fast", "growth",
        "The plant is open-loop unstable, and too fast for this sample time.", "Sample faster.",
    ),
    _on_bound(
        "double-integrator", "lag", "The PV keeps accelerating, as a double integrator's does.",
        "Test for longer, or close an inner loop on the PV's rate of change.",
    ),
    _on_bound(
        "undamped", "damping", "The plant has a resonance whose damping is too small to measure.",
        "Damp the resonance, or test for longer.",
    ),
    _on_bound(
        "dead-band-too-wide", "band", "The valve's dead band takes nearly all of each move.",
        "{larger moves}, or have the valve serviced.",
    ),
    _on_bound(
        "valve-too-slow", "stroke", "The valve never caught up with the output.",
        "Check the valve's actuator, or test with smaller moves.",
    ),
    Check(
        "gain-varies", ModelCase, ANY, lambda c: c.too_curved,
        never("The steepest part of the curve was not measured."),
        "The gain changes too much within the moves.",
        "Test again with smaller moves, around the output at which the loop runs.",
    ),
    _on_bound(
        "valve-on-stop", "ratio", "The output has almost no effect over part of its moves.",
        "A valve may be on its stop. Narrow `output.limits`, or test at another working point.",
    ),
    Check(
        "dead-band-unmeasured", ModelCase, ANY,
        lambda c: bool(c.fit.fault("dead-band")) and not c.fit.shows_the_valve,
        never("Between two levels, a dead band looks like a lower gain."),
        "The valve has a dead band. Moves of one size cannot separate it from the plant's gain.",
        "Use the method `auto`, or log steps of three sizes in both directions.",
    ),
    Check(
        "setpoint-too-small", ModelCase, _MAY_BE_IN_AUTO,
        lambda c: c.fit.instrumented and c.fit.instrumented.t_statistic,
        Limit("In auto, only the setpoint separates plant and controller.", low=CLEAR_SETPOINT),
        "The PV's response to the setpoint is lost among the disturbances.", _QUIET,
    ),
    Check(
        "misses-setpoint-response", ModelCase, _MAY_BE_IN_AUTO,
        lambda c: c.fit.instrumented and c.fit.instrumented.error,
        Limit("No disturbance can bias the response to the setpoint.", high=0.2),
        "The model does not predict the PV's response to the setpoint.", _QUIET,
        lambda _, error: f"Its error is {error:.0%}, so it has taken a disturbance for the plant.",
    ),
    Check(
        "step-too-small", ModelCase, ANY,
        lambda c: c.fit.t_statistic if c.fit.one_move and c.fit.randomly_disturbed else None,
        Limit("The best-timed stretch of a random walk reaches a t-statistic of 14.", low=20),
        "Disturbances move the PV nearly as far as the one step did.",
        "Make a larger step, or several steps in both directions.",
    ),
    Check(
        "moves-too-small", ModelCase, LOG,
        lambda c: c.fit.t_statistic if c.fit.randomly_disturbed and not c.fit.one_move else None,
        Limit("Moves that only answer a disturbance reach a t-statistic of 7.", low=10),
        "The response to the output's moves does not stand out from the disturbances.", _EXCITE,
    ),
    Check(
        "inverse-or-disturbance", ModelCase, ANY,
        lambda c: c.one_inverse_step and c.fit.randomly_disturbed,
        never("The two causes call for opposite actions."),
        "The PV moved one way and then the other. One step cannot show whether that is an inverse "
        "response or a disturbance.", "Step the output back too.",
    ),
    Check(
        "turn-not-seen", ModelCase, MANUAL_TEST | LOG,
        lambda c: c.time_to_turn and c.time_to_turn / c.longest_hold,
        Limit("Until the PV has turned, the action is an extrapolation.", high=1),
        "The model has an inverse response that lasts longer than any move was held, so the data "
        "do not show the action.", "Use the method `auto` or `step`, or log longer steps.",
        lambda c, _: f"Its PV turns after {duration(c.time_to_turn or 0, 2)}.",
    ),
    Check(
        "poor-fit", ModelCase, ANY, lambda c: c.fit.misfit,
        Limit("The uncertainty of a model that fits worse means little.", high=_MAX_MISFIT),
        "No model fits the data, and the cause is unknown.",
        "Look at the plot for a disturbance or a valve that sticks. Test again while the plant is "
        "quiet, with moves of another size.",
        lambda _, misfit: f"Beyond the noise, the error is {misfit:.0%} of the response.",
    ),
    Check(
        "sign-uncertain", ModelCase, ANY, lambda c: c.sign_agreement,
        Limit("The wrong action makes the loop unstable.", low=SIGN_AGREEMENT),
        "The data do not show whether the PV rises or falls with the output.", _QUIET,
    ),
    # The settings that the model allows.
    Check(
        "not-controllable", ModelCase, ANY, lambda c: bool(c.robustness.obstacle),
        never("There are no settings to give."), "The design failed on the fitted model.",
        "A PID or a faster scan may help.",
        lambda c, _: f"The cause: {c.robustness.obstacle.rstrip('.')}.", model_stands=True,
    ),
    Check(
        "too-uncertain", ModelCase, ANY,
        lambda c: c.robustness.cost if c.robustness.holds else math.inf,
        Limit("Settings that give up more disturbance IAE are a guess.", high=MAX_COST),
        "The model is too uncertain.", _QUIET, _cost_and_causes, model_stands=True,
    ),
    Check(
        "margins-uncertain", ModelCase, _MAY_BE_IN_AUTO,
        lambda c: c.robustness.spread if c.fit.instrumented else None,
        Limit("In auto, a model this uncertain may be a fit of the disturbances.", high=30),
        "The models that fit the data disagree widely about the loop's margins.", _QUIET,
    ),
    # The model against the controller that ran the loop.
    Check(
        "sampled-too-slowly", ModelCase, AUTO_TEST, lambda c: c.unseen_time,
        Limit("Fewer than four samples in Pu cannot show the dead time.", high=MAX_UNSEEN),
        "The controller moved its output too often between the samples for so fast a plant.",
        "Shorten `loop.sample_time`. If the samples came late, use a faster link.",
        lambda c, _: f"The samples came about {duration(c.fit.trace.usual_gap, 2)} apart.",
        During.END,
    ),
    Check(
        "controller-inverse", ModelCase, AUTO_TEST, lambda c: c.return_difference,
        Limit("A loop that rings has so small a |1 + L| only in a narrow band.", low=0.35),
        "Disturbances hid the setpoint's moves, so the model shows the controller and not the "
        "plant.", _QUIET,
    ),
    Check(
        "contradicts-controller", ModelCase, AUTO_TEST | LOG, lambda c: c.unstable_as_seen,
        never("The loop came through the record, so its controller could hold it."),
        "The controller that ran the loop would be unstable on the model, so the model is wrong.",
        "Test or log a few steps in manual, and check whether the valve sticks.",
    ),
    Check(
        "contradicts-settings", ModelCase | SettingsCase, MANUAL_TEST | TRIAL,
        lambda c: c.could_not_have_been_calm,
        never("The loop was seen at rest under these settings."),
        "The loop was steady in auto, but its settings are clearly unstable on the model.",
        "Check the form and the units in `[controller]` against the controller's manual. "
        "{larger moves}.", during=During.IGNORE, model_stands=True,
    ),
    Check(
        "controller-ambiguous", SettingsCase, AUTO_TEST, lambda c: bool(c.harmful_key),
        never("The other meaning would give an Ms over 3."),
        "The test cannot rule out another meaning of the controller's settings, under which the "
        "new ones would make the loop oscillate.",
        "Check the form and the units in `[controller]` against the controller's manual.",
        lambda c, _: f"The data also fit {c.harmful_key}.",
    ),
    Check(
        "slowness-unconfirmed", SettingsCase, AUTO_TEST, lambda c: c.oscillates_as_described,
        never("On the controller as described, the settings would give an Ms over 3."),
        "The controller seems far slower than its config says. Settings for that would oscillate "
        "if it is not.",
        "Check the sensor. If the controller is that slow, add the key that says so.",
        lambda c, _: c.controller.slower.text if c.controller.slower else "",
    ),
    Check(
        "controller-slower", SettingsCase, TRIAL, lambda c: c.slowed_peak,
        Limit("Ms and Mt of the new settings; or 1.25 times `design.ms`.", high=MAX_WRITABLE_MS),
        "The controller is slower than its config says, so the new settings would oscillate.",
        "`relaytune apply` with the corrected config then designs for it.",
        lambda c, _: c.controller.slower.text if c.controller.slower else "", During.END,
        lambda c: c.bound,
    ),
    # Two loops that interact, once each one's own model has passed.
    Check(
        "wrong-pairing", PairCase, ANY, lambda c: c.highest_relative_gain,
        Limit("The other pairing's relative gain is 1 minus this one.", low=0.5),
        "The pairing is wrong.", "Have the control engineer review which valve each loop drives.",
        lambda c, _: c.other_pairing, During.END,
    ),
    Check(
        "interaction-uncertain", PairCase, ANY, lambda c: c.cost,
        Limit("Settings that give up more disturbance IAE are a guess.", high=2),
        "It is too uncertain how the two loops act on each other.", _QUIET,
    ),
    # The stretches of a routine record, in a survey.
    Check(
        "too-few-stretches", StretchesCase, LOG, lambda c: len(c.found),
        Limit("No test will try these settings, so a second stretch must agree.", low=1),
        "Fewer than two stretches with moves gave a model.", "For settings, run `relaytune tune`.",
    ),
    Check(
        "stretches-disagree", StretchesCase, LOG,
        lambda c: max(min(c.worst_peaks) / 1.6, c.ratio / 1.5),
        Limit("One set must keep Ms 1.6 on all. The gains may differ by 1.5 times.", high=1),
        "The models of the stretches disagree.", "For settings, run `relaytune tune`.",
    ),
    # A trial of settings in closed loop, by `verify` or as the last step of a write.
    Check(
        "trial-echo", TrialCase, TRIAL,
        lambda c: c.step and c.step.late_swing and c.step.late_swing.repeats,
        Limit("A disturbance would not come again after the step back.", high=0.5),
        "The loop settled at first, and then the PV moved again, as from a recycle.",
        "The model lacks that late response, so the true margins are thinner. Lower the gain.",
        lambda c, _: f"{c.step and c.step.late_swing}, and again after the step back.", During.END,
    ),
    Check(
        "trial-thin-margins", TrialCase, TRIAL, lambda c: c.peak and c.peak.value,
        Limit("Ms and Mt as measured; or 1.25 times `design.ms`.", high=MAX_WRITABLE_MS),
        "The loop's margins are too thin.", "Correct what is named, or use slower settings.",
        _thin_margins, bound=lambda c: c.bound,
    ),
    Check(
        "trial-worse-than-predicted", TrialCase, TRIAL, lambda c: c.slowness and c.slowness.value,
        Limit("The integrated error after a disturbance, over the predicted.", high=MAX_SLOWNESS),
        "The loop is slower than predicted.", "Correct what is named, or tune it again.",
        lambda c, ratio: f"It would leave {_rough(ratio)} times the error. {c.causes}".strip(),
    ),
    Check(
        "trial-not-settled", TrialCase, TRIAL, lambda c: c.final_error,
        Limit("A fraction of a step, after 15 times the longer of ti and Pu.", high=SETTLED),
        "The PV does not reach the setpoint.",
        "If the output was not at a limit, raise kc or shorten ti.",
        lambda c, x: f"{x:.0%} of the step remains.{c.step.if_it_is_slow if c.step else ''}",
        During.END,
    ),
    Check(
        "trial-too-cautious", TrialCase, TRIAL, lambda c: c.loss,
        Limit("The disturbance IAE over that of the best settings for the model.", high=1.7),
        "The settings are safe, but slow, because the model is uncertain.",
        "Tune it again with a larger `experiment.amplitude`, or keep them with `--no-verify`.",
        lambda c, x: f"They leave {_rough(x)} times the error. {c.causes}".strip(), During.END,
    ),
    Check(
        "trial-in-doubt", TrialCase, TRIAL, lambda c: c.doubt,
        Limit("The whole 90 % interval of each measure must lie within its limit.", high=1),
        "The trial could not show that the settings work.",
        "Try again while the plant is quiet, or with a larger `experiment.amplitude`.",
        lambda c, _: f"{c.why_in_doubt} {c.causes}".strip(),
    ),
)
# fmt: on


def first_refusal(kind: Excitation, *subjects: object) -> Refusal | None:
    """Hold each subject against its rows of the table. None if all pass."""
    rows = (check for check in CHECKS if kind in check.records)
    return next(filter(None, (row.refusal(subject) for row in rows for subject in subjects)), None)


def measures(kind: Excitation, *subjects: object) -> list[Measured]:
    """Every row that applies, whether it passes or not."""
    rows = (check for check in CHECKS if kind in check.records)
    return list(filter(None, (row.measured(subject) for row in rows for subject in subjects)))
