"""The `[controller]` table: a block's PID form, its units and its algorithm."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, ValidationError, model_validator

from relaytune.config.logic import Pattern, shows
from relaytune.control.forms import DerivativeUnit, Form, FormName, GainUnit, IntegralUnit
from relaytune.control.model import Action
from relaytune.control.pid import Scan
from relaytune.errors import Aborted
from relaytune.points import EXTRAS, TRAITS, Values
from relaytune.schema import Delay, Label, NonNegative, Number, SampleTime, Section, Span, Weight
from relaytune.tuning.setpoint_weight import WEIGHT_STEP

_SPAN = ("pv_low", "pv_high")


def _number_or_p(value: Any) -> Any:
    if value != "p" and (type(value) not in (int, float) or not 0 < abs(value) < 1e15):
        raise ValueError('write a number that is not 0, or "p" for the controller\'s own gain')
    return value


class _Keys(Section):
    form: FormName = "ideal"
    gain: GainUnit = "gain"
    integral: IntegralUnit = "seconds"
    derivative: DerivativeUnit = "seconds"
    pv_range: Span | None = None  # that the block scales its error by, if not `pv.range`
    action: Action | None = None
    positive_gain: Action | None = None  # on a block whose action is the sign of its gain
    sample_time: SampleTime | None = None
    has_derivative: StrictBool = True
    derivative_filter: Annotated[Number, Field(gt=0, le=1)] = 0.1
    derivative_filter_time: Delay | None = None
    derivative_filter_known: StrictBool = True  # if not, no PID is written
    derivative_scans: Annotated[NonNegative, Field(le=100)] = 0.0  # the lag of its difference
    derivative_weight: Weight = 0.0
    setpoint_weight: Weight = 1.0
    pv_filter: Delay = 0.0
    manual_gain: Annotated[float | Literal["p"], BeforeValidator(_number_or_p)] = 1.0
    change_in_auto: StrictBool = True  # its settings may be written in auto


class Variant(_Keys):
    """Keys that apply while some of the device's points read as in `when`."""

    when: Pattern

    @property
    def keys(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True, exclude={"when"})


class Controller(_Keys):
    variant: Annotated[tuple[Variant, ...], Field(max_length=50)] = ()
    setpoint_weight_step: Annotated[Number, Field(ge=0.001, le=1)] = WEIGHT_STEP
    names: dict[str, Label] = {}  # what the block calls each setting  # noqa: RUF012

    @model_validator(mode="after")
    def _has_a_meaning(self) -> Self:
        for keys in (self, *(self.model_copy(update=variant.keys) for variant in self.variant)):
            keys.as_form(1.0, 1.0)
        return self

    @property
    def selectors(self) -> list[str]:
        return list(dict.fromkeys(name for variant in self.variant for name in variant.when))

    def as_form(self, pv_span: float, output_span: float) -> Form:
        pv_span = self.pv_range[1] - self.pv_range[0] if self.pv_range else pv_span
        return Form(self.form, self.gain, self.integral, self.derivative, pv_span, output_span)

    def as_scan(self, usual_period: float) -> Scan:
        period, fixed = self.sample_time or usual_period, self.derivative_filter_time
        if self.derivative_scans:
            fixed = max(fixed or 0.0, self.derivative_scans * period)
        return Scan(
            period,
            self.derivative_filter,
            fixed,
            self.pv_filter,
            self.setpoint_weight,
            self.derivative_weight,
        )

    def labels(self, pv_unit: str) -> dict[str, str]:
        labels = self.as_form(1.0, 1.0).labels(pv_unit)
        labels |= {"setpoint_weight": "setpoint weight", "pv_filter": "PV filter (seconds)"}
        return {k: f"{self.names[k]}, {x}" if k in self.names else x for k, x in labels.items()}

    def why_not_weight(self, weight: float | str | None) -> str | None:
        """Some blocks have only a switch for the weight, or another coarse choice."""
        step = self.setpoint_weight_step
        if step <= WEIGHT_STEP or not isinstance(weight, float | int):
            return None
        if math.isclose(weight / step, round(weight / step), abs_tol=1e-6):
            return None
        choice = "0 or 1" if step == 1 else f"a multiple of {step:g}"
        return f"this block's setpoint weight is {choice}, and cannot be {weight:g}."

    def sign_of_gain(self, action: Action) -> float:
        return -1.0 if self.positive_gain not in (None, action) else 1.0

    def as_read(self, values: Values) -> "Controller":
        """Complete the table from the device's points. Raises Aborted if they are invalid."""
        keys = self.model_dump(exclude_unset=True, exclude={"variant"})
        for variant in self.variant:
            keys |= variant.keys if shows(values, variant.when) else {}
        keys |= {name: values[name] for name in {*TRAITS, *EXTRAS} - {*_SPAN} if name in values}
        if all(name in values for name in _SPAN):
            keys["pv_range"] = [values[name] for name in _SPAN]
        if values.get("sample_time") == 0:  # many blocks then use their task's period
            keys["sample_time"] = self.sample_time
        if values.get("derivative_filter") == 0:
            keys |= {"derivative_filter": self.derivative_filter, "derivative_filter_time": 0.0}
        if self.positive_gain and values.get("p") and not self.action:
            reverse = math.copysign(1.0, values["p"]) == self.sign_of_gain("reverse")
            keys["action"] = "reverse" if reverse else "direct"
        try:
            return Controller.model_validate(keys)
        except ValidationError as error:
            raise Aborted(_nonsense(error, values), "bad-point") from None


def _nonsense(error: ValidationError, values: Values) -> str:
    first = error.errors()[0]
    if not first["loc"]:
        return f"The `controller.variant` tables that apply do not fit together: {first['msg']}."
    names = _SPAN if first["loc"][0] == "pv_range" else (str(first["loc"][0]),)
    reads = " and ".join(f"`{name}` reads {values[name]:g}" for name in names)
    return f"{reads}, which makes no sense. Check the block, and that point's place and `scale`."
