"""A model and settings from a logged test."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from relaytune.control.model import Reals
from relaytune.control.pid import Scan
from relaytune.errors import Invalid, RelaytuneError
from relaytune.formatting import number, printable
from relaytune.identify.clamp import unclamped_rows
from relaytune.identify.feedback import moves_like_a_controller
from relaytune.identify.trace import Excitation, Trace, logged_moves
from relaytune.logs.log import Selection, read_log
from relaytune.results import build
from relaytune.results.comparison import compare
from relaytune.results.stored import as_measured
from relaytune.store.fit_file import FitFile
from relaytune.store.result import LogPart, LoopPart, Result, time_stamp
from relaytune.store.run_folder import RunFolder
from relaytune.tuning.design import design
from relaytune.tuning.requirements import DesignKeys, Requirements
from relaytune.validate import notes
from relaytune.validate.model import Conditions
from relaytune.validate.validation import examine


def fit_file(
    path: Path,
    selection: Selection,
    keys: DesignKeys,
    model_set: str = "auto",
    initial_output: float | None = None,
    scan: float | None = None,
    *,
    out: Path | None = None,
    keep: bool = True,
) -> Result:
    """`keep` saves a run folder."""
    if selection.step_to is not None and (initial_output is None or selection.output):
        raise Invalid(
            "`--step-to` stands in for an output column. Give it with `--initial-output`, the "
            "output before the step, and without `--output`."
        )
    log = read_log(path, selection)
    folder = RunFolder.create(out, path.stem) if keep else None
    earlier = log.output_before if initial_output is None else initial_output
    time, pv, output = map(printable, log.names)
    name, setpoint = printable(path.name), log.setpoint_name and printable(log.setpoint_name)
    result, fit = fit_samples(
        log.time, log.pv, log.output, keys, model_set, earlier, scan, log.setpoint
    )
    columns = {"time": time, "pv": pv, "output": output}
    result = result.but(
        log=LogPart(
            file=name, rows=len(log.time), time_unit=log.time_read_as, setpoint=setpoint, **columns
        ),
        loop=LoopPart(name=name),
        folder=str(folder.path) if folder else None,
        warnings=[*log.warnings, *result.warnings],
    )
    if folder is None:
        return result
    flags = {k: v for k, v in vars(selection).items() if v is not None}
    flags |= {"file": path.name, **columns, "model": model_set}
    try:
        folder.save_tables({"log": flags, "design": keys.model_dump(exclude_none=True)})
        folder.save_trace(log.time, log.pv, log.output, log.setpoint)
        folder.save_fit_file(fit)
        folder.save_result(result)
    except OSError as error:
        return result.noting(f"The result could not be saved: {error.strerror}.")
    return result


def fit_samples(
    time: Reals,
    pv: Reals,
    output: Reals,
    keys: DesignKeys,
    model_set: str = "auto",
    initial_output: float | None = None,
    scan: float | None = None,
    setpoint: Reals | None = None,
    *,
    compared: bool = True,
) -> tuple[Result, FitFile]:
    """`scan` is the controller's, in seconds. By default it is the log's sample time."""
    rows, left_out = (time, pv, output), []
    whole = Trace(time, pv, output, float(output[0]), kind=Excitation.LOG)
    if count := unclamped_rows(whole):
        left_out.append(
            f"The first {count} rows were left out. Their outputs reach "
            f"{number(float(abs(output[:count]).max()), digits=3)}, and the PV did not follow "
            "them, so they seem to have been logged before the controller clamped them."
        )
        time, pv, output, initial_output = time[count:], pv[count:], output[count:], None
        setpoint = None if setpoint is None else setpoint[count:]
    known, first = initial_output is not None, float(output[0])
    before = first if initial_output is None else initial_output
    trace = Trace(time, pv, output, before, kind=Excitation.LOG, initial_output_known=known)
    amplitude = float(abs(trace.moves[1]).max(initial=0.0)) or None
    asked = Requirements(keys, Scan(scan or trace.sample_time), amplitude=amplitude)
    setpoint = setpoint if setpoint is not None and np.isfinite(setpoint).any() else None
    moves = None if setpoint is None else logged_moves(time, setpoint)
    if moves and len(moves[0]) and moves_like_a_controller(trace):
        trace = replace(trace.in_closed_loop(moves, asked.scan.period), initial_output_known=True)
    result = Result(duration=trace.span, started=time_stamp(), design=build.design_part(asked))
    result, fit = result.noting(*left_out), FitFile()
    try:
        validation = examine(trace, Conditions(asked, logged_setpoint=setpoint), model_set)
        result, fit = build.with_validation(result, validation), build.fit_file(validation.fit)
        if validation.refusal:
            result = build.without_a_false_model(result, validation.refusal)
            raise validation.refusal.error("No settings.", "Record a new log with larger moves")
        assert validation.case
        if len(trace.moves[0]) == 1 and trace.moves[0][0] > time[0]:
            result = result.but(step=build.step_part(validation.case.fit))
        made = design(as_measured(validation.plant, result), asked)
        warnings = notes.on_the_settings(validation.case, None)
        result = build.with_design(result, made).noting(*warnings)
        result = result.but(comparison=compare(made) if compared else None)
    except RelaytuneError as error:
        result = result.failed(error)
    return build.with_curves(result, rows, fit), fit
