"""A control valve with dead band, stiction, a rate limit, a curve, a split range and pulses."""

import math
from collections.abc import Iterator

from relaytune_sim.config import Simulation


class Valve:
    def __init__(self, simulation: Simulation, rest: float, travel: tuple[float, float]) -> None:
        self._simulation, self._rest, self._travel = simulation, rest, travel
        self._pulse = -1, 0.0  # the window of a time-proportioned output, and its duty
        self._band = simulation.dead_band or 2 * simulation.stiction
        # With all its slack ahead of it, the valve is half the band above the output.
        self._goal = self._position = self._origin = rest + (simulation.slack - 0.5) * self._band

    def move(self, output: float) -> None:
        """It sticks until the output is past the band by `slip`, and then jumps to its edge."""
        if limits := self._simulation.saturation:
            output = min(max(output, limits[0]), limits[1])
        gap, half = output - self._goal, self._band / 2
        if abs(gap) > half + self._simulation.slip:
            self._goal = output - math.copysign(half, gap)

    def pieces(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        """Yield the plant's input from `start` on, as pairs of an end time and a level."""
        drive = self._drive(self._mean_position(end - start))
        window = self._simulation.cycle_time
        if not window:
            yield end, drive
            return
        low, high = self._travel
        for count in range(int(start / window), int(end / window) + 1):
            if count > self._pulse[0] and count * window < end:  # a window keeps its first duty
                self._pulse = count, min(max((drive - low) / (high - low), 0.0), 1.0)
            duty = self._pulse[1]
            for until, level in (((count + duty) * window, high), ((count + 1) * window, low)):
                if start < (until := min(until, end)):
                    yield until, level
                    start = until

    def _mean_position(self, seconds: float) -> float:
        rate, gap = self._simulation.valve_rate, self._goal - self._position
        if not rate:
            return self._goal
        if seconds <= 0:
            return self._position
        moving = min(abs(gap) / rate, seconds)
        step = math.copysign(rate * moving, gap)
        self._position += step
        return self._position - step * moving / seconds / 2

    def _drive(self, position: float) -> float:
        """Its slope is 1 at rest, or above a split."""
        simulation, rest = self._simulation, self._rest
        drive = position + (rest - self._origin)
        if simulation.rangeability:
            curve = math.log(simulation.rangeability) / (self._travel[1] - self._travel[0])
            drive = rest + math.expm1(curve * (drive - rest)) / curve
        if split := simulation.split:
            drive += (split.gain - 1) * (min(drive, split.at) - min(rest, split.at))
        return drive
