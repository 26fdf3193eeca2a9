"""A result in words and small tables, the same for the terminal and for the report."""

import math
from collections.abc import Iterator
from itertools import chain, repeat

from relaytune.control.model import damping
from relaytune.formatting import duration, estimate, number
from relaytune.points import Values
from relaytune.store.result import (
    PRESENT,
    BlockPart,
    Interval,
    LoopPart,
    ModelPart,
    Result,
    ScanPart,
    ScorePart,
    SettingsPart,
)
from relaytune.validate.findings import WORDINGS
from relaytune.views.verdict import failed, objection, old_and_new, rolled_back, verdict

Rows = list[tuple[str, ...]]
Lines = Iterator[tuple[str, str]]  # each a label and its text
_TYPED_WITHIN = 0.01  # a setting may be typed in as shown, and this error hardly moves Ms
_REAL = 0.05  # of a pole's size: with a smaller imaginary part, a pair reads as two lags
_WELL_KNOWN = ("ziegler-nichols", "simc", "amigo")
_BRIEF_COLUMNS = (0, 1, 2, 3, 4, 8, 11, 12)
_COMPARISON_HEAD = (
    *("settings", "kc", "ti", "td", "Ms", "GM", "PM", "Mt dB", "disturbance IAE"),
    *("25 % off", "setpoint IAE", "overshoot", "settles", "travel"),
)
SCHEDULE_HEAD = (
    *("setpoint", "output", "gain", "kc", "ti", "td", "as typed"),
    *("one set: max(Ms, Mt)", "one set: disturbance IAE"),
)


def model_in_words(part: ModelPart, loop: LoopPart | None) -> str:
    model, per = part.plant, ""
    if loop and loop.pv_unit and loop.output_unit:
        per = f"{loop.pv_unit}/{loop.output_unit}"
    if model.integrating:
        per = f"{per} per s".lstrip()
    words = [f"gain {estimate(model.gain, part.gain_interval, per)}"]
    intervals = chain(part.lag_intervals or [], repeat(None))
    for pole, interval in zip(model.poles.tolist(), intervals, strict=False):
        time = estimate(1 / abs(pole), interval, "s")
        if pole.imag > _REAL * abs(pole):
            words.append(f"oscillatory lag {time}, damping {number(damping(pole), digits=2)}")
        elif abs(pole.imag) <= _REAL * abs(pole):
            words.append(f"{'unstable lag' if pole.real > 0 else 'lag'} {time}")
    digits = 2 if part.gain_interval else 4  # a fitted zero is known no better than the lags
    for zero in model.zeros:
        time = number(1 / abs(zero), "s", digits)
        if zero.imag > _REAL * abs(zero):
            words.append(f"a pair of zeros at {time}, damping {number(damping(zero), digits=2)}")
        elif abs(zero.imag) <= _REAL * abs(zero):
            words.append(f"{'inverse response' if zero.real > 0 else 'lead'} {time}")
    words.append(f"dead time {estimate(model.dead_time, part.dead_time_interval, 's')}")
    return ", ".join(words)


def _setting(value: float | None, interval: Interval | None, unit: str = "") -> str:
    if value is None or math.isinf(value):
        return "off"
    return estimate(value, interval, unit, tolerance=_TYPED_WITHIN)


def findings(result: Result) -> Rows:
    """Title and text."""
    return [(WORDINGS.get(f.code, [f.code])[0], f.text) for f in result.findings]


def other_test(result: Result) -> Rows:
    """For a loop with a controller, which can be tested in two ways."""
    if not (result.method and result.device and result.device.old):
        return []
    if result.method == "setpoint":
        other = "where manual is allowed, the method `auto` is shorter, and measures a slow valve"
    else:
        other = "the method `setpoint` is longer, and never leaves auto"
    return [("Other test", other)]


def results(result: Result) -> Rows:
    """What a job found, as labels and lines. Ranges in brackets are 90 % intervals."""
    loop = result.loop or LoopPart(name="")
    parts = (_record, _identified, _design, _with_others, _trial)
    return [row for part in parts for row in part(result, loop)]


def _record(result: Result, loop: LoopPart) -> Lines:
    if log := result.log:
        named = {"time": log.time, "output": log.output, "PV": log.pv, "setpoint": log.setpoint}
        columns = ", ".join(f'{role} "{name}"' for role, name in named.items() if name)
        yield "Columns", f"{columns}; {log.rows:,} rows"
        if log.time_unit:
            yield "Time read as", log.time_unit
    if result.duration and (result.method or result.verification):
        method = "setpoint, in auto" if result.method == "setpoint" else result.method
        yield "Test", f"{method or 'closed loop'}, {duration(result.duration)} of plant time"
    if cycle := result.oscillation:
        size, period = number(cycle.amplitude, loop.pv_unit, 3), number(cycle.period, "s")
        yield "Cycle", f"±{size}, period {period}, relay estimate of Ku {number(cycle.gain)}"


def _identified(result: Result, loop: LoopPart) -> Lines:
    if model := result.model:
        words = f"{model.structure}: " * bool(model.structure) + model_in_words(model, loop)
        refused = model.structure and result.reason and not (result.ultimate or result.settings)
        yield "Model", f"refused, and not to be used. It was {words}" if refused else words
        if model.rms_error is not None:
            error, noise = (number(x, loop.pv_unit, 3) for x in (model.rms_error, model.noise))
            yield "Fit", f"error {error} rms, noise {noise}"
        if model.horizon:
            slower = "Slower ones, such as a recycle, need `verify --hold`"
            yield "Horizon", f"the test shows effects within {duration(model.horizon, 2)}. {slower}"
    if step := result.step:
        lag = "per s" if step.lag is None else f"lag {number(step.lag, 's')}"
        fitted, tangent = (number(x, "s") for x in (step.dead_time, step.tangent_dead_time))
        yield "Regression", f"gain {number(step.gain)}, {lag}, dead time {fitted}"
        yield "Tangent", f"slope {number(step.slope, 'per s')}, dead time {tangent}"
    if point := result.ultimate:
        ku, pu = estimate(point.ku, point.ku_interval), estimate(point.pu, point.pu_interval, "s")
        yield "Ultimate", f"Ku {ku}, Pu {pu}" + ", with the sampling counted" * point.sampled


def _with_others(result: Result, loop: LoopPart) -> Lines:
    """How the settings depend on a partner, a slave, a surge tank or other working points."""
    if pair := result.pair:
        cross = model_in_words(pair.cross, None) if pair.cross else "none that the test shows"
        yield "Cross path", f"from the output of {pair.partner}: {cross}"
        gain = pair.relative_gain
        text = "infinite" if gain is None else estimate(gain, pair.relative_gain_interval)
        if pair.peak:
            text += f". With {pair.partner} in auto on its new settings, max(Ms, Mt) is "
            text += f"{pair.peak:.2f}. The margins above are with {pair.partner} in manual"
        yield "Pair", f"relative gain {text}"
    for slave in result.assumes or ():
        held = ", ".join(f"{name} {number(x)}" for name, x in slave.in_device.items())
        kind = "new" if slave.new else "present"
        yield "Assumes", f"the {kind} settings of {slave.loop}" + f": {held}" * bool(held)
    if (surge := result.surge) and (asked := result.design):
        size, moved = number(asked.largest_load, loop.output_unit), surge.deviation
        text = f"a load disturbance of {size} moves the level by {number(moved, loop.pv_unit, 3)}"
        text += f", of {number(asked.max_deviation)} allowed, and the output by at most "
        yield "Surge", f"{text}{number(60 * surge.output_rate, loop.output_unit, 2)} a minute"
    if result.schedule and result.settings:
        text = f"these settings are one set for all {len(result.schedule)} working points"
        yield "Schedule", f"{text}. The model is of the point where their margin is least"


def schedule(result: Result) -> Rows:
    """Under `SCHEDULE_HEAD`."""
    return [
        (
            number(row.setpoint),
            number(row.output, digits=3),
            number(row.model.plant.gain, "per s" * row.model.plant.integrating, 3),
            number(row.settings.kc, digits=3),
            number(row.settings.ti, digits=3),
            number(row.settings.td, digits=3),
            ", ".join(f"{k} {number(x)}" for k, x in (row.in_device or {}).items()),
            f"{row.peak:.2f}" if row.peak else "UNSTABLE",
            f"{number(row.cost, digits=3)}×" if row.cost else "",
        )
        for row in result.schedule or ()
    ]


def _design(result: Result, loop: LoopPart) -> Lines:
    if s := result.settings:
        text = f"kc {_setting(s.kc, s.kc_interval)}, ti {_setting(s.ti, s.ti_interval, 's')}"
        text += f", td {_setting(s.td, s.td_interval, 's')}" if s.td else ""
        text += "" if s.setpoint_weight is None else f", setpoint weight {s.setpoint_weight:g}"
        text += "" if s.pv_filter is None else f", PV filter {duration(s.pv_filter)}"
        yield "Settings", text
        yield "", f"{s.rule} {'PID' if s.td else 'PI'} in the ideal form, {s.action} action"
        yield from _block_traits(s, result.design.scan) if result.design else ()
    if (r := result.robustness) and not r.stable:
        yield "Margins", "UNSTABLE on the model"
    elif r:
        gain, phase = (
            number(m, "", 3) if m else "infinite" for m in (r.gain_margin, r.phase_margin)
        )
        if r.lower_gain_margin:
            gain += f" up and {number(r.lower_gain_margin, digits=2)} down"
        yield "Margins", f"Ms {r.ms:.2f}, Mt {r.mt:.2f}, gain margin {gain}, phase margin {phase}°"
    if s and s.output_noise:
        yield "Noise", f"{number(s.output_noise, loop.output_unit, 2)} rms reaches the output"


def _block_traits(s: SettingsPart, scan: ScanPart) -> Lines:
    """The block's filters and weights that the design allows for, and the recommended weight."""
    counted = {
        f"a PV filter of {duration(scan.pv_filter)}": scan.pv_filter and s.pv_filter is None,
        f"a setpoint weight of {number(scan.setpoint_weight)}": (
            scan.setpoint_weight != 1 and s.setpoint_weight is None
        ),
        "a derivative on the error": s.td and scan.derivative_weight,
        f"a derivative filter of {duration(scan.derivative_filter_time or 0.0)}": (
            s.td and scan.derivative_filter_time
        ),
    }
    if any(counted.values()):
        yield "Allows for", ", ".join(text for text, counts in counted.items() if counts)
    weight = s.recommended_setpoint_weight
    if weight is not None and s.setpoint_weight is None and weight < scan.setpoint_weight:
        advice = "would reduce the overshoot, with the same margins: `--setpoint-weight auto`"
        yield "Weight", f"a setpoint weight of {weight:g} {advice}"


def block_facts(block: BlockPart) -> Rows:
    rows: Rows = [("Block", f"{block.title}, after {block.source}. It is untested on hardware")]
    rows += [("Not sure", "; ".join(block.unconfirmed))] * bool(block.unconfirmed)
    return rows + [("", note) for note in block.notes]


def _trial(result: Result, loop: LoopPart) -> Lines:
    trial, barred = result.verification, failed(result)
    if barred and not (trial and trial.diagnosis == barred.diagnosis):
        yield "Failed trial", barred.diagnosis
    if result.unverified:
        yield "Unverified", "no trial in closed loop has shown that these settings work"
    if trial is None:
        return
    if trial.ms and trial.ms_interval:
        predicted = f"; predicted {trial.predicted_ms:.2f}" if trial.predicted_ms else ""
        yield (
            "Measured",
            f"Ms {estimate(trial.ms, trial.ms_interval)}, Mt {trial.mt:.2f}{predicted}",
        )
    if trial.iae is not None:
        text = f"step {number(trial.step, loop.pv_unit, 3)}: IAE {number(trial.iae, digits=3)}, "
        text += f"overshoot {trial.overshoot:.0%}"
        if (iae := trial.predicted_iae) is not None:
            text += f"; predicted {number(iae, digits=3)} and {trial.predicted_overshoot:.0%}"
        yield "Trial", text
    if trial.load_peak is not None:
        moved, back = number(trial.load_peak, loop.pv_unit, 3), trial.load_crossing
        text = f"crossed its setpoint after {duration(back)}" if back else "never crossed back"
        yield "Disturbance", f"the PV moved {moved}, and {text}"
    if result.is_trial or not trial.passed:
        yield "Diagnosis", trial.diagnosis


def device_settings(result: Result) -> Rows:
    """Label, old and new, as they are typed into this controller."""
    device = result.device
    if not device or not device.old:
        return []
    old, new = device.old, device.new or {}
    if result.written and rolled_back(result):  # a rollback's own result, which wrote the old ones
        old, new = new, old
    return [
        (f"{name}: {device.labels.get(name, '')}", number(x, digits=6), typed(result, name, new))
        for name, x in old.items()
    ]


def typed(result: Result, name: str, values: Values) -> str:
    """A whole number keeps every digit. A float that waits to be typed in needs only four."""
    exact = result.changes or (result.device and name in result.device.whole)
    return number(values[name], digits=6 if exact else 4) if name in values else ""


def settings_head(result: Result) -> tuple[str, str, str]:
    """The heading marks the settings that the device was last given."""
    old, new, held = "old", "new", " (in the device)"
    if objection(result):
        new += " (not fit to write)"
    if verdict(result).tone != "unsafe":
        is_new = result.written and not rolled_back(result)
        old, new = (old, new + held) if is_new else (old + held, new)
    return "in the controller", old, new


def history(result: Result) -> Rows:
    """When, what happened, and the settings after it."""
    return [
        (
            change.time or "",
            "rolled back" if change.rollback else "written",
            ", ".join(
                f"{name} {number(change.before.get(name), digits=6)} → {number(x, digits=6)}"
                for name, x in change.after.items()
            ),
        )
        for change in result.changes
    ]


def comparison(result: Result, *, every_rule: bool) -> Rows:
    """The head comes first. In brief, it has the old and the new settings, and a few rules."""
    old, new = old_and_new(result)
    names = {PRESENT: "old", **({new.rule: f"new ({new.rule})"} if new else {})}
    others = [row for row in result.comparison or () if row.rule not in names]
    others = [row for row in others if every_rule or row.rule in _WELL_KNOWN]
    rows = [_comparison_row(x, names.get(x.rule, x.rule)) for x in (old, new, *others) if x]
    shown = range(len(_COMPARISON_HEAD)) if every_rule else _BRIEF_COLUMNS
    return [tuple(row[k] for k in shown) for row in (_COMPARISON_HEAD, *rows)] if rows else []


def _comparison_row(score: ScorePart, name: str) -> tuple[str, ...]:
    def short(value: float | None, missing: str = "∞") -> str:
        return missing if value is None or math.isinf(value) else number(value, digits=3)

    settings = (name, short(score.kc), short(score.ti, "off"), short(score.td))
    if not score.stable:
        return (*settings, "UNSTABLE", *[""] * 9)
    return (
        *settings,
        f"{score.ms:.2f}",
        short(score.gain_margin),
        short(score.phase_margin and round(score.phase_margin, 0)),
        f"{round(score.peak_db or 0.0, 1) + 0.0:.1f}",
        short(score.load_iae),
        short(score.load_iae_mismatched, "unstable"),
        short(score.setpoint_iae),
        f"{score.overshoot:.0%}",
        short(score.settling_time),
        short(score.output_travel),
    )
