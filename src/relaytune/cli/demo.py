"""`relaytune demo`"""

from argparse import ArgumentParser, Namespace

from relaytune.cli import options

HELP = "tune the built-in PCT23 simulator"


def configure(parser: ArgumentParser) -> None:
    options.add(parser, "--out", "--no-report", "--watch", "--all-rules", "--json")


def run(args: Namespace) -> int:
    from relaytune.cli.attended import attended
    from relaytune.cli.output import show_with_report
    from relaytune.config.templates import load_template
    from relaytune.jobs.tune import tune_job

    with attended(tune_job(load_template("pct23"), out=args.out), live_page=args.watch) as result:
        return show_with_report(result, args)
