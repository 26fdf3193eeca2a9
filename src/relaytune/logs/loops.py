"""Finds every loop in some files by its tags, and joins its signals across the files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from relaytune.errors import Invalid
from relaytune.logs.columns import find_setpoint, find_signals
from relaytune.logs.export import Export
from relaytune.logs.signal import Signal
from relaytune.logs.tags import TagGroup, group, kind_of, same_loop, split_tag

Flags = tuple[str | None, str | None, str | None]  # `--pv`, `--output` and `--setpoint`


@dataclass(frozen=True)
class LoggedLoop:
    name: str
    files: tuple[Path, ...]
    signals: dict[str, Signal]  # by role: pv, setpoint, output and mode
    dated: bool
    by_tag: bool

    @property
    def ends(self) -> tuple[float, float]:
        times = [signal.time for signal in self.signals.values()]
        return min(float(t[0]) for t in times), max(float(t[-1]) for t in times)


def loops_in(export: Export, flags: Flags) -> list[LoggedLoop]:
    """A loop may lack its PV, which another file can hold."""
    dated = export.times.order in ("dmy", "mdy") or np.nanmin(export.times.seconds) > 3e8
    return [
        LoggedLoop(name, (export.path,), signals, bool(dated), export.by_tag)
        for name, signals in _grouped(export, flags)
    ]


def _grouped(export: Export, flags: Flags) -> Iterator[tuple[str, dict[str, Signal]]]:
    signals, stem = export.signals, export.path.stem
    if not signals:
        raise Invalid(f"{export.path}: has no column of numbers beside the time. A log needs a PV.")
    alone = len(signals) == 1 and not split_tag(signals[0].name) and split_tag(stem)
    groups = group([stem] if alone else (signal.name for signal in signals))
    with_pv = [each for each in groups if "pv" in each.places]
    whole = len(with_pv) == 1 and {"pv", "output", "setpoint"} <= with_pv[0].places.keys()
    if not any(flags) and (len(with_pv) > 1 or whole or (groups and len(signals) == 1)):
        for each in groups:
            yield each.name, {role: signals[place] for role, place in each.places.items()}
    elif not any(flags) and len(signals) > 1 and all(map(_is_a_bare_tag, signals)):
        yield from ((signal.name, {"pv": signal}) for signal in signals)
    elif len(with_pv) > 1 and (own := _of_the_flag(export, with_pv, flags[0])):
        named_too = {"output": (flags[1], "--output"), "setpoint": (flags[2], "--setpoint")}
        others = {role: s for role, flag in named_too.items() if (s := export.flagged(*flag))}
        yield own[0], own[1] | others
    else:
        named = with_pv[0].name if len(with_pv) == 1 and kind_of(with_pv[0].name) else stem
        bare = len(signals) == 1 and _is_a_bare_tag(signals[0])
        yield signals[0].name if bare else named, _one_loop(export, flags)


def _of_the_flag(
    export: Export, groups: list[TagGroup], pv: str | None
) -> tuple[str, dict[str, Signal]] | None:
    signals, wanted = export.signals, export.flagged(pv, "--pv")
    for each in groups:
        if signals[each.places["pv"]] is wanted:
            return each.name, {role: signals[place] for role, place in each.places.items()}
    return None


def _is_a_bare_tag(signal: Signal) -> bool:
    has_number = any(c.isdigit() for c in signal.name)
    return has_number and kind_of(signal.name) is not None and signal.role[0] in ("", "pv")


def _one_loop(export: Export, flags: Flags) -> dict[str, Signal]:
    names = ("--pv", "--output", "--setpoint")
    pv, output, setpoint = (export.flagged(*each) for each in zip(flags, names, strict=True))
    if len({pv, output, setpoint} - {None}) < sum(map(bool, flags)):
        raise Invalid(f"{export.path}: two flags name the same column.")
    modes = [s for s in export.signals if s.is_mode or {"mode", "auto"} & {*s.words}]
    rest = [s for s in export.signals if s is not setpoint and s not in modes]
    free = [s for s in rest if s is not pv and s.role[0] not in ("setpoint", "other")]
    if not output and not any(s.role[0] == "output" for s in free):
        unnamed = [s for s in free if not s.role[0]]
        if pv or len(free) == 1 or not unnamed:
            nothing = replace(export.signals[0], name="")
            pv = find_signals(rest, pv, nothing, export.path)[0]
        else:
            pv, output = find_signals(rest, pv, None, export.path)
    else:
        pv, output = find_signals(rest, pv, output, export.path)
    others = [s for s in rest if s not in (pv, output)]
    setpoint = setpoint or find_setpoint(others, pv, export.path)
    roles = {"pv": pv, "setpoint": setpoint, "output": output, "mode": next(iter(modes), None)}
    return {role: signal for role, signal in roles.items() if signal}


def joined(loops: Sequence[LoggedLoop]) -> list[LoggedLoop]:
    """Join a loop's files if they are adjacent in time, or hold its other tags."""
    records: dict[str, list[LoggedLoop]] = {}
    for loop in sorted(loops, key=lambda each: each.ends[0]):
        same = records.setdefault(same_loop(loop.name), [])
        if same and _belong_together(same[-1], loop):
            same[-1] = _join(same[-1], loop)
        else:
            same.append(loop)
    found: list[LoggedLoop] = []
    for same in records.values():
        stems = {loop.files[0].stem for loop in same}
        for loop in same:
            where = loop.files[0].stem if len(stems) == len(same) else str(loop.files[0])
            name = where if loop.name in where else f"{loop.name} in {where}"
            found.append(replace(loop, name=name) if len(same) > 1 else loop)
    return found


def _belong_together(earlier: LoggedLoop, later: LoggedLoop) -> bool:
    if not earlier.signals.keys() & later.signals.keys():
        return True
    (start, end), (next_start, next_end) = earlier.ends, later.ends
    near = next_start - end <= max(end - start, next_end - next_start)
    alike = all(
        _agree(s, later.signals[r]) for r, s in earlier.signals.items() if r in later.signals
    )
    return earlier.dated and later.dated and near and alike


def _agree(first: Signal, second: Signal) -> bool:
    """Signals that differ where they overlap belong to two loops with one name."""
    overlap = int(np.searchsorted(second.time, first.time[-1]))
    _, here, there = np.intersect1d(first.time, second.time[:overlap], return_indices=True)
    same = np.isclose(first.values[here], second.values[there], rtol=1e-4, equal_nan=True)
    return bool(overlap < 2 or same.sum() > 0.9 * overlap)


def _join(earlier: LoggedLoop, later: LoggedLoop) -> LoggedLoop:
    signals = earlier.signals | later.signals
    for role in earlier.signals.keys() & later.signals.keys():
        first, second = earlier.signals[role], later.signals[role]
        new = second.time > first.time[-1]
        signals[role] = replace(
            first,
            values=np.append(first.values, second.values[new]),
            time=np.append(first.time, second.time[new]),
        )
    by_tag = earlier.by_tag or later.by_tag or earlier.signals.keys() != later.signals.keys()
    return replace(earlier, files=earlier.files + later.files, signals=signals, by_tag=by_tag)
