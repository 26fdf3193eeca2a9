"""What every view opens with: the verdict, how much better the loop will be, and the next step."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from relaytune.errors import RelaytuneError, Status
from relaytune.formatting import duration, number, quoted
from relaytune.jobs.site_stored import present_result
from relaytune.points import TERMS
from relaytune.store.result import PRESENT, Result, ScorePart, SiteResult
from relaytune.store.run_folder import RunFolder
from relaytune.store.site_folder import SiteFolder

_DIFFERENT = 1.15  # times the error or the peak: less is within what a model can tell


class Headline(NamedTuple):
    tone: Status
    text: str


class NextStep(NamedTuple):
    text: str
    command: str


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
        out = ", and were taken out again" * _were_lent(result)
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


def _were_lent(result: Result) -> bool:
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


def as_named(run: Result) -> str:
    """The words by which `apply` and `rollback` know this run."""
    folder = Path(run.folder or "")
    if run.loop and SiteFolder.holds_a_site(RunFolder(folder.parent)):
        names = [run.loop.name, *([run.pair.partner] if run.pair else [])]
        return " ".join([quoted(str(folder.parent)), *(f"--loop {quoted(x)}" for x in names)])
    return quoted(str(folder))


def next_step(result: Result) -> NextStep | None:
    """For a run that has a folder."""
    if not result.folder:
        return None
    config, run = _config(result), as_named(result)
    if verdict(result).tone == "unsafe":
        text = "See to the loop first. Then have relaytune check it, and put back what is left"
        return NextStep(text, f"relaytune recover {config}")
    if isinstance(result, SiteResult):
        return _for_a_site(result, config, run)
    if result.verification or result.tried or _is_a_trial(result):
        return _after_a_trial(result, config)
    if result.written:
        text = "Watch the loop. If it does worse than before, put the old settings back"
        return NextStep(
            text, f"relaytune rollback {run}" + f" --config {config}" * bool(result.log)
        )
    if rolled_back(result):
        return _calmer(quoted(str(Path(result.folder).parent) if result.pair else result.folder))
    if objection(result) and result.settings and result.settings.rule != "optimal":
        return NextStep(
            "See the settings that keep the margin",
            f"relaytune design {quoted(result.folder)} --rule optimal",
        )
    if result.log:
        return _after_a_fit(result, run)
    if objection(result):
        return NextStep(
            "Mend what is named above, and check the config", f"relaytune check {config}"
        )
    if result.status != "ok":
        method = f" --method {result.method}" if result.method not in (None, "auto") else ""
        return NextStep("When the cause is mended, test again", f"relaytune tune {config}{method}")
    if result.pair or result.assumes or result.schedule or run != quoted(result.folder):
        return (
            NextStep("Write the new settings", f"relaytune apply {run}")
            if result.settings
            else None
        )
    return NextStep("Try the new settings in closed loop", f"relaytune verify {config} {run}")


def _calmer(run: str) -> NextStep:
    return NextStep(
        "To try other settings, see the calmer ones", f"relaytune design {run} --ms 1.3"
    )


def _config(result: Result) -> str:
    """The user's own file, if it is still there. Else the run's copy does as well."""
    if file := RunFolder(Path(result.folder or "")).locate(result.config):
        return quoted(str(file))
    copy = "site.toml" if isinstance(result, SiteResult) else "config.toml"
    return "LOOP.toml" if result.log else quoted(str(Path(result.folder or "", copy)))


def _is_a_trial(result: Result) -> bool:
    return bool(result.settings and result.settings.rule == "given")


def _for_a_site(result: SiteResult, config: str, run: str) -> NextStep:
    with suppress(RelaytuneError):  # an `apply` that was declined leaves the run as good as it was
        result = present_result(SiteFolder(Path(result.folder or "")))
    if any(loop.written for loop in result.loops):
        text = "Watch the loops. If they do worse than before, put the old settings back"
        return NextStep(text, f"relaytune rollback {run}")
    if any(map(rolled_back, result.loops)):
        return _calmer(run)
    if any(loop.settings and verdict(loop).tone == "ok" for loop in result.loops):
        return NextStep("Write the new settings", f"relaytune apply {run}")
    return NextStep("When the causes are mended, test again", f"relaytune tune {config}")


def _after_a_trial(result: Result, config: str) -> NextStep:
    trial, tried = result.verification, RunFolder(Path(result.folder or "")).locate(result.tried)
    source = tried and quoted(str(tried))
    flags = "".join(f" --{k.replace('_', '-')} {x}" for k, x in result.tried_with.items())
    if trial is None:
        pid = result.settings
        typed = f" --kc {pid.kc:.6g} --ti {pid.ti:.6g} --td {pid.td:.6g}" if pid and pid.ti else ""
        what = f" {source}{flags}" if source else typed
        return NextStep("When the cause is mended, try again", f"relaytune verify {config}{what}")
    if trial.rollback_advised and source:
        return NextStep(
            "Put the old settings back", f"relaytune rollback {source} --config {config}"
        )
    if not trial.passed:
        return NextStep("Follow the diagnosis, and then test again", f"relaytune tune {config}")
    if (newer := written_since(result)) and (step := next_step(newer)):
        return step
    if source and _were_lent(result):
        command = f"relaytune apply {source} --config {config}{flags}"
        return NextStep("Write them, to stay", command)
    held = result.device and result.device.old and not _were_lent(result)
    text = "The device has them already" if held else "Type them into the controller"
    command = f"relaytune record {config} --for 1h --out after.csv"
    return NextStep(f"{text}. To see how the loop does from here on, record it", command)


def written_since(trial: Result) -> Result | None:
    """The run that it tried, if `apply` has used that since: it may now hold other settings."""
    with suppress(RelaytuneError):
        if path := RunFolder(Path(trial.folder or "")).locate(trial.tried):
            run = RunFolder(path).placed_result()
            return run if any((x.time or "") > (trial.started or "") for x in run.changes) else None
    return None


def _after_a_fit(result: Result, run: str) -> NextStep:
    if result.status != "ok" or objection(result):
        return NextStep("Plot the log, and pick a stretch with clear moves", "relaytune ui")
    text = (
        "Type the settings in, in your controller's form; or describe the loop in a file, so that "
        f"`relaytune verify loop.toml {run}` can try them"
    )
    return NextStep(text, "relaytune init modbus loop.toml")
