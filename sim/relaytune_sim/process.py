"""A plant between its valve and its sensor, with their faults."""

import math

import numpy as np

from relaytune_sim.config import Simulation
from relaytune_sim.plants.base import Plant
from relaytune_sim.valve import Valve


class Process:
    def __init__(
        self, simulation: Simulation, plant: Plant, travel: tuple[float, float] = (0.0, 100.0)
    ) -> None:
        self._simulation, self.plant = simulation, plant
        self._random = np.random.default_rng(simulation.seed)
        self._noise = float(self._random.standard_normal())
        self._noise_time = 0.0
        self._valve = Valve(simulation, plant.output0, travel)
        # A separate stream, so that adding a disturbance does not change a seed's noise.
        self._other_random = np.random.default_rng([simulation.seed, 1])
        self._disturbance, self._phase = 0.0, float(self._other_random.uniform(0, 2 * math.pi))
        self._refresh = 0  # of a slow sensor, which shows `_held` until the next
        self._held: float | None = None
        self._offset = 0.0 if simulation.pv0 is None else simulation.pv0 - plant.pv
        self.extra_load = 0.0  # in output units
        self.feeds: list[Plant] = []  # paths from this valve to other loops' PVs
        self.fed_by: list[Plant] = []  # and from their valves to this PV
        self.inflow: float | None = None  # a slave's PV, which replaces the valve as the input
        load = simulation.load
        # A load before time 0 leaves the plant on the move when the run starts.
        self._lead = max(0.0, -load.at) if load else 0.0

    def move_valve(self, output: float) -> None:
        self._valve.move(output)

    def advance(self, until: float) -> None:
        hold = self._simulation.sensor_hold
        if hold and (refresh := int(round(until / hold, 9))) > self._refresh:  # ticks fall short
            self._run(min(refresh * hold, until))
            self._refresh, self._held = refresh, self._sense()
        self._run(until)

    def _run(self, until: float) -> None:
        load, plant, until = self._simulation.load, self.plant, until + self._lead
        extra = (
            self.extra_load + self._next_disturbance(until - plant.time)
        ) * plant.load_per_output
        starts = load.at + self._lead if load else math.inf
        inflow = self.inflow
        pieces = self._valve.pieces(plant.time, until) if inflow is None else [(until, inflow)]
        for end, drive in pieces:
            for path in self.feeds:
                path.advance(end - self._lead, drive, self.extra_load)
            if plant.time < starts:
                plant.advance(min(end, starts), drive, extra)
            if load and end > starts:
                plant.advance(end, drive, extra + load.size)

    def _next_disturbance(self, seconds: float) -> float:
        """It starts from 0, so that the plant starts at rest."""
        if (keys := self._simulation.wander) and seconds > 0:
            kept, fresh = math.exp(-seconds / keys.time), self._other_random.standard_normal()
            step = keys.size * math.sqrt(1 - kept**2) * float(fresh)
            self._disturbance = kept * self._disturbance + step
        return self._disturbance

    @property
    def true_pv(self) -> float:
        time = self.plant.time - self._lead
        pv = self.plant.pv + self._offset + self._simulation.drift * time
        for path in self.fed_by:
            pv += path.pv
        if sine := self._simulation.sine:
            pv += sine.amplitude * math.sin(2 * math.pi * time / sine.period + self._phase)
        return pv

    def measure(self) -> float:
        if self._held is None or not self._simulation.sensor_hold:
            self._held = self._sense()
        return self._held

    def _sense(self) -> float:
        simulation, pv = self._simulation, self.true_pv
        if simulation.noise:
            lag, passed = simulation.noise_lag, self.plant.time - self._noise_time
            kept = math.exp(-passed / lag) if lag else 0.0
            fresh = float(self._random.standard_normal())
            self._noise = kept * self._noise + math.sqrt(1 - kept**2) * fresh
            self._noise_time = self.plant.time
            pv += simulation.noise * self._noise
        if simulation.resolution and math.isfinite(pv):
            pv = round(pv / simulation.resolution) * simulation.resolution
        return pv
