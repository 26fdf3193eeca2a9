"""A methanol–water column after Kim (1995), tray by tray.

Published: 6 inches across, 10 trays at 80 % efficiency, a reboiler and a total condenser, van
Laar activity, Antoine pressures, Francis weirs, a 3-minute analyser lag, and a feed of 0.36.
Chosen: the flows, the hold-ups, the feed tray, the valves and the sample line. Levels in the
drum and the base are held, and the energy balance counts latent heats only.
Compositions are mole % methanol. The load is a change of the feed's mole fraction.
"""

from collections import deque
from functools import cache
from typing import Literal

import numpy as np

from relaytune.control.model import Model, Reals
from relaytune.control.pid import Pid, RunningPid
from relaytune_sim.plants.base import Plant

End = Literal["top", "bottom"]
TRAYS, FEED_TRAY, EFFICIENCY = 10, 4, 0.8  # trays count from the bottom, from 1
FEED, FEED_METHANOL = 0.25, 0.36  # mol/s of saturated liquid
REFLUX_PER_PERCENT = 0.0016  # mol/s
STEAM_PER_PERCENT = 123.0  # W
TRAY_HOLDUP, CREST, DRUM, BASE = 6.0, 1.5, 30.0, 80.0  # mol; CREST is over the weir at FEED
LATENT = (35_270.0, 40_660.0)  # J/mol of methanol and water
ANALYSER_LAG, SAMPLE_LINE = 180.0, 30.0  # s
STEAM_LAG, REFLUX_LAG = 30.0, 10.0  # s
_STEP = 2.0  # s


@cache
def _equilibrium() -> tuple[Reals, Reals]:
    """Return the vapour–liquid equilibrium at one atmosphere."""
    x = np.linspace(0, 1, 401)
    a, b = 0.8041, 0.5619  # van Laar
    share = a * x / (a * x + b * (1 - x))
    celsius = np.linspace(60, 105, 901)[:, None]
    methanol = x * np.exp(a * (1 - share) ** 2) * 10 ** (8.08097 - 1582.271 / (celsius + 239.726))
    water = (1 - x) * np.exp(b * share**2) * 10 ** (8.07131 - 1730.63 / (celsius + 233.426))
    total = methanol + water  # mmHg
    return x, np.array([np.interp(760, total[:, k], (methanol / total)[:, k]) for k in range(401)])


# Murphree: each tray's vapour is a mix of its own equilibrium and of all the vapour below.
_MIXING = np.tril((1 - EFFICIENCY) ** np.subtract.outer(*[np.arange(TRAYS + 1.0)] * 2))
_MIXING[:, 1:] *= EFFICIENCY


class DistillationColumn:
    """Both valves are in %, and rest at 50."""

    def __init__(self, state: Reals | None = None) -> None:
        self._state = (_steady_state() if state is None else state).copy()
        self.time = 0.0
        self._line = deque([(-SAMPLE_LINE, self._state[TRAYS + 1], self._state[0])])

    @property
    def analysed(self) -> dict[End, float]:
        return {"top": 100 * float(self._state[-4]), "bottom": 100 * float(self._state[-3])}

    def step(self, dt: float, reflux: float, steam: float, feed_methanol: float) -> None:
        x, holdup = self._state[: TRAYS + 2], self._state[TRAYS + 2 : -4]
        slow = self._state[-4:]  # both analysers, then both valves
        y = _MIXING @ np.interp(x[:-1], *_equilibrium())
        vapour = STEAM_PER_PERCENT * slow[3] / (LATENT[1] + (LATENT[0] - LATENT[1]) * y)
        liquid = FEED * (np.maximum(holdup - TRAY_HOLDUP, 0) / CREST) ** 1.5
        falling = np.append(liquid, min(REFLUX_PER_PERCENT * slow[2], vapour[-1]))

        change = np.empty(TRAYS + 2)
        change[:-1] = falling * (x[1:] - x[:-1]) - vapour * (y - x[:-1])
        change[1:-1] += vapour[:-1] * (y[:-1] - x[1:-1])
        change[FEED_TRAY] += FEED * (feed_methanol - x[FEED_TRAY])
        change[-1] = vapour[-1] * (y[-1] - x[-1])
        filling = falling[1:] - liquid + vapour[:-1] - vapour[1:]
        filling[FEED_TRAY - 1] += FEED

        self._line.append((self.time, x[-1], x[0]))
        while self._line[1][0] <= self.time - SAMPLE_LINE:
            self._line.popleft()
        x += dt * change / np.array([BASE, *holdup, DRUM])
        holdup += dt * filling
        lags = np.array([ANALYSER_LAG, ANALYSER_LAG, REFLUX_LAG, STEAM_LAG])
        slow += dt * (np.array([*self._line[0][1:], reflux, steam]) - slow) / lags
        self.time += dt

    def settled(self) -> Reals:
        for _ in range(20_000):
            self.step(_STEP, 50.0, 50.0, FEED_METHANOL)
        return self._state


@cache
def _steady_state() -> Reals:
    start = [*np.linspace(0.05, 0.95, TRAYS + 2), *[TRAY_HOLDUP + 1] * TRAYS, 0.95, 0.05, 50, 50]
    return DistillationColumn(np.array(start)).settled()


class ColumnLoop(Plant):
    """One end of the column. The other is in manual, or closed with the settings `other`."""

    output0 = 50.0
    load_per_output = 0.01

    def __init__(self, end: End, other: Pid | None = None) -> None:
        super().__init__()
        self._column, self._end = DistillationColumn(), end
        self._far_end: End = "bottom" if end == "top" else "top"
        self._setpoint = self._column.analysed[self._far_end]
        self._other = RunningPid(other, -1.0 if end == "top" else 1.0, 50.0) if other else None
        self._partner: ColumnLoop | None = None
        self._inputs = self.output0, 0.0  # the valve and the load, as last given

    def share_with(self, partner: "ColumnLoop") -> None:
        """Join both ends of one column, which runs once both have advanced."""
        self._partner, partner._partner, partner._column = partner, self, self._column

    @property
    def pv(self) -> float:
        return self._column.analysed[self._end]

    @property
    def rough_model(self) -> Model:
        return Model.from_lags(0.3 if self._end == "top" else -0.6, [900.0, 200.0], 60.0)

    @property
    def signals(self) -> dict[str, float]:
        return {"other": self._column.analysed[self._far_end]}

    def advance(self, until: float, output: float, load: float) -> None:
        self.time, self._inputs = max(self.time, until), (output, load)
        far, far_load = self._partner._inputs if self._partner else (self.output0, 0.0)
        until, load = min(until, self._partner.time if self._partner else until), load + far_load
        while (step := min(_STEP, until - self._column.time)) > 1e-9:
            if self._other:
                far = self._other.step(self._setpoint, self.signals["other"], step, (0.0, 100.0))
            reflux, steam = (output, far) if self._end == "top" else (far, output)
            self._column.step(step, reflux, steam, FEED_METHANOL + load)
