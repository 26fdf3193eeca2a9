"""A result in words and small tables, the same for the terminal and for the report."""

import math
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
    ScorePart,
)
from relaytune.validate.findings import WORDINGS
from relaytune.views.verdict import objection, old_and_new, rolled_back, verdict

Rows = list[tuple[str, ...]]
_TYPED_WITHIN = 0.01  # a setting may be typed in as shown, and this error hardly moves the peak
_REAL = 0.05  # of a pole's size: with a smaller imaginary part, a pair reads as two lags
_RIVALS = ("ziegler-nichols", "simc", "amigo")  # the rules that an engineer is likeliest to know
_BRIEF_COLUMNS = (0, 1, 2, 3, 4, 8, 11, 12)
_COMPARISON_HEAD = (
    *("settings", "kc", "ti", "td", "Ms", "GM", "PM", "peak dB", "load IAE", "25 % off"),
    *("setpoint IAE", "overshoot", "settles", "travel"),
)
SCHEDULE_HEAD = (
    *("setpoint", "output", "gain", "kc", "ti", "td", "as typed"),
    *("one set: peak", "one set: load IAE"),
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
            words.append(f"a pair at {time}, damping {number(damping(pole), digits=2)}")
        elif abs(pole.imag) <= _REAL * abs(pole):
            words.append(f"{'runaway' if pole.real > 0 else 'lag'} {time}")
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
        other = "where manual is allowed, the method `auto` is shorter, and sizes a slow valve"
    else:
        other = "the method `setpoint` is longer, never leaves auto, and checks `[controller]`"
    return [("Other test", other)]


def results(result: Result) -> Rows:
    """What a job found, as labels and lines. Ranges in brackets are 90 % intervals."""
    rows: Rows = []
    unit = result.loop.pv_unit if result.loop else ""
    if log := result.log:
        setpoint = f', setpoint "{log.setpoint}"' if log.setpoint else ""
        named = {"time": log.time, "output": log.output, "PV": log.pv}
        columns = ", ".join(f'{role} "{name}"' for role, name in named.items() if name)
        rows.append(("Columns", f"{columns}{setpoint}; {log.rows:,} rows"))
        if log.time_unit:
            rows.append(("Time read as", log.time_unit))
    if result.duration and (result.method or result.verification):
        method = "setpoint, in auto" if result.method == "setpoint" else result.method
        rows.append(
            ("Test", f"{method or 'closed loop'}, {duration(result.duration)} of plant time")
        )
    if cycle := result.oscillation:
        rows.append(
            (
                "Cycle",
                f"±{number(cycle.amplitude, unit, 3)}, period "
                f"{number(cycle.period, 's')}, 4d/πa {number(cycle.gain)}",
            )
        )
    if model := result.model:
        kind = f"{model.structure}: " if model.structure else ""
        rows.append(("Model", kind + model_in_words(model, result.loop)))
        if model.rms_error is not None:
            rows.append(
                (
                    "Fit",
                    f"error {number(model.rms_error, unit, 3)} rms, noise "
                    f"{number(model.noise, unit, 3)}",
                )
            )
        if model.horizon:
            rows.append(
                (
                    "Horizon",
                    f"about {duration(model.horizon, digits=2)}. Slower effects, such as a "
                    "recycle, are not in the model: `verify --hold` shows them",
                )
            )
    if step := result.step:
        lag = "per s" if step.lag is None else f"lag {number(step.lag, 's')}"
        rows.append(
            (
                "Regression",
                f"gain {number(step.gain)}, {lag}, dead time {number(step.dead_time, 's')}",
            )
        )
        rows.append(
            (
                "Tangent",
                f"slope {number(step.slope, 'per s')}, dead time "
                f"{number(step.tangent_dead_time, 's')}",
            )
        )
    if point := result.ultimate:
        ku, pu = estimate(point.ku, point.ku_interval), estimate(point.pu, point.pu_interval, "s")
        scan = ", with the sampling counted" if point.sampled else ""
        rows.append(("Ultimate", f"Ku {ku}, Pu {pu}{scan}"))
    return rows + _design(result) + _with_others(result) + _trial(result, unit)


def _with_others(result: Result) -> Rows:
    """What the settings owe to a partner, a slave, a tank or other working points."""
    rows, loop = Rows(), result.loop or LoopPart(name="")
    if pair := result.pair:
        cross = model_in_words(pair.cross, None) if pair.cross else "none that the test shows"
        rows.append(("Cross path", f"from the output of {pair.partner}: {cross}"))
        gain = pair.relative_gain
        text = "infinite" if gain is None else estimate(gain, pair.relative_gain_interval)
        text = f"relative gain {text}"
        if pair.peak:
            text += (
                f". The peak is {pair.peak:.2f} with {pair.partner} closed on its new settings; "
                "the margins above are with it in manual"
            )
        rows.append(("Pair", text))
    for slave in result.assumes or ():
        held = ", ".join(f"{name} {number(x)}" for name, x in slave.in_device.items())
        kind = "new" if slave.new else "present"
        rows.append(("Assumes", f"the {kind} settings of {slave.loop}" + f": {held}" * bool(held)))
    if (surge := result.surge) and result.design:
        load = number(result.design.largest_load, loop.output_unit)
        text = (
            f"a load of {load} moves the level by {number(surge.deviation, loop.pv_unit, 3)}, of "
            f"{number(result.design.max_deviation)} allowed, and the output by at most "
            f"{number(60 * surge.output_rate, loop.output_unit, 2)} a minute"
        )
        rows.append(("Surge", text))
    if result.schedule and result.settings:
        text = f"these settings are one set for all {len(result.schedule)} working points"
        rows.append(
            ("Schedule", f"{text}. The model is of the point that leaves them least margin")
        )
    return rows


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


def _design(result: Result) -> Rows:
    rows: Rows = []
    if s := result.settings:
        text = f"kc {_setting(s.kc, s.kc_interval)}, ti {_setting(s.ti, s.ti_interval, 's')}"
        text += f", td {_setting(s.td, s.td_interval, 's')}" if s.td else ""
        text += "" if s.setpoint_weight is None else f", setpoint weight {s.setpoint_weight:g}"
        text += "" if s.pv_filter is None else f", PV filter {duration(s.pv_filter)}"
        rows.append(("Settings", text))
        rows.append(
            ("", f"{s.rule} {'PID' if s.td else 'PI'} in the ideal form, {s.action} action")
        )
    rows += _block_traits(result)
    if (r := result.robustness) and not r.stable:
        rows.append(("Margins", "UNSTABLE on the model"))
    elif r:
        gain, phase = (
            number(m, digits=3) if m else "infinite" for m in (r.gain_margin, r.phase_margin)
        )
        if r.lower_gain_margin:
            gain += f" up and {number(r.lower_gain_margin, digits=2)} down"
        rows.append(
            ("Margins", f"Ms {r.ms:.2f}, Mt {r.mt:.2f}, gain margin {gain}, phase margin {phase}°")
        )
    if s and s.output_noise:
        unit = result.loop.output_unit if result.loop else ""
        rows.append(("Noise", f"{number(s.output_noise, unit, 2)} rms reaches the output"))
    return rows


def _block_traits(result: Result) -> Rows:
    """What the design has counted of the block, and the weight that it recommends."""
    if not (result.settings and result.design):
        return []
    s, scan, rows = result.settings, result.design.scan, Rows()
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
        rows.append(("Counted", ", ".join(text for text, counts in counted.items() if counts)))
    weight = s.recommended_setpoint_weight
    if weight is not None and s.setpoint_weight is None and weight < scan.setpoint_weight:
        advice = "would tame the overshoot, and moves no margin: `--setpoint-weight auto`"
        rows.append(("Weight", f"a setpoint weight of {weight:g} {advice}"))
    return rows


def block_facts(block: BlockPart) -> Rows:
    rows: Rows = [("Block", f"{block.title}, after {block.source}. It has not met hardware")]
    if block.unconfirmed:
        rows.append(("Not sure", "; ".join(block.unconfirmed)))
    rows += (("", note) for note in block.notes)
    return rows


def _trial(result: Result, unit: str) -> Rows:
    trial, rows = result.verification, []
    if trial and trial.iae is not None and trial.overshoot is not None:
        text = (
            f"step {number(trial.step, unit, 3)}: IAE {number(trial.iae, digits=3)}, "
            f"overshoot {trial.overshoot:.0%}"
        )
        if trial.predicted_iae is not None:
            text += (
                f"; predicted {number(trial.predicted_iae, digits=3)} and "
                f"{trial.predicted_overshoot:.0%}"
            )
        rows.append(("Trial", text))
    if trial and trial.load_peak is not None:
        back = (
            f"crossed its setpoint after {duration(trial.load_crossing)}"
            if trial.load_crossing
            else "did not cross its setpoint"
        )
        rows.append(("Load", f"the PV moved {number(trial.load_peak, unit, 3)}, and {back}"))
    return [*rows, ("Diagnosis", trial.diagnosis)] if trial else []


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
    """It says which set the device was last given."""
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
    """Its head first. In brief it has the old and the new settings, and a few rivals."""
    old, new = old_and_new(result)
    names = {PRESENT: "old", **({new.rule: f"new ({new.rule})"} if new else {})}
    others = [row for row in result.comparison or () if row.rule not in names]
    rivals = others if every_rule else [row for row in others if row.rule in _RIVALS]
    rows = [_comparison_row(x, names.get(x.rule, x.rule)) for x in (old, new, *rivals) if x]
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
