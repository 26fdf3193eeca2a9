"""Rank the loops in some logs, and say what each needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import get_args

from relaytune.assess import plots
from relaytune.assess.advice import advice
from relaytune.assess.groups import shared_cycles
from relaytune.assess.routine import Routine
from relaytune.assess.stretches import stretches
from relaytune.assess.verdict import LoopAssessment, Verdict, assess
from relaytune.control.model import Reals
from relaytune.errors import Invalid
from relaytune.formatting import printable, rounded, suggestion
from relaytune.jobs.routine_models import offer_settings
from relaytune.jobs.settings import time_stamp
from relaytune.logs import limits
from relaytune.logs.export import Timing, read_export
from relaytune.logs.grid import on_a_grid
from relaytune.logs.loops import Flags, LoggedLoop, joined, loops_in
from relaytune.logs.tags import kind_of, same_loop
from relaytune.store.survey import (
    Curve,
    FilePart,
    Plots,
    SharedPart,
    SurveyedLoop,
    SurveyFolder,
    SurveyResult,
)

Progress = Callable[[str, int, int], None]  # the stage, and how many of its steps are done
_MAX_LOOPS = 1000
_CAN_BE_TUNED = ("too-tight", "too-slow", "manual", "upset", "good")
_MAX_COMPRESSION = 3.0


@dataclass(frozen=True)
class Asked:
    """The user's flags."""

    timing: Timing = field(default_factory=Timing)
    columns: Flags = (None, None, None)
    kind: str | None = None
    loops: Sequence[str] = ()
    models: int = 0  # how many loops to fit: each takes several seconds


def survey_files(
    paths: Sequence[Path],
    asked: Asked,
    out: Path | None,
    progress: Progress = lambda *_: None,
    *,
    keep: bool = True,
) -> SurveyResult:
    """`keep` saves a run folder."""
    result = SurveyResult(loops=[], groups=[], files=[], started=time_stamp())
    logged = _picked(_read(list(dict.fromkeys(paths)), asked, result, progress), asked.loops)
    folder = SurveyFolder.create(out, "survey") if keep else None
    found = []
    for k, loop in enumerate(logged):
        progress("Judging", k, len(logged))
        found.append(assess(_routine(loop, asked.kind)))
    for shared in shared_cycles(found):
        names = [each.loop.name for each in shared.members]
        source = shared.source.loop.name if shared.source else None
        part = SharedPart(period=shared.period, loops=names, source=source)
        result.groups.append(part)
    ranked = sorted(zip(found, logged, strict=True), key=lambda each: _rank(each[0]))
    result.loops = [_part(*each) for each in ranked]
    found = [each for each, _ in ranked]
    _fit(found, result, asked.models, progress)
    if folder is None:
        return result
    result.folder = str(folder.path)
    try:
        folder.save(result, list(map(_plots, found)))
    except OSError as error:
        result.warnings.append(f"The result could not be saved: {error.strerror}.")
    return result


def _read(
    paths: list[Path], asked: Asked, result: SurveyResult, progress: Progress
) -> list[LoggedLoop]:
    """Of several files, one that cannot be read is named and left out."""
    loops, cells, failures = [], 0, []
    for k, path in enumerate(paths):
        progress("Reading", k, len(paths))
        try:
            export = read_export(path, asked.timing, mend_clock=True)
            own = loops_in(export, asked.columns)
        except Invalid as error:
            failures.append(str(error))
            continue
        loops += own
        used = {signal for loop in own for signal in loop.signals.values()}
        if (cells := cells + sum(len(signal.values) for signal in used)) > limits.MAX_CELLS:
            raise Invalid(
                f"With {path}, the files are over the limit of {limits.MAX_CELLS:,} values. "
                "Survey fewer at a time."
            )
        notes = [note for signal, note in export.notes.items() if signal in used]
        result.warnings += [f"{path.name}: {note}" for note in (export.warnings + notes)[:10]]
        unused = [printable(signal.name) for signal in export.signals if signal not in used]
        result.files.append(FilePart(file=str(path), time_unit=export.times.read_as, unused=unused))
    whole = joined(loops)
    if no_pv := [printable(loop.name) for loop in whole if "pv" not in loop.signals]:
        names = ", ".join(no_pv[:30]) + ", ..." * (len(no_pv) > 30)
        result.warnings.append(f"Left out, since their PV is not logged or is always bad: {names}.")
    if not (found := [loop for loop in whole if "pv" in loop.signals]):
        raise Invalid(
            "\n".join(failures[:10]) or f"{paths[0]}: no tag looks like a PV. Give `--pv`."
        )
    result.warnings += [f"Left out: {failure}" for failure in failures]
    return found


def _picked(loops: list[LoggedLoop], wanted: Sequence[str]) -> list[LoggedLoop]:
    for name in wanted:
        if same_loop(name) not in {same_loop(loop.name) for loop in loops}:
            raise Invalid(
                f"`--loop {name}` names no loop. {suggestion(name, [x.name for x in loops])}"
            )
    keys = set(map(same_loop, wanted))
    loops = [loop for loop in loops if not keys or same_loop(loop.name) in keys]
    if len(loops) > _MAX_LOOPS:
        raise Invalid(f"{len(loops):,} loops are over the limit of {_MAX_LOOPS:,}. Survey fewer.")
    return loops


def _routine(loop: LoggedLoop, kind: str | None) -> Routine:
    step, time, columns = on_a_grid(loop)
    kind = kind_of(loop.name) or kind or kind_of(loop.signals["pv"].name)
    named = "mode" in columns and loop.signals["mode"].is_mode
    return Routine(printable(loop.name), kind, step, time, named_modes=named, **columns)


def _rank(found: LoopAssessment) -> tuple[int, float]:
    """Within a verdict, by how much of the time it holds."""
    state = found.health
    troubled = state.share(state.frozen | state.manual | state.at_limit)
    cycling = found.cycle.time * found.cycle.power if found.cycle else 0.0
    return get_args(Verdict).index(found.verdict), -round(max(troubled, cycling), 2)


def _part(found: LoopAssessment, logged: LoggedLoop) -> SurveyedLoop:
    loop, state = found.loop, found.health
    return SurveyedLoop(
        name=loop.name,
        verdict=found.verdict,
        oscillating=found.cycle is not None,
        period=found.period,
        stiction=found.stiction.sticks,
        advice=advice(found),
        evidence=found.evidence,
        kind=loop.kind,
        files=list(map(str, logged.files)),
        tags={role: printable(signal.name) for role, signal in logged.signals.items()},
        sample_time=loop.step,
        duration=loop.span,
        manual=state.share(state.manual),
        saturated=state.share(state.at_limit),
        frozen=state.share(state.frozen),
        compression=state.compression,
        amplitude=found.cycle.amplitude if found.cycle else None,
        stiction_size=found.stiction.size,
        decay_time=found.decay,
        travel=state.travel,
        reversals=state.reversals,
        source=found.source,
        stretches=[],
    )


def _fit(found: list[LoopAssessment], result: SurveyResult, most: int, progress: Progress) -> None:
    excited = []
    for each, part in zip(found, result.loops, strict=True):
        usable = each.verdict in _CAN_BE_TUNED and each.health.compression <= _MAX_COMPRESSION
        if usable and len(rows := stretches(each)) > 1:
            excited.append((part, each.loop, rows))
    excited.sort(key=lambda each: _CAN_BE_TUNED.index(each[0].verdict))
    for k, (part, loop, rows) in enumerate(excited[:most]):
        progress("Fitting", k, len(excited[:most]))
        offer_settings(part, loop, rows)
        if part.settings and part.verdict in _CAN_BE_TUNED[:3]:
            part.advice = (
                f"Try the settings from its record, and watch a setpoint step. Or: {part.advice}"
            )
    if len(excited) > most > 0:
        result.warnings.append(
            f"{len(excited) - most} more loops have moves that may give settings. To fit them "
            f"too, give `--models {len(excited)}`, or name some with `--loop`."
        )


def _plots(found: LoopAssessment) -> Plots:
    def curves(pair: tuple[Reals, Reals]) -> tuple[Curve, Curve]:
        return rounded(pair[0]), rounded(pair[1])

    return Plots(
        trend={name: curves(pair) for name, pair in plots.trend(found).items()},
        spectrum=curves(plots.spectrum(found)),
        against=curves(plots.against(found)),
    )
