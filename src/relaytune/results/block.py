"""A catalogued block in a result: where it comes from, and settings as they are typed into it."""

from dataclasses import dataclass, replace

from relaytune.config.blocks import Block, block_named, catalogue, controller_table
from relaytune.config.controller import Controller
from relaytune.errors import Invalid
from relaytune.points import Values
from relaytune.store.result import BlockPart, Result, SettingsPart, TypedPart
from relaytune.tuning.requirements import DesignKeys, Requirements

_PER_CENT = 100.0


def block_part(name: str) -> BlockPart | None:
    """None for a block that only a later release knows."""
    block = catalogue().get(name)
    facts = block and block.model_dump(include={"title", "source", "unconfirmed", "notes"})
    return BlockPart(name=name, **facts) if facts else None


@dataclass(frozen=True)
class TypedBlock:
    """The block that `design` is for. A span is needed where the gain is a band or per span."""

    name: str
    pv_span: float | None = None
    output_span: float | None = None

    @property
    def _block(self) -> Block:
        return block_named(self.name, "`--block`")

    @property
    def _controller(self) -> Controller:
        return Controller(**controller_table(self._block))

    @property
    def _for_a_pid(self) -> Values:
        """The switches that give it a derivative, and one whose filter is known."""
        switches: Values = {}
        for variant in self._controller.variant:
            if variant.keys.get("derivative_filter_known"):
                switches |= variant.when
            if variant.keys.get("has_derivative") is False:
                switches |= {name: 1 - value for name, value in variant.when.items()}
        return switches

    def check(self, keys: DesignKeys) -> None:
        """Refuse a design that relies on a setting which the block does not have."""
        for name in keys.extras.keys() - self._block.points.keys():
            flag = name.replace("_", "-")
            raise Invalid(f"{self._block.title} has no such setting. Leave out `--{flag}`.")
        if problem := self._controller.why_not_weight(keys.setpoint_weight):
            raise Invalid(f"{self._block.title}: {problem}")

    def requirements(self, asked: Requirements) -> Requirements:
        """With this block's form, derivative and weights. The scan and the PV filter stay."""
        needed = self._for_a_pid if asked.keys.controller == "pid" else {}
        controller, scan = self._controller.as_read(needed), asked.scan
        if controller.gain in ("normalized", "band-percent") and not self.pv_span:
            raise Invalid(
                f"The gain of {self._block.title} is per span of the PV. Give that span, as in "
                "`--pv-span 150`."
            )
        has_weight = "setpoint_weight" in self._block.points
        return replace(
            asked,
            scan=replace(controller.as_scan(scan.period), pv_filter=scan.pv_filter),
            series=controller.form == "series",
            weight_step=controller.setpoint_weight_step if has_weight else None,
        )

    def typed(self, result: Result) -> Result:
        part, settings, controller = block_part(self.name), result.settings, self._controller
        assert part and settings
        forms = [variant for variant in controller.variant if "form" in variant.keys]
        unit, typed = result.loop.pv_unit if result.loop else "", []
        for when in [variant.when for variant in forms] or [{}]:
            text = " and ".join(f"{self._block.points[k].name} = {x:g}" for k, x in when.items())
            typed.append(self._typed(controller.as_read(when), settings, text, unit))
        return result.but(block=part.but(typed=typed))

    def _typed(self, keys: Controller, settings: SettingsPart, when: str, unit: str) -> TypedPart:
        form = keys.as_form(self.pv_span or _PER_CENT, self.output_span or _PER_CENT)
        values = form.to_device(settings.pid, keys.sign_of_gain(settings.action))
        points, labels = self._block.points, keys.labels(unit)
        shown = {points[k].name: (x, labels[k]) for k, x in values.items()}
        for name in settings.extras.keys() & points.keys():
            scale, offset = (points[name].keys.get(*key) for key in (("scale", 1), ("offset", 0)))
            raw = (settings.extras[name] - offset) / scale + 0.0
            shown[points[name].name] = raw, labels[name] if scale == 1 else points[name].name
        switches = {"the derivative": self._for_a_pid if settings.td else {}}
        for variant in self._controller.variant:
            if variant.keys == {"action": settings.action}:
                switches[f"{settings.action} action"] = variant.when
        for purpose, bits in switches.items():
            shown |= {
                points[k].name: (x, f"{points[k].name}, for {purpose}") for k, x in bits.items()
            }
        return TypedPart(
            when=when,
            values={name: value for name, (value, _) in shown.items()},
            labels={name: label for name, (_, label) in shown.items()},
        )
