"""What the data showed about the loop, and what to do about it."""

from relaytune.control.model import Model
from relaytune.formatting import duration, number
from relaytune.identify.faults import Fault
from relaytune.store.result import FindingPart
from relaytune.tuning.noise_cap import Price

NOISY_OUTPUT = "noisy-output"  # the one finding that depends on the settings
_CERTAIN = 6  # decades of odds: more says nothing that the fit's own assumptions can support
_TWICE = 2.0  # from this ratio up, "times" reads better than per cent

# What was found, and what to do. A size is given as an amount of output, a ratio or a time.
_WORDS = {
    "dead-band": (
        "The valve loses {amount} of travel on each reversal.",
        "The model is of the plant behind it, and no settings stop the slow cycle that it can "
        "cause. Have the valve and its positioner serviced; on a split range, look for a gap "
        "between the two valves too.",
    ),
    "slow-valve": (
        "The valve moves at no more than {amount} a second.",
        "The model is for small moves, and a large upset will overshoot more. Check the "
        "actuator, or ramp the setpoint.",
    ),
    "split-gain": (
        "The gain above the split is {ratio} times the gain below it.",
        "Settings that suit the stronger side are slow on the other. Scale one side's output in "
        "the controller to even them out, and tune again.",
    ),
    "periodic-upset": (
        "Something else moves the PV, with a period of {time}.",
        "The fit allows for it. Look for a loop or a machine that cycles at this period.",
    ),
    "ripple": (
        "The PV has a ripple, with a period of {time}.",
        "The fit allows for it. If the output is time-proportioned, a shorter cycle time would "
        "reduce it. If not, look for a pump or a stirrer.",
    ),
    "wandering-load": (
        "A load wanders by about {amount} of output, as a standard deviation.",
        "The fit allows for it. A larger amplitude would give a shorter test.",
    ),
    "unstable-plant": (
        "Left to itself the plant runs away, with a time constant of {time}.",
        "Too little gain loses it as surely as too much, and so does an output that stays on a "
        "limit. Do not detune it by hand, nor leave it in manual.",
    ),
    "resonance": (
        "The plant rings, with a period of {time}.",
        "This limits the gain, and a change in the period can upset the loop. Damp it at its "
        "source if you can, ramp the setpoint, and compare `--controller pid`.",
    ),
}


def finding(fault: Fault, unit: str) -> FindingPart:
    size, (what, advice) = fault.size, _WORDS[fault.code]
    what = what.format(amount=_rough(size, unit), ratio=_rough(size), time=duration(size))
    return FindingPart(code=fault.code, size=size, text=f"{what}{_odds(fault.evidence)} {advice}")


def of_model(model: Model) -> list[FindingPart]:
    """For a model that was given, and not fitted."""
    sizes = {"unstable-plant": model.runaway, "resonance": model.resonance}
    return [finding(Fault(code, size, 0.0), "") for code, size in sizes.items() if size]


def noise_at_cap(rms: float, unit: str, price: Price, *, in_block: bool) -> FindingPart:
    text = (
        f"The gain is held down so that only {_rough(rms, unit)} rms of noise reaches the output. "
        f"That costs {_more(price.capped)} error after a load. "
    )
    if price.pv_filter and price.filtered:
        how = "add it ahead of the PV that is read, and tune again"
        how = "`--pv-filter auto` designs for it in the block" if in_block else how
        text += (
            f"A PV filter of {duration(price.pv_filter)} would lift the cap, and cost "
            f"{_more(price.filtered)} error instead: {how}. "
        )
    else:
        text += "A PV filter would cost as much by its lag, so look for the noise's source. "
    text += "If the actuator can bear more, raise `--max-output-noise`; `inf` lifts it."
    return FindingPart(code=NOISY_OUTPUT, size=rms, text=text)


def noise_over_cap(rms: float, cap: float, unit: str, rule: str) -> FindingPart:
    reaching, allowed = number(rms, unit, 3), number(cap, unit, 3)
    text = f"{reaching} rms of noise reaches the output, over the cap of {allowed}. "
    if rule == "optimal":
        text += "A much lower gain would not hold this plant, so look for the noise's source."
    else:
        text += f"The {rule} rule takes no account of noise: `--rule optimal` does."
    return FindingPart(code=NOISY_OUTPUT, size=rms, text=text)


def _odds(evidence: float) -> str:
    if evidence <= 0:
        return ""
    odds = "over a million" if evidence >= _CERTAIN else f"{float(f'{10**evidence:.1g}'):,.0f}"
    return f" The data favour this by {odds} to one."


def _more(ratio: float) -> str:
    if ratio >= _TWICE:
        return f"{_rough(ratio)} times the"
    return f"{100 * (ratio - 1):.0f} % more" if ratio > 1.01 else "next to no more"


def _rough(value: float, unit: str = "") -> str:
    return number(float(f"{value:.2g}"), unit, 2)
