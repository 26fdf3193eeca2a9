"""A run's settings as its device would take them. It passes the same gate, without a link."""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from relaytune.config.file import driver_class
from relaytune.config.loop import Config
from relaytune.control.margins import margins, objection
from relaytune.control.pid import Pid, Scan
from relaytune.driver import Driver, LinkError, Refused
from relaytune.errors import Aborted
from relaytune.points import AUTO, MANUAL, Values
from relaytune.safety.gate import NewSettings, Unfit, device_values
from relaytune.store.result import PRESENT, Result, ScorePart
from relaytune.tuning.comparison import score


def new_settings(run: Result, folder: Path) -> NewSettings:
    if run.settings is None or run.model is None or run.verification:
        raise Aborted(f"{folder} has no settings to use. {run.message}".strip())
    ms = run.design.ms if run.design else 0.0
    return NewSettings(
        run.settings.pid,
        run.settings.action,
        run.model.plant,
        ms,
        run.settings.extras,
        tuple(row.model.plant for row in run.schedule or ()),
        run.pair.cross.plant if run.pair and run.pair.cross else None,
    )


@dataclass
class _Registers:
    config: Config
    driver: Driver[Any]
    whole: Values

    def stored(self, name: str, value: float) -> float:
        with suppress(LookupError, AttributeError, LinkError):  # only its server knows the type
            return self.driver.stored(name, value)
        if name not in self.whole:
            return value
        point = self.driver.points[name]
        if abs(raw := round(point.to_raw(value))) > self.whole[name]:
            raise Refused(f"{point.location} cannot hold the raw value {raw}. Check its `scale`.")
        return float(point.reading(raw).value)


class Offer:
    """`config` has the block as the run read it. It is None for a log."""

    def __init__(self, run: Result, config: Config | None) -> None:
        self._run, self._own = run, new_settings(run, Path())
        self._old = run.device.old if run.device and config else None
        self._registers = None
        if run.device and config and self._old:
            driver = driver_class(config.driver.kind, "config").from_config(config)
            self._registers = _Registers(config, driver, run.device.whole)

    def values(self, **changes: Any) -> Values | None:
        """With these fields of `NewSettings` changed. None if there is no controller to hold them.

        Raises Unfit where `apply` would refuse them.
        """
        settings = replace(self._own, **changes)
        if self._registers:
            found = (self._run.device.found if self._run.device else None) or {}
            return self._in(MANUAL if found.get("mode") == "manual" else AUTO, settings)
        assert settings.model
        scan = Scan(**self._run.design.scan.model_dump()) if self._run.design else Scan()
        found_margins = margins(settings.model, settings.pid, replace(scan, **settings.extras))
        if problem := objection(found_margins, settings.ms):
            raise Unfit(problem)
        return None

    def made(self) -> Result:
        """The run, with the values that `apply` would write, or with its objection."""
        run, values, problem = self._run.model_copy(), None, None
        try:
            values = self.values()
        except Unfit as error:
            problem = error.reason.rstrip(".")
            with suppress(Unfit):  # a block that takes none in auto can have them typed in
                values = self._in(MANUAL, self._own) if self._registers else None
        assert run.settings
        run.settings = run.settings.model_copy(update={"objection": problem})
        if run.device and self._old and values:
            run.device = run.device.model_copy(update={"new": {k: values[k] for k in self._old}})
        return run

    def _in(self, mode: float, settings: NewSettings) -> Values:
        assert self._registers and self._old
        return device_values(self._registers, settings, self._old | {"mode": mode})


def offered(run: Result, config: Config | None) -> Result:
    """Unchanged if it has no settings to offer, or has written them."""
    waiting = run.settings and run.model and not (run.verification or run.tried or run.written)
    return Offer(run, config).made() if waiting and run.status != "unsafe" else run


def old_against_new(run: Result, config: Config) -> list[ScorePart] | None:
    """The run's comparison, with the rows of its own settings and the device's old ones anew."""
    assert run.settings and run.model
    model, rule, held = run.model.plant, run.settings.rule, run.device and run.device.old

    def row(name: str, pid: Pid, scan: Scan) -> ScorePart:
        return ScorePart(**asdict(score(name, model, pid, scan)))

    old = config.form.from_device(held) if held else None
    rows = [row(PRESENT, old, config.scan_with(held))] if old and held else []
    rows.append(row(rule, run.settings.pid, config.scan_with(run.settings.extras)))
    return rows + [other for other in run.comparison or () if other.rule not in (PRESENT, rule)]
