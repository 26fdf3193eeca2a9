"""Reading a closed-loop step: the measures, and Marlin's (chapter 9) diagnosis in words."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from relaytune.config.loop import Config
from relaytune.control.model import Model, Reals
from relaytune.control.pid import Pid, Scan
from relaytune.control.response import Horizon, responses_over
from relaytune.experiments.record import TrialMarks
from relaytune.experiments.verify import ECHO
from relaytune.formatting import duration, number
from relaytune.identify.controller import Algorithm, Easing
from relaytune.identify.trace import Trace, resolution
from relaytune.store.result import VerificationPart

_POINTS = 2048  # of the predicted response: fine enough for its IAE and overshoot

# When a trial fails. The bounds are loose: they are to catch a bad loop, and to pass the overshoot
# that settings made for loads give on a setpoint step.
_RINGING = 0.4  # the undershoot that follows the overshoot, as a share of it
_MIN_UNDERSHOOT = 0.15  # of the step: a smaller one is not called ringing
_MAX_OVERSHOOT = 0.7  # of the step
_SETTLED = 0.1  # of the step: the mean error that may remain at the end
_WORSE = 1.6  # times the predicted IAE
_UNLIKE = 0.15  # of the step: an overshoot this far from the predicted one is said, and may pass
_REPEATS = 0.5  # of a late swing, mirrored after the step back: an upset would give about 0
# Noise widens those bounds. A peak takes the whole allowance, and a mean takes less.
_NOISE_ALLOWANCE = 3  # σ
_ROUNDING_ALLOWANCE = 2  # steps of a coarse sensor: a loop hunts by one, about a level between two
_SETTLED_NOISE_DIVISOR = 3  # one σ for the mean at the end
_IAE_NOISE_DIVISOR = 6  # half a σ for the mean absolute error

# The output's first jump over its final change. Marlin's usual range is 50 to 150 %.
_LOW_JUMP = 0.5
_HIGH_JUMP = 1.5
_MIN_CHANGE = 0.02  # of the jump: an integrator's output ends where it began, so has no ratio
_NOISY_OUTPUT = 0.02  # σ, as a share of the output's span: more is taken to wear the valve

# Averaging. Longer means remove more noise, and more of the response with it.
_TAIL_DIVISOR = 8  # the last eighth of the step stands for its final state
_SAMPLES_BEFORE = 5  # for the output before the step
_SPIKE_WINDOW = 3  # samples: the shortest median that removes a lone spike
_SMOOTHED_NOISE = 0.02  # of the step
_MIN_WINDOWS = 25  # in the stretch, so that the smoothing keeps its peaks
_KICK = 2.0  # times what the gain explains: a first jump beyond this is the derivative's
_KICK_SAMPLES = 3  # the step must reach the device, and its next scan be read


def derivative_kick(rows: Reals, pid: Pid, config: Config) -> str | None:
    """From rows of time, PV, output and setpoint, also of a trial that was cut short."""
    steps = np.flatnonzero(abs(np.diff(rows[:, 3])) > 0) + 1
    if not (pid.td and len(steps)):
        return None
    at, scan = int(steps[0]), int(config.scan.period / config.loop.sample_time)
    before, after = rows[max(0, at - 4) : at, 2], rows[at : at + _KICK_SAMPLES + scan, 2]
    jump = float(abs(after - before[-1]).max())
    explained = pid.kc * abs(rows[at, 3] - rows[at - 1, 3])
    explained *= 1 + len(after) * config.loop.sample_time / pid.ti
    explained *= 1 + config.scan.derivative_weight * pid.derivative_jump(config.scan) / pid.kc
    if jump <= _KICK * (explained + float(np.ptp(before))):
        return None
    return (
        f"The output jumped by {number(jump, config.output.unit, 3)} as the setpoint stepped, "
        f"where the gain explains {number(explained, config.output.unit, 3)}. That is a derivative "
        "kick: set the controller to take its derivative from the PV, or use a PI."
    )


def rounding(trace: Trace) -> float:
    """The step of a coarse sensor, else 0."""
    return resolution(trace.pv[np.isfinite(trace.pv)])


def _step_end(marks: TrialMarks) -> float:
    """The step is judged until it has settled. What comes later is an echo or an upset."""
    return marks.settled or marks.back


def _blur(trace: Trace, marks: TrialMarks) -> float:
    """How far noise and rounding may move a peak, as a share of the step."""
    return max(_NOISE_ALLOWANCE * marks.noise, _ROUNDING_ALLOWANCE * rounding(trace)) / abs(
        marks.size
    )


def predicted_step(
    model: Model, pid: Pid, scan: Scan, marks: TrialMarks, algorithm: Algorithm | None
) -> tuple[Reals, Reals]:
    """With the setpoint weighted, ramped or filtered as the controller was seen to do."""
    horizon = Horizon(_step_end(marks) - marks.step, _POINTS)
    weighted = replace(scan, setpoint_weight=_weight(algorithm, scan))
    response = responses_over(horizon, model, pid, weighted).setpoint_pv
    setpoint = np.full(_POINTS, marks.size)
    moves = np.diff(
        algorithm.easing.of(setpoint, horizon.dt) if algorithm else setpoint, prepend=0.0
    )
    return marks.step + horizon.time, marks.level + np.convolve(moves, response)[:_POINTS]


def _weight(algorithm: Algorithm | None, scan: Scan) -> float:
    """A low weight acts just like a higher one behind a filter, so a law's two go together."""
    eased = algorithm and algorithm.easing.lag and scan.setpoint_weight < 1
    seen = algorithm and (eased or algorithm.weighs_below(scan))
    return max(algorithm.weight, 0.0) if algorithm and seen else scan.setpoint_weight


def diagnose(
    trace: Trace,
    marks: TrialMarks,
    pid: Pid,
    config: Config,
    predicted: Reals | None,
    algorithm: Algorithm | None,
) -> VerificationPart:
    size, level, length = marks.size, marks.level, _step_end(marks) - marks.step
    time, pv, output = _stretch(trace, marks.step, _step_end(marks), marks.noise / abs(size))
    progress = (pv - level) / size
    tail = time > time[-1] - length / _TAIL_DIVISOR
    overshoot = max(0.0, float(progress.max()) - 1)
    undershoot = max(0.0, 1 - float(progress[np.argmax(progress) :].min()))
    before = float(trace.output[trace.time < marks.step][-_SAMPLES_BEFORE:].mean())
    change = abs(float(output[tail].mean()) - before)
    kick = pid.kc * abs(size)

    part = VerificationPart(passed=True, diagnosis="", step=size, overshoot=overshoot)
    part.iae = float(np.trapezoid(abs(1 - progress), time)) * abs(size)
    jumps = _weight(algorithm, config.scan) == 1 and (not algorithm or algorithm.easing == Easing())
    part.first_jump = kick / change if jumps and change > _MIN_CHANGE * kick else None
    if predicted is not None:
        expected = (predicted - level) / size
        part.predicted_iae = float(abs(1 - expected).mean()) * length * abs(size)
        part.predicted_overshoot = max(0.0, float(expected.max()) - 1)
    if marks.load is not None:
        _measure_load(part, trace, marks, marks.load)

    blur = _blur(trace, marks)
    max_undershoot = max(_RINGING * overshoot, _MIN_UNDERSHOOT + blur)
    rings = overshoot > _MAX_OVERSHOOT + blur or undershoot > max_undershoot
    slack = max(blur / _SETTLED_NOISE_DIVISOR, rounding(trace) / abs(size))
    settled = abs(float(progress[tail].mean()) - 1) < _SETTLED + slack
    floor = blur / _IAE_NOISE_DIVISOR * length * abs(size)
    worse = part.predicted_iae is not None and part.iae > _WORSE * part.predicted_iae + floor
    part.passed = settled and not rings and not worse
    expected_overshoot = overshoot if part.predicted_overshoot is None else part.predicted_overshoot
    unlike = abs(overshoot - expected_overshoot) > _UNLIKE + slack
    part.diagnosis = _in_words(
        part, rings=rings and overshoot > 0, settled=settled, worse=worse, unlike=unlike
    )
    if unlike:
        part.diagnosis += f" {_unlike(overshoot, expected_overshoot)}"
    jitter = float(np.std(np.diff(output[tail]))) / np.sqrt(2) if tail.sum() > 2 else 0.0
    if jitter > _NOISY_OUTPUT * config.output.span:
        first = "drop the derivative first" if pid.td else "filter the PV or lower the gain"
        part.diagnosis += f" The output is noisy: {first}."
    return part


def look_for_echo(part: VerificationPart, trace: Trace, marks: TrialMarks, tested: float) -> None:
    """Adds what came after the loop had settled. `tested` is the tuning test's length."""
    held = f"The step was held for {duration(marks.back - marks.step)}"
    held += f", against the tuning test's {duration(tested)}"
    late = _late_swing(trace, marks) if marks.settled else None
    if late is None:
        part.diagnosis += f" {held}, and no late echo showed." if part.passed else ""
        return
    delay, size, repeats = late
    swing = f"{duration(delay)} after the step, the PV left its setpoint by {size:.0%} of the step"
    if not repeats:
        part.diagnosis += f" {held}. {swing}, but not after the step back, so that was an upset."
        return
    part.diagnosis = (
        f"{'The loop settled at first.' if part.passed else part.diagnosis} Then {swing}, and "
        f"again after the step back: an echo, as from a recycle. {held}. The model has no such "
        "echo, so the margins are thinner than it says. Lower the gain."
    )
    part.passed = False


def _late_swing(trace: Trace, marks: TrialMarks) -> tuple[float, float, bool] | None:
    """When after the step, how large as a share of it, and whether the step back mirrors it."""
    noise = marks.noise / abs(marks.size)
    time, pv, _ = _stretch(trace, marks.step, marks.back, noise)
    error = np.where(time > (marks.settled or marks.back), (pv - marks.level) / marks.size - 1, 0.0)
    peak = int(np.argmax(abs(error)))
    if abs(error[peak]) <= max(ECHO, _blur(trace, marks)):
        return None
    later, pv, _ = _stretch(trace, marks.back, marks.load or marks.end, noise)
    mirrored = (marks.level - pv) / marks.size
    again = np.interp(time - marks.step, later - marks.back, mirrored, right=0.0)
    swing = np.where(abs(error) > abs(error[peak]) / 2, error, 0.0)
    repeats = bool(swing @ again > _REPEATS * (swing @ swing))
    return float(time[peak] - marks.step), abs(float(error[peak])), repeats


def _unlike(overshoot: float, predicted: float) -> str:
    said = f"It overshot by {overshoot:.0%}, where {predicted:.0%} was predicted"
    if overshoot < predicted:
        return f"{said}: the controller may weight or ramp its setpoint, or the model is off."
    return f"{said}, so the margins may be thinner than the model says. Tune it again."


def _in_words(
    part: VerificationPart, *, rings: bool, settled: bool, worse: bool, unlike: bool
) -> str:
    jump = part.first_jump
    told = "" if jump is None else f" The output's first jump was {jump:.0%} of its final change"
    if rings and jump is not None and jump <= _HIGH_JUMP:
        return f"The loop oscillates.{told}, which is not too much, so lengthen ti."
    if rings:
        return f"The loop oscillates.{told + ', so' if told else ' Try to'} lower the gain."
    if (not settled or worse) and jump is not None and jump < _LOW_JUMP:
        return f"The loop is slow.{told}, well under the usual 50 to 150 %, so raise the gain."
    if not settled:
        return "The PV did not reach the setpoint. Shorten ti, or check for a limit on the output."
    if worse:
        return "The loop did worse than predicted, so the model does not hold here. Tune it again."
    usual = "" if jump is None else "; 50 to 150 % is usual, and more where the lag is long."
    as_predicted = " as predicted" if part.predicted_iae is not None and not unlike else ""
    return f"The loop settled{as_predicted}.{told}{usual}"


def _stretch(trace: Trace, start: float, end: float, noise: float) -> tuple[Reals, Reals, Reals]:
    """Time, smoothed PV and output between two times. `noise` is a share of the step."""
    rows = (trace.time >= start) & (trace.time <= end) & np.isfinite(trace.pv)
    width = int(np.clip((noise / _SMOOTHED_NOISE) ** 2, 1, rows.sum() / _MIN_WINDOWS + 1))
    pv = uniform_filter1d(median_filter(trace.pv[rows], _SPIKE_WINDOW), width)
    return trace.time[rows], pv, trace.output[rows]


def _measure_load(part: VerificationPart, trace: Trace, marks: TrialMarks, start: float) -> None:
    time, pv, _ = _stretch(trace, start, marks.end, marks.noise / abs(marks.size))
    if not len(time):
        return
    error = pv - marks.level
    peak = int(np.argmax(abs(error)))
    crossed = np.flatnonzero(error[peak:] * error[peak] <= 0)
    part.load_peak = float(error[peak])
    part.load_crossing = float(time[peak + crossed[0]] - start) if len(crossed) else None
