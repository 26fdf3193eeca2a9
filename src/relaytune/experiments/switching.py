"""The relay of `relay_law`, with the parts that adapt it to a real plant."""

import math
from collections.abc import Sequence

from relaytune.experiments.probe import Response
from relaytune.experiments.record import FitAnswer, Record
from relaytune.experiments.relay_brake import Brake
from relaytune.experiments.relay_cycle import measure_cycles
from relaytune.experiments.relay_law import RelayLaw
from relaytune.experiments.relay_overrun import OverrunWatch, pv_trend
from relaytune.experiments.relay_reference import Reference, choose_hysteresis
from relaytune.experiments.relay_swing import Swing
from relaytune.experiments.rest import Baseline
from relaytune.tuning.known_plant import Oscillation

# In hystereses: how far behind the PV the reference is put after an overrun. One would leave the
# PV on the edge of the band, and two leave it clearly outside.
_REFERENCE_BEHIND = 2
_FAR = 0.25  # of the margin to the PV's limit
_TO_TURN = 3.0  # times the delay of the PV's first response, which includes the dead time
_SLOW = 2.0  # times the longest half-cycle so far


class Relay:
    """Takes over from the first move. Call `update` after each sample."""

    def __init__(
        self,
        record: Record,
        baseline: Baseline,
        first: Response,
        weak: float,
        shares: Sequence[float] = (1.0,),
        brakes: bool = False,
    ) -> None:
        """`weak` is the second level's distance from the bias, as a fraction of the first's.

        `shares` scale the half-cycles in turn, starting with the first move. A relay that `brakes`
        ends a large swing early, so its cycles do not measure Ku and Pu.
        """
        self.shares = shares
        self.record, self.baseline = record, baseline
        self.swing = Swing.after_first_move(record, first, weak)
        self.reference = Reference.after_first_move(baseline, first, self.swing.weak_ratio)
        hysteresis = choose_hysteresis(record, self.reference, first)
        self.law = RelayLaw(hysteresis, high=first.step > 0, half_cycle_start=first.start)
        self._margin = record.pv_margin(baseline.level)
        self.brake = Brake(self._margin if brakes else math.inf, hysteresis)
        self._confirmed = self._contradicted = False  # the sign, by a fit; and by the last one
        self._time_to_turn = min(first.length, _TO_TURN * first.onset)
        self.overruns = OverrunWatch(first.length, record.plan.timeout or math.inf)
        self.switches = [first.start]  # their times; the first move counts as one

    @property
    def high(self) -> bool:
        return self.law.high

    @property
    def direction(self) -> float:
        """The sign of the present level's effect on the PV."""
        return self.reference.sign if self.high else -self.reference.sign

    @property
    def losing(self) -> bool:
        """The PV is far out and still moving away, though this level has had time to turn it."""
        record, deviation = self.record, self.reference.deviation(self.record)[0]
        if self.law.delay_share:  # Kim's delay carries the PV on for longer, by design
            return False
        if -self.direction * deviation < _FAR * self._margin or not record.moves:
            return False
        moved_at = max(record.moves[-1][0], self.switches[-1])
        if record.now - moved_at <= self._time_to_turn:
            return False
        return deviation * pv_trend(record, self.reference, moved_at, deviation) > 0

    @property
    def output(self) -> float:
        return self.swing.levels.output(self.high)

    def update(self) -> bool:
        """Return True if the relay has just switched."""
        record, law = self.record, self.law
        deviation, when = self.reference.deviation(record)
        self.brake.observe(deviation, self.direction, self.reference.offset)
        law.observe(when, self.reference.error(deviation - self.brake.offset))
        elapsed = record.now - self.switches[-1]
        if law.due is None and self.swing.share < 1 and self._too_weak(elapsed, deviation):
            self.swing.share = 1.0
            record.set(output=self.output)
        may_push = law.due is None and record.may_move
        pushes = may_push and self.swing.can_push_harder(record, law.high)
        if pushes and self.losing:
            self.swing.push_harder(record, law.high)
            record.set(output=self.output)
        if law.due is None and self.overruns.overdue(elapsed):
            self._handle_overrun(elapsed, deviation)
        # Switch at the sample nearest to the time due, once the minimum dwell allows it.
        pushed = deviation, self.direction, self.swing.size / self.swing.scale
        at = record.now if law.due is not None and self.brake.cannot_wait(*pushed) else law.due
        due = at is not None and record.now + record.plan.sample_time / 2 >= at
        if not (due and record.may_move):
            return False
        self.overruns.end_half_cycle(elapsed)
        self.swing.scale_to_pv_margin(record, self.reference, self.switches)
        least = self.brake.switch(*pushed)
        if not (record.plan.on_off or self.swing.one_sided):
            share = self.shares[len(self.switches) % len(self.shares)]
            self.swing.share = max(share, least * self.swing.scale)
        self.switches.append(record.now)
        law.switch()
        record.set(output=self.output)
        return True

    def relearn(self, answer: FitAnswer) -> None:
        """Take the sign and time scale from a fit, since the first move can be misleading."""
        model = answer.model
        if model is None or not answer.sure_of_sign:
            return
        reverses = model.sign != self.reference.sign
        # One refused fit does not overturn an earlier one, as the wrong sign would lose the PV.
        overruled = reverses and self._confirmed and not answer.valid and not self._contradicted
        self._contradicted = bool(overruled)
        if overruled:
            return
        self._confirmed = True
        self.record.set(dead_time=model.dead_time, sign=model.sign)
        self.overruns.longest = max(self.overruns.longest, model.time_scale / 2)
        if reverses:
            self.reference.reverse()
            self.brake.offset = 0.0
            self.law.last_sample = None  # the error changes sign, but the PV has crossed nothing
        reach = _FAR * self._margin
        self.reference.offset = min(max(self.reference.offset, -reach), reach)
        if answer.randomly_disturbed and model.ultimate:
            self.swing.keep_strong(self.record, self._margin, model.ultimate.ku)

    def oscillation(self, cycles: int = 1, back: int = 0) -> Oscillation | None:
        """Average the last whole cycles, or those that ended `back` half-cycles ago."""
        switches = self.switches[: len(self.switches) - back]
        return measure_cycles(self.record, self.baseline, self.swing, switches, cycles)

    def _too_weak(self, elapsed: float, deviation: float) -> bool:
        """A reduced level is too weak if the PV is slow to return, or has gone far."""
        record = self.record
        if elapsed > max(self.overruns.longest, self._time_to_turn) and record.may_move:
            trend = pv_trend(record, self.reference, self.switches[-1], deviation)
            if self.direction * trend < 0:  # it has not even turned, as on an unstable plant
                return True
        far = abs(deviation) > _FAR * self._margin
        slow = elapsed > _SLOW * self.overruns.longest
        return (slow or (far and elapsed > self.overruns.longest / 2)) and record.may_move

    def _handle_overrun(self, elapsed: float, deviation: float) -> None:
        """Raise the level. Failing that, wait for an approaching PV, or move the reference."""
        record, law, reference = self.record, self.law, self.reference
        self.overruns.wait_longer(elapsed)
        if self.swing.can_push_harder(record, law.high):
            if record.may_move:
                self.swing.push_harder(record, law.high)
                record.set(output=self.output)
            return
        if self._confirmed and self.losing:  # the other level would only push it further
            return
        direction = self.direction
        speed = direction * pv_trend(record, reference, self.switches[-1], deviation)
        remaining = law.hysteresis - law.past_zero(reference.error(deviation))
        if not self.overruns.worth_waiting(elapsed, speed, remaining):
            self.overruns.cut_short()
            reference.offset = deviation - direction * _REFERENCE_BEHIND * law.hysteresis
            law.due, self.brake.offset = record.now, 0.0
