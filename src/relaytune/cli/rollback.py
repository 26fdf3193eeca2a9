"""`relaytune rollback`"""

from argparse import ArgumentParser, Namespace

from relaytune.cli import options

HELP = "put back the settings from before a run"


def configure(parser: ArgumentParser) -> None:
    options.add(parser, "folder", "--config", "--loop", "--yes", "--json")


def run(args: Namespace) -> int:
    from relaytune.cli.attended import attended
    from relaytune.cli.output import show_after_a_change
    from relaytune.jobs.rollback import rollback_job

    job = rollback_job(args.folder, args.config, args.loop)
    with attended(job, yes=args.yes) as result:
        return show_after_a_change(job, result, as_json=args.json)
