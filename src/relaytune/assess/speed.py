"""Measures how fast a loop removes an error, after setpoint steps and disturbances."""

from dataclasses import dataclass

import numpy as np

from relaytune.assess.routine import Routine, autocorrelation, block_means, smoothed
from relaytune.control.model import Reals
from relaytune.identify.trace import white_noise

_CLEAR = 4.0  # σ of the noise: a smaller step shows no timing
_BEGUN, _DONE = 0.15, 0.7  # of a step
_RINGS = (0.4, 0.25)  # of a step: more than a decay to a quarter in each period leaves
_WATCHED = 8  # times the time to 70 %
_MAX_STEPS = 30
_PARTS = 7  # of a record with no setpoint, so that most hold no step of it
_FEW = 20  # rows


@dataclass(frozen=True)
class StepResponse:
    """The response to one setpoint step. Times are in rows, and infinite if never reached."""

    begun: float
    done: float
    watched: int
    push: float  # the output's travel until the PV began to move, after its first kick
    rings: bool  # it overshot far, and then fell well short again


@dataclass(frozen=True)
class Speed:
    decay: float  # seconds, in which the error's autocorrelation falls to 1/e
    slow_share: float  # the fraction of the error's variance that is not white noise
    idle: float | None  # Hägglund (1999): from -1 when brisk to 1 when sluggish
    ti: float | None  # of the controller, as the record shows it


def speed(loop: Routine, error: Reals) -> Speed:
    """`error` has gaps where the loop was not controlling."""
    parts = [error]
    if loop.setpoint is None:
        parts = [part for part in np.array_split(error, _PARTS) if np.isfinite(part).sum() > _FEW]
        parts = [part - np.nanmedian(part) for part in parts or [error]]
    decay, share = np.median([_decay(part) for part in parts], axis=0).tolist()
    idle, ti = None, None
    if loop.output is not None and (gains := _pi_gains(error, loop.output)):
        size, (kc, ki) = max(int(decay / 4), 1), gains
        product = np.diff(block_means(loop.output, size)) * np.diff(block_means(error, size))
        if (moved := abs(product) > 0).any():
            idle = float(np.sign(product[moved]).mean() * np.sign(kc + ki))
        ti = loop.step * kc / ki if kc * ki > 0 and loop.setpoint is not None else None
    return Speed(decay * loop.step, share, idle, ti)


def _decay(error: Reals) -> tuple[float, float]:
    acf = autocorrelation(error, max(len(error) // 2, 3))
    share = float(np.clip(acf[1:3].mean(), 0, 1))
    return float(np.argmax(np.append(acf[1:], -1) < share / np.e)) + 1, share


def _pi_gains(error: Reals, output: Reals) -> tuple[float, float] | None:
    """Estimate kc and ki per row. They are positive for reverse action."""
    moves, terms = np.diff(output), np.array([np.diff(error), (error[1:] + error[:-1]) / 2]).T
    rows = np.isfinite(moves) & np.isfinite(terms).all(axis=1)
    if rows.sum() < _FEW:
        return None
    rows &= abs(terms[:, 0]) <= np.percentile(abs(terms[rows, 0]), 98)  # no setpoint's kick
    terms = terms[rows] - terms[rows].mean(axis=0)
    kc, ki = np.linalg.lstsq(terms, -moves[rows])[0].tolist()
    return kc, ki


def step_responses(loop: Routine, error: Reals) -> list[StepResponse]:
    steps, found = loop.setpoint_steps, []
    if not len(steps) or loop.setpoint is None:
        return []
    noise = white_noise(error[np.isfinite(error)])
    for at, end in zip(steps[-_MAX_STEPS:], [*steps[1:], len(error)][-_MAX_STEPS:], strict=True):
        before = error[max(at - 5, 0) : at]
        size = loop.setpoint[at] - loop.setpoint[at - 1]
        if end - at < 10 or not np.isfinite(before).any() or abs(size) < _CLEAR * noise:
            continue
        offset = float(np.nanmean(before))
        if abs(offset) > abs(size) / 2 or not np.isfinite(error[at : at + 5]).all():
            continue
        way = 1 + (error[at:end] - offset) / size
        way = smoothed(way, (20 * noise / abs(size)) ** 2) if 20 * noise > abs(size) else way
        begun, done = _reached(way, _BEGUN), _reached(way, _DONE)
        if np.isnan(error[at : at + int(min(done, end - at))]).any():
            continue
        push = 0.0
        if loop.output is not None and begun < np.inf:
            push = float(abs(loop.output[at + int(begun)] - loop.output[at]))
        first = way[: int(min(_WATCHED * (done + 1), len(way)))]
        over = np.flatnonzero(first > 1 + _RINGS[0])
        rings = len(over) > 0 and bool((first[over[0] :] < 1 - _RINGS[1]).any())
        found.append(StepResponse(begun, done, int(end - at), push, rings))
    return found


def _reached(way: Reals, share: float) -> float:
    row = int(np.argmax(way >= share))
    if not way[row] >= share:
        return np.inf
    if not row:
        return 0.0
    return row - float(np.nan_to_num((way[row] - share) / (way[row] - way[row - 1])))
