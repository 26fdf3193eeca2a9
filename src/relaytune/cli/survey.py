"""`relaytune survey`"""

import glob
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import get_args

from relaytune.cli import options
from relaytune.errors import Invalid
from relaytune.logs.tags import Kind

HELP = "rank the loops in logs, and say what each needs"


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", type=Path, nargs="+", metavar="FILE", help="CSV, text or workbooks")
    add("--kind", choices=get_args(Kind), help="of the loops whose tag does not show it")
    add("--models", type=int, default=5, metavar="N", help="fit the N worst loops; default: 5")
    options.add(parser, "--loop", *options.OF_A_LOG)
    add("--sample-time", type=options.seconds, metavar="T", help="for a log with no time column")
    options.add(parser, "--out", "--no-report", "--json")


def run(args: Namespace) -> int:
    from relaytune.cli.output import show_with_report
    from relaytune.jobs.survey import Asked, survey_files
    from relaytune.logs.export import Timing
    from relaytune.views.survey import progress_bar

    if args.models < 0:
        raise Invalid("`--models` must not be negative.")
    timing = Timing(args.time, args.time_unit, args.date_order, args.sample_time)
    columns = (args.pv, args.output, args.setpoint)
    asked = Asked(timing, columns, args.kind, args.loop or (), args.models)
    paths = [path for given in args.files for path in _expanded(given)]
    with progress_bar() as progress:
        result = survey_files(paths, asked, args.out, progress)
    return show_with_report(result, args)


def _expanded(path: Path) -> list[Path]:
    """Windows' shells leave a * to the program."""
    matches = [] if path.exists() else sorted(glob.glob(str(path)))  # noqa: PTH207
    return list(map(Path, matches)) or [path]
