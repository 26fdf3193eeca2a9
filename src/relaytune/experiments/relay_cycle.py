"""Measures the relay's cycle: its amplitude a, its period, and the gain 4d / πa."""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

from relaytune.experiments.record import Record
from relaytune.experiments.relay_swing import Swing
from relaytune.experiments.rest import Baseline
from relaytune.tuning.known_plant import Oscillation

# Noise adds to the peaks, so the PV is smoothed until its range is this many σ of the noise.
_RANGE_OVER_NOISE = 80
_WINDOWS_PER_CYCLE = 12  # at least: a mean over a twelfth of a sine lowers its peaks by 1 %
_REAL_STEP = 0.1  # of the upper level: a smaller move was a correction of the bias, not a switch


def measure_cycles(
    record: Record, baseline: Baseline, swing: Swing, switches: list[float], cycles: int
) -> Oscillation | None:
    """Average the whole cycles that end at the last switch. Return None if too few."""
    marks = switches[-2 * cycles - 1 :]
    if len(marks) < 2 * cycles + 1:
        return None
    amplitude = _pv_amplitude(record, baseline, marks[::2])
    if not amplitude:
        return None
    d = _output_amplitude(record, swing, marks[0], marks[-1])
    return Oscillation(amplitude, (marks[-1] - marks[0]) / cycles, 4 * d / (math.pi * amplitude))


def _pv_amplitude(record: Record, baseline: Baseline, bounds: list[float]) -> float:
    """Return half the PV's range without its drift, averaged over these cycles."""
    edges, cycles = [record.index(time) for time in bounds], len(bounds) - 1
    time = np.array(record.times[edges[0] : edges[-1] + 1])
    pv = np.array(record.pvs[edges[0] : edges[-1] + 1]) - baseline.slope * time
    width = (_RANGE_OVER_NOISE * baseline.noise / (float(np.ptp(pv)) or 1.0)) ** 2
    widest = len(pv) / cycles / _WINDOWS_PER_CYCLE + 1
    smooth = uniform_filter1d(pv, int(np.clip(width, 1, widest)))
    parts = np.split(smooth, [edge - edges[0] for edge in edges[1:-1]])
    return float(np.mean([np.ptp(part) for part in parts])) / 2


def _output_amplitude(record: Record, swing: Swing, start: float, end: float) -> float:
    """Return half the last step that the device made, or else half the requested one."""
    levels = [u for t, u in record.moves if start <= t <= end][-2:]
    step = abs(levels[1] - levels[0]) if len(levels) == 2 else 0.0
    if step > _REAL_STEP * swing.scale * swing.up:
        return step / 2
    return swing.scale * (swing.up + swing.down) / 2
