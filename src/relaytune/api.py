"""The Python API, for notebooks and scripts. Each job returns the `Result` that `--json` prints."""

import signal
import sys
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from relaytune.client.job import NOT_CONFIRMED, Event, Job
from relaytune.config.file import parse_config, validate
from relaytune.config.loop import Config
from relaytune.control.model import Model, Reals
from relaytune.errors import Invalid
from relaytune.identify.structures import MODEL_SETS
from relaytune.jobs.apply import apply_job
from relaytune.jobs.design import design_from_model
from relaytune.jobs.fit import fit_file as fit_a_log
from relaytune.jobs.fit import fit_samples
from relaytune.jobs.rollback import rollback_job
from relaytune.jobs.survey import Asked, survey_files
from relaytune.jobs.tune import tune_job
from relaytune.jobs.verify import verify_job
from relaytune.logs.export import Timing
from relaytune.logs.log import Selection
from relaytune.logs.tags import Kind
from relaytune.runtime.signals import stop_on_signals
from relaytune.schema import Delay, Duration, Number, Positive, Section, Whole
from relaytune.store.result import Result
from relaytune.tuning.requirements import DesignKeys
from relaytune.views import notebook
from relaytune.views.report import with_revised_report

__all__ = [
    "Invalid",
    "Model",
    "Result",
    "apply",
    "design",
    "fit",
    "fit_file",
    "rollback",
    "survey",
    "to_control",
    "tune",
    "verify",
]
File = str | PathLike[str]
Result.forms |= {"text": notebook.as_text, "html": notebook.as_html}


def design(model: Model, *, sample_time: float = 0.0, **keys: Any) -> Result:
    """Settings for a model. `keys` are those of a config's `[design]` table."""
    return design_from_model(model, validate(DesignKeys, keys, "design"), sample_time)


def fit(
    time: ArrayLike,
    pv: ArrayLike,
    output: ArrayLike,
    *,
    model: str = "auto",
    initial_output: float | None = None,
    setpoint: ArrayLike | None = None,
    **keys: Any,
) -> Result:
    """A model and settings from samples. A missing PV is NaN.

    Time is in seconds, or in the dates or durations of NumPy, pandas or `datetime`. Give the
    `setpoint` of a loop that was in auto.
    """
    try:
        t, y, u = _seconds(time), np.asarray(pv, dtype=float), np.asarray(output, dtype=float)
    except (TypeError, ValueError) as error:
        raise Invalid(f"time, pv and output must hold numbers, or time dates: {error}.") from None
    if t.ndim != 1 or len(t) < 2 or not t.shape == y.shape == u.shape:
        raise Invalid("time, pv and output must be sequences of one length.")
    if not (np.isfinite(t + u).all() and (np.diff(t) > 0).all()):
        raise Invalid("time must rise from sample to sample, and time and output must be finite.")
    _check_model_set(model)
    r = None if setpoint is None else np.asarray(setpoint, dtype=float)
    if r is not None and r.shape != t.shape:
        raise Invalid("setpoint must be a sequence as long as time.")
    design_keys = validate(DesignKeys, keys, "fit")
    return fit_samples(t - t[0], y, u, design_keys, model, initial_output, setpoint=r)[0]


def _seconds(time: ArrayLike) -> Reals:
    stamps = np.asarray(time)
    first = stamps.flat[0] if stamps.size else None
    if stamps.dtype.kind in "mM" and stamps.size:
        return np.asarray((stamps - first) / np.timedelta64(1, "s"), dtype=float)
    if isinstance(first, datetime) and first.tzinfo:  # a difference would ignore summer time
        return np.array([stamp.timestamp() - first.timestamp() for stamp in stamps])
    if isinstance(first, datetime | timedelta):
        return np.array([(stamp - first).total_seconds() for stamp in stamps])
    return stamps.astype(float)


def fit_file(
    file: File,
    *,
    time: str | None = None,
    pv: str | None = None,
    output: str | None = None,
    setpoint: str | None = None,
    loop: str | None = None,
    start: str | float | None = None,
    end: str | float | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    sample_time: float | None = None,
    model: str = "auto",
    initial_output: float | None = None,
    step_to: float | None = None,
    out: File | None = None,
    **keys: Any,
) -> Result:
    """As `relaytune fit`, whose `--from` and `--to` are `start` and `end`."""
    _check_model_set(model)
    given = {"time_unit": time_unit, "date_order": date_order, "sample_time": sample_time}
    read = validate(
        _Log, given | {"initial_output": initial_output, "step_to": step_to}, "fit_file"
    )
    columns = (_word(time), _word(pv), _word(output))
    selection = Selection(
        *columns,
        time_unit,
        date_order,
        _word(start),
        _word(end),
        _word(setpoint),
        read.sample_time,
        step_to,
        loop,
    )
    return fit_a_log(
        Path(file),
        selection,
        validate(DesignKeys, keys, "fit_file"),
        model_set=model,
        initial_output=initial_output,
        scan=read.sample_time,
        out=_path(out),
        keep=out is not None,
    )


def survey(
    files: File | Sequence[File],
    *,
    kind: str | None = None,
    loops: Sequence[str] | None = None,
    models: int = 5,
    time: str | None = None,
    pv: str | None = None,
    output: str | None = None,
    setpoint: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    sample_time: float | None = None,
    out: File | None = None,
) -> Result:
    """As `relaytune survey`. The result's `loops` are ranked, worst first."""
    given = {"time_unit": time_unit, "date_order": date_order, "sample_time": sample_time}
    read = validate(_Log, given | {"kind": kind, "models": models}, "survey")
    if not (paths := [files] if isinstance(files, str | PathLike) else list(files)):
        raise Invalid("survey needs at least one file.")
    timing = Timing(_word(time), time_unit, date_order, read.sample_time)
    columns = (_word(pv), _word(output), _word(setpoint))
    asked = Asked(timing, columns, kind, _names(loops) or (), models)
    return survey_files(list(map(Path, paths)), asked, _path(out), keep=out is not None)


class _Log(Section):
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None
    date_order: Literal["dmy", "mdy"] | None
    sample_time: Duration | None
    initial_output: Number | None = None
    step_to: Number | None = None
    kind: Kind | None = None
    models: Whole = 0


def _word(value: object) -> str | None:
    return None if value is None else str(value)


def _check_model_set(model: str) -> None:
    if model not in MODEL_SETS:
        raise Invalid("model must be auto, fopdt, sopdt or integrator.")


def tune(
    config: File | Mapping[str, Any],
    *,
    write: bool = False,
    yes: bool = False,
    out: File | None = None,
) -> Result:
    """Run the experiment. A real plant moves only with `yes`. `out` names a run folder to keep.

    For a site's file, the result has each loop's own in `loops`.
    Ctrl-C, or another signal, first puts the loop back, and then reaches the caller.
    """
    job = tune_job(_config(config), write=write, out=_path(out), keep=out is not None)
    return _carry_out(job, yes)


def verify(
    config: File | Mapping[str, Any],
    run: File | Result | None = None,
    *,
    kc: float | None = None,
    ti: float | None = None,
    td: float | None = None,
    step: float | None = None,
    hold: float = 0.0,
    yes: bool = False,
    out: File | None = None,
    **keys: Any,
) -> Result:
    """Try a kept run's settings in closed loop; or `kc`, `ti` and `td`; or the device's own."""
    given = {"kc": kc, "ti": ti, "td": td, "step": step, "hold": hold}
    trial = validate(_Trial, given, "verify")
    job = verify_job(
        _config(config),
        None if run is None else _folder(run),
        (trial.kc, trial.ti, trial.td),
        keys,
        step=trial.step,
        hold=trial.hold,
        out=_path(out),
        keep=out is not None,
    )
    return _carry_out(job, yes)


def apply(
    run: File | Result,
    *,
    config: File | None = None,
    loops: Sequence[str] | None = None,
    yes: bool = False,
    **keys: Any,
) -> Result:
    """Write a kept run's settings. `keys`, such as `ms`, design them again first."""
    return _carry_out(apply_job(_folder(run), _path(config), _names(loops), keys), yes)


def rollback(
    run: File | Result,
    *,
    config: File | None = None,
    loops: Sequence[str] | None = None,
    yes: bool = False,
) -> Result:
    """Put back the settings from before a run."""
    return _carry_out(rollback_job(_folder(run), _path(config), _names(loops)), yes)


class _Trial(Section):
    kc: Positive | None
    ti: Duration | None
    td: Delay | None
    step: Number | None
    hold: Delay


def _path(file: File | None) -> Path | None:
    return None if file is None else Path(file)


def _names(loops: Sequence[str] | None) -> Sequence[str] | None:
    return [loops] if isinstance(loops, str) else loops


def _config(config: File | Mapping[str, Any]) -> Path | Config:
    return parse_config(config) if isinstance(config, Mapping) else Path(config)


def _folder(run: File | Result) -> Path:
    if not isinstance(run, Result):
        return Path(run)
    if not run.folder:
        raise Invalid("That run was not kept, so it has no way back. Make it with `out=`.")
    return Path(run.folder)


def _carry_out(job: Job, yes: bool) -> Result:
    def answer(event: Event) -> None:
        if event["event"] == "proposal" and not (yes and job.confirm(event["id"])):
            job.stop.set(NOT_CONFIRMED, "not-confirmed")

    job.subscribe(answer)
    with stop_on_signals(job.stop):
        result = with_revised_report(job, job.run())
    if job.stop.signal:
        if result.status == "unsafe":  # the caller will not get to see the result
            print(result.message, file=sys.stderr, flush=True)
        signal.raise_signal(job.stop.signal)
    return result


def to_control(model: Model, pade_order: int = 6) -> Any:
    """A python-control `TransferFunction`, with the dead time as a Padé approximation."""
    import control

    delay = control.tf(*control.pade(model.dead_time, pade_order))
    return control.tf(list(model.num), list(model.den)) * delay
