"""The design stage: from a known plant and the requirements to complete settings."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from relaytune.control.margins import margins, objection
from relaytune.control.model import DesignError
from relaytune.control.pid import Scan
from relaytune.points import Values
from relaytune.tuning.by_rule import Tuning, by_rule
from relaytune.tuning.known_plant import KnownPlant
from relaytune.tuning.noise_cap import Price, price
from relaytune.tuning.optimal import OutOfReach, with_headroom
from relaytune.tuning.requirements import Requirements
from relaytune.tuning.setpoint_weight import MOST_OVERSHOOT, WEIGHT_STEP, recommended_weight

_ON_THE_CAP = 0.02  # the optimiser ends within this fraction of a noise cap that limits it


class OutputNoise(NamedTuple):
    """The output's rms noise. With a `price` it is at the cap, and without one it is above."""

    rms: float
    price: Price | None = None


@dataclass(frozen=True)
class Design:
    plant: KnownPlant
    requirements: Requirements
    tuning: Tuning
    extras: Values = field(default_factory=dict)  # the setpoint weight and the PV filter to write
    recommended: Values = field(default_factory=dict)  # values for those two, as advice
    noise: OutputNoise | None = None  # None where the cap on noise plays no part
    warnings: tuple[str, ...] = ()
    shared: bool = False  # the settings also suit a partner, or other working points

    @property
    def scan(self) -> Scan:
        return replace(self.requirements.scan, **self.extras)

    @property
    def objection(self) -> str | None:
        """The reason why these settings may not be written, or None."""
        found, ms = self.tuning.margins, self.requirements.keys.ms
        if found is None:
            return None
        if problem := objection(found, ms):
            return problem
        others = (margins(plant, self.tuning.pid, self.scan) for plant in self.plant.variants)
        problem = next(filter(None, (objection(each, ms) for each in others)), None)
        return problem and f"in a part of the range that the data cover, {problem}"


def design(plant: KnownPlant, requirements: Requirements, shared: Tuning | None = None) -> Design:
    """Design settings for one loop.

    Args:
        plant: the model, or at least Ku and Pu.
        requirements: the rule, the bound on Ms and Mt, and the controller's properties.
        shared: settings that were designed for several plants at once, in place of the rule's.

    Returns:
        The settings with their margins, advice on a weight and a filter, and warnings.

    Raises:
        DesignError: if the rule does not apply to this plant.
    """
    found = _with_extras(plant, requirements, requirements.fixed_extras, shared)
    if requirements.keys.pv_filter == "auto" and found.recommended and not shared:
        filtered = _with_extras(plant, requirements, found.extras | found.recommended, None)
        found = replace(filtered, recommended=found.recommended)
    found = _with_setpoint_weight(found)
    warnings, own = [*found.warnings, *found.tuning.warnings], found.tuning.margins
    if found.objection:
        warnings.append(f"These settings are not fit to be written: {found.objection}.")
    if plant.delayed_relay and found.tuning.rule == "kim" and own and own.stable:
        warnings.append(
            f"The relay's phase margin was {requirements.phase_margin:g}°. The integral term "
            f"reduces the loop's phase margin to {own.phase_margin:.0f}°."
        )
    return replace(found, warnings=tuple(warnings))


def _with_extras(
    plant: KnownPlant, requirements: Requirements, extras: Values, shared: Tuning | None
) -> Design:
    usual = "kim" if plant.delayed_relay else "optimal" if plant.model else "tyreus-luyben"
    rule, spec = requirements.keys.rule or usual, requirements.specification(plant.noise, extras)
    warnings: tuple[str, ...] = ()
    try:
        tuning = shared or by_rule(rule, plant, spec, requirements.options)
    except OutOfReach as error:
        if not (plant.just_identified and plant.full_model().runaway and error.peak):
            raise
        # An unstable plant needs some controller, so the best one that exists is shown.
        warnings, raised = (str(error),), replace(spec, ms=with_headroom(error.peak))
        tuning = by_rule(rule, plant, raised, requirements.options)
    rms, cap = (plant.noise or 0.0) * tuning.pid.noise_gain(spec.scan), requirements.noise_cap
    noise, optimal = None, tuning.rule == "optimal"
    if rms > cap * (1 + _ON_THE_CAP * optimal):
        noise = OutputNoise(rms)
    elif optimal and rms > cap * (1 - _ON_THE_CAP):
        with suppress(DesignError):  # if no higher gain can be designed, the cap costs nothing
            noise = OutputNoise(rms, price(plant.full_model(), spec, plant.uncertainty, tuning.pid))
    lag = noise and noise.price and noise.price.pv_filter
    recommended = {"pv_filter": lag} if lag else {}
    return Design(plant, requirements, tuning, extras, recommended, noise, warnings, bool(shared))


def _with_setpoint_weight(found: Design) -> Design:
    model, own = found.plant.model, found.tuning.margins
    wanted = found.requirements.keys.setpoint_weight == "auto"
    step = found.requirements.weight_step or (WEIGHT_STEP if wanted else None)
    if not (step and model and own and own.stable):
        return found
    weight = recommended_weight(model, found.tuning.pid, found.scan, step)
    setting = {"setpoint_weight": weight.value}
    warning = (
        f"No setpoint weight keeps the overshoot under {MOST_OVERSHOOT:.0%}: the best one gives "
        f"{weight.overshoot:.0%}. Ramp the setpoint, or use a lower `--ms`."
    )
    return replace(
        found,
        extras=found.extras | setting if wanted else found.extras,
        recommended=found.recommended | setting,
        warnings=found.warnings + (warning,) * (weight.overshoot >= MOST_OVERSHOOT),
    )
