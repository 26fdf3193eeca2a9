"""The model structures that are tried, and the effects that may be fitted with them."""

from dataclasses import dataclass
from typing import Literal

RINGS = 0.25  # a pair of poles with less damping is a resonance
_OF_A_BEND = ("centre", "width", "power")


@dataclass(frozen=True)
class Structure:
    """Dead time, a slowest pole, and faster ones. Gain and zeros are solved for, not searched."""

    name: str
    slow: Literal["lag", "integrator", "unstable", "none"]
    fast: Literal["none", "lag", "pair"] = "none"
    zeros: int = 0

    @property
    def parameters(self) -> tuple[str, ...]:
        slow = {"lag": ("rate",), "unstable": ("growth",)}.get(self.slow, ())
        fast = {"none": (), "lag": ("lag",), "pair": ("lag", "damping")}[self.fast]
        return ("dead_time", *slow, *fast)


@dataclass(frozen=True)
class Effects:
    """The disturbances and valve faults in a model. A constant offset is always fitted."""

    drift: bool = False
    initial_state: bool = False
    load: bool = False
    earlier_output: bool = False
    sine: bool = False
    # The random disturbance enters at the input, at the PV, or at the input with filtered noise.
    random: Literal["load", "pv", "both"] | None = None
    dead_band: bool = False
    slip: float = 0.0  # of the band. The error jumps with it, so it is tried on a grid
    slow_valve: bool = False
    curve: bool = False
    split: bool = False
    bend: Literal["output", "pv"] | None = None  # a smooth curve, before or after the dynamics
    trend: bool = False  # the gain grows or fades through the record

    @property
    def valve(self) -> bool:
        curved = self.curve or self.bend == "output"
        return self.dead_band or self.slow_valve or curved or self.split

    @property
    def faults(self) -> bool:
        return self.sine or bool(self.random or self.bend) or self.valve or self.trend

    @property
    def plain(self) -> bool:
        return not (self.faults or self.load or self.drift or self.initial_state)

    @property
    def parameters(self) -> tuple[str, ...]:
        return (
            *("load_time",) * self.load,
            *("frequency",) * self.sine,
            *("trend",) * self.trend,
            *("bandwidth", "memory") * bool(self.random),
            *("smoothing",) * (self.random in ("pv", "both")),
            *self.valve_parameters,
            *_OF_A_BEND * (self.bend == "pv"),
        )

    @property
    def valve_parameters(self) -> tuple[str, ...]:
        return (
            *("band", "slack") * self.dead_band,
            *("stroke",) * self.slow_valve,
            *("curve",) * self.curve,
            *("ratio", "split") * self.split,
            *_OF_A_BEND * (self.bend == "output"),
        )


FIRST_ORDER = Structure("first order", "lag")
INTEGRATOR = Structure("integrator", "integrator")
SECOND_ORDER = Structure("second order", "lag", "lag")
LAGGED_INTEGRATOR = Structure("integrator with a lag", "integrator", "lag")
OSCILLATORY = Structure("oscillatory second order", "none", "pair")
THIRD_ORDER = Structure("third order", "lag", "pair")
SECOND_WITH_ZERO = Structure("second order with a zero", "lag", "lag", zeros=1)
THIRD_WITH_ZERO = Structure("third order with a zero", "lag", "pair", zeros=1)
# These are rare, and are tried only where the others point to them.
UNSTABLE = Structure("open-loop unstable", "unstable")
LAGGED_UNSTABLE = Structure("open-loop unstable with a lag", "unstable", "lag")
TWO_MASS = Structure("two masses on a spring", "lag", "pair", zeros=2)
TWO_PATHS = Structure("a quick path beside a slow one", "lag", "pair", zeros=2)
RARE = (UNSTABLE, LAGGED_UNSTABLE, TWO_MASS, TWO_PATHS)

MODEL_SETS: dict[str, tuple[Structure, ...]] = {
    "auto": (
        FIRST_ORDER,
        INTEGRATOR,
        SECOND_ORDER,
        LAGGED_INTEGRATOR,
        OSCILLATORY,
        THIRD_ORDER,
        SECOND_WITH_ZERO,
        THIRD_WITH_ZERO,
        *RARE,
    ),
    "rough": (FIRST_ORDER, SECOND_ORDER),
    "fopdt": (FIRST_ORDER,),
    "sopdt": (SECOND_ORDER, OSCILLATORY),
    "integrator": (INTEGRATOR, LAGGED_INTEGRATOR),
}
STARTING_STATES = (
    Effects(),
    Effects(drift=True),
    Effects(initial_state=True),
    Effects(drift=True, initial_state=True),
)
