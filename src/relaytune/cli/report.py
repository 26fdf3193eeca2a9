"""`relaytune report`"""

from argparse import ArgumentParser, Namespace

from relaytune.cli import options
from relaytune.errors import Invalid

HELP = "write a run's HTML report again"


def configure(parser: ArgumentParser) -> None:
    options.add(parser, "folder", "--json")


def run(args: Namespace) -> int:
    from relaytune.cli.output import show
    from relaytune.store.result import Result
    from relaytune.views.report import write_report

    try:
        path = write_report(args.folder)
    except OSError as error:
        raise Invalid(f"{args.folder}: the report cannot be written ({error.strerror}).") from None
    return show(Result(message=f"Wrote {path}"), as_json=args.json)
