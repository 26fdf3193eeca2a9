"""Several working points, from one run or from several, as a schedule and as one set."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from relaytune.control.forms import Form
from relaytune.control.model import DesignError
from relaytune.control.pid import Pid
from relaytune.errors import Invalid
from relaytune.formatting import number
from relaytune.jobs.settings import Tuning, finite
from relaytune.points import Values
from relaytune.store.fit_file import FitFile, UncertaintyPart
from relaytune.store.result import ModelPart, Result, SchedulePart
from relaytune.tuning.schedule import Plant, schedule

_WORTH_A_SCHEDULE = 1.5  # times the error after a load
PLANT = ("fit", "model", "noise", "uncertainty", "ultimate", "findings")


class WorkingPoint(NamedTuple):
    setpoint: float
    output: float
    tuning: Tuning  # knows the plant there
    stored: ModelPart | None = None  # its model, if an earlier run fitted it


def points_of(run: Result, evidence: FitFile, tuning: Tuning) -> list[WorkingPoint]:
    """Those of a stored schedule. `tuning` is the run's."""
    likely = [*evidence.schedule, *[None] * len(run.schedule or ())]
    return [
        WorkingPoint(
            row.setpoint,
            row.output,
            replace(
                tuning,
                model=row.model.plant,
                noise=row.model.noise,
                uncertainty=plants.plants if plants else None,
                ultimate=row.model.plant.ultimate_for(tuning.scan.period),
                warnings=[],
                findings=[],
                parts={},
            ),
            row.model,
        )
        for row, plants in zip(run.schedule or (), likely, strict=False)
    ]


def design_schedule(
    tuning: Tuning, points: Sequence[WorkingPoint], form: Form | None, held: Values | None
) -> None:
    """`tuning` gets the one set, and the plant on which that has the least margin."""
    plants = []
    for point in points:
        there = point.tuning
        there.take_extras()
        assert there.model
        plants.append(Plant(there.model, there.uncertainty, there.specification(there.noise)))
    randomly_disturbed = any(point.tuning.options.randomly_disturbed for point in points)
    regulation_error = max(point.tuning.options.regulation_error for point in points)
    options = replace(
        tuning.options, randomly_disturbed=randomly_disturbed, regulation_error=regulation_error
    )
    try:
        found = schedule(tuning.keys.rule or "optimal", plants, options)
    except DesignError as error:
        raise Invalid(str(error)) from None
    rows = []
    for point, row in zip(points, found.rows, strict=True):
        point.tuning.given = row.own
        point.tuning.make_design()
        own = point.tuning.result()
        assert own.model and own.settings
        rows.append(
            SchedulePart(
                setpoint=point.setpoint,
                output=point.output,
                model=point.stored or own.model,
                settings=own.settings,
                peak=finite(row.peak),
                cost=row.cost,
                in_device=as_typed(form, held, row.own.pid),
            )
        )
        at = f"At {number(point.setpoint)}: "
        tuning.warnings += [at + text for text in dict.fromkeys(own.warnings)]
        tuning.parts.setdefault("findings", []).extend(
            each.model_copy(update={"text": at + each.text}) for each in own.findings
        )
    for name in PLANT:
        setattr(tuning, name, getattr(points[found.tightest].tuning, name))
    tuning.given, tuning.parts["schedule"] = found.one_set, rows
    tuning.parts["model"] = rows[found.tightest].model
    tuning.make_design()
    worst = max(rows, key=lambda row: row.cost or 0.0)
    if worst.cost and worst.cost > _WORTH_A_SCHEDULE and not found.one_set.surge:
        tuning.warnings.append(
            f"One set for every working point costs {number(worst.cost, digits=2)} times the "
            f"error after a load at {number(worst.setpoint)}. If the controller can schedule its "
            "settings on the output, type in the rows; or straighten the valve's curve."
        )


def as_typed(form: Form | None, held: Values | None, pid: Pid) -> Values | None:
    if form and held:
        with suppress(DesignError):
            values = form.to_device(pid, math.copysign(1.0, held["p"]))
            return {name: values[name] for name in held if name in values}
    return None


def evidence_of(points: Sequence[WorkingPoint], tightest: FitFile) -> FitFile:
    """Every point's fitted curve, with a gap between each two."""
    time: list[float] = []
    fitted: list[float | None] = []
    for each in filter(None, (point.tuning.evidence() for point in points)):
        time += [*each.time, each.time[-1]]
        fitted += [*each.fitted, None]
    likely = [UncertaintyPart.of(x) if x else None for x in (p.tuning.uncertainty for p in points)]
    return FitFile(time=time, fitted=fitted, uncertainty=tightest.uncertainty, schedule=likely)
