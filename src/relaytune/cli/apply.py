"""`relaytune apply`"""

from argparse import ArgumentParser, Namespace

from relaytune.cli import options

HELP = "write a run's settings to its controller"


def configure(parser: ArgumentParser) -> None:
    options.add(parser, "folder", "--config", "--loop", "--yes", "--json")
    options.add_design(parser)


def run(args: Namespace) -> int:
    from relaytune.cli.attended import attended
    from relaytune.cli.output import show_after_a_change
    from relaytune.jobs.apply import apply_job

    job = apply_job(args.folder, args.config, args.loop, options.design_keys(args))
    with attended(job, yes=args.yes) as result:
        return show_after_a_change(job, result, as_json=args.json)
