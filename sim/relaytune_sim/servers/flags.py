"""Simulates a config's user-named points: mode bits, commands and conditions."""

from relaytune.config.loop import Config
from relaytune.points import POINTS, Values


def resting_flags(config: Config) -> Values:
    """Every condition holds, and all else is 0."""
    flags = {name: 0.0 for name in config.driver.points if name not in POINTS}
    for condition in config.condition:
        flags |= {name: value for name, value in condition.holds.items() if name in flags}
    return flags


class Flags:
    def __init__(self, config: Config) -> None:
        self._modes, self.values = config.modes, resting_flags(config)

    def get(self, name: str, mode: float) -> float:
        if name in self._modes.read_at:
            return self._modes.patterns.get(mode, {}).get(name, 0.0)
        return self.values[name]

    def set(self, name: str, value: float) -> float | None:
        """Return the mode whose command this write completes, if any."""
        self.values[name] = value
        for mode, (*earlier, last) in self._modes.commands.items():
            ready = all(step.pulse or self.values[step.point] == step.value for step in earlier)
            if ready and (last.point, 1.0 if last.pulse else last.value) == (name, value):
                return mode
        return None
