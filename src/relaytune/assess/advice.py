"""The next step for each verdict."""

from relaytune.assess.verdict import LoopAssessment, Verdict
from relaytune.formatting import number

_TEST = "run `relaytune tune`"
_ADVICE: dict[Verdict, str] = {
    "frozen": "Check the transmitter, its lines and the historian's tag. Do not tune on it.",
    "stiction": "Have the valve and its positioner serviced{size}. Tuning will not cure this.",
    "too-tight": f"Halve the gain now, and then {_TEST}.",
    "saturated": "The output is at its limit: check the load, the setpoint, any bypass and "
    "the valve's size. Tuning will not cure this.",
    "oscillating": "Put it in manual for a few periods. If the cycle goes on, it comes from "
    f"outside; if it stops, {_TEST}, which also tests the valve.",
    "manual": f"Ask the operators why. If it is the tuning, {_TEST}.",
    "upset": "Look upstream for something with this period. To be sure, put it in manual for a "
    "few periods: the cycle will go on.",
    "too-slow": f"If it is not meant to be this calm, {_TEST}.",
    "unknown": "Log its PV, setpoint and output for longer, as `relaytune record` does.",
    "good": "Nothing to do.",
}


def advice(found: LoopAssessment) -> str:
    if found.source and found.verdict == "upset":
        return f"Repair {found.source} first: the oscillation most likely comes from there."
    if found.verdict == "too-tight" and found.loop.kind == "level":
        # With too much integral action, a level oscillates more if its gain is cut.
        return f"Double the integral time now, and then {_TEST}."
    size = found.stiction.size
    words = f": it sticks within about {number(size, digits=2)} of the output" if size else ""
    return _ADVICE[found.verdict].format(size=words)
