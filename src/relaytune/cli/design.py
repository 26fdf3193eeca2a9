"""`relaytune design`"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from relaytune.cli import options
from relaytune.errors import Invalid

HELP = "design settings from runs, a model, or Ku and Pu; touches no plant"


def configure(parser: ArgumentParser) -> None:
    add, finite, seconds = parser.add_argument, options.finite, options.seconds
    add("folders", type=Path, metavar="RUN", nargs="*", help="several give a schedule and one set")
    add("--out", type=Path, metavar="DIR", help="keep the design of several runs, for `apply`")
    add("--ku", type=finite, metavar="K", help="the ultimate gain")
    add("--pu", type=seconds, metavar="P", help="the ultimate period")
    add("--gain", type=finite, metavar="K", help="PV units per output unit")
    add("--lag", type=seconds, action="append", metavar="T", help="a time constant; repeatable")
    add("--integrator", action="store_true", help="the plant integrates, so the gain is per second")
    add("--dead-time", type=seconds, metavar="L")
    add("--sample-time", type=seconds, default=0.0, metavar="T", help="the controller's scan")
    add("--phase-margin", type=options.positive, default=45.0, metavar="DEG", help="for kim")
    add("--block", metavar="NAME", help="give the settings as typed into it, such as rockwell-pide")
    add("--pv-span", type=options.positive, metavar="X", help="for a block whose gain is per span")
    add("--output-span", type=options.positive, metavar="X", help="likewise; default: 100")
    options.add(parser, "--all-rules", "--json")
    options.add_design(parser)


def run(args: Namespace) -> int:
    from relaytune.cli.output import show
    from relaytune.config.file import validate
    from relaytune.control.model import Model
    from relaytune.jobs import design
    from relaytune.results.block import TypedBlock
    from relaytune.store.folders import open_run
    from relaytune.tuning.requirements import DesignKeys

    point = args.ku is not None or args.pu is not None
    plant = args.gain is not None or args.dead_time is not None or args.lag or args.integrator
    if [bool(args.folders), point, bool(plant)].count(True) != 1:
        raise Invalid("Give one of: a run's folder; --ku and --pu; or --gain and --dead-time.")
    keys = validate(DesignKeys, options.design_keys(args), "arguments")
    if (args.pv_span or args.output_span) and not args.block:
        raise Invalid("`--pv-span` and `--output-span` are for a `--block`. Name one.")
    block = TypedBlock(args.block, args.pv_span, args.output_span) if args.block else None
    folders, changes = list(map(open_run, args.folders)), options.design_keys(args)
    if args.out and len(folders) < 2:
        raise Invalid("`--out` is for several runs. `apply` takes one run with the same flags.")
    if block and sum(len(folder.members()) for folder in folders) > 1:
        raise Invalid("`--block` takes the run of one loop, such as the one that `--out` keeps.")
    if folders[1:]:
        result = design.design_from_runs(folders, changes, args.out)
    elif folders:
        result = design.design_from_run(folders[0], changes, block)
    elif point:
        if not (args.ku and args.pu):
            raise Invalid("Give both --ku and --pu, and neither as 0.")
        result = design.design_from_ultimate(args.ku, args.pu, keys, block)
    else:
        if not args.gain or args.dead_time is None:
            raise Invalid("A model needs --gain, not 0, and --dead-time.")
        model = Model.from_lags(
            args.gain, args.lag or (), args.dead_time, integrator=args.integrator
        )
        result = design.design_from_model(model, keys, args.sample_time, args.phase_margin, block)
    return show(result, as_json=args.json, all_rules=args.all_rules)
