"""Measures a loop's time in manual, at an output limit, and with a frozen PV."""

from dataclasses import dataclass

import numpy as np

from relaytune.assess.routine import Flags, Routine, in_long_runs, runs, spread
from relaytune.control.model import Reals
from relaytune.points import MANUAL

_LONG = 0.1  # of the record. A signal is frozen if it is constant for this long
_MANY = 30  # and for this many rows. Less may be compression or rounding
_NEAR = 0.002  # of the output's size
_ENDS = ((-7.0, 0.5), (99.5, 107.0))  # per cent: blocks overdrive a valve to seat it
_STEPPED = 0.03  # of the rows: a person moves an output in fewer
_RESTS = 8  # times its usual constant stretch, which a coarse signal exceeds only if frozen
_LEVELS = 12  # a PV with more levels within its range is not distorted by rounding


@dataclass(frozen=True, eq=False)
class Health:
    """The flags are for each row, and false in a gap."""

    known: Flags
    manual: Flags
    at_limit: Flags
    frozen: Flags
    shut: float  # the share of the record with a PV of 0 and a closed valve
    mode_is_inferred: bool
    compression: float  # rows for each value that the historian kept
    is_coarse: bool
    travel: float | None  # of the output, in an hour
    reversals: float | None  # in an hour

    @property
    def controlling(self) -> Flags:
        return self.known & ~self.manual & ~self.frozen

    def share(self, flags: Flags) -> float:
        return float(flags.sum() / max(self.known.sum(), 1))


def health(loop: Routine) -> Health:
    known, none = np.isfinite(loop.pv), np.zeros(len(loop.pv), bool)
    frozen, manual, at_limit, travel, reversals = _frozen(loop) & known, none, none, None, None
    if loop.named_modes and loop.mode is not None:
        manual = loop.mode == MANUAL
    shut = none
    if loop.output is not None:
        at_limit = _at_limit(loop.output)
        shut = frozen & (loop.output <= _ENDS[0][1]) & (loop.pv == 0)
        dead = in_long_runs(~known & np.isfinite(loop.output), _MANY)
        frozen, known = (frozen & ~shut) | dead, (known & ~shut) | dead | (shut & manual)
        if not loop.named_modes:
            manual = _left_alone(loop, at_limit | frozen | shut)
        moves = np.diff(loop.output)
        moves, hours = moves[abs(moves) > 0], max(known.sum(), 1) * loop.step / 3600
        travel = float(abs(moves).sum() / hours)
        reversals = float((moves[1:] * moves[:-1] < 0).sum() / hours)
    return Health(
        known,
        manual & known,
        at_limit & known & ~manual,
        frozen,
        float(shut.mean()),
        not loop.named_modes,
        compression(loop.pv[~frozen]),
        _is_coarse(loop.error[known & ~frozen], loop.pv[known & ~frozen]),
        travel,
        reversals,
    )


def _still(values: Reals) -> Flags:
    """Mark the rows whose value equals the last known one."""
    known, still = np.flatnonzero(np.isfinite(values)), np.ones(len(values), bool)
    still[known[1:]] = np.diff(values[known]) == 0
    return still


def _frozen(loop: Routine) -> Flags:
    """A coarse or noise-free signal is often constant, but a frozen one is so only once."""
    pv, still = loop.pv, _still(loop.pv)
    rests = np.diff(runs(still)).ravel()
    usual = np.percentile(rests, 90) if len(rests) > _MANY / 3 else 0
    frozen = in_long_runs(still, max(_LONG * len(pv), min(_MANY, len(pv)), _RESTS * usual))
    moves = abs(np.diff(pv))
    few_levels = frozen.any() and 1 < len(np.unique(pv[np.isfinite(pv)])) <= _MANY
    for start, end in runs(frozen):
        before = moves[max(start - 6, 0) : max(start - 1, 0)]
        settled = len(before) > 0 and np.nan_to_num(before).max() <= 2 * _least(moves)
        wakes = end < len(pv) and len(runs(frozen)) > 1
        # The controller may see a live signal of which the log keeps too few digits.
        regulates = loop.output is None or _turns(loop.output[start:end]) > _LONG
        rounded = few_levels and regulates and abs(loop.error[start]) <= _least(moves) / 2
        frozen[start:end] &= not (wakes or rounded or (settled and _is_smooth(pv[:start])))
    return frozen


def _least(moves: Reals) -> float:
    return float(moves[moves > 0].min(initial=np.inf))


def _is_smooth(values: Reals) -> bool:
    return bool((abs(np.diff(values)) > 0).sum() > _MANY / 3) and _turns(values) < _LONG


def _turns(values: Reals) -> float:
    """Return the fraction of its moves that reverse direction."""
    moves = np.diff(values)
    moves = moves[abs(moves) > 0]
    return float(np.mean(moves[1:] * moves[:-1] < 0)) if len(moves) > _MANY / 3 else 0.0


def _at_limit(output: Reals) -> Flags:
    """Mark the rows at 0 or 100 %, or at another extreme where the output stays."""
    found = np.zeros(len(output), bool)
    low, high = float(np.nanmin(output)), float(np.nanmax(output))
    in_per_cent = low >= _ENDS[0][0] and 1.5 < high <= _ENDS[1][1]
    busy = ~_still(output)
    for extreme, (least, most) in zip((low, high), _ENDS, strict=True):
        if least <= extreme <= most and (in_per_cent or low == high):
            found |= abs(output - extreme) <= _NEAR * 100
        elif low < high:
            there = in_long_runs(output == extreme, 3)
            stays = runs(there)
            # A person who goes to manual leaves it anywhere, and seldom at its very extreme.
            elsewhere = in_long_runs(~busy & ~there & np.isfinite(output), _MANY)
            if len(stays) and busy[~there].mean() > 0.5 and not elsewhere.any():
                ran_in = np.diff(stays).sum() > _LONG * len(output)
                found |= there & ran_in
    return found


def _left_alone(loop: Routine, excused: Flags) -> Flags:
    """Infer manual mode from the output, where the log has no known mode codes."""
    assert loop.output is not None
    still, manual = _still(loop.output), np.zeros(len(loop.pv), bool)
    if loop.mode is not None and 1 < len(codes := np.unique(loop.mode[np.isfinite(loop.mode)])) < 9:
        busy = {code: 1 - still[loop.mode == code].mean() for code in codes}
        idle = [c for c in codes if busy[c] < min(_STEPPED, max(busy.values()) / 5)]
        if idle:
            return np.isin(loop.mode, idle)
    if np.mean(~still) < _STEPPED < np.mean(~_still(loop.pv)) / 3:
        manual[:] = True  # but an output that is rounded or compressed moves seldom too
        moves = np.diff(loop.output)
        manual &= np.count_nonzero(abs(moves) > 0) < _MANY / 2 + loop.span / 7200
    else:
        rests = in_long_runs(still, _MANY)
        lone = ~rests & ~in_long_runs(~rests, 3)
        if (~still[~rests & ~lone]).sum() > 0.5 * (~rests & ~lone).sum():
            manual = in_long_runs(rests | lone, _LONG * len(still) / 2)
    return manual & ~excused


def compression(values: Reals) -> float:
    """Thornhill, Choudhury and Shah (2004): a line between kept values has no second difference."""
    bends = abs(np.diff(values, 2))
    bends = bends[np.isfinite(bends)]
    if not len(bends) or not bends.any():
        return 1.0
    straight = bends < 0.02 * np.percentile(bends[bends > 0], 95)
    return float(1 / max(1 - straight.mean(), 1e-3))


def _is_coarse(error: Reals, pv: Reals) -> bool:
    levels = np.unique(pv)
    if len(levels) < 3:
        return False
    return bool(4 * spread(error) < _LEVELS * np.diff(levels).min() / 2)
