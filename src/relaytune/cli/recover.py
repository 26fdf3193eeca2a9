"""`relaytune recover`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from relaytune.cli import options

HELP = "put back the loops that a run left behind"


def configure(parser: ArgumentParser) -> None:
    options.add(parser, "config", "--loop")
    way = parser.add_mutually_exclusive_group().add_argument
    way(
        "--as-found",
        dest="way",
        action="store_const",
        const="as-found",
        help="also put back what a person, a restart or a trip has changed",
    )
    way(
        "--as-is",
        dest="way",
        action="store_const",
        const="as-is",
        help="write nothing, and close the journal: you have restored the loop yourself",
    )
    parser.add_argument(
        "--journal",
        type=Path,
        metavar="FILE",
        help="this loop's journal, if it was written under another name of the device",
    )
    options.add(parser, "--yes", "--json")


def run(args: Namespace) -> int:
    from relaytune.cli.attended import attended
    from relaytune.cli.output import show
    from relaytune.config.site import load_site
    from relaytune.jobs.recover import RecoverJob

    job = RecoverJob(load_site(args.config), args.loop, args.way or "mend", args.journal)
    with attended(job, yes=args.yes) as result:  # a signal ends the question, never the restore
        return show(result, as_json=args.json)
