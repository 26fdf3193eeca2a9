"""The free response of a plant that is still cooling from its last run."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from relaytune.control.model import Model, Reals
from relaytune.experiments.record import Experiment, Record
from relaytune.experiments.rest import WINDOW, Baseline
from relaytune.identify.simulate import simulate
from relaytune.identify.trace import spikes

_MOVING = 5.0  # σ over the baseline's samples: a slower PV bends too little to matter
_WINDOWS_WHEN_OFF = 2  # with the output on a limit, the PV is watched for at least so long
_FAINTLY_MOVING = 2.0  # σ over those: for white noise, over four standard errors
_LAGS = 2.0  # time constants to watch for: after one, the forecast is still off by several σ
_MAX_WINDOWS = 12  # a decay that is slower than this is nearly straight during a first move
_EARLY = 1 / 3  # of the watch: left out, since the plant's faster lags still show there
_MAX_LAGS = 10.0  # in the stretch that is fitted: a quicker decay is over before it begins


@dataclass(frozen=True)
class Decay(Baseline):
    """A baseline whose slope decays. `level` and `slope` are those at `time`."""

    rate: float = 0.0  # per second

    def at(self, time: float) -> float:
        return self.level + self.slope * float(_travel(self.rate, np.array(time - self.time)))


def watch_decay(record: Record, baseline: Baseline) -> Experiment[Baseline]:
    """Watch a moving PV until its decay rate is known, so it is not taken for a response."""
    moved = abs(baseline.slope) * baseline.count * baseline.sample_time
    if moved <= _MOVING * baseline.noise:
        if record.home not in record.plan.output_limits:
            return baseline
        # A heater that has just been turned off is level at first, and then cools.
        while len(record.times) < _WINDOWS_WHEN_OFF * WINDOW:
            yield from record.sample()
        if not _moves(record, baseline):
            return baseline
    record.set(phase="measuring the PV's own drift")
    while True:
        decay = _measure(record, baseline)
        watched = record.now - record.times[0]
        if decay.rate * watched >= _LAGS or len(record.times) >= _MAX_WINDOWS * WINDOW:
            return decay
        for _ in range(WINDOW):
            yield from record.sample()


def free_response(record: Record, model: Model, decay: Decay) -> Callable[[Reals], Reals]:
    """Fit the PV's free response, with the model's slowest pole so that the two agree."""
    first = record.index(decay.start)
    time, pv = np.array(record.times[first:]), np.array(record.pvs[first:])
    when, output = np.array(record.moves).reshape(-1, 2).T
    left = pv - simulate(model, (when, output - record.home), time)
    rate = float(abs(np.roots(model.den).real).min())
    slope = float(np.polyfit(_travel(rate, time - time[0]), left, 1)[0])
    return lambda at: slope * _travel(rate, at - time[0])


def _moves(record: Record, baseline: Baseline) -> bool:
    time, pv = np.array(record.times), np.array(record.pvs)
    kept = ~spikes(pv)
    line = np.polyfit(time[kept], pv[kept] - pv[0], 1)
    noise = max(float((pv - pv[0] - np.polyval(line, time))[kept].std()), record.quantum / 2)
    return bool(abs(line[0]) * np.ptp(time) > _FAINTLY_MOVING * noise * baseline.memory**0.5)


def _travel(rate: float, time: Reals) -> Reals:
    """Return the integral of a unit slope that decays at `rate`."""
    return -np.expm1(-rate * time) / rate if rate else time


def _measure(record: Record, baseline: Baseline) -> Decay:
    first = int(_EARLY * len(record.times))
    time, pv = np.array(record.times[first:]), np.array(record.pvs[first:])
    kept = ~spikes(pv)
    time, pv, length = time[kept], pv[kept], float(time[-1] - time[0])
    centre = float(time.mean())

    def fitted(rate: float) -> tuple[Reals, Reals]:
        travel = _travel(rate, time - centre)
        line = np.polyfit(travel, pv, 1)
        return line, pv - np.polyval(line, travel)

    lags = minimize_scalar(lambda x: float(fitted(x / length)[1].var()), bounds=(0.0, _MAX_LAGS)).x
    rate = float(lags) / length
    (slope, level), rest = fitted(rate)
    noise = float(rest.std(ddof=3))

    # Express the error of a forecast one stretch ahead, including the rate's, as a slope error.
    x = np.append(time, time[-1] + length) - centre
    terms = np.column_stack([np.ones(len(x)), _travel(rate, x), x * np.exp(-rate * x)])
    terms[:, 2] = (terms[:, 2] - terms[:, 1]) / float(lags)
    error = noise * float(np.linalg.norm(terms[-1] @ np.linalg.pinv(terms[:-1])))
    return replace(
        Decay(**vars(baseline), rate=rate),
        time=centre,
        level=float(level),
        slope=float(slope),
        slope_error=error / float(x[-1]),
        noise=noise,
        count=len(pv),
    )
