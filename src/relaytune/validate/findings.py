"""The findings: what the data showed about the loop, and what to do about it."""

from typing import NamedTuple

from relaytune.control.model import Model
from relaytune.formatting import duration, number
from relaytune.identify.faults import Fault
from relaytune.store.result import FindingPart
from relaytune.tuning.design import Design
from relaytune.validate.controller import ControllerCase

CONTROLLER_DIFFERS = "controller-differs"
NOISY_OUTPUT = "noisy-output"  # the one finding that depends on the settings
_CERTAIN = 6  # decades of odds. The fit's own assumptions cannot support more
_TWICE = 2.0  # from this ratio up, "times" reads better than per cent


class Wording(NamedTuple):
    title: str
    what: str = ""  # the size fills in `amount` (in output units), `ratio` or `time`
    advice: str = ""


WORDINGS = {
    "dead-band": Wording(
        "Dead band",
        "The valve loses {amount} of travel on each reversal.",
        "The model excludes the valve's dead band, and no settings stop the slow cycle that it "
        "can cause. Have the valve and its positioner serviced. On a split range, also look for "
        "a gap between the two valves.",
    ),
    "slow-valve": Wording(
        "Slow valve",
        "The valve moves at no more than {amount} a second.",
        "The model holds for small moves, so a large disturbance will overshoot more. Check the "
        "actuator, or ramp the setpoint.",
    ),
    "split-gain": Wording(
        "Split gain",
        "The gain above the split is {ratio} times the gain below it.",
        "Settings that suit the stronger side are slow on the other. Scale one side's output in "
        "the controller to even them out, and tune again.",
    ),
    "nonlinear-gain": Wording(
        "Nonlinear gain",
        "Within the range that the data cover, the highest gain is {ratio} times the lowest.",
        "Settings that are safe on the steepest part are slow on the rest, and beyond that range "
        "the gain may be higher still. Linearise the valve or the PV in the controller, or test "
        "at several working points.",
    ),
    "periodic-upset": Wording(
        "Periodic disturbance",
        "A disturbance moves the PV with a period of {time}.",
        "The fit allows for it. Look for a loop or a machine that cycles at this period.",
    ),
    "ripple": Wording(
        "Ripple",
        "The PV has a ripple with a period of {time}.",
        "The fit allows for it. If the output is time-proportioned, a shorter cycle time would "
        "reduce it. If not, look for a pump or a stirrer.",
    ),
    "wandering-load": Wording(
        "Unmeasured disturbance",
        "A random load disturbance acts on the loop. Its standard deviation is {amount} of output.",
        "The fit allows for it. A larger amplitude would give a shorter test.",
    ),
    "unstable-plant": Wording(
        "Unstable plant",
        "The plant is open-loop unstable, with a time constant of {time}.",
        "The loop becomes unstable if the gain is too low, or if the output stays on a limit. Do "
        "not detune it by hand, and do not leave it in manual.",
    ),
    "resonance": Wording(
        "Resonance",
        "The plant has a resonance with a period of {time}.",
        "This limits the gain, and the loop may oscillate if the period changes. Damp it at its "
        "source if you can, ramp the setpoint, and compare `--controller pid`.",
    ),
    CONTROLLER_DIFFERS: Wording("Controller differs from its config"),
    NOISY_OUTPUT: Wording("Noisy output"),
}


def finding(fault: Fault, unit: str) -> FindingPart:
    """`unit` is the output's."""
    size, (_, what, advice) = fault.size, WORDINGS[fault.code]
    what = what.format(amount=_rough(size, unit), ratio=_rough(size), time=duration(size))
    return FindingPart(code=fault.code, size=size, text=f"{what}{_odds(fault.evidence)} {advice}")


def of_controller(case: ControllerCase | None) -> list[FindingPart]:
    found = list(filter(None, (case.difference, case.slower) if case else ()))
    text = " ".join(each.text for each in found)
    return [FindingPart(code=CONTROLLER_DIFFERS, size=x.size, text=text) for x in found[:1]]


def of_model(model: Model) -> list[FindingPart]:
    """For a model that was given, and not fitted."""
    sizes = {"unstable-plant": model.runaway, "resonance": model.resonance}
    return [finding(Fault(code, size, 0.0), "") for code, size in sizes.items() if size]


def of_design(design: Design, unit: str) -> list[FindingPart]:
    """The noise that reaches the output, if it is at its cap or above."""
    if design.noise is None:
        return []
    (rms, price), asked, rule = design.noise, design.requirements, design.tuning.rule
    if price is None:
        text = f"{number(rms, unit, 3)} rms of noise reaches the output, over the cap of "
        text += f"{number(asked.noise_cap, unit, 3)}. "
        if rule == "optimal":
            text += "A much lower gain cannot control this plant, so look for the noise's source."
        else:
            text += f"The {rule} rule takes no account of noise. `--rule optimal` does."
        return [FindingPart(code=NOISY_OUTPUT, size=rms, text=text)]
    text = f"The gain is limited so that only {_rough(rms, unit)} rms of noise reaches the output. "
    text += f"That costs {_more(price.capped)} disturbance IAE. "
    if price.pv_filter and price.filtered:
        how = "Add it ahead of the PV that is read, and tune again"
        how = "`--pv-filter auto` designs for it in the block" if asked.has_filter else how
        text += f"A PV filter of {duration(price.pv_filter)} would allow a higher gain, and cost "
        text += f"{_more(price.filtered)} IAE instead. {how}. "
    else:
        text += "A PV filter would cost as much by its lag, so look for the noise's source. "
    text += "If the actuator can bear more noise, raise `--max-output-noise`, up to `inf`."
    return [FindingPart(code=NOISY_OUTPUT, size=rms, text=text)]


def _odds(evidence: float) -> str:
    odds = "over a million" if evidence >= _CERTAIN else f"{float(f'{10**evidence:.1g}'):,.0f}"
    return f" The data favour this by {odds} to one." if evidence > 0 else ""


def _more(ratio: float) -> str:
    if ratio >= _TWICE:
        return f"{_rough(ratio)} times the"
    return f"{100 * (ratio - 1):.0f} % more" if ratio > 1.01 else "almost no more"


def _rough(value: float, unit: str = "") -> str:
    return number(float(f"{value:.2g}"), unit, 2)
