"""`relaytune fit`"""

from argparse import ArgumentParser, Namespace
from dataclasses import fields
from pathlib import Path

from relaytune.cli import options

HELP = "find a model and settings from a logged test"


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="CSV, text or a workbook")
    options.add(parser, *options.OF_A_LOG)
    add("--model", choices=("auto", "fopdt", "sopdt", "integrator"), default="auto")
    add("--from", dest="start", metavar="T", help='a time as in the file, or "10 min" into it')
    add("--to", dest="end", metavar="T", help="as --from")
    add("--initial-output", type=options.finite, metavar="X", help="the output before the log")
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
    options.add(parser, "--out", "--no-report", "--all-rules", "--json")
    options.add_design(parser)


def run(args: Namespace) -> int:
    from relaytune.cli.output import show_with_report
    from relaytune.config.file import validate
    from relaytune.jobs.fit import fit_file
    from relaytune.logs.log import Selection
    from relaytune.tuning.requirements import DesignKeys

    selection = Selection(**{key.name: getattr(args, key.name) for key in fields(Selection)})
    keys = validate(DesignKeys, options.design_keys(args), "arguments")
    given = args.model, args.initial_output, args.sample_time
    result = fit_file(args.file, selection, keys, *given, out=args.out)
    return show_with_report(result, args)
