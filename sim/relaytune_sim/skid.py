"""Simulated loops that act on each other: cascades, crossed paths, and both ends of a column."""

from collections.abc import Callable, Mapping

from relaytune.errors import Invalid
from relaytune.formatting import suggestion
from relaytune_sim.config import Simulation
from relaytune_sim.controller import Controller
from relaytune_sim.plants.column import ColumnLoop
from relaytune_sim.plants.linear import LinearPlant


class Skid:
    """Its loops run in step, from each scan of any of them to the next.

    A master does not track its slave, so it winds up if it is left in auto over an open one.
    """

    def __init__(self, loops: Mapping[str, Controller], slaves: Mapping[str, str]) -> None:
        def depth(name: str) -> int:
            for count in range(len(loops)):
                if (name := slaves.get(name, "")) not in loops:
                    return count
            raise Invalid(f"The simulated {name} is its own slave. Check each `slave`.")

        self._loops = [loops[name] for name in sorted(loops, key=depth)]
        self._slaves = {loops[master]: loops[slave] for master, slave in slaves.items()}
        # A master's output and its slave's PV are in one unit, and start in balance.
        self._offsets = {m: s.process.true_pv - m.output for m, s in self._slaves.items()}
        self._time = 0.0

    def advance(self, until: float) -> None:
        self._pass_setpoints()
        while self._time < until:
            self._time = min(until, *(loop.next_scan for loop in self._loops))
            before = {slave: slave.process.true_pv for slave in self._slaves.values()}
            for loop in self._loops:
                if slave := self._slaves.get(loop):
                    mean = (before[slave] + slave.process.true_pv) / 2
                    loop.process.inflow = mean - self._offsets[loop]
                loop.run_plant_to(self._time)
            for loop in reversed(self._loops):
                loop.advance(self._time)
                self._pass_setpoints()

    def _pass_setpoints(self) -> None:
        for master, slave in self._slaves.items():
            if slave.follows_its_master:
                slave.setpoint = master.output + self._offsets[master]


def join(
    loops: Mapping[str, Controller], simulations: Mapping[str, Simulation], *, whole: bool = True
) -> dict[str, Callable[[float], None]]:
    """Return how to advance each loop. Unless `whole`, a loop that is named may be absent."""
    groups = {name: {name} for name in loops}

    def tie(name: str, other: str) -> bool:
        if other not in loops and whole:
            raise Invalid(f'The simulated {name} names "{other}". {suggestion(other, loops)}')
        if other in loops:
            joined = groups[name] | groups[other]
            groups.update(dict.fromkeys(joined, joined))
        return other in loops

    for name, simulation in simulations.items():
        for coupling in (each for each in simulation.coupling if tie(name, each.loop)):
            source = loops[coupling.loop].process
            source.feeds.append(path := LinearPlant(coupling.model, 0.0, source.plant.output0))
            loops[name].process.fed_by.append(path)
    slaves = {n: s.slave for n, s in simulations.items() if s.slave and tie(n, s.slave)}
    ends = {s.end: n for n, s in simulations.items() if s.plant == "column" and not s.other}
    if len(ends) == 2 and tie(*ends.values()):
        top, bottom = (loops[name].process.plant for name in ends.values())
        assert isinstance(top, ColumnLoop) and isinstance(bottom, ColumnLoop)
        top.share_with(bottom)
    advance: dict[str, Callable[[float], None]] = {}
    for names in dict.fromkeys(tuple(n for n in loops if n in each) for each in groups.values()):
        own = {master: slave for master, slave in slaves.items() if master in names}
        part = Skid({name: loops[name] for name in names}, own) if names[1:] else loops[names[0]]
        advance |= dict.fromkeys(names, part.advance)
    return advance
