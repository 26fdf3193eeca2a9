"""The steady relay cycle of Åström and Hägglund (1984), and Kim's (1995) delayed one."""

from relaytune.errors import Aborted
from relaytune.experiments.long_hold import hold_after_a_jump, is_prompt
from relaytune.experiments.probe import first_step, probe
from relaytune.experiments.record import Experiment, FitQuestion, Measurement, Record
from relaytune.experiments.relay_landing import land
from relaytune.experiments.rest import Baseline
from relaytune.experiments.switching import Relay
from relaytune.tuning.known_plant import Oscillation

MAX_SWITCHES = 40  # a cycle that is not steady by then is being disturbed

# These define a steady cycle. Tighter bounds give a truer Ku and Pu, and take more cycles.
_STEADY = 0.03  # the change of period and amplitude from one cycle to the next
_SYMMETRIC = 0.06  # the difference of the two half-cycles, over the period
_STRICT_SWITCHES = 10  # after these, both bounds widen in proportion, so that the test ends
_SAMPLING_JITTER = 1.5  # samples per period: a switch can only fall on a sample

# Half-cycles to wait after the relay's levels or reference last changed.
_WAIT_FOR_STEADY = 5  # one for the change to pass, then two whole cycles to compare
_WAIT_FOR_STEADY_KIM = 7  # one cycle more, since the delay takes time to reach its final value
_WAIT_FOR_BIAS = 4  # the asymmetry needs only one settled cycle
_SWITCHES_FOR_FORECAST = 4  # with fewer, the last period includes the start from rest


def relay_test(record: Record, baseline: Baseline) -> Experiment[Measurement]:
    return (yield from _cycle_until_steady(record, baseline, 0.0))


def kim_test(record: Record, baseline: Baseline) -> Experiment[Measurement]:
    return (yield from _cycle_until_steady(record, baseline, record.plan.phase_margin / 180))


def _cycle_until_steady(
    record: Record, baseline: Baseline, delay_share: float
) -> Experiment[Measurement]:
    """`delay_share` is the delay before each switch, as a fraction of a half-cycle."""
    since = baseline.start
    first = yield from probe(record, baseline, first_step(record))
    relay = Relay(record, baseline, first, weak=1.0)
    if not relay.swing.one_sided:
        relay.swing.centre(record, record.home)
    record.set(phase="relay: waiting for a steady cycle")
    disturbed, overruns = 1, 0  # the last switch at which the relay was changed
    while len(relay.switches) < MAX_SWITCHES:
        scale = relay.swing.scale
        switched = relay.update()
        if answer := record.take_answer():
            relay.relearn(answer)
        if switched:
            count = len(relay.switches)
            if relay.overruns.count > overruns and not record.waiting:
                record.ask(FitQuestion(since))
            if relay.overruns.count > overruns or relay.swing.scale != scale:
                disturbed, overruns = count, relay.overruns.count
            relay.law.delay_share = delay_share
            wait = _WAIT_FOR_STEADY_KIM if delay_share else _WAIT_FOR_STEADY
            slack = max(1.0, count / _STRICT_SWITCHES)
            if count - disturbed >= wait and _steady(relay, first.noise, slack):
                cycle = relay.oscillation(2 if baseline.noise else 1)
                if cycle and is_prompt(record, cycle.period):
                    yield from _hold_unless_unstable(record, relay, since)
                yield from land(record, relay)
                return Measurement(since, cycle)
            if count - disturbed >= _WAIT_FOR_BIAS and _correct_bias(relay, first.noise):
                disturbed = count - 1
            if count >= _SWITCHES_FOR_FORECAST:
                period = relay.switches[-1] - relay.switches[-3]
                half_cycles_left = max(1, disturbed + _WAIT_FOR_STEADY - count)
                record.set(ends_at=record.now + period * half_cycles_left / 2)
        yield from record.sample()
    raise Aborted(
        f"{record.plan.name} did not settle into a steady cycle in {MAX_SWITCHES // 2} cycles. "
        'A disturbance moves the PV: raise `experiment.amplitude`, or use `method = "auto"`.',
        "test-failed",
    )


def _hold_unless_unstable(record: Record, relay: Relay, since: float) -> Experiment[None]:
    if not record.waiting:
        record.ask(FitQuestion(since))
    while (answer := record.take_answer()) is None:
        yield from record.sample()
        relay.update()
    if not (answer.model and answer.model.runaway):
        yield from hold_after_a_jump(record, relay)


def _jitter(relay: Relay, noise: float, cycle: Oscillation) -> float:
    """Return the relative change of a cycle that noise and sampling alone cause."""
    sampling = _SAMPLING_JITTER * relay.record.plan.sample_time
    return noise / cycle.amplitude + sampling / cycle.period


def _asymmetry(relay: Relay) -> float:
    """Return time high minus time low, as a fraction of the last period."""
    a, b, c = relay.switches[-3:]
    return ((c - b) - (b - a)) / (c - a) * (-1 if relay.high else 1)


def _steady(relay: Relay, noise: float, slack: float) -> bool:
    last, before = relay.oscillation(), relay.oscillation(back=2)
    if not last or not before:
        return False
    jitter = _jitter(relay, noise, last)
    change = max(abs(last.period / before.period - 1), abs(last.amplitude / before.amplitude - 1))
    symmetric = relay.swing.one_sided or abs(_asymmetry(relay)) <= slack * (_SYMMETRIC + jitter)
    return symmetric and change <= slack * (_STEADY + jitter)


def _correct_bias(relay: Relay, noise: float) -> bool:
    """Move the bias to an asymmetric cycle's mean output. Return True if it moved."""
    last, asymmetry = relay.oscillation(), _asymmetry(relay)
    if relay.swing.one_sided or not last:
        return False
    if abs(asymmetry) <= _SYMMETRIC + _jitter(relay, noise, last):
        return False
    mean = ((1 + asymmetry) * relay.swing.up - (1 - asymmetry) * relay.swing.down) / 2
    relay.swing.centre(relay.record, relay.swing.bias + relay.swing.scale * mean)
    relay.record.set(output=relay.output)
    return True
