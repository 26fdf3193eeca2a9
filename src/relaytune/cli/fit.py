"""`relaytune fit`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from relaytune.cli import options

HELP = "find a model and settings from a logged test"


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="CSV, text or a workbook")
    options.add_columns(parser)
    add("--model", choices=("auto", "fopdt", "sopdt", "integrator"), default="auto")
    options.add_time_format(parser)
    add(
        "--from",
        dest="start",
        metavar="T",
        help='a time as the file has it, or "10 min" from its start',
    )
    add("--to", dest="end", metavar="T", help="as --from")
    add(
        "--initial-output", type=options.finite, metavar="X", help="the output before the first row"
    )
    add(
        "--sample-time",
        type=options.seconds,
        metavar="T",
        help="the controller's scan; default: the log's. Without a time column, also between rows",
    )
    add(
        "--step-to",
        type=options.finite,
        metavar="X",
        help="for a log with no output column: the output from the first row on",
    )
    add("--loop", metavar="NAME", help="one loop of a file that holds several")
    options.add_folder(parser)
    options.add_all_rules(parser)
    options.add_json(parser)
    options.add_design(parser)


def run(args: Namespace) -> int:
    from relaytune.cli.output import show_with_report
    from relaytune.config.file import validate
    from relaytune.jobs.fit import fit_file
    from relaytune.logs.log import Selection
    from relaytune.tuning.requirements import DesignKeys

    result = fit_file(
        args.file,
        Selection(
            args.time,
            args.pv,
            args.output,
            args.time_unit,
            args.date_order,
            args.start,
            args.end,
            args.setpoint,
            args.sample_time,
            args.step_to,
            args.loop,
        ),
        validate(DesignKeys, options.design_keys(args), "arguments"),
        model_set=args.model,
        initial_output=args.initial_output,
        scan=args.sample_time,
        out=args.out,
    )
    return show_with_report(result, args)
