"""The first move, held until the PV responds clearly, gives the plant's sign and speed."""

import math
from dataclasses import dataclass

from relaytune.experiments.record import Experiment, Record
from relaytune.experiments.rest import Baseline

CLEAR = 10.0  # a move of this many σ needs no more waiting
_DETECTED = 4.5  # standard errors
# Aliased pulses look like large but bounded noise, so the threshold drops after many windows.
_WINDOWS_WAITED, _DETECTED_IN_PULSES = 20, 2.0
_MIN_SAMPLES = 15  # so that the start of an inverse response is not taken for the response
_GROWTH = 1.2  # a response that exceeds its last peak by this factor is still growing
_TURNED_BACK = 0.55  # of its peak: a response that falls to this was an inverse one, or chance
# Without growth for this many times the time to its last peak, the response has settled.
_SETTLED_CLEAR, _SETTLED_FAINT = 1.6, 2.2
_MARGIN_USED = 0.25  # a response of this fraction of the margin to the limit ends the move
_SMOOTHING = 8  # the PV is averaged over this share of the samples since the move
_PREFER_UP = 0.9  # the move goes up if the upper margin is at least this fraction of the lower
_ORDINARY_GAIN = 2.0  # in per cent of the PV's span per per cent of output
_MAX_HALVINGS = 3
_DOUBLES_AFTER = 16  # samples, and then after twice as many and as many again


@dataclass(frozen=True)
class Response:
    """The PV's response to `step`. `noise` includes a coarse sensor's rounding."""

    start: float
    step: float
    moved: float
    onset: float
    length: float
    samples: int
    noise: float

    @property
    def sign(self) -> float:
        return math.copysign(1.0, self.moved * self.step)


def first_step(record: Record) -> float:
    """Return the full move, which is upwards unless the margin below is clearly larger."""
    down, up = record.output_margins()
    if record.plan.inward and record.request.centre is None:
        return up if record.plan.inward > 0 else -down
    return up if up >= _PREFER_UP * down else -down


def probe(
    record: Record, baseline: Baseline, full: float, *, ramp: bool = True
) -> Experiment[Response]:
    plan, margin = record.plan, record.pv_margin(baseline.level)
    # If a plant of ordinary gain could reach the PV's limit, start small and double.
    ordinary = _ORDINARY_GAIN * abs(full) * plan.spans[0] / plan.spans[1]
    halvings = min(max(round(math.log2(ordinary / margin)), 0), _MAX_HALVINGS)
    step = full if plan.on_off or not ramp else full / 2**halvings
    record.set(phase="first move: waiting for the PV to respond", noise=baseline.noise)
    yield from record.move(record.home + step)
    start, first = record.times[-2], len(record.times) - 1
    doubles_at = _DOUBLES_AFTER
    onset, peak, peak_time = math.inf, 0.0, math.inf

    while True:
        record.set(no_response_since=start if math.isinf(onset) else None)
        yield from record.sample()
        if record.output == record.home:
            continue  # a busy device has not taken the move yet
        count, elapsed = len(record.times) - first, record.now - start
        window = max(2, count // _SMOOTHING)
        level, when = record.mean(window)
        moved = level - baseline.at(when)
        if moved * step * record.request.sign < 0:  # the approach has shown the sign already
            moved = 0.0
        noise = max(baseline.noise, record.quantum / math.sqrt(12), 1e-12 * abs(level))
        drift = min(2 * baseline.slope_error * (when - baseline.time), CLEAR * noise)
        long_pulsed = record.window and elapsed > _WINDOWS_WAITED * record.window
        errors = _DETECTED_IN_PULSES if long_pulsed else _DETECTED
        threshold = errors * baseline.error_of_mean(window, noise) + drift

        if abs(moved) > max(threshold, _GROWTH * abs(peak)):
            onset, peak, peak_time = min(onset, when - start), moved, elapsed
        elif peak and moved / peak < _TURNED_BACK:
            onset, peak, peak_time = math.inf, 0.0, math.inf

        clear = abs(moved) >= CLEAR * noise + drift
        growing = peak_time == elapsed and count >= _MIN_SAMPLES
        patience = _SETTLED_CLEAR if clear else _SETTLED_FAINT
        settled = elapsed >= patience * peak_time and count >= _MIN_SAMPLES
        if (clear and growing) or settled or (peak and abs(moved) > _MARGIN_USED * margin):
            record.set(dead_time=onset, sign=math.copysign(1.0, moved * step))
            record.set(no_response_since=None, first_response=moved, noise=noise)
            return Response(start, step, moved, onset, elapsed, count, noise)
        if count >= doubles_at and step != full and not clear and record.may_move:
            step, doubles_at = full * min(1.0, 2 * step / full), 2 * count + _DOUBLES_AFTER
            record.set(output=record.home + step)
