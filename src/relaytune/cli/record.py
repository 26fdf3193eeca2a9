"""`relaytune record`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from relaytune.cli import options

HELP = "log a loop or a site to a CSV file; writes nothing to the device"


def configure(parser: ArgumentParser) -> None:
    options.add(parser, "config", "--loop")
    add = parser.add_argument
    add(
        "--for", dest="span", type=options.seconds, required=True, metavar="T", help='such as "3 d"'
    )
    add("--out", type=Path, required=True, metavar="FILE", help="a new file")
    add("--every", type=options.seconds, metavar="T", help="default: the shortest `sample_time`")
    options.add(parser, "--json")


def run(args: Namespace) -> int:
    from relaytune.cli.output import show
    from relaytune.clock import Stop
    from relaytune.config.site import load_site
    from relaytune.jobs.record import record
    from relaytune.runtime.signals import stop_on_signals
    from relaytune.views.terminal import say

    site = load_site(args.config)
    names = site.picked(args.loop, whole_pairs=False)
    with stop_on_signals(stop := Stop()):
        result = record(site.loops, names, args.span, args.every, args.out, stop, say)
        return show(result, as_json=args.json)
