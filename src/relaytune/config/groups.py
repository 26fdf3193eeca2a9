"""A site's loops, and the order in which they are taken, tested and restored."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import NamedTuple

from relaytune.config.loop import Config
from relaytune.errors import Invalid
from relaytune.formatting import suggestion
from relaytune.points import Role

Stage = tuple[str, ...]  # one loop, or two that interact


@dataclass(frozen=True)
class LoopGroup:
    """Loops that are coupled by cascades and pairs, and so are held at the same time."""

    stages: tuple[Stage, ...]  # slaves before their masters
    masters: Mapping[str, str]  # of each slave

    @property
    def loops(self) -> list[str]:
        """Slaves come first, which is the order of the tests and of the restore."""
        return [name for stage in self.stages for name in stage]

    def slaves(self, master: str) -> list[str]:
        return [slave for slave, its in self.masters.items() if its == master]

    def above(self, name: str) -> list[str]:
        return _above(self.masters, name)

    def below(self, name: str) -> list[str]:
        return [other for other in self.loops if name in self.above(other)]


def _above(masters: Mapping[str, str], name: str) -> list[str]:
    """Return its master, that one's master, and so on."""
    chain: list[str] = []
    while name in masters and masters[name] not in chain:
        chain.append(name := masters[name])
    return chain


@dataclass(frozen=True)
class Site:
    name: str
    loops: Mapping[str, Config]
    masters: Mapping[str, str]  # of each slave
    pairs: tuple[tuple[str, str], ...]
    single: bool = False  # it comes from one loop's file, so its result is that loop's

    @classmethod
    def of(cls, config: Config) -> "Site":
        return cls(config.loop.name, {config.loop.name: config}, {}, (), single=True)

    def picked(self, names: Iterable[str] | None, *, whole_pairs: bool = True) -> list[str]:
        """Return the named loops, or all of them, in the site's order."""
        wanted = list(names or self.loops)
        for name in wanted:
            if name not in self.loops:
                raise Invalid(f'{self.name} has no loop "{name}". {suggestion(name, self.loops)}')
        for pair in self.pairs if whole_pairs else ():
            if len(set(pair) & set(wanted)) == 1:
                raise Invalid(
                    f"{' and '.join(pair)} interact, so they go together. Give `--loop` for both."
                )
        return [name for name in self.loops if name in wanted]

    def as_held(self, name: str) -> Config:
        """A slave without a cascade mode always follows its master, so drop its setpoint point."""
        config = self.loops[name]
        if name not in self.masters or config.has_cascade_mode:
            return config
        if config.stays_in_auto:
            raise Invalid(
                f"{name} is a slave that stays in auto, so a test must take it out of cascade. "
                "Give `driver.points.mode` its value for `cascade`."
            )
        points = config.driver.points.items()
        kept = {point: at for point, at in points if config.use(point).role is not Role.SETPOINT}
        return config.model_copy(
            update={"driver": config.driver.model_copy(update={"points": kept})}
        )

    def with_relatives(self, names: Collection[str]) -> list[str]:
        """A test also holds the loop's masters, and watches its slaves."""
        above = {master for name in names for master in _above(self.masters, name)}
        below = {name for name in self.loops if set(_above(self.masters, name)) & set(names)}
        return [name for name in self.loops if name in {*names, *above, *below}]

    def groups(self, names: Collection[str]) -> list[LoopGroup]:
        """Put the fastest first, since tuning those makes the other tests easier."""
        pairs = [pair for pair in self.pairs if set(pair) <= set(names)]
        stage_of = {name: (name,) for name in names} | {n: pair for pair in pairs for n in pair}
        masters = {s: m for s, m in self.masters.items() if s in names and m in names}
        first: TopologicalSorter[Stage] = TopologicalSorter(dict.fromkeys(stage_of.values(), ()))
        tied = {name: set(stage) for name, stage in stage_of.items()}
        for slave, master in masters.items():
            first.add(stage_of[master], stage_of[slave])
            joined = tied[master] | tied[slave]
            tied |= dict.fromkeys(joined, joined)
        stages, found = list(first.static_order()), []
        for loops in dict.fromkeys(frozenset(tied[name]) for name in names):
            own = {slave: master for slave, master in masters.items() if slave in loops}
            found.append(LoopGroup(tuple(stage for stage in stages if stage[0] in loops), own))
        return sorted(found, key=lambda f: min(self.loops[n].loop.sample_time for n in f.loops))


class Wiring(NamedTuple):
    """A slave's setpoint is `scale` times its master's output, plus `offset`."""

    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def seen(cls, master: Config, output: float, slave: Config, level: float) -> "Wiring":
        """Choose direct or span-to-span scaling, whichever fits the present values."""
        scale = slave.pv.span / master.output.span
        spanned = cls(scale, slave.pv.range[0] - scale * master.output.range[0])
        return min(cls(), spanned, key=lambda wiring: abs(wiring.setpoint(output) - level))

    def setpoint(self, output: float) -> float:
        return self.scale * output + self.offset
