"""Printing a result. A closed stream never changes the exit status."""

import os
import sys
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from relaytune.client.job import Job
from relaytune.errors import EXIT_STATUS, RelaytuneError
from relaytune.store.result import Result, SiteResult
from relaytune.views.summary import summary
from relaytune.views.terminal import say, write


def show(
    result: Result, *, as_json: bool, all_rules: bool = False, run: Result | None = None
) -> int:
    """`run` is the stored one that the next step follows from, if that is not `result`."""
    if as_json:
        write(sys.stdout, result.model_dump_json(indent=2, ensure_ascii=True) + "\n")
    else:
        summary(result, all_rules=all_rules, run=run)
    if result.status != "ok":
        say(result.message, "bold red")
        say(f"Reason: {result.reason} (see Refusals in the manual)", "dim")
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except (OSError, ValueError, AttributeError):
            with suppress(OSError, ValueError, AttributeError):  # or the interpreter tries again
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    return EXIT_STATUS[result.status]


def show_after_a_change(job: Job, result: Result, *, as_json: bool) -> int:
    """The run's report says what its device was last given, so it follows every change."""
    from relaytune.views.report import with_revised_report

    run = result = with_revised_report(job, result)
    if job.revises and result.written and not isinstance(result, SiteResult):
        with suppress(RelaytuneError):
            run = job.revises.placed_result()
    return show(result, as_json=as_json, run=run)


def show_with_report(result: Result, args: Namespace) -> int:
    if result.folder and not args.no_report:
        from relaytune.views.report import with_report

        result = with_report(Path(result.folder), result)
    return show(result, as_json=args.json, all_rules=getattr(args, "all_rules", False))
