"""Warnings that go with a result. None of them refuses anything."""

import math
from collections.abc import Iterator

from relaytune.config.loop import Config
from relaytune.control.margins import MAX_WRITABLE_MS, margins
from relaytune.control.model import Model
from relaytune.control.pid import Pid, Scan
from relaytune.control.response import responses
from relaytune.experiments.record import Reach
from relaytune.formatting import duration, number
from relaytune.identify.trace import Excitation
from relaytune.validate.model import ModelCase

_MISFIT = 0.08  # of the response. A lower limit warns of more real faults, and more harmless ones
_EARLIER_STEP = 0.1  # of the largest move in a log
_BEHIND = 2.5  # sample times between samples. A missed sample now and then does no harm
_FAR = 3.0  # times the present gain: a change for which an engineer would want a reason
_BETTER = 1.2  # times the disturbance IAE: a smaller difference is no reason
_LARGER = 2.0, 10.0  # times the moves: less is not worth a test, and more is a guess
_SPREAD_WANTED = 1.5
_FILLED = 0.6  # of the amplitude. Larger moves of the setpoint would then exceed it


def on_the_fit(case: ModelCase) -> Iterator[str]:
    """What the residuals and the sampling show, whether or not the model is accepted."""
    fit, trace, config = case.fit, case.fit.trace, case.conditions.config
    earlier = trace.initial_output if fit.earlier_output is None else fit.earlier_output
    if abs(earlier - trace.initial_output) >= _EARLIER_STEP * abs(trace.moves[1]).max():
        yield (
            "The PV is already moving when the log begins. The output before the first row was "
            f"estimated as {number(earlier, digits=3)}. If you know it, give `--initial-output`."
        )
    if fit.spikes:
        yield f"The fit left out {fit.spikes} spike{'s' * (fit.spikes > 1)} in the PV."
    if fit.load:
        size = number(fit.load[1], config.output.unit if config else "", 2)
        when = duration(max(fit.load[0], 0.0))
        yield f"The fit allows for a load disturbance of {size} of output, which came after {when}."
    if fit.misfit >= _MISFIT:
        yield (
            f"Beyond the noise, the model's error is {fit.misfit:.0%} of the response. The plant "
            "is not linear, or something else moved the PV."
        )
    if fit.local.unexplained and not fit.gain_change:
        allowed = " The optimal settings allow for each part of the record, so they may be slow."
        yield (
            "The plant is not linear in a way that the model misses, and the cause is unknown."
            + allowed * fit.local.differ
        )
    if case.one_inverse_step:
        yield (
            "The action rests on one step, in which the PV first went the other way. A disturbance "
            "can look the same, so step back too before you use these settings."
        )
    if config and trace.setpoint and trace.usual_gap >= _BEHIND * config.loop.sample_time:
        yield (
            f"The samples came about {duration(trace.usual_gap, 2)} apart, and `loop.sample_time` "
            f"is {duration(config.loop.sample_time)}. The link or this computer is too slow for "
            "that, so the dead time is less certain."
        )


def on_the_settings(case: ModelCase, pid: Pid | None) -> Iterator[str]:
    """What the record could not show. `pid` is compared with the settings that the loop ran on."""
    trace, known, config = case.fit.trace, case.conditions, case.conditions.config
    present = known.calm_under
    pooled = config and known.trial_follows and not config.stays_in_auto
    if config and trace.setpoint and not pooled:
        present = config.form.from_device(known.held)
        yield from _on_the_controller(case, config)
    if pid and present:
        yield from on_a_large_change(case.fit.model, present, pid, case.scan)
    if pid and present and case.fit.model.integrating and case.fit.fault("wandering-load"):
        yield (
            "The model's PV never settles, but a random load can hide a long lag. If this PV does "
            "settle in manual, the old settings may be better than the new. Compare them in use, "
            "or test again while the plant is quiet."
        )
    if trace.kind is Excitation.LOG and case.fit.model.dead_time < trace.sample_time:
        yield (
            f"The dead time is under one sample ({duration(trace.sample_time)}), so it is poorly "
            "known. Log faster if you can."
        )
    if not trace.shows_the_valve:
        advice = " To rule one out, use the method `auto`, or log steps of three sizes both ways."
        yield (
            "Moves of one size cannot measure a dead band. If the valve has one, the loop's "
            "margins are smaller than shown." + advice * (not config or config.method != "auto")
        )
    if config and trace.split is not None and not trace.crosses_split:
        side = "above" if trace.output.mean() > trace.split else "below"
        gap = number(abs(trace.initial_output - trace.split), config.output.unit, 2)
        yield (
            f"The test stayed {side} the split, which is {gap} away, so these settings hold on "
            "that side only. Test on the other side too, or across the split with a larger "
            "`experiment.amplitude`."
        )


def _on_the_controller(case: ModelCase, config: Config) -> Iterator[str]:
    seen, habits = case.algorithm, []
    if config.settings and not (case.controller and case.controller.integral_seen):
        part = "integral action" if seen else "algorithm"
        key = "controller.integral" if seen else "[controller]"
        yield (
            f"The data do not show the controller's {part}, so `{key}` is unchecked. Compare "
            "the new settings with the controller's display."
        )
    if seen and seen.weighs_below(config.scan):
        habits.append(f"weights its setpoint by about {max(seen.weight, 0.0):.1f} (0 is P on PV)")
    if seen and seen.dynamics.easing.lag:
        habits.append(f"filters its setpoint by about {duration(seen.dynamics.easing.lag, 2)}")
    elif seen and math.isfinite(seen.dynamics.easing.rate):
        rate = number(60 * seen.dynamics.easing.rate, config.pv.unit, 2)
        habits.append(f"ramps its setpoint at about {rate} a minute")
    if habits:
        yield (
            f"The controller {' and '.join(habits)}, so it will follow a setpoint more gently than "
            "the report shows. The margins are not affected."
        )


def on_a_large_change(model: Model, present: Pid, new: Pid, scan: Scan) -> Iterator[str]:
    ratios = {"gain": new.kc / present.kc}
    if math.isfinite(present.ti + new.ti):
        ratios["integral gain, kc/ti,"] = ratios["gain"] * present.ti / new.ti
    name, ratio = max(ratios.items(), key=lambda item: abs(math.log(item[1])))
    if not 1 / _FAR <= ratio <= _FAR:
        ti = f"ti {duration(present.ti)}" if math.isfinite(present.ti) else "no integral"
        yield (
            f"The new {name} is {number(max(ratio, 1 / ratio), digits=2)} times "
            f"{'higher' if ratio > 1 else 'lower'} than the device's (kc "
            f"{number(present.kc, digits=3)}, {ti}), under which the loop ran. "
            + _reason_for_change(model, present, new, scan)
        )


def _reason_for_change(model: Model, present: Pid, new: Pid, scan: Scan) -> str:
    before, after = (margins(model, pid, scan) for pid in (present, new))
    if not after.stable:
        return "The model gives no reason for the change."
    if not before.stable:
        return "On the model, the present settings are at the edge of instability."
    peaks = f"The larger of Ms and Mt goes from {before.peak:.1f} to {after.peak:.1f}."
    if before.peak > max(MAX_WRITABLE_MS, after.peak):
        return f"On the model, the present settings have thin margins. {peaks}"
    if math.isinf(present.ti):
        return "The present settings have no integral action, so a disturbance leaves an offset."
    ratio = responses(model, present, scan).load_iae / responses(model, new, scan).load_iae
    if ratio > _BETTER:
        iae = f"{number(ratio, digits=2)} times the disturbance IAE"
        return f"On the model, the present settings are slow: they give {iae}."
    return (
        f"On the model, the new settings do no better on a disturbance. {peaks} Keep the present "
        "ones, unless their output is too noisy or you want the wider margin."
    )


def larger_moves(config: Config, reach: Reach | None, spread: float) -> str:
    """How to get larger moves. In auto: which key limited them, and the value that would do."""
    if reach is None:
        return "Test again with a larger `experiment.amplitude`"
    factor = min(max(spread / _SPREAD_WANTED, _LARGER[0]), _LARGER[1])
    experiment, pv, output = config.experiment, config.pv.unit, config.output.unit
    setpoint, swing, keys = factor * reach.setpoint, factor * experiment.amplitude, []
    if setpoint > (experiment.setpoint_amplitude or 0.0):
        keys.append(f"`experiment.setpoint_amplitude` of {number(setpoint, pv, 2)}")
    if reach.output > _FILLED * experiment.amplitude or not reach.at_its_bound:
        keys.append(f"`experiment.amplitude` of {number(swing, output, 2)}")
    wanted = f"an {' and an '.join(keys)}" if keys else "wider `pv.limits`"
    wanted += ", or in manual with the method `auto`" * config.loop.manual
    return f"The setpoint moved by only ±{number(reach.setpoint, pv, 2)}. Test again with {wanted}"
