"""One loop's verdict, which is its most urgent fault, with the evidence."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from relaytune.assess.cycles import Cycle, regular_cycle, uneven_cycle
from relaytune.assess.health import Health, health
from relaytune.assess.resonance import resonance
from relaytune.assess.routine import Routine, smoothed, spread
from relaytune.assess.shape import ROWS_FOR_SHAPE, Shape, shape
from relaytune.assess.speed import StepResponse, speed, step_responses
from relaytune.assess.stiction import Stiction, in_a_cycle, without_a_cycle
from relaytune.control.model import Reals
from relaytune.formatting import duration, number
from relaytune.identify.trace import white_noise

# The worst comes first.
Verdict = Literal[
    "frozen",
    "stiction",
    "too-tight",
    "saturated",
    "oscillating",
    "manual",
    "upset",
    "too-slow",
    "unknown",
    "good",
]
_MIN_ROWS = 30
_FROZEN, _MANUAL, _SATURATED = 0.2, 0.5, 0.3  # of the time
_WORTH_A_WORD = 0.02  # of the time
_COMPRESSED = 3.0  # Thornhill, Choudhury and Shah (2004) distrust data beyond this
_THINNED = 1.5  # interpolated values depend on the future, which misleads a model
_FEW_SWINGS = 5
_ABOVE_NOISE = 2.5  # σ, for a cycle with an irregular period
_CLOCKED = (0.35, 0.5, 20)  # the phase noise in radians, amplitude variation, and cycles
_CLIPS = 0.02  # of a cycle's time at a limit
_STEADY, _SWELLS = 0.13, 0.2  # of its amplitude
_KEEPS_TIME = 0.12  # radians per square root of the number of cycles
_LONGEST_OWN = {"flow": 240.0}  # seconds: no tuning makes such a loop cycle more slowly
# An error that lasts more seconds than this is slow for its kind of loop.
_PATIENCE = {
    "flow": 60.0,
    "pressure": 150.0,
    "level": 600.0,
    "temperature": 1200.0,
    "other": 1200.0,
}
_CREEPS = 3.9  # a step's time to 70 % over that to 15 %: a tuned loop has 2 to 3, a lag alone 7.4
_SOON = 10  # rows. A faster response cannot be timed
_MANY_TI = 8.0  # a loop whose error lasts for more has a loop gain of under 1/7
_IDLE = -0.3
_NOISE = 0.25  # a smaller slow share of the error is not worth tuning for


@dataclass(eq=False)
class LoopAssessment:
    loop: Routine
    health: Health
    verdict: Verdict = "unknown"
    evidence: list[str] = field(default_factory=list)
    cycle: Cycle | None = None
    stiction: Stiction = field(default_factory=lambda: Stiction(None, None, []))
    steps: list[StepResponse] = field(default_factory=list)
    decay: float | None = None
    source: str | None = None  # of its cycle, if that is another loop

    @property
    def period(self) -> float | None:
        return self.cycle.period * self.loop.step if self.cycle else None

    def conclude(self, verdict: Verdict, *evidence: str) -> "LoopAssessment":
        self.verdict, self.evidence = verdict, [*evidence, *self.evidence]
        return self


def assess(loop: Routine) -> LoopAssessment:
    """Judge one loop from its routine record.

    Returns:
        The verdict, its evidence as sentences, and the measures behind it.
    """
    state = health(loop)
    found = LoopAssessment(loop, state, evidence=_of_health(state))
    if state.shut > _MANUAL and state.share(state.manual) < _MANUAL:
        return found.conclude("unknown", "It was shut off: its PV is 0, and its valve closed.")
    if state.known.sum() < _MIN_ROWS:
        return found.conclude("unknown", f"It has fewer than {_MIN_ROWS} samples of its PV.")
    if state.share(state.frozen) >= _FROZEN:
        return found.conclude("frozen")
    if state.share(state.manual) >= _MANUAL:
        _note_cycle(found, regular_cycle(np.where(state.frozen, np.nan, loop.pv)))
        return found.conclude("manual")
    error = np.where(state.controlling, loop.error, np.nan)
    if np.isfinite(error).sum() < _MIN_ROWS:
        return found.conclude("unknown", "It was hardly ever in automatic control.")
    output = None if loop.output is None else np.where(state.controlling, loop.output, np.nan)
    uneven = uneven_cycle(error if output is None or loop.is_slave else output, error)
    uneven = _unless_stepped(loop, uneven)
    cycle = _unless_stepped(loop, regular_cycle(error))
    least = 2 * cycle.amplitude if cycle else _ABOVE_NOISE * white_noise(error[np.isfinite(error)])
    if uneven and uneven.amplitude > least:
        cycle = uneven
    _note_cycle(found, cycle)
    if cycle and output is not None and len(np.unique(output[np.isfinite(output)])) == 2:
        return found.conclude("oscillating", "Its output is only ever on or off, so it must cycle.")
    if state.share(state.at_limit) >= _SATURATED and not (cycle and _hits_limits(found, cycle)):
        return found.conclude("saturated")
    found.steps = step_responses(loop, error)
    if cycle:
        same = bool(uneven and 0.5 < uneven.period / cycle.period < 2)
        return _cycling(found, cycle, error, output, equal_swings=same)
    if output is not None and (brief := _brief_stiction(found, uneven, error, output)):
        return brief
    compressed = state.compression > _THINNED
    found.stiction = without_a_cycle(loop, output, found.steps, compressed=compressed)
    if found.stiction.sticks:
        return found.conclude("stiction", *found.stiction.evidence)
    if output is None and loop.setpoint is None:
        return found.conclude("unknown", "It does not cycle. A PV alone shows no more than that.")
    return _calm(found, error)


def _of_health(state: Health) -> list[str]:
    judged = ", to judge by the output" * state.mode_is_inferred
    shares = {
        "The PV was bad, or did not change at all, for {} of the time.": state.frozen,
        f"It was in manual for {{}} of the time{judged}.": state.manual,
        "The output was at a limit for {} of the time.": state.at_limit,
    }
    found = [
        words.format(f"{100 * state.share(flags):.0f} %")
        for words, flags in shares.items()
        if state.share(flags) >= _WORTH_A_WORD
    ]
    if (missing := 1 - state.known.mean() - state.shut) >= _WORTH_A_WORD:
        found.append(f"The log has gaps for {100 * missing:.0f} % of the time.")
    if state.compression > _COMPRESSED:
        found.append(
            f"The PV is compressed or rounded to about one value in {state.compression:.0f}, "
            "which hides fast changes."
        )
    return found


def _unless_stepped(loop: Routine, cycle: Cycle | None) -> Cycle | None:
    """Discard a cycle that regular setpoint steps explain."""
    if cycle is None or loop.is_slave:
        return cycle
    start, end, _ = cycle.rows.indices(len(loop.pv))
    steps = loop.setpoint_steps[(loop.setpoint_steps >= start) & (loop.setpoint_steps < end)]
    apart = np.diff(steps)
    return None if (apart > cycle.period / 10).sum() + 1 >= (end - start) / cycle.period else cycle


def _note_cycle(found: LoopAssessment, cycle: Cycle | None) -> None:
    found.cycle = cycle
    if cycle:
        how = "cycles" if cycle.persistence else "cycles irregularly"
        when = f", for {100 * cycle.time:.0f} % of the time" * (cycle.time < 0.9)
        period, size = duration(cycle.period * found.loop.step), number(cycle.amplitude, digits=2)
        found.evidence.insert(0, f"It {how} by ±{size}, with a period of {period}{when}.")


def _hits_limits(found: LoopAssessment, cycle: Cycle) -> bool:
    """Return whether the output hits a limit repeatedly, rather than staying there."""
    there = found.health.at_limit[cycle.rows][found.health.controlling[cycle.rows]]
    arrivals = (there[1:] & ~there[:-1]).sum()
    return bool(there.mean() >= _CLIPS and arrivals >= 0.15 * len(there) / cycle.period)


def _cycling(
    found: LoopAssessment, cycle: Cycle, error: Reals, output: Reals | None, *, equal_swings: bool
) -> LoopAssessment:
    loop, state = found.loop, found.health
    if _hits_limits(found, cycle):
        found.evidence.append("Only the output's limits keep the cycle from growing.")
        return found.conclude("too-tight")
    wave = shape(error, output, cycle, loop.kind == "level")
    blurred = "the PV is rounded too coarsely" * state.is_coarse
    if state.compression > 2 and cycle.period / state.compression < ROWS_FOR_SHAPE / 2:
        blurred = blurred or "the PV is compressed"
    found.stiction = in_a_cycle(
        loop, output, cycle, wave, equal_swings=equal_swings, blurred=blurred
    )
    found.evidence += found.stiction.evidence
    if found.stiction.sticks:
        return found.conclude("stiction")
    verdict, why = _linear_cause(found, cycle, wave)
    if output is None:
        return found.conclude("oscillating")
    found.evidence += filter(None, [why])
    return found.conclude(verdict)


def _brief_stiction(
    found: LoopAssessment, faint: Cycle | None, error: Reals, output: Reals
) -> LoopAssessment | None:
    """Few or faint equal swings may be chance, so the valve model must confirm them."""
    loop = found.loop
    cycle = (
        None if loop.is_slave else _unless_stepped(loop, uneven_cycle(output, error, _FEW_SWINGS))
    )
    if (cycle := faint or cycle) is None:
        return None
    trial = replace(found, evidence=list(found.evidence))
    _note_cycle(trial, cycle)
    _cycling(trial, cycle, error, output, equal_swings=True)
    return trial if trial.stiction.modelled else None


def _linear_cause(found: LoopAssessment, cycle: Cycle, wave: Shape) -> tuple[Verdict, str]:
    """A loop near instability oscillates in bursts. An external cycle has a steady size."""
    loop = found.loop
    if loop.is_slave and loop.setpoint is not None:
        master, pv = (x[cycle.rows] for x in (loop.setpoint, loop.pv))
        sizes = [spread(x - smoothed(x, cycle.period)) for x in (master, pv)]
        own = regular_cycle(master)
        if own and abs(own.period / cycle.period - 1) < 0.1 and sizes[0] > sizes[1] / 2:
            return "upset", "The cycle comes from its setpoint."
    if cycle.persistence is None:
        return "oscillating", ""
    keeps_time = wave.phase_noise < _KEEPS_TIME * max(wave.cycles, 9) ** 0.5
    if wave.swell < _STEADY and keeps_time:
        return "upset", "Its amplitude and period are constant, so the cause is external."
    if cycle.period * loop.step > _LONGEST_OWN.get(loop.kind or "", np.inf):
        return "upset", f"That period is too long to come from a {loop.kind} loop's tuning."
    if wave.phase_noise < _CLOCKED[0] and wave.swell < _CLOCKED[1]:
        if wave.cycles < _CLOCKED[2]:
            return "oscillating", ""
        return "upset", "Its period is constant, so the cause is external."
    if wave.swell >= _SWELLS or (wave.swell >= _STEADY and not keeps_time):
        return "too-tight", "Its amplitude grows and fades, as in a loop that is nearly unstable."
    return "oscillating", ""


def _calm(found: LoopAssessment, error: Reals) -> LoopAssessment:
    loop, signs = found.loop, []
    pace = speed(loop, error)
    found.decay, lasts = pace.decay, duration(pace.decay, 2)
    if sum(a.rings and a.done < 3 * _SOON for a in found.steps) > len(found.steps) / 2:
        return found.conclude("too-tight", "It does not cycle, but it rings after setpoint steps.")
    if found.health.compression < _COMPRESSED and (hump := resonance(error)):
        period = duration(hump[0] * loop.step, 2)
        words = (
            f"It does not cycle, but it amplifies noise power {hump[1]:.0f} times near a period of"
        )
        return found.conclude("too-tight", f"{words} {period}.")
    if pace.slow_share < _NOISE and not any(step.done > _SOON for step in found.steps):
        return found.conclude("good", "It does not cycle, and its error is mostly noise.")
    patience = _PATIENCE.get(loop.kind or "", np.inf)
    if pace.decay > patience:
        signs.append("That is long for a loop of its kind.")
    # Interpolation prolongs an error, and hides what the controller saw.
    seen = loop.step * found.health.compression
    if pace.ti and pace.decay > _MANY_TI * max(pace.ti, seen) and seen < _THINNED * loop.step:
        signs.append("That is many times the controller's integral time.")
    idles = pace.idle is not None and pace.idle > _IDLE and pace.decay > 5 * seen
    if idles:
        signs.append(f"The output and the PV change slowly together (idle index {pace.idle:.2f}).")
    # A level has no static gain, so it can show no other sign.
    too_long = patience * (1 if loop.kind == "level" else 2)
    enough = loop.setpoint is not None and pace.decay > too_long
    slow = len(signs) >= 2 or enough or (idles and pace.decay > patience / 3)
    if timed := [a for a in found.steps if a.begun < np.inf]:
        done = float(np.median([min(a.done, 2 * a.watched) for a in timed]))
        begun = float(np.median([a.begun for a in timed]))
        creeps = done > _CREEPS * (begun + 1) and done >= _SOON
        slow = creeps and (bool(signs) or done > 3 * _SOON) if creeps or len(timed) > 1 else slow
        signs.append(
            f"After a setpoint step the PV starts to move in {duration(begun * loop.step, 2)}, and "
            f"covers 70 % of the step in {duration(done * loop.step, 2)}."
        )
    if slow:  # a dead band may be the cause
        found.stiction = Stiction(None, None, [])
    told = signs if slow else signs[-1:] * bool(timed)
    return found.conclude(
        "too-slow" if slow else "good", f"It does not cycle, and an error lasts for {lasts}.", *told
    )
