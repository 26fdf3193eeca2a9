import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from relaytune.control.model import Action, DesignError, Model, Ultimate
from relaytune.control.pid import Scan
from relaytune.control.reduction import Lags, Tangent, half_rule
from relaytune.control.uncertainty import Uncertainty


class Oscillation(NamedTuple):
    """A limit cycle as measured. `gain` is the describing function's 4d/(πa)."""

    amplitude: float
    period: float
    gain: float


@dataclass(frozen=True)
class KnownPlant:
    """A plant from a `Validation`, a stored run or the user. Each rule reads what it needs."""

    model: Model | None = None
    ultimate: Ultimate | None = None
    delayed_relay: Oscillation | None = None
    tangent: Tangent | None = None
    uncertainty: Uncertainty | None = None
    noise: float | None = None  # of the PV, rms
    action: Action = "reverse"  # it counts only where there is no model
    just_identified: bool = False  # the model comes from this job's own data
    randomly_disturbed: bool = False
    regulation_error: float = 0.0  # the least standard error of 1 / lag of a tank, in 1/s

    @property
    def variants(self) -> tuple[Model, ...]:
        """The plant as it was seen in the parts of the data where the model is off."""
        return tuple(x.model for x in self.uncertainty.variants) if self.uncertainty else ()

    def behind(self, scan: Scan) -> "KnownPlant":
        """Add the controller's PV filter as a lag, because no rule has a term for it."""
        if not (scan.pv_filter and self.model):
            return self
        model = self.model.filtered(scan.pv_filter)
        return replace(self, model=model, ultimate=model.ultimate_for(scan.period), tangent=None)

    def full_model(self) -> Model:
        if self.model is None:
            raise DesignError("it needs a model, not only Ku and Pu: give --gain and --dead-time")
        return self.model

    def ultimate_point(self) -> Ultimate:
        point = self.ultimate or self.full_model().ultimate
        if point is None:
            raise DesignError("it needs Ku and Pu, and no gain makes this model oscillate")
        return point

    def lags(self, *, keep_second: bool = False) -> Lags:
        return half_rule(self.full_model(), keep_second=keep_second)

    def first_order(self) -> tuple[float, float, float]:
        gain, lag, _, dead_time = self.lags()
        if math.isinf(lag):
            raise DesignError("it needs a plant that settles, and this one integrates")
        if not lag:
            raise DesignError("it needs a plant with a lag")
        return gain, lag, dead_time

    def integrator(self) -> tuple[float, float]:
        """Return slope and dead time. A lag counts as an integrator with its initial slope."""
        gain, lag, _, dead_time = self.lags()
        return (gain if math.isinf(lag) else gain / lag), dead_time
