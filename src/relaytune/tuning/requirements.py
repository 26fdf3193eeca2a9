"""What the user asks of a design, and what the controller is able to do."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
)

from relaytune.control.pid import CONTINUOUS, Scan
from relaytune.formatting import suggestion
from relaytune.points import EXTRAS, Values
from relaytune.schema import Delay, Duration, Number, Positive, Section, Weight
from relaytune.tuning.optimal import Specification
from relaytune.tuning.rules import RULE_NAMES, RuleOptions

_NO_CAP = 1e15  # stands for `inf`, which a result's JSON cannot hold
_NOISE_SHARE = 0.25  # of the test's amplitude, rms. The noise then seldom exceeds the amplitude


class DesignKeys(Section):
    rule: str | None = None
    controller: Literal["pi", "pid"] = "pi"
    ms: Annotated[Number, Field(ge=1.05, le=10)] = 1.6
    tau_c: Duration | None = None
    peak_db: Annotated[Number, Field(ge=0.2, le=10)] | None = None
    tune_for: Literal["load", "setpoint"] = "load"
    max_deviation: Positive | None = None
    largest_load: Positive | None = None
    max_output_noise: Annotated[
        Positive | None, BeforeValidator(lambda x: _NO_CAP if x in (math.inf, "inf") else x)
    ] = None
    setpoint_weight: Weight | Literal["auto"] | None = None  # either is written only if it is given
    pv_filter: Delay | Literal["auto"] | None = None

    @property
    def extras(self) -> dict[str, Any]:
        return self.model_dump(include=set(EXTRAS), exclude_none=True)

    @field_validator("setpoint_weight", "pv_filter", mode="wrap")
    @classmethod
    def _one_message(
        cls, value: Any, handler: ValidatorFunctionWrapHandler, info: ValidationInfo
    ) -> Any:
        try:
            return handler(value)
        except ValidationError:
            wanted = "a duration" if info.field_name == "pv_filter" else "a number from 0 to 1"
            raise ValueError(f'write {wanted}, or "auto" for the recommended one') from None

    @field_validator("rule")
    @classmethod
    def _known(cls, rule: str | None) -> str | None:
        if rule is not None and rule not in RULE_NAMES:
            raise ValueError(f"there is no such rule. {suggestion(rule, RULE_NAMES)}")
        return rule


@dataclass(frozen=True)
class Requirements:
    keys: DesignKeys
    scan: Scan = CONTINUOUS
    series: bool = False  # the controller has the series form
    phase_margin: float = 45.0  # in degrees, for Kim's rule
    amplitude: float | None = None  # of the test, in output units. It sets the default noise cap
    weight_step: float | None = None  # of the setpoint weight. None if the block has no weight
    has_filter: bool = False  # the block has a PV filter

    @property
    def noise_cap(self) -> float:
        """The most noise that may reach the output: rms, in output units."""
        return self.keys.max_output_noise or _NOISE_SHARE * (self.amplitude or math.inf)

    @property
    def fixed_extras(self) -> Values:
        return {name: x for name, x in self.keys.extras.items() if x != "auto"}

    @property
    def options(self) -> RuleOptions:
        names = {"tau_c", "peak_db", "tune_for", "largest_load", "max_deviation"}
        keys = self.keys.model_dump(include=names)
        return RuleOptions(self.keys.controller == "pid", phase_margin=self.phase_margin, **keys)

    def specification(self, noise: float | None, extras: Values | None = None) -> Specification:
        """Build the optimiser's input. `noise` is the PV's rms. `extras` override the scan's."""
        return Specification(
            self.keys.controller == "pid",
            self.keys.ms,
            replace(self.scan, **extras or {}),
            self.series,
            max_noise_gain=self.noise_cap / noise if noise else math.inf,
            noise_cap_yields=self.keys.max_output_noise is None,
        )

    def with_keys(self, **changes: Any) -> "Requirements":
        return replace(self, keys=self.keys.model_copy(update=changes))
