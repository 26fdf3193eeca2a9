"""A site's loops, and the order in which they can be taken, tested and handed back."""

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
    """Loops that cascades and pairs tie together, so that they are held at one time."""

    stages: tuple[Stage, ...]  # slaves before their masters
    masters: Mapping[str, str]  # of each slave

    @property
    def loops(self) -> list[str]:
        """Slaves first: the order of the tests, and of the way back."""
        return [name for stage in self.stages for name in stage]

    def slaves(self, master: str) -> list[str]:
        return [slave for slave, its in self.masters.items() if its == master]

    def above(self, name: str) -> list[str]:
        return _above(self.masters, name)

    def below(self, name: str) -> list[str]:
        return [other for other in self.loops if name in self.above(other)]


def _above(masters: Mapping[str, str], name: str) -> list[str]:
    """Its master, that one's master, and so on."""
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
        """In the site's own order. Without names, all."""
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
        """A slave with no mode for cascade always has its master's setpoint, so none of ours."""
        config = self.loops[name]
        if name not in self.masters or config.has_cascade_mode:
            return config
        if config.stays_in_auto:
            raise Invalid(
                f"{name} is a slave that stays in auto, so a test must part it from its master. "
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
        """The quickest first, since the others' tests are easier once those hold."""
        pairs = [pair for pair in self.pairs if set(pair) <= set(names)]
        stage_of = {name: (name,) for name in names} | {n: pair for pair in pairs for n in pair}
        masters = {s: m for s, m in self.masters.items() if s in names and m in names}
        first: TopologicalSorter[Stage] = TopologicalSorter(dict.fromkeys(stage_of.values(), ()))
        kin = {name: set(stage) for name, stage in stage_of.items()}
        for slave, master in masters.items():
            first.add(stage_of[master], stage_of[slave])
            joined = kin[master] | kin[slave]
            kin |= dict.fromkeys(joined, joined)
        stages, found = list(first.static_order()), []
        for members in dict.fromkeys(frozenset(kin[name]) for name in names):
            own = {slave: master for slave, master in masters.items() if slave in members}
            found.append(LoopGroup(tuple(stage for stage in stages if stage[0] in members), own))
        return sorted(found, key=lambda f: min(self.loops[n].loop.sample_time for n in f.loops))


class Wiring(NamedTuple):
    """A slave's setpoint is `scale` times its master's output, plus `offset`."""

    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def seen(cls, master: Config, output: float, slave: Config, level: float) -> "Wiring":
        """In the slave's own units, or from span to span: whichever the values bear out."""
        scale = slave.pv.span / master.output.span
        spanned = cls(scale, slave.pv.range[0] - scale * master.output.range[0])
        return min(cls(), spanned, key=lambda wiring: abs(wiring.setpoint(output) - level))

    def setpoint(self, output: float) -> float:
        return self.scale * output + self.offset
