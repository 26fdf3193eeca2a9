"""Settings from routine data, where two stretches of it give the same plant."""

import itertools

import numpy as np

from relaytune.assess.routine import Routine
from relaytune.config.loop import DesignKeys
from relaytune.control.margins import margins
from relaytune.control.pid import Scan
from relaytune.jobs.fit import fit_samples
from relaytune.logs.signal import held
from relaytune.store.result import Result
from relaytune.store.survey import StretchPart, SurveyedLoop

_ALIKE = 1.5  # the factor between two stretches' gains, and between their integral gains
_CALM = 1.4  # the bound on Ms: no test will have tried these settings
_PEAK = 1.6  # that the settings may have on any stretch's model


def offer_settings(part: SurveyedLoop, loop: Routine, stretches: list[slice]) -> None:
    fits = []
    for rows in stretches:
        if (result := _fit(loop, rows)).status == "ok":
            fits.append(result)
        start, end = (float(loop.time[k] - loop.time[0]) for k in (rows.start, rows.stop - 1))
        model = result.model if result.status == "ok" else None
        part.stretches.append(
            StretchPart(start=start, end=end, message=result.message, model=model)
        )
    if len(fits) < 2:
        part.evidence.append(
            f"Of {len(stretches)} stretches with moves, {len(fits) or 'none'} gave a model. "
            "Settings need two."
        )
        return
    worst = [max(_peak(one, on, loop.step) for on in fits) for one in fits]
    if min(worst) > _PEAK or not all(itertools.starmap(_agree, itertools.combinations(fits, 2))):
        part.evidence.append(
            f"The models of {len(fits)} stretches disagree, so it gets no settings."
        )
        return
    best = fits[worst.index(min(worst))]
    part.model, part.settings, part.robustness = best.model, best.settings, best.robustness
    part.evidence.append(f"The models of {len(fits)} stretches with moves agree.")


def _fit(loop: Routine, rows: slice) -> Result:
    assert loop.output is not None
    output = held(loop.output[rows])
    kept, time = np.isfinite(output), loop.step * np.arange(len(output))
    if kept.sum() < 2:
        return Result(status="aborted", message="The output was not logged there.")
    setpoint = None if loop.setpoint is None else held(loop.setpoint[rows])[kept]
    pv, keys = loop.pv[rows][kept], DesignKeys(ms=_CALM)
    return fit_samples(time[kept], pv, output[kept], keys, setpoint=setpoint, compare=False)[0]


def _peak(settings: Result, on: Result, step: float) -> float:
    assert settings.settings and on.model and on.settings
    if settings.settings.action != on.settings.action:
        return np.inf
    found = margins(on.model.plant, settings.settings.pid, Scan(step))
    return found.peak if found.stable else np.inf


def _agree(one: Result, other: Result) -> bool:
    assert one.settings and other.settings
    first, second = one.settings.pid, other.settings.pid
    gain = first.kc / second.kc
    return all(1 / _ALIKE <= x <= _ALIKE for x in (gain, gain * second.ti / first.ti))
