"""A model and settings from a logged test."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from relaytune.config.loop import DesignKeys
from relaytune.control.model import Reals
from relaytune.control.pid import Scan
from relaytune.errors import Aborted, Invalid, Status
from relaytune.formatting import duration, number, printable
from relaytune.identify.feedback import moves_like_a_controller
from relaytune.identify.fit import identify
from relaytune.identify.identification import Identification
from relaytune.identify.trace import Trace, logged_moves
from relaytune.jobs.adequacy import assess, residual_warnings, unseen
from relaytune.jobs.log_gate import refuse_closed_loop, refuse_contradicted, refuse_short
from relaytune.jobs.settings import Tuning, keep_curves, time_stamp
from relaytune.jobs.tune import step_part
from relaytune.logs.log import Selection, read_log
from relaytune.store.fit_file import FitFile
from relaytune.store.result import LogPart, LoopPart, Result
from relaytune.store.run_folder import RunFolder

_STEP_TEST = "In manual, wait for rest, step the output by 5 to 10 %, and log until the PV settles."


def fit_file(
    path: Path,
    selection: Selection,
    keys: DesignKeys,
    *,
    model_set: str = "auto",
    initial_output: float | None = None,
    scan: float | None = None,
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
    result, evidence = fit_samples(
        log.time,
        log.pv,
        log.output,
        keys,
        model_set,
        earlier,
        scan,
        log.setpoint,
        log.warnings,
        log=LogPart(
            file=name,
            rows=len(log.time),
            time=time,
            pv=pv,
            output=output,
            setpoint=setpoint,
            time_unit=log.time_read_as,
        ),
        loop=LoopPart(name=name),
        folder=str(folder.path) if folder else None,
    )
    if folder is None:
        return result
    flags = {k: v for k, v in vars(selection).items() if v is not None}
    flags |= {"file": path.name, "time": time, "pv": pv, "output": output, "model": model_set}
    try:
        folder.save_tables({"log": flags, "design": keys.model_dump(exclude_none=True)})
        folder.save_trace(log.time, log.pv, log.output, log.setpoint)
        folder.save_evidence(evidence)
        folder.save_result(result)
    except OSError as error:
        result.warnings.append(f"The result could not be saved: {error.strerror}.")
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
    warnings: Sequence[str] = (),
    compare: bool = True,
    **frame: object,
) -> tuple[Result, FitFile]:
    """`scan` is the controller's; by default it is the log's sample time."""
    trace = Trace(time, pv, output, float(output[0]) if initial_output is None else initial_output)
    tuning = Tuning(keys, Scan(scan or trace.sample_time), warnings=list(warnings))
    tuning.amplitude = float(abs(trace.moves[1]).max(initial=0.0)) or None
    if setpoint is not None and moves_like_a_controller(trace):
        moves = logged_moves(time, setpoint)
        if len(moves[0]):  # then the earlier output is whatever the controller had made it
            trace, initial_output = trace.in_closed_loop(moves, tuning.scan.period), None
    status: Status = "ok"
    started, message = time_stamp(), ""
    try:
        fit = _identify(
            trace, model_set, initial_output is None and not trace.setpoint, tuning.warnings
        )
        tuning.learn(fit)
        tuning.warnings += residual_warnings(fit)
        doubt = assess(fit, tuning.specification(fit.noise)).doubt
        if initial_output is not None:
            refuse_contradicted(trace, fit, model_set)
        refuse_closed_loop(trace, fit, setpoint, trusted=doubt is None)
        refuse_short(trace, fit)
        if doubt:
            raise Aborted(f"No settings, because {doubt.replace(' (`experiment.amplitude`)', '')}")
        if fit.model.dead_time < trace.sample_time:
            tuning.warnings.append(
                f"The dead time is under one sample ({duration(trace.sample_time)}), so it is "
                "poorly known. Log faster if you can."
            )
        if len(trace.moves[0]) == 1 and trace.moves[0][0] > time[0]:
            tuning.step = step_part(trace, fit)
        tuning.make_design()
        tuning.warnings += unseen(trace)
        if compare:
            tuning.compare()
    except (Aborted, Invalid) as error:
        status, message = error.status, str(error)
        if status == "aborted":  # what an untrusted fit says of a log is no evidence
            tuning.ultimate, frame["findings"] = None, []
    frame |= {"status": status, "message": message, "duration": trace.span, "started": started}
    result, evidence = tuning.result((), **frame), tuning.evidence() or FitFile()
    keep_curves(result, time, pv, output, evidence)
    return result, evidence


def _identify(
    trace: Trace, model_set: str, may_estimate: bool, warnings: list[str]
) -> Identification:
    """A log may begin at a step, or just after one, with the earlier output unknown."""
    known = trace.pv[np.isfinite(trace.pv)]
    if not len(trace.moves[0]):
        raise Aborted(
            f"The output never moved: it is {number(trace.initial_output)} in every row. If the "
            "log begins at the step, give the output before it with `--initial-output`. "
            f"Else: {_STEP_TEST}"
        )
    if not len(known) or not np.ptp(known):
        raise Aborted(f"The PV never moved. Check `--pv`, or test with a larger move. {_STEP_TEST}")
    fit = identify(trace, model_set, log=True, earlier_output=may_estimate)
    unlogged = 0.0 if fit.earlier_output is None else fit.earlier_output - trace.initial_output
    if abs(unlogged) >= 0.1 * abs(trace.moves[1]).max():
        warnings.append(
            "The log begins with the PV on the move. The output before the first row was estimated "
            f"as {number(fit.earlier_output, digits=3)}; if you know it, give `--initial-output`."
        )
    return fit
