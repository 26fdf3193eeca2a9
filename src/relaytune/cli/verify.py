"""`relaytune verify`"""

import sys
from argparse import ArgumentParser, Namespace

from relaytune.cli import options

HELP = "try settings in closed loop, against the prediction"


def configure(parser: ArgumentParser) -> None:
    options.add_config(parser)
    options.add_run(parser, "?")
    add = parser.add_argument
    add(
        "--kc",
        type=options.positive,
        metavar="K",
        help="instead of a run: the gain, in the ideal form",
    )
    add("--ti", type=options.seconds, metavar="T", help="the integral time")
    add("--td", type=options.seconds, metavar="T", help="the derivative time; default: 0")
    add(
        "--step",
        type=options.finite,
        metavar="X",
        help="of the setpoint; default: within the amplitude",
    )
    add(
        "--hold",
        type=options.seconds,
        default=0.0,
        metavar="T",
        help="then hold the loop for a load test",
    )
    options.add_yes(parser)
    options.add_folder(parser)
    options.add_watch(parser)
    options.add_json(parser)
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
