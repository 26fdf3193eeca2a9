"""The keys that describe a simulated loop: `[driver]` with kind "sim", or `[sim]` for a server."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from relaytune.control.model import Model
from relaytune.control.pid import Pid
from relaytune.schema import (
    Delay,
    Duration,
    Instant,
    NonNegative,
    Number,
    Positive,
    Section,
    Span,
    Whole,
)
from relaytune_sim.plants.base import Plant
from relaytune_sim.plants.column import ColumnLoop
from relaytune_sim.plants.linear import LinearPlant
from relaytune_sim.plants.mixer import Mixer
from relaytune_sim.plants.pct23 import Pct23

Coefficients = Annotated[tuple[Number, ...], Field(min_length=1, max_length=21)]
_REQUIRED = {"tf": ("num", "den"), "fopdt": ("gain", "lag"), "integrator": ("gain",)}
_OWN_KEYS = {
    "tf": {"num", "den", "dead_time", "pv0", "output0"},
    "fopdt": {"gain", "lag", "dead_time", "pv0", "output0"},
    "integrator": {"gain", "dead_time", "pv0", "output0"},
    "pct23": {"output0", "pv0"},
    "mixer": {"output0", "pv0"},
    "column": {"end", "other"},
}


class Load(Section):
    at: Instant
    size: Number


class Split(Section):
    at: Number
    gain: Positive  # below the split, over the gain above it


class Sine(Section):
    amplitude: NonNegative
    period: Duration


class RandomLoad(Section):
    size: NonNegative  # its standard deviation, in output units
    time: Duration  # its correlation time


class Settings(Section):
    kc: Positive
    ti: Duration
    td: Delay = 0.0

    @property
    def pid(self) -> Pid:
        return Pid(self.kc, self.ti, self.td)


class Coupling(Section):
    """A path to this loop's PV from the output of another loop of its site."""

    loop: str
    gain: Number
    lags: Annotated[tuple[Duration, ...], Field(max_length=20)] = ()
    dead_time: Delay = 0.0
    integrator: bool = False

    @property
    def model(self) -> Model:
        return Model.from_lags(self.gain, self.lags, self.dead_time, integrator=self.integrator)


class Simulation(Section):
    plant: Literal["tf", "fopdt", "integrator", "pct23", "mixer", "column"]
    num: Coefficients | None = None
    den: Coefficients | None = None
    gain: Number | None = None
    lag: Delay | None = None
    dead_time: Delay = 0.0
    pv0: Number | None = None
    output0: Number | None = None
    end: Literal["top", "bottom"] = "top"
    other: Settings | None = None
    coupling: tuple[Coupling, ...] = ()
    slave: str | None = None  # in a site: its output is that loop's setpoint, and that PV its input

    noise: NonNegative = 0.0
    noise_lag: Delay = 0.0
    seed: Whole = 0
    resolution: NonNegative = 0.0
    drift: Number = 0.0
    load: Load | None = None
    stiction: NonNegative = 0.0
    saturation: Span | None = None
    dead_band: NonNegative = 0.0
    slack: Annotated[NonNegative, Field(le=1)] = 0.5
    slip: NonNegative = 0.0
    valve_rate: Positive | None = None
    rangeability: Annotated[Number, Field(gt=1, le=1e4)] | None = None
    split: Split | None = None
    cycle_time: Annotated[Duration, Field(ge=1e-3)] | None = None  # each window costs two steps
    sensor_hold: Duration | None = None
    sine: Sine | None = None
    wander: RandomLoad | None = None

    mode: Literal["manual", "auto", "cascade"] | None = None
    settings: Settings | None = None
    setpoint_weight: Annotated[NonNegative, Field(le=1)] = 1.0
    setpoint_rate: Positive | None = None
    master: Sine | None = None
    locked: bool = False
    bump: bool = False
    watchdog: Duration | None = None

    @model_validator(mode="after")
    def _describes_a_plant(self) -> Self:
        for key in _REQUIRED.get(self.plant, ()):
            if getattr(self, key) is None:
                raise ValueError(f'plant = "{self.plant}" needs `{key}`')
        foreign = set().union(*_OWN_KEYS.values()) - _OWN_KEYS[self.plant]
        for key in sorted(foreign & self.model_fields_set):
            raise ValueError(f'plant = "{self.plant}" has no `{key}`: remove it')
        if self.dead_band and self.stiction:
            raise ValueError("`stiction` is half a `dead_band`: give one of them")
        if self.num and self.den and (not self.den[0] or len(self.num) > len(self.den)):
            raise ValueError("`den` must not start with 0, nor be shorter than `num`")
        return self

    def build(self, pv_middle: float, output_middle: float) -> Plant:
        if self.plant == "column":
            return ColumnLoop(self.end, self.other.pid if self.other else None)
        if self.plant in ("pct23", "mixer"):
            kind = Pct23 if self.plant == "pct23" else Mixer
            return kind() if self.output0 is None else kind(self.output0)
        if self.num and self.den:
            model = Model(self.num, self.den, self.dead_time)
        else:
            integrates = self.plant == "integrator"
            lags = [self.lag or 0.0]
            model = Model.from_lags(self.gain or 0.0, lags, self.dead_time, integrator=integrates)
        pv0 = pv_middle if self.pv0 is None else self.pv0
        return LinearPlant(model, pv0, output_middle if self.output0 is None else self.output0)
