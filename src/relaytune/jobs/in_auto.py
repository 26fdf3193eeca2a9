"""What a test in auto adds to a result: the model against the running loop, and advice."""

import math

import numpy as np

from relaytune.config.loop import Config
from relaytune.control.margins import could_hold, margins
from relaytune.control.model import Complexes, Model
from relaytune.control.pid import Pid, Scan
from relaytune.control.response import Horizon
from relaytune.experiments.record import Reach
from relaytune.formatting import duration, number
from relaytune.identify.controller import Algorithm
from relaytune.identify.identification import Identification
from relaytune.identify.trace import Trace
from relaytune.jobs.adequacy import is_excited
from relaytune.jobs.controller_check import Checked

_MIN_SAMPLES_PER_PERIOD = 4  # with fewer, the moves between samples outweigh the dead time
# A loop that rings has 1 + L under this at one frequency, but never over half a decade.
_CANCELS, _PER_DECADE = 0.35, 40
_BEHIND = 2.5  # sample times: a missed tick now and then does no harm
_LAST_MOVES = 8
_WITHOUT_A_MODEL = 1.5  # times what the controller alone would do, since the loop may ring
_LARGER = (2.0, 10.0)  # times the moves: less is not worth a test, and more is a guess
_SPREAD_WANTED = 1.5
_FILLED = 0.6  # of the amplitude: larger moves of the setpoint would run into it


def seen_too_seldom(trace: Trace, model: Model, scan: Scan) -> str | None:
    """The controller moves on between samples, so a slow link hides what the plant was given."""
    longest = model.sampled(scan.period).time_scale / _MIN_SAMPLES_PER_PERIOD
    if trace.usual_gap - scan.period < longest:
        return None
    return (
        f"the samples came about {duration(trace.usual_gap, digits=2)} apart, and the controller "
        "moved its output too often in between for so fast a plant. Shorten `loop.sample_time`, "
        "or mend a link or a computer that cannot keep to it."
    )


def slow_pace(trace: Trace, sample_time: float) -> list[str]:
    if trace.usual_gap < _BEHIND * sample_time:
        return []
    return [
        f"The samples came about {duration(trace.usual_gap, digits=2)} apart, and "
        f"`loop.sample_time` is {duration(sample_time)}. The link or this computer is too slow "
        "for that, and the dead time is less sure."
    ]


def only_the_inverse(model: Model, algorithm: Algorithm, scan: Scan) -> str | None:
    plant = model.sampled(scan.period)
    s = 2j * np.pi / plant.time_scale * np.geomspace(1e-3, 10, 4 * _PER_DECADE)
    cancels = (
        abs(1 + plant.filtered(scan.pv_filter).at(s) * (algorithm.kc + algorithm.ki / s)) < _CANCELS
    )
    if np.convolve(cancels, np.ones(_PER_DECADE // 2), "valid").max() < _PER_DECADE // 2:
        return None
    return (
        "the model is only the controller's own inverse, so the upsets have drowned the "
        "setpoint's moves."
    )


def could_not_have_run(model: Model, algorithm: Algorithm, scan: Scan) -> str | None:
    """The loop came through its test, so the model must let the controller hold it, or nearly."""
    kc, ki = algorithm.kc * model.sign, algorithm.ki * model.sign
    pid = Pid(abs(kc), abs(kc) / ki if ki > 0 else math.inf)
    if max(kc, ki) > 0 and could_hold(model, pid, scan, may_have_cycled=True):
        return None
    return (
        "the controller, as it was seen to act, would be unstable on the model, so that model is "
        "not the plant. The valve may stick, or the PV may have other causes."
    )


def push(fit: Identification, algorithm: Algorithm, trace: Trace, scan: Scan) -> float:
    """The output's swing for each unit of the setpoint's, which upsets hide from the test."""
    assert trace.setpoint
    held = float(np.diff([*trace.setpoint[0][-_LAST_MOVES:], trace.time[-1]]).max())
    kc, ki, model = abs(algorithm.kc), abs(algorithm.ki), fit.model
    if not (is_excited(fit) and margins(model, Pid(kc, kc / (ki or 1e-300)), scan).stable):
        return _WITHOUT_A_MODEL * (2 * kc * max(algorithm.weight, 0.0) + ki * held)

    def to_output(s: Complexes) -> Complexes:
        plant = model.sign * model.filtered(scan.pv_filter).sampled(scan.period).at(s)
        return np.asarray((kc * algorithm.weight + ki / s) / (1 + plant * (kc + ki / s)))

    horizon = Horizon(held)
    step = horizon.step(to_output(horizon.s))
    ringing = abs(to_output(1j * np.pi / held * np.geomspace(1, 100, 200))).max()
    return float(max(abs(2 * step - step[-1]).max(), 4 / np.pi * ringing))


def larger_moves(config: Config, reach: Reach, spread: float) -> str:
    """Which key held the moves back, and the value that would do. Errors shrink as moves grow."""
    factor = min(max(spread / _SPREAD_WANTED, _LARGER[0]), _LARGER[1])
    experiment, pv, output = config.experiment, config.pv.unit, config.output.unit
    setpoint, swing = factor * reach.setpoint, factor * experiment.amplitude
    keys = []
    if setpoint > (experiment.setpoint_amplitude or 0.0):
        keys.append(f"`experiment.setpoint_amplitude` of {number(setpoint, pv, 2)}")
    if reach.output > _FILLED * experiment.amplitude or not reach.at_its_bound:
        keys.append(f"`experiment.amplitude` of {number(swing, output, 2)}")
    wanted = f"an {' and an '.join(keys)}" if keys else "wider `pv.limits`"
    wanted += ", or in manual with the method `auto`" * config.loop.manual
    return (
        f"The setpoint's moves of ±{number(reach.setpoint, pv, 2)} leave much in doubt. "
        f"Test again with {wanted}"
    )


def law_warnings(config: Config, checked: Checked) -> list[str]:
    found = []
    if config.settings and not checked.integral_seen:
        part, key = (
            ("integral action", "controller.integral")
            if checked.algorithm
            else ("law", "[controller]")
        )
        found.append(
            f"The data do not show the controller's {part}, so `{key}` is unchecked. Compare "
            "the new settings with its display."
        )
    return found + (_habits(config, checked.algorithm) if checked.algorithm else [])


def _habits(config: Config, algorithm: Algorithm) -> list[str]:
    habits = []
    if algorithm.weighs_below(config.scan):
        habits.append(
            f"weights its setpoint by about {max(algorithm.weight, 0.0):.1f} (0 is P on PV)"
        )
    if algorithm.easing.lag:
        habits.append(f"filters its setpoint by about {duration(algorithm.easing.lag, digits=2)}")
    elif math.isfinite(algorithm.easing.rate):
        rate = number(60 * algorithm.easing.rate, config.pv.unit, 2)
        habits.append(f"ramps its setpoint at about {rate} a minute")
    slower = "so it will follow a setpoint more gently than the report shows. The margins hold"
    return [f"The controller {' and '.join(habits)}, {slower}."] if habits else []
