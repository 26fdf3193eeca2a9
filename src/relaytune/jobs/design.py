"""Settings without touching a plant: from a run, a model, or Ku and Pu."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from relaytune.config.file import validate
from relaytune.config.loop import MAX_WORKING_POINTS, Config, DesignKeys
from relaytune.control.model import Model, Ultimate
from relaytune.control.pid import Scan
from relaytune.errors import Aborted, Invalid
from relaytune.formatting import quoted
from relaytune.jobs import findings
from relaytune.jobs.schedule import (
    PLANT,
    WorkingPoint,
    as_typed,
    design_schedule,
    evidence_of,
    points_of,
)
from relaytune.jobs.settings import Tuning, time_stamp
from relaytune.jobs.typed import TypedBlock
from relaytune.store.fit_file import FitFile
from relaytune.store.result import DesignPart, Result
from relaytune.store.run_folder import RunFolder

_AT_REST = 16  # samples at the start of a test
_MAX_ORDER = 20  # beyond it, rounding in the coefficients moves equal lags far apart
_MAX_SPREAD = 1e150  # between a model's coefficients, so that their squares do not overflow


def _check(model: Model) -> None:
    if len(model.den) > _MAX_ORDER + 1:
        raise Invalid(
            f"A model may have {_MAX_ORDER} lags at most. Add the shortest ones to the dead time."
        )
    numbers = [*model.num, *model.den, model.dead_time]
    if (
        not all(map(math.isfinite, numbers))
        or model.dead_time < 0
        or len(model.num) > len(model.den)
    ):
        raise Invalid(
            "A model needs finite numbers, no negative dead time, and no more zeros than poles."
        )
    if not (any(model.num[-1:]) and any(model.den[:1]) and any(model.den[-2:])):
        raise Invalid("A model needs a gain, and may have one integrator at most.")
    sizes = [abs(c) for c in (*model.num, *model.den) if c]
    if max(sizes) > _MAX_SPREAD * min(sizes):
        raise Invalid("The model's lags are too long or too short to compute with. Use seconds.")
    if (model.poles.real >= 0).sum() > bool(model.runaway and not model.integrating):
        raise Invalid(
            "A model must be stable, apart from one integrator or one real pole that runs away. "
            "A resonance needs some damping, however little."
        )


def design_from_model(
    model: Model,
    keys: DesignKeys,
    scan: float = 0.0,
    margin: float = 45.0,
    block: TypedBlock | None = None,
) -> Result:
    _check(model)
    tuning = Tuning(keys, Scan(scan), phase_margin=margin, model=model)
    tuning.ultimate, tuning.findings = model.ultimate_for(scan), findings.of_model(model)
    _design(tuning, block)
    tuning.compare()
    return _typed(tuning.result(), block)


def design_from_ultimate(
    ku: float, pu: float, keys: DesignKeys, block: TypedBlock | None = None
) -> Result:
    """A negative `ku` stands for a plant whose PV falls as the output rises."""
    tuning = Tuning(keys, ultimate=Ultimate(abs(ku), pu), action="reverse" if ku > 0 else "direct")
    _design(tuning, block)
    return _typed(tuning.result(), block)


def design_from_run(
    folder: RunFolder,
    changes: dict[str, Any],
    *,
    compare: bool = True,
    block: TypedBlock | None = None,
) -> Result:
    """`changes` are keys of `[design]`; the others stay as the run had them."""
    run = folder.result()
    if run.model is None or run.settings is None or run.verification:
        raise Aborted(
            f"{folder.path} has no model that settings can be trusted on. {run.message}".strip()
        )
    if run.pair:
        raise Invalid(
            f"{folder.path} was designed together with {run.pair.partner}. Give the site's "
            f"folder, {quoted(str(folder.path.parent))}."
        )
    config, evidence = folder.config(), folder.evidence()
    tuning = tuning_of_run(run, evidence, config, changes)
    if block and config:
        spans = block.pv_span or config.form.pv_span, block.output_span or config.output.span
        block = TypedBlock(block.name, *spans)
    own = block and config and config.block and config.block.name == block.name
    _prepare(tuning, block, as_read=bool(own))
    if run.schedule:
        tuning.parts["findings"] = list(tuning.findings)
        points, old = points_of(run, evidence, tuning), run.device.old if run.device else None
        design_schedule(tuning, points, config.form if config else None, old)
        return _typed(tuning.result(loop=run.loop, assumes=run.assumes), block)
    tuning.make_design()
    if compare:
        held = run.device and (run.device.new if run.written else run.device.old)
        tuning.compare(config.form.from_device(held) if config and held else None)
    stored: dict[str, Any] = {"model": run.model, "loop": run.loop, "assumes": run.assumes}
    if not run.model.plant.limited_by_scan(tuning.scan.period):
        stored["ultimate"] = run.ultimate
    return _typed(tuning.result(**stored), block)


def design_from_runs(
    folders: Sequence[RunFolder], changes: dict[str, Any], out: Path | None = None
) -> Result:
    """Runs of one loop at several working points. The last gives the keys and the controller."""
    if len(folders) > MAX_WORKING_POINTS:
        raise Invalid(f"Give {MAX_WORKING_POINTS} runs at the most.")
    runs, last, points = [folder.result() for folder in folders], folders[-1], []
    config = last.config()
    for folder, run in zip(folders, runs, strict=True):
        if run.model is None or run.settings is None or run.verification or run.pair:
            raise Aborted(
                f"{folder.path} has no model of one loop that settings can be trusted on."
            )
        if run.device and runs[-1].device and run.device.id != runs[-1].device.id:
            raise Invalid(
                f"{folder.path} is of {run.device.id}, and {last.path} of {runs[-1].device.id}. "
                "Give runs of one loop."
            )
        if [x.in_device for x in run.assumes or ()] != [
            x.in_device for x in runs[-1].assumes or ()
        ]:
            raise Invalid(
                f"{folder.path} and {last.path} were tested through other settings of a slave. "
                "Tune the slave once, and then the master alone at each point, with `--loop`."
            )
    tuning = tuning_of_run(runs[-1], last.evidence(), config, changes)
    for folder, run in zip(folders, runs, strict=True):
        known = Tuning.from_run(run, evidence := folder.evidence(), tuning.keys)
        plant = {name: getattr(known, name) for name in PLANT}
        there = replace(tuning, **plant, warnings=[], parts={})
        here = WorkingPoint(*_working_point(folder, run, evidence), there, run.model)
        points += points_of(run, evidence, there) or [here]
    points.sort(key=lambda point: point.setpoint)
    device = runs[-1].device
    design_schedule(tuning, points, config.form if config else None, device.old if device else None)
    assert tuning.design
    if device and config:
        typed = as_typed(config.form, device.old, tuning.design.pid)
        new = device.old | typed if device.old and typed else None
        device = device.model_copy(update={"new": new, "pending": None, "writes": [], "left": None})
    result = tuning.result(
        loop=runs[-1].loop, device=device, started=time_stamp(), assumes=runs[-1].assumes
    )
    return result if out is None else _kept(result, points, last, out)


def _working_point(folder: RunFolder, run: Result, evidence: FitFile) -> tuple[float, float]:
    """The PV and the output: at rest before a test's first move, or over the whole of a log."""
    rows = folder.trace()
    rows = rows[rows[:, 0] >= evidence.time[0]] if evidence.time else rows
    if not np.isfinite(rows[:, 1]).any():
        raise Invalid(f"{folder.path}: has no trace.csv to show its working point.")
    rows = rows[np.isfinite(rows[:, 1])]
    pv, output = (rows if run.log else rows[:_AT_REST]).mean(axis=0)[1:3].tolist()
    return pv, output


def _kept(result: Result, points: Sequence[WorkingPoint], last: RunFolder, out: Path) -> Result:
    """As a run of its own, which `apply` can write."""
    folder = RunFolder.create(out, "")
    result.folder = str(folder.path)
    try:
        if config := last.config(to_write=True):
            folder.save_config(config)
        folder.save_evidence(evidence_of(points, FitFile()))
        folder.save_result(result)
    except OSError as error:
        raise Invalid(f"{out}: cannot be written ({error.strerror}).") from None
    return result


def _design(tuning: Tuning, block: TypedBlock | None) -> None:
    _prepare(tuning, block)
    tuning.make_design()


def _prepare(tuning: Tuning, block: TypedBlock | None, *, as_read: bool = False) -> None:
    """With `as_read`, the run has read this very block's traits from the device."""
    if block:
        block.check(tuning.keys)
    if block and not as_read:
        block.prepare(tuning)


def _typed(result: Result, block: TypedBlock | None) -> Result:
    return block.typed(result) if block else result


def tuning_of_run(
    run: Result, evidence: FitFile, config: Config | None, changes: dict[str, Any]
) -> Tuning:
    tuning = Tuning.from_run(run, evidence, _design_keys(run, config, changes))
    if tuning.amplitude is None and config:  # the first release did not store it
        tuning.amplitude = config.experiment.amplitude
    return tuning


def _design_keys(run: Result, config: Config | None, changes: dict[str, Any]) -> DesignKeys:
    """The run's own, with these changes."""
    keys = {"rule": run.settings.rule} if run.settings and not run.verification else {}
    keys |= config.design.model_dump(exclude_none=True) if config else {}
    stored = run.design or DesignPart()
    keys |= stored.model_dump(include=set(DesignKeys.model_fields), exclude_none=True)
    return validate(DesignKeys, keys | changes, "arguments")
