"""Corrections for a sample-and-hold PV, a pulsed output, and moves between samples."""

from dataclasses import replace

import numpy as np

from relaytune.control.model import Reals
from relaytune.identify.trace import Trace

_MIN_HOLDS = 16  # fewer are too few for a fit
_REGULAR = 0.9  # of the holds must be within a sample of the usual length
_DISTINCT = 0.7  # of the held values: a coarse sensor also repeats, but among few values

_MIN_WINDOWS = 17  # in the record, so that their means are enough for a fit
# These are multiples of the noise's power at one frequency.
_EVIDENCE = 8.0  # for a ripple at a known period
_HIDDEN_EVIDENCE = 25.0  # for the best of many periods
_EVIDENCE_AT_REST = 5.0  # for that period again, in the few samples before the test
_PADDING = 8  # frequencies tried for an unknown window, per cycle of the record
# Averaging blurs the moves, so a slower cycle is fitted as a sine, unless it is pulsed.
_SINES_PER_MOVE, _PULSES_PER_MOVE = 3.0, 1.5
_WINDOWS_AT_REST = 1.5  # the fewest that show the ripple to be there before the test
_SHARE_AT_REST = 0.5  # of its amplitude over the whole record
_MAX_ROWS = 100_000  # that are searched for a ripple

_PROMPT = 0.1  # the quantile of the gaps that stands for a sample taken on time
_KICK = 2.0  # times the next change of the output: with P on PV, or a ramp, there is none
_JITTER = 0.2  # of a sample: a move that was seen so much later than usual is left where it is


def one_sample_per_hold(trace: Trace) -> tuple[Trace, float]:
    """Keep one sample at the middle of each value that an analyser holds. Also return its σ."""
    time, pv = trace.samples
    starts = np.flatnonzero(np.diff(pv, prepend=np.nan) != 0)
    lengths = np.diff(starts)[1:]
    if len(lengths) < _MIN_HOLDS or (usual := np.median(lengths)) < 2:
        return trace, 0.0
    distinct = len(np.unique(pv)) >= _DISTINCT * len(starts)
    if not distinct or np.mean(abs(lengths - usual) <= 1) < _REGULAR:
        return trace, 0.0
    middles = time[starts[1:-1]] + float(lengths.mean() - 1) / 2 * trace.interval
    held = trace.retimed(middles, pv[starts[1:-1]], trace.moves)
    return held, trace.interval / 2


def means_over_windows(trace: Trace, window: float) -> Trace:
    """Average the PV over each window of a time-proportioned output, to remove the ripple."""
    time, pv = trace.samples
    edges = np.arange(time[0], time[-1], window)
    area = np.concatenate([[0.0], np.cumsum((pv[1:] + pv[:-1]) / 2 * np.diff(time))])
    means, middles = np.diff(np.interp(edges, time, area)) / window, edges[:-1] + window / 2
    return trace.retimed(middles, means, trace.moves)


def as_latched(trace: Trace, window: float, phase: float) -> Trace:
    """Delay each move to the next pulse window, less the mean wait, which the dead time holds."""
    when, level = trace.moves
    latched = (np.ceil(when / window - phase) + phase - 0.5) * window
    last = np.diff(latched, append=np.inf) > 0
    return trace.retimed(*trace.samples, (latched[last], level[last]))


def as_the_controller_moved(trace: Trace, scan: float, *, in_step: bool) -> Trace:
    """Retime the moves of a controller that scans between samples, or the dead time is too short.

    A setpoint kick came one scan after the write. Any other move is put midway through the missed
    scans. Unless the scans are `in_step` with the samples, the last is half a scan old.
    """
    assert trace.setpoint
    if len(trace.samples[0]) < 2:
        return trace
    time, sent = trace.time, trace.setpoint[0]
    gaps = np.diff(time, prepend=time[0])
    late = np.maximum(gaps - scan, 0) / 2
    usual = float(np.quantile(late[1:], _PROMPT))
    sent = sent[(time[0] <= sent) & (sent < time[-2])]
    kicks = np.searchsorted(time, sent, "right")
    steps = abs(np.diff(trace.output, prepend=trace.initial_output))
    if steps[kicks].sum() > _KICK * steps[kicks + 1].sum():
        late[kicks] = time[kicks] - sent - scan
    sooner = np.where(late - usual > _JITTER * trace.interval, late - usual, 0.0)
    moved = steps > 0
    trace = replace(trace, late=usual + (0.0 if in_step else min(scan, trace.interval) / 2))
    if not sooner[moved].any():
        return trace
    return trace.retimed(time, trace.pv, ((time - sooner)[moved], trace.moves[1]))


def _wave(time: Reals, pv: Reals, window: float) -> float:
    """Return the amplitude of the PV's differences at this period. Differencing removes drift."""
    return float(abs(np.mean(np.diff(pv) * np.exp(2j * np.pi * time[1:] / window))))


def has_ripple(trace: Trace, window: float, evidence: float = _EVIDENCE) -> bool:
    time, pv = trace.samples
    if window < 2 * trace.interval or time[-1] - time[0] < _MIN_WINDOWS * window:
        return False
    gain = 2 * np.sin(np.pi * trace.interval / window)  # of a step, at this frequency
    chance = gain**2 * np.var(np.diff(pv)) / 2 / len(pv)
    return bool(_wave(time, pv, window) ** 2 > evidence * chance)


def hidden_window(trace: Trace) -> float | None:
    """Find the period of a ripple that is much faster than the moves, and preceded them."""
    when, dt = trace.moves[0], trace.interval
    time, pv = (values[:_MAX_ROWS] for values in trace.samples)
    if not len(when):
        return None
    resting = int(np.searchsorted(time, when[0]))
    between = float(np.median(np.diff(when, append=trace.time[-1])))
    longest = min(between / _PULSES_PER_MOVE, resting * dt / _WINDOWS_AT_REST)
    steps = np.diff(np.interp(time[0] + dt * np.arange(len(time)), time, pv))
    frequencies = np.fft.rfftfreq(_PADDING * len(steps), dt)
    power = abs(np.fft.rfft(steps - steps.mean(), _PADDING * len(steps))) ** 2
    fast = frequencies * longest > 1
    if not fast.any():
        return None
    # Divided by a step's gain, so that the fundamental stands above its harmonics.
    power = power[fast] / np.sin(np.pi * dt * frequencies[fast]) ** 2
    window = 1 / float(frequencies[fast][power.argmax()])
    if not has_ripple(trace, window, _HIDDEN_EVIDENCE) or power.argmax() == 0:
        return None
    pulsed = any(has_ripple(trace, window / harmonic) for harmonic in (2, 3))
    if window > between / _SINES_PER_MOVE and not pulsed:
        return None
    at_rest = _wave(time[:resting], pv[:resting], window)
    clear = at_rest**2 > _EVIDENCE_AT_REST * np.var(np.diff(pv[:resting])) / resting
    return window if clear and at_rest > _SHARE_AT_REST * _wave(time, pv, window) else None
