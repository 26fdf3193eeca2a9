"""What every view opens with: the verdict, and how much better the loop will be."""

from typing import NamedTuple

from relaytune.errors import Status
from relaytune.formatting import duration, number
from relaytune.points import TERMS
from relaytune.store.result import PRESENT, Result, ScorePart, SiteResult

_DIFFERENT = 1.15  # times the error or the peak: less is within what a model can tell


class Headline(NamedTuple):
    tone: Status
    text: str


def verdict(result: Result) -> Headline:
    if result.status == "unsafe":
        return Headline("unsafe", "A person must act now")
    if isinstance(result, SiteResult):
        return _of_a_site(result)
    device, trial = result.device, result.verification
    if device and device.pending:
        return Headline("unsafe", "A write was cut off: the device may hold either set, or a mix")
    # A stored run that `apply` or `rollback` has used since is past the way that it ended.
    done = result.status == "ok" or bool(device and device.changes and result.method)
    if trial and not trial.passed:
        return Headline("aborted", "The settings failed their trial")
    if rolled_back(result):
        return Headline("ok" if done else "aborted", "The old settings were put back")
    if result.written and done:
        return Headline("ok", "The settings were written and read back")
    if result.written:
        return Headline("aborted", "Stopped, after the settings were written")
    if objection(result):
        return Headline("aborted", "The new settings are not fit to be written")
    if not done:
        return Headline("aborted", "Stopped without a result to use")
    if trial:
        out = ", and were taken out again" * were_lent(result)
        return Headline("ok", f"The settings passed their trial{out}")
    return Headline(
        "ok", "Settings designed; nothing was written" if result.settings else "In order"
    )


def _of_a_site(result: SiteResult) -> Headline:
    tones = [verdict(loop).tone for loop in result.loops]
    loops = f"{tones.count('ok')} of {len(tones)} loop{'s' * (len(tones) > 1)}"
    tone: Status = "unsafe" if "unsafe" in tones else "aborted" if "aborted" in tones else "ok"
    if not any(loop.device and loop.device.found for loop in result.loops):
        begun = "ok" in tones or any(loop.check for loop in result.loops)
        return Headline(tone, f"{loops} in order" if begun else "Stopped, with no loop taken")
    undone = sum(map(rolled_back, result.loops))
    written = sum(loop.written and not rolled_back(loop) for loop in result.loops)
    changes = [f"settings were written to {written or 'none'}"] * bool(written or not undone)
    changes += [f"{undone} rolled back"] * bool(undone)
    return Headline(tone, f"{loops} done; {', and '.join(changes)}")


def rolled_back(result: Result) -> bool:
    return bool(result.changes and result.changes[-1].rollback)


def objection(result: Result) -> str | None:
    """As a sentence. A trial has its own judgement."""
    text = result.settings.objection if result.settings else None
    waiting = not (result.written or result.verification or result.tried)
    return f"{text[0].upper()}{text[1:]}." if text and waiting else None


def were_lent(result: Result) -> bool:
    writes = result.device.writes if result.device else []
    return any(len({w.value for w in writes if w.point == name}) > 1 for name in TERMS)


def old_and_new(result: Result) -> tuple[ScorePart | None, ScorePart | None]:
    rows = {row.rule: row for row in result.comparison or ()}
    return rows.get(PRESENT), rows.get(result.settings.rule if result.settings else "")


def improvement(result: Result) -> str:
    """Empty where there are no settings to speak for."""
    old, new = old_and_new(result)
    usable = result.status == "ok" or result.changes
    if not (new and usable) or objection(result):
        return ""
    if result.surge and result.design:
        unit = result.loop.pv_unit if result.loop else ""
        return (
            "The new settings move the output as gently as they can, while the largest load moves "
            f"the level by {number(result.surge.deviation, unit, 3)}."
        )
    where = "On the model"
    where += f", with {result.pair.partner} in manual" if result.pair else ""
    where += ", at the working point with least margin" if result.schedule else ""
    return f"{where}, {compared(old, new)}."


def compared(old: ScorePart | None, new: ScorePart) -> str:
    if not new.stable:
        return "the new settings are unstable"
    if old is None or not old.stable or not (old.load_iae and old.ti and new.load_iae):
        lead = ""
        if old and not old.stable:
            lead = "the old settings are unstable, and "
        elif old and not old.ti:
            lead = "the old settings leave an offset after a load, and "
        time = f" in {duration(new.settling_time, 2)}" if new.settling_time else ""
        overshoot = f", with {100 * (new.overshoot or 0):.0f} % overshoot"
        return f"{lead}the new settings settle a setpoint step{time}{overshoot}"
    ratio, peaks = old.load_iae / new.load_iae, f"{peak(new):.1f}, against {peak(old):.1f}"
    calmer = peak(old) > _DIFFERENT * peak(new)
    if ratio > _DIFFERENT:
        share = f"{100 * (1 - 1 / ratio):.0f} %" if ratio < 100 else "over 99 %"
        return f"the new settings leave {share} less error after a load, at a peak of {peaks}"
    error = "about the same error"
    if ratio < 1 / _DIFFERENT:
        error = f"{number(1 / ratio, digits=2)} times the error"
    if calmer:
        return f"the new settings swing less, at a peak of {peaks}, for {error} after a load"
    return (
        f"the new settings are no better than the old: {error} after a load, at a peak of {peaks}"
    )


def peak(score: ScorePart) -> float:
    return max(score.ms or 0.0, score.mt or 0.0)
