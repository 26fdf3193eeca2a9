"""`relaytune check`"""

from argparse import ArgumentParser, Namespace

from relaytune.cli import options

HELP = "read every point and show it; writes nothing"


def configure(parser: ArgumentParser) -> None:
    options.add(parser, "config", "--loop", "--json")


def run(args: Namespace) -> int:
    from relaytune.cli.output import show
    from relaytune.config.site import load_site
    from relaytune.jobs.check import check_site

    return show(check_site(load_site(args.config), args.loop), as_json=args.json)
