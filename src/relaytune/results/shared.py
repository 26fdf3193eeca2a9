"""Results whose settings suit several plants: several working points, or a pair of loops."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from relaytune.config.loop import Config
from relaytune.control import parameters
from relaytune.control.model import Model
from relaytune.control.pair import Pair, peaks, relative_gain
from relaytune.control.uncertainty import interval
from relaytune.formatting import number
from relaytune.points import Values
from relaytune.results.build import finite, model_part, with_design
from relaytune.results.device import as_typed
from relaytune.store.fit_file import FitFile, UncertaintyPart
from relaytune.store.result import ModelPart, PairPart, Result, SchedulePart
from relaytune.tuning.design import Design
from relaytune.tuning.known_plant import KnownPlant
from relaytune.tuning.requirements import Requirements
from relaytune.tuning.schedule import schedule

_WORTH_A_SCHEDULE = 1.5  # times the disturbance IAE


class WorkingPoint(NamedTuple):
    setpoint: float
    output: float
    plant: KnownPlant
    found: Result  # the model there, with its findings and warnings
    curve: FitFile = FitFile()


def with_schedule(
    result: Result,
    points: Sequence[WorkingPoint],
    asked: Requirements,
    config: Config | None,
    held: Values | None,
) -> tuple[Result, Design, FitFile]:
    """Add a row for each point, and the one set of settings. `held` are the device's settings."""
    made, rows = schedule([point.plant for point in points], asked), []
    for point, row in zip(points, made.rows, strict=True):
        own, at = with_design(point.found, row.own), f"At {number(point.setpoint)}: "
        assert own.model and own.settings
        rows.append(
            SchedulePart(
                setpoint=point.setpoint,
                output=point.output,
                model=own.model,
                settings=own.settings,
                peak=finite(row.peak),
                cost=row.cost,
                in_device=as_typed(config.form if config else None, held, row.own.tuning.pid),
            )
        )
        findings = [*result.findings, *(each.but(text=at + each.text) for each in own.findings)]
        warnings = [at + text for text in dict.fromkeys(own.warnings)]
        result = result.but(findings=findings).noting(*warnings)
    result = result.but(model=rows[made.tightest].model, ultimate=None, schedule=rows)
    result = with_design(result, made.one_set).but(findings=result.findings)
    worst = max(rows, key=lambda row: row.cost or 0.0)
    if worst.cost and worst.cost > _WORTH_A_SCHEDULE and not result.surge:
        result = result.noting(
            f"One set of settings for all working points gives {number(worst.cost, '', 2)} times "
            f"the disturbance IAE at {number(worst.setpoint)}. If the controller can schedule its "
            "settings on the output, type in the rows. Otherwise linearise the valve."
        )
    likely = [UncertaintyPart.of(x) if (x := each.plant.uncertainty) else None for each in points]
    curves = [point.curve for point in points if point.curve.time]  # None leaves a gap after each
    file = FitFile(
        time=[time for curve in curves for time in (*curve.time, curve.time[-1])],
        fitted=[pv for curve in curves for pv in (*curve.fitted, None)],
        uncertainty=likely[made.tightest],
        schedule=likely,
    )
    return result, made.one_set, file


def pair_part(
    index: int,
    names: Sequence[str],
    pair: Pair,
    likely: Sequence[Pair],
    designs: Sequence[Design] = (),
) -> PairPart:
    """For the loop with this index. max(Ms, Mt) needs both loops' `designs`."""
    # The inverse of the relative gain passes smoothly through 0 where the relative gain does not.
    inverses = [1 / (relative_gain(each) or 1e-300) for each in (pair, *likely)]
    low, high = interval(np.array(inverses), inverses[0])
    cross, bounded, peak = pair[index].cross, low * high > 0 and all(x.cross for x in pair), None
    if designs:
        pids = designs[0].tuning.pid, designs[1].tuning.pid
        scans = [design.scan for design in designs]
        peak = finite(float(peaks(pair, pids, scans)[1][index]))
    return PairPart(
        partner=names[1 - index],
        cross=_cross_path(cross, [each[index].cross for each in likely]) if cross else None,
        relative_gain=finite(relative_gain(pair)),
        relative_gain_interval=(1 / high, 1 / low) if bounded else (None, None),
        peak=peak,
    )


def _cross_path(model: Model, likely: Sequence[Model | None]) -> ModelPart:
    def ends(values: Sequence[float]) -> tuple[float, float]:
        return interval(np.array(values), values[0])

    count = len(parameters.lags(model))
    alike = [model, *(x for x in likely if x and x.integrating == model.integrating)]
    lags = [[*parameters.lags(each), *[0.0] * count] for each in alike]
    return model_part(model).but(
        gain_interval=ends([each.gain for each in alike] + [0.0] * likely.count(None)),
        lag_intervals=[ends([each[k] for each in lags]) for k in range(count)],
        dead_time_interval=ends([each.dead_time for each in alike]),
    )
