"""The monitor of a slave that is closed while its master is tested."""

from collections import deque

from relaytune.config.loop import Config
from relaytune.formatting import number
from relaytune.safety.claim import OutputClaim
from relaytune.safety.monitors.in_auto import on_a_limit
from relaytune.safety.monitors.tick import Tick
from relaytune.safety.states import Alarm, Event

_WINDOW = 200  # samples: about two of the slave's own periods
_SATURATED = 0.4  # of those: a kick from the master is over sooner


class SlaveHolds:
    """A saturated slave no longer follows its master, whatever the cause."""

    def __init__(self, config: Config, claim: OutputClaim) -> None:
        self._config, self._claim = config, claim
        self._recent: deque[bool] = deque(maxlen=_WINDOW)

    def check(self, tick: Tick) -> None:
        if not (tick.request.under_master and tick.is_sample and tick.in_auto):
            return
        config, output = self._config, tick.values["output"]
        (low, high), slack = config.output.bounds, self._claim.allowance
        self._recent.append(on_a_limit(config, output))
        if not low - slack <= output <= high + slack or sum(self._recent) > _SATURATED * _WINDOW:
            raise Alarm(
                Event.OUTPUT_LIMIT,
                f"In cascade, {config.loop.name} drove its output to "
                f"{number(output, config.output.unit)}, on or beyond `output.limits`. Lower its "
                "master's `experiment.amplitude`, or test with this valve further from its limit.",
            )
