"""Identifies the controller in a log of a loop in auto."""

from dataclasses import dataclass, replace

import numpy as np

from relaytune.control.model import Reals
from relaytune.identify.trace import Excitation, Trace, white_noise

_BUSY = 0.3  # of the scans: a person or a test moves the output in fewer
_MIN_SCANS = 40  # for a scan that is slower than the log to be told from a series of steps
_MIN_LEVELS = 10  # of the output: a test's pattern has fewer
_KICK = 8.0  # σ of the output's steps. A larger residual is a setpoint step


@dataclass(frozen=True)
class Feedback:
    """Δoutput = kc Δerror + ki error Δt. `ki` is 0 if the setpoint is unknown.

    `unexplained` is the residual, relative to that of predicting the output from its own past.
    """

    kc: float
    ki: float
    unexplained: float
    kicked: bool


def _rows_per_scan(trace: Trace) -> int:
    """A controller that scans more slowly than the log holds its output for several rows."""
    when = trace.moves[0]
    if trace.kind is not Excitation.LOG or len(when) < _MIN_SCANS:
        return 1
    return max(round(float(np.quantile(np.diff(when), 0.25)) / trace.sample_time), 1)


def moves_like_a_controller(trace: Trace) -> bool:
    busy = len(trace.moves[0]) * _rows_per_scan(trace) >= _BUSY * len(trace.time)
    return busy and len(np.unique(trace.output)) > _MIN_LEVELS


def feedback(trace: Trace, setpoint: Reals | None) -> Feedback:
    """Regress on the last three errors, which covers a PID, or a PI logged one row late."""
    if _rows_per_scan(trace) == 1:
        return _regression(trace, setpoint, np.arange(len(trace.time)), 0)
    scans = np.searchsorted(trace.time, trace.moves[0])
    read = np.flatnonzero(np.isfinite(trace.pv))
    latest = read[np.maximum(np.searchsorted(read, np.arange(len(trace.pv)), "right") - 1, 0)]
    held = replace(trace, pv=trace.pv[latest])  # a log may have the PV only at the scans
    fits = (_regression(held, setpoint, scans[scans > 0], late) for late in (0, 1))
    return min(fits, key=lambda fit: fit.unexplained)


def _regression(trace: Trace, setpoint: Reals | None, scans: np.ndarray, late: int) -> Feedback:
    """`scans` are the rows in which the controller acted on the PV of `late` rows before."""
    error = ((np.nanmean(trace.pv) if setpoint is None else setpoint) - trace.pv)[scans - late]
    output = trace.output[scans]
    steps = np.diff(output)
    columns = np.array([error[2:], error[1:-1], error[:-2], np.ones(len(steps) - 1)]).T
    own = np.array([steps[:-1], output[1:-1] - output.mean(), columns[:, -1]]).T
    rows = np.isfinite(columns).all(axis=1)
    columns, own, steps = columns[rows], own[rows], steps[1:][rows]

    def residual(regressors: Reals) -> Reals:
        return np.asarray(steps - regressors @ np.linalg.lstsq(regressors, steps)[0])

    now, last, before, _ = np.linalg.lstsq(columns, steps)[0].tolist()
    left = residual(np.hstack([columns, own[:, :-1]]))
    period = float(np.median(np.diff(trace.time[scans])))
    return Feedback(
        kc=-last - 2 * before,
        ki=0.0 if setpoint is None else (now + last + before) / period,
        unexplained=float(left.std() / (residual(own).std() or 1.0)),
        kicked=bool(abs(left).max(initial=0.0) > _KICK * np.sqrt(2) * white_noise(output) + 1e-12),
    )
