"""Detects a half-cycle that runs too long because a disturbance overpowers the relay."""

from relaytune.experiments.record import Record
from relaytune.experiments.relay_reference import Reference

# These are in lengths of the longest half-cycle so far. Shorter waits save plant time under a
# disturbance, and longer ones are less likely to cut off a plant that is only slow.
_FIRST_WAIT = 3.0
_FURTHER_WAIT = 1.5
_LONGEST_WAIT = 8.0  # even for a PV that is still on its way
_OF_THE_TIMEOUT = 0.1  # a longer first wait would leave too few moves to fit
_TREND_DIVISOR = 3  # the PV's trend is taken over the last third of the half-cycle


class OverrunWatch:
    """Times are in seconds, and `elapsed` counts from the last switch."""

    def __init__(self, first_move_length: float, timeout: float) -> None:
        self._longest_wait = _OF_THE_TIMEOUT * timeout
        self.longest = first_move_length  # of the half-cycles that ended by themselves
        self.count = 0  # of those that had to be cut short
        self._allowed = _FIRST_WAIT * self.longest
        self._cut_short = False

    def overdue(self, elapsed: float) -> bool:
        return elapsed > self._allowed

    def wait_longer(self, elapsed: float) -> None:
        self._allowed = elapsed + _FURTHER_WAIT * max(self.longest, elapsed / _FIRST_WAIT)

    def worth_waiting(self, elapsed: float, speed: float, remaining: float) -> bool:
        """Return whether the PV, at this speed, will arrive within `elapsed` again."""
        return speed * elapsed > remaining and elapsed < _LONGEST_WAIT * self.longest

    def cut_short(self) -> None:
        self.count += 1
        self._cut_short = True

    def end_half_cycle(self, elapsed: float) -> None:
        if not self._cut_short:
            self.longest = max(self.longest, elapsed)
        affordable = max(self._longest_wait, _FURTHER_WAIT * elapsed)
        self._allowed, self._cut_short = min(_FIRST_WAIT * self.longest, affordable), False


def pv_trend(record: Record, reference: Reference, since: float, deviation: float) -> float:
    """Return the recent rate of the PV's deviation from the baseline, per second."""
    samples = len(record.times) - record.index(since)
    level, when = record.mean(max(2, samples // _TREND_DIVISOR))
    return (deviation - level + reference.at(record, when)) / (record.now - when)
