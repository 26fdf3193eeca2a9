"""`relaytune check`"""

from argparse import ArgumentParser, Namespace

from relaytune.cli import options

HELP = "read every point and show it; writes nothing"


def configure(parser: ArgumentParser) -> None:
    options.add_config(parser, or_site=True)
    options.add_json(parser)


def run(args: Namespace) -> int:
    from relaytune.cli.output import show
    from relaytune.config.groups import Site
    from relaytune.config.site import load_loop_or_site
    from relaytune.jobs.check import check
    from relaytune.jobs.choose import no_site

    if isinstance(loaded := load_loop_or_site(args.config), Site):
        from relaytune.jobs.site_care import check_site

        return show(check_site(loaded, args.loop), as_json=args.json)
    no_site(args.loop)
    return show(check(loaded), as_json=args.json)
