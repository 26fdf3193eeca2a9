"""The exact response of a few poles to a stepped input, at any times.

Each pole is a first-order mode, so no solver is needed, the dead time is continuous, and the
cost is linear in the samples and in the moves.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from relaytune.control.model import Model, Reals
from relaytune.identify.trace import Moves

Poles = NDArray[Any]  # real where they can be, since that is three times faster
_APART = 3e-3  # partial fractions need distinct poles; this far apart, the error is about 1e-5
_NEARLY_ZERO = 1e-9  # per length of the record: stands for an integrator's pole, to divide by


def separated(poles: Poles, span: float) -> Poles:
    """Move equal poles slightly apart, and make a zero pole negligibly slow."""
    moved = poles.tolist()
    for i in range(len(moved)):
        moved[i] = moved[i] or -_NEARLY_ZERO / span
        for j in range(i):
            gap = _APART * abs(moved[j])
            if abs(moved[i] - moved[j]) < gap:
                middle = (moved[i] + moved[j]) / 2
                moved[j], moved[i] = middle + gap / 2, middle - gap / 2
    return np.array(moved)


def residues(poles: Poles) -> Poles:
    """Return the partial-fraction coefficients of 1 / Π(s − pole)."""
    each = poles.tolist()
    return np.array(
        [1 / math.prod(p - q for q in each[:i] + each[i + 1 :]) for i, p in enumerate(each)]
    )


def unit_steps(poles: Poles, elapsed: Reals) -> Poles:
    """Return each mode's response, one per row, `elapsed` seconds after a unit step."""
    column, elapsed = poles[:, None], np.maximum(elapsed, 0)
    if poles.dtype.kind != "c":
        return np.asarray(np.expm1(column * elapsed) * (1 / column))
    # Complex exponentials are most of a fit's work, so each pair's is taken once.
    rows = np.empty((len(poles), len(elapsed)), dtype=complex)
    each = poles.tolist()
    for i, pole in enumerate(each):
        if i and pole == each[i - 1].conjugate():
            rows[i] = rows[i - 1].conj()
        elif pole.imag:
            rows[i] = (np.exp(pole * elapsed) - 1) * (1 / pole)
        else:
            rows[i] = np.expm1(pole.real * elapsed) * (1 / pole.real)
    return rows


def modes(poles: Poles, moves: Moves, time: Reals) -> Poles:
    """Return each mode's response, one per row, to an input that starts at 0."""
    when, level = moves
    if not len(when):
        return np.zeros((len(poles), len(time)))
    # Each mode's state at a move follows from its state at the move before. Together these
    # recurrences form one bidiagonal system, which LAPACK solves without a Python loop.
    held = unit_steps(poles, when[1:] - when[:-1])
    band = np.zeros((2, len(poles), len(when)), dtype=held.dtype)
    band[1, :, :-1] = -1 - poles[:, None] * held
    forcing = np.zeros((len(poles), len(when)), dtype=held.dtype)
    forcing[:, 1:] = held * level[:-1]
    solve: Any = lapack.ztbtrs if band.dtype.kind == "c" else lapack.dtbtrs
    state = solve(band.reshape(2, -1), forcing.reshape(-1, 1), uplo="L", diag="U")[0]
    state = state.reshape(forcing.shape)
    rate = poles[:, None] * state + level
    last = when[1:].searchsorted(time, side="right")
    since = unit_steps(poles, time - when.take(last))
    return np.asarray(state.take(last, axis=1) + rate.take(last, axis=1) * since)


def bounded_modes(poles: Poles, moves: Moves, time: Reals) -> Poles:
    """As `modes`, but an unstable first pole is solved backwards in time, to avoid overflow.

    The two solutions differ by a free response, which the fit estimates separately.
    """
    growth, (when, level) = poles[0].real, moves
    if growth <= 0 or not len(when):
        return modes(poles, moves, time)
    before = np.append(0.0, level[:-1]) - level[-1]
    back = modes(-poles[:1], (-when[::-1], before[::-1]), -time)
    rest = modes(poles[1:], moves, time) if len(poles) > 1 else np.zeros((0, len(time)))
    return np.concatenate([-back - level[-1] / growth, rest])


def free_modes(poles: Poles, elapsed: Reals) -> Reals:
    """With a constant, these span the plant's free response from any state."""
    rows = []
    for pole in poles.tolist():
        row = np.expm1(pole * (elapsed - elapsed[-1] if pole.real > 0 else elapsed)) / pole
        rows.append(row.imag if pole.imag < 0 else row.real)
    return np.array(rows)


def simulate(model: Model, moves: Moves, time: Reals) -> Reals:
    """Return the PV's response to these moves. The model must have more poles than zeros."""
    poles = separated(np.roots(model.den), max(float(abs(time).max()), model.time_scale))
    weights = residues(poles) * np.polyval(model.num, poles) / model.den[0]
    return np.asarray((weights @ modes(poles, moves, time - model.dead_time)).real)
