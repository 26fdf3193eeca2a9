"""The scaling and bounds of each parameter that the solver searches."""

import math
from typing import Literal, NamedTuple

Guess = dict[str, float]  # searched parameters by name, in seconds
Shape = Literal["linear", "log", "folded", "share"]
_MAX_EXPONENT = 25.0  # keeps exp and sinh from overflowing

# Beyond these the record cannot tell one value from another.
_MAX_RATE = 10  # per sample
_MIN_LAG = 0.1  # samples
_MAX_LAG = 100  # lengths of the record
_DAMPING = (1e-3, 8.0)  # from a pair that does not decay to two lags about 250 times apart
_MAX_DEAD_TIME = 0.6  # of the record. With more, too little of the record shows the plant
_MIN_GROWTH = 0.1  # per length of the record. A slower unstable pole is an integrator
_MAX_GROWTH = 0.5  # per sample. No sampled controller can stabilise a faster pole
_MIN_CYCLES = 0.6  # of a sine over the record: with fewer it is a drift
_MAX_BANDWIDTH = 100.0  # rad per sample, for a disturbance that swamps the white noise
_MIN_MEMORY, _MAX_MEMORY = 0.5, 3.0  # of a disturbance, in samples and in record lengths
_MAX_BAND = 0.8  # of the output's travel
_MAX_BEND = 2.5  # the log of the ratio of two gains within the output's travel
_CENTRES, _WIDTHS = (-1.0, 2.0), (0.02, 2.0)  # of a bend, in the range that the data cover
_MAX_POWER = 3.0
_MAX_RATIO = 30.0  # between the two sides of a split
_NEAR_BOUND = 0.02  # of the value: the error is flat by a bound, so the solver may stop just short

# The solver moves all parameters alike, so a unit of each should change the fit about as much.
_LIGHT_DAMPING = 0.1
_LOAD_TIME_UNITS = 20  # in the record's length
_CYCLE_UNITS = 3  # per cycle of a sine over the record
_TRAVEL_UNITS = 8  # in the output's travel


class Axis(NamedTuple):
    """A `folded` axis is linear near 0, so that it can reach 0, and logarithmic above."""

    shape: Shape
    unit: float = 1.0
    low: float = -math.inf
    high: float = math.inf
    origin: float = 0.0
    sound: tuple[float, float] = (-math.inf, math.inf)  # a fit outside this rests on a bound

    def binds(self, value: float) -> bool:
        margin = _NEAR_BOUND * abs(value)
        return not self.sound[0] + margin < value < self.sound[1] - margin

    def encode(self, value: float) -> float:
        if self.shape == "share":
            return math.asin(2 * value - 1)
        scaled = (value - self.origin) / self.unit
        if self.shape == "linear":
            return scaled
        return math.log(scaled) if self.shape == "log" else math.asinh(scaled)

    def decode(self, x: float) -> float:
        if self.shape == "share":
            return (math.sin(x) + 1) / 2
        if self.shape != "linear":
            x = min(max(x, -_MAX_EXPONENT), _MAX_EXPONENT)
            x = math.exp(x) if self.shape == "log" else abs(math.sinh(x))
        return min(max(self.origin + x * self.unit, self.low), self.high)


def axes(start: float, span: float, dt: float) -> dict[str, Axis]:
    """`band` and `split` are fractions of the output's travel. `stroke` is that travel's time."""

    def bounded(shape: Shape, unit: float, low: float, high: float) -> Axis:
        return Axis(shape, unit, low, high, sound=(low, high))

    def capped(shape: Shape, unit: float, low: float, high: float) -> Axis:
        """The low end means that the effect is absent, which is a valid result."""
        return Axis(shape, unit, low, high, sound=(-math.inf, high))

    return {
        "dead_time": Axis("folded", dt, high=span, sound=(-math.inf, _MAX_DEAD_TIME * span)),
        "rate": Axis("folded", 1 / span, high=_MAX_RATE / dt),
        "growth": capped("folded", 1 / span, _MIN_GROWTH / span, _MAX_GROWTH / dt),
        "lag": capped("log", dt, _MIN_LAG * dt, _MAX_LAG * span),
        "damping": Axis("folded", _LIGHT_DAMPING, *_DAMPING, sound=(_DAMPING[0], math.inf)),
        "load_time": Axis("linear", span / _LOAD_TIME_UNITS, origin=start),
        "frequency": Axis("linear", 1 / span / _CYCLE_UNITS, _MIN_CYCLES / span),
        "bandwidth": Axis("log", 1 / dt, 1 / span, _MAX_BANDWIDTH / dt),
        "memory": Axis("log", dt, _MIN_MEMORY * dt, _MAX_MEMORY * span),
        "smoothing": Axis("log", dt, _MIN_LAG * dt, _MAX_MEMORY * span),
        "band": capped("folded", 1 / _TRAVEL_UNITS, 0.0, _MAX_BAND),
        "slack": Axis("share"),
        "stroke": capped("log", dt, _MIN_LAG * dt, span),
        "curve": bounded("linear", 1.0, -_MAX_BEND, _MAX_BEND),
        "ratio": bounded("log", 1.0, 1 / _MAX_RATIO, _MAX_RATIO),
        "split": Axis("linear", 1 / _TRAVEL_UNITS),
        "trend": Axis("linear", 1.0, -_MAX_BEND, _MAX_BEND),
        "centre": Axis("linear", 1 / _TRAVEL_UNITS, *_CENTRES),
        "width": Axis("log", 1.0, *_WIDTHS),
        "power": Axis("folded", 1 / 2, high=_MAX_POWER),
    }
