"""Detects stiction. No single test is reliable, so several tests vote."""

from dataclasses import dataclass

import numpy as np

from relaytune.assess.cycles import Cycle
from relaytune.assess.routine import Routine, smoothed, spread
from relaytune.assess.shape import ROWS_FOR_SHAPE, Shape
from relaytune.assess.speed import StepResponse
from relaytune.assess.valve import ValveModel, fit_valve
from relaytune.control.model import Reals
from relaytune.formatting import duration, number

_RATES = (16, 40)  # samples in a period, at which the valve is fitted
_LENGTHS = (200, 800)  # samples of a record that does not cycle
_SOME, _MUCH = (0.04, 22.0), (0.15, 60.0)  # what a valve explains, and its evidence
_ALONE = (0.1, 65.0)  # the same, where there is no cycle to confirm it
_HARMONIC = (0.04, 0.42)  # a square wave's third is 1/3, and a triangle's 1/9
_SIGMAS = 2.5
_SPIKY = (-150.0, -25.0)  # degrees: the phase of a step that dies away, as a switched load makes
_TRIANGLE = 0.6  # He and others (2007)
_ODD = 60.0  # degrees (Horch, 1999)
_STRAYS = 0.7  # radians
_CLOCKWORK, _LOAD_MOVED, _MANY = 0.15, 0.15, 10  # radians; of the output's swing; cycles
_RINGS = 0.75  # a valve's limit cycle varies less in amplitude
_SEIZED = 20.0  # of the output: a drifting load seldom takes as much
_LATE = (60.0, 6)  # seconds and rows: no flow's dead time is longer


@dataclass(frozen=True)
class Stiction:
    sticks: bool | None
    size: float | None  # in the output's units
    evidence: list[str]
    strength: float = 0.0  # to rank loops that share a cycle
    modelled: bool = False  # the fitted valve is among the evidence


def in_a_cycle(
    loop: Routine,
    output: Reals | None,
    cycle: Cycle,
    shape: Shape,
    *,
    equal_swings: bool,
    blurred: str,
) -> Stiction:
    """`blurred` gives the reason, if any, why the PV's shape is unreliable."""
    if output is None:
        return Stiction(None, None, ["With no output in the log, the valve cannot be judged."])
    moved = output[cycle.rows]
    swing = 2.8 * spread(moved - smoothed(moved, 2 * cycle.period))
    sizes = {max(int(cycle.period / rate), 1) for rate in _RATES}
    valve = _best(loop.pv[cycle.rows], moved, sizes, swing, cycle.period)
    blurred = blurred or "a cycle has too few samples" * (cycle.period < ROWS_FOR_SHAPE)
    votes = [] if blurred else _by_shape(loop, shape)
    if equal_swings and (cycle.persistence is None or shape.phase_noise > _STRAYS):
        votes.append("The output oscillates with a constant amplitude and an irregular period.")
    if valve and _reaches(valve, _SOME):
        votes.append(_in_words(valve))
    standard_error = shape.harmonic / max(shape.harmonic_sigmas, 1e-9)
    steady = (cycle.persistence or 0) > 0.8 and shape.phase_noise < _STRAYS
    if steady and not blurred and shape.harmonic + standard_error < _HARMONIC[0]:
        words = "The cycle is a pure sine, which a sticky valve cannot make."
        return Stiction(False, None, [words])
    if shape.settles and cycle.persistence and shape.phase_noise < _STRAYS:
        words = "The loop settles between sudden changes, as it does when a load is switched."
        return Stiction(False, None, [words])
    if shape.phase_noise < _CLOCKWORK and shape.drift > _LOAD_MOVED and shape.cycles > _MANY:
        words = "The period stays exact while the load changes, which rules out stiction."
        return Stiction(False, None, [words])
    rings = shape.swell > _RINGS and not equal_swings
    # A valve model can be fitted to any periodic step disturbance.
    alone = not rings and (bool(blurred) or shape.phase_noise > 2 * _CLOCKWORK)
    if (len(votes) >= 2 and not rings) or (_reaches(valve, _MUCH) and (votes[1:] or alone)):
        if valve and _reaches(valve, _SOME):
            strength = shape.harmonic + valve.explained
            return Stiction(True, valve.band, votes, strength, modelled=True)
        return Stiction(True, swing, votes, shape.harmonic)
    if votes and not rings and not steady:
        return Stiction(None, None, [*votes, "No second test of stiction agrees."])
    if blurred and not rings:
        return Stiction(None, None, [f"Its shape cannot show stiction, since {blurred}."])
    return Stiction(False, None, ["The tests found no stiction."])


def _by_shape(loop: Routine, shape: Shape) -> list[str]:
    votes = []
    spiky = shape.harmonic > 3 * _HARMONIC[0] and _SPIKY[0] < shape.harmonic_phase < _SPIKY[1]
    clear = _HARMONIC[0] <= shape.harmonic <= _HARMONIC[1] and shape.harmonic_sigmas >= _SIGMAS
    if clear and not spiky:
        votes.append(f"The cycle has a third harmonic of {100 * shape.harmonic:.0f} %.")
    if shape.triangle > _TRIANGLE and shape.harmonic <= _HARMONIC[1]:
        what = "level" if loop.kind == "level" else "error's integral"
        votes.append(f"The {what} is more a triangle than a sine (index {shape.triangle:.2f}).")
    if loop.kind == "flow" and (shape.lag or 0) >= _ODD and shape.harmonic <= _HARMONIC[1]:
        votes.append(f"The flow is {shape.lag:.0f}° out of phase with the output.")
    return votes


def without_a_cycle(
    loop: Routine, output: Reals | None, steps: list[StepResponse], *, compressed: bool
) -> Stiction:
    if output is None or not spread(output):
        return Stiction(None, None, [])
    for step in steps if loop.kind == "flow" else ():
        late = step.begun >= max(_LATE[0] / loop.step, _LATE[1])
        if late and step.begun > 2 * (step.done - step.begun) and step.push:
            waited = duration(step.begun * loop.step, 2)
            words = (
                f"After a setpoint step the flow stood for {waited}, while the output travelled "
                f"{number(step.push, digits=2)}, and then it moved quickly."
            )
            return Stiction(True, step.push, [words])
    if (
        loop.kind == "flow"
        and loop.setpoint is not None
        and (travel := _travel_without_response(loop, output))
    ):
        words = f"The output moved {number(travel, digits=2)} one way, and the flow never moved."
        return Stiction(True, travel, [words])
    sizes = {max(len(output) // length, 1) for length in _LENGTHS}
    valve = _best(loop.pv, output, sizes, 2.8 * spread(output), None)
    if valve and _reaches(valve, _ALONE) and not compressed:
        return Stiction(True, valve.band, [_in_words(valve)])
    if valve and _reaches(valve, (2 * _SOME[0], _SOME[1])):
        return Stiction(None, None, [])
    return Stiction(False if valve else None, None, [])


def _travel_without_response(loop: Routine, output: Reals) -> float:
    """Return the output's travel, if it ramps while the PV stays far from its setpoint."""
    rows = np.isfinite(output + loop.error)
    if rows.sum() < _LATE[1]:
        return 0.0
    moved, offset = output[rows], abs(float(np.median(loop.error[rows])))
    travel = abs(float(moved[-1] - moved[0]))
    ramps = travel > max(_SEIZED, 0.8 * float(np.ptp(moved)))
    return travel * (ramps and offset > 5 * spread(loop.pv[rows]))


def _best(
    pv: Reals, output: Reals, sizes: set[int], swing: float, period: float | None
) -> ValveModel | None:
    pv = np.where(np.isfinite(output), pv, np.nan)
    fits = (fit_valve(pv, output, size, swing, period) for size in sorted(sizes))
    return max(filter(None, fits), key=lambda valve: valve.evidence, default=None)


def _reaches(valve: ValveModel | None, least: tuple[float, float]) -> bool:
    return valve is not None and valve.explained >= least[0] and valve.evidence >= least[1]


def _in_words(valve: ValveModel) -> str:
    band = number(valve.band, digits=2)
    return f"The PV is best explained by a valve that sticks until the output has moved {band}."
