"""`relaytune verify`"""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from relaytune.cli import options

HELP = "try settings in closed loop, against the prediction"


def configure(parser: ArgumentParser) -> None:
    add, finite, seconds = parser.add_argument, options.finite, options.seconds
    add("config", type=Path, metavar="CONFIG", help="the loop's TOML file")
    add("folder", type=Path, metavar="RUN", nargs="?", help="the run whose settings to try")
    add("--kc", type=options.positive, metavar="K", help="instead of a run: the ideal form's gain")
    add("--ti", type=seconds, metavar="T", help="the integral time")
    add("--td", type=seconds, metavar="T", help="the derivative time; default: 0")
    add("--step", type=finite, metavar="X", help="of the setpoint; default: within the amplitude")
    add("--hold", type=seconds, default=0.0, metavar="T", help="then stay this long in auto")
    options.add(parser, "--yes", "--out", "--no-report", "--watch", "--json")
    options.add_design(parser)


def run(args: Namespace) -> int:
    from relaytune.cli.attended import attended
    from relaytune.cli.output import show_after_a_change, show_with_report
    from relaytune.jobs.rollback import rollback_job
    from relaytune.jobs.verify import verify_job
    from relaytune.views.report import with_revised_report

    terms, keys = (args.kc, args.ti, args.td), options.design_keys(args)
    job = verify_job(
        args.config, args.folder, terms, keys, step=args.step, hold=args.hold, out=args.out
    )
    with attended(job, yes=args.yes, live_page=args.watch) as result:
        status = show_with_report(with_revised_report(job, result), args)
    offered = result.verification and result.verification.rollback_advised and not job.stop.error
    if args.folder and offered and not (args.yes or args.json) and sys.stdin.isatty():
        with attended(job := rollback_job(args.folder, args.config, None)) as result:
            status = max(status, show_after_a_change(job, result, as_json=False))
    return status
