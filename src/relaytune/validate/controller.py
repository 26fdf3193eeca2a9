"""Does the controller do what `[controller]` and its registers say? If not, why not?"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple, get_args

from relaytune.config.loop import Config
from relaytune.control.forms import Form, FormName, GainUnit, IntegralUnit
from relaytune.control.margins import margins
from relaytune.control.model import DesignError, Model
from relaytune.control.pid import Pid
from relaytune.formatting import duration, number
from relaytune.identify.controller import CLEAR, Algorithm, clearest
from relaytune.identify.trace import Trace
from relaytune.points import Values

# The stated settings are refuted if their residual is this many times the best fit's, plus this.
_WORSE, _MORE = 1.5, 0.02
_SAME = 1.25  # a gain within this factor is the stated one, as near as a scan's timing shows
_ROUGHLY = 3.0  # and one within this factor is worth trying as another meaning of the registers
_LATE = 2.0  # scans or samples by which the output may lag the PV
_SCALES = (10.0, 100.0, 0.1, 0.01)
_NO_INTEGRAL = 0.1  # of the proportional action, over the whole record
_MOST_NAMED = 3
_HARMFUL_PEAK = 3.0  # a loop with a higher Ms or Mt rings for many cycles
_CLEARLY_HIGHER = 1.25  # times the design's own Ms or Mt, which is high on an unstable plant


class Meaning(NamedTuple):
    """What the device's numbers would mean if the config had other keys."""

    keys: list[str]
    pid: Pid
    form: Form | None  # None where only a point's scale differs


class ControllerCase(NamedTuple):
    algorithm: Algorithm | None = None  # None where the data do not show it
    wrong_action: str = ""  # how the action differs from the config's, if it does
    difference: str = ""  # how the gains differ from the config's, if they do
    integral_seen: bool = False
    # Other meanings that fit the data too at the present settings. They are slow to find.
    alternatives: Callable[[], list[Meaning]] = list


def compare_controller(config: Config, held: Values, trace: Trace) -> ControllerCase:
    """Identify the controller from a closed-loop trace, and compare it with its settings `held`."""
    stated, late = config.form.from_device(held), _LATE * max(config.scan.period, trace.interval)
    lead = -late, late + (stated.td if stated else math.inf)
    found = clearest(trace, lead, config.scan, stated.td if stated else 0.0)
    if found is None or found[1].unexplained > CLEAR:
        return ControllerCase()
    changes, algorithm = found
    sign = math.copysign(1.0, algorithm.kc + algorithm.ki * trace.span)
    action = "reverse" if sign > 0 else "direct"
    if config.controller.action not in (None, action):
        moved = "rose" if sign > 0 else "fell"
        return ControllerCase(
            algorithm, f"Its output {moved} as the setpoint rose, so it has {action} action."
        )
    if stated is None:
        return ControllerCase(algorithm)

    def as_if(pid: Pid) -> Algorithm | None:
        """The algorithm with these settings, unless the data refute them."""
        other = changes.algorithm((-late, late + pid.td), (sign * pid.kc, sign * pid.kc / pid.ti))
        return other if other.unexplained < _WORSE * algorithm.unexplained + _MORE else None

    confirmed = as_if(stated)
    seen = confirmed or algorithm
    unseen = bool(confirmed and as_if(replace(stated, ti=math.inf)))

    def fits(other: Pid) -> bool:
        if _agrees(other, seen, trace.span, _SAME):
            return True
        visible = replace(other, ti=stated.ti) if unseen else other
        return _agrees(visible, seen, trace.span, _ROUGHLY) and as_if(other) is not None

    others = list(_other_meanings(config, held))
    if confirmed or _agrees(stated, algorithm, trace.span, _SAME):
        near = [other for other in others if other.form and len(other.keys) == 1]
        return ControllerCase(seen, "", "", not unseen, lambda: [x for x in near if fits(x.pid)])
    difference = (
        f"The config gives {_shown(stated.kc, stated.kc / stated.ti, trace.span)}, and the output "
        f"shows about {_shown(abs(algorithm.kc), sign * algorithm.ki, trace.span)}."
    )
    return ControllerCase(
        algorithm, "", difference + _fitting([x.keys for x in others if fits(x.pid)])
    )


@dataclass(frozen=True)
class SettingsCase:
    """New settings for a controller that a test in auto has shown."""

    config: Config
    controller: ControllerCase
    pid: Pid
    model: Model

    @cached_property
    def harmful_key(self) -> str | None:
        """A key that fits the data too, under which these settings would oscillate."""
        model, scan = self.model, self.config.scan
        with suppress(DesignError):
            values = self.config.form.to_device(self.pid)
            allowed = max(_HARMFUL_PEAK, _CLEARLY_HIGHER * margins(model, self.pid, scan).peak)
            for keys, _, form in self.controller.alternatives():
                meant = form.from_device(values) if form else None
                if meant and margins(model, meant, scan).peak > allowed:
                    return keys[0]
        return None


def _agrees(pid: Pid, algorithm: Algorithm, span: float, factor: float) -> bool:
    def near(a: float, b: float) -> bool:
        return abs(a) < factor * abs(b) and abs(b) < factor * abs(a)

    ki = pid.kc / pid.ti
    too_slow_to_see = max(ki, abs(algorithm.ki)) * span < _NO_INTEGRAL * pid.kc
    return near(pid.kc, algorithm.kc) and (near(ki, algorithm.ki) or too_slow_to_see)


def _fitting(fitting: list[list[str]]) -> str:
    fewest = min(map(len, fitting), default=0)
    named = [" with ".join(keys) for keys in fitting if len(keys) == fewest][:_MOST_NAMED]
    return f" That fits {', or '.join(named)}." if named else ""


def _other_meanings(config: Config, held: Values) -> Iterator[Meaning]:
    stated = config.form
    for algorithm, gain, integral in product(*map(get_args, (FormName, GainUnit, IntegralUnit))):
        with suppress(DesignError):
            form: Form = replace(stated, algorithm=algorithm, gain=gain, integral=integral)
            pairs = (("form", algorithm, stated.algorithm), ("gain", gain, stated.gain))
            keys = [
                f'`controller.{key} = "{value}"`'
                for key, value, was in (*pairs, ("integral", integral, stated.integral))
                if value != was
            ]
            if pid := form.from_device(held):
                yield Meaning(keys, pid, form)
    for name, factor in product("pi", _SCALES):
        if pid := stated.from_device(held | {name: held[name] * factor}):
            scale = config.points[name].scale * factor
            yield Meaning([f"`scale = {scale:g}` on `driver.points.{name}`"], pid, None)


def _shown(kc: float, ki: float, span: float) -> str:
    seen = ki * span > _NO_INTEGRAL * kc
    ti = f"ti {duration(kc / ki, digits=2)}" if seen else "next to no integral"
    return f"kc {number(kc, digits=2)} and {ti}"
