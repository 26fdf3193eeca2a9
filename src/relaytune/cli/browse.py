"""`relaytune browse`"""

import tomllib
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

from relaytune.cli import options
from relaytune.points import DEPTH, NODES

HELP = "find a server's PID blocks and write a config for each; only reads"
_DEEPEST = 100


def _key_and_value(text: str) -> tuple[str, Any]:
    """A mistake is not repeated, since it may hold a password."""
    key, sign, value = text.partition("=")
    if not (sign and key.strip().isidentifier()):
        raise ArgumentTypeError("write it as KEY=VALUE, as in slot=2")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError("must be a whole number above 0")
    return int(text)


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("url", metavar="URL", help="opc.tcp://HOST:4840 or logix://HOST")
    add("--out", type=Path, default=Path(), metavar="DIR", help="for the configs; default: here")
    add(
        "--driver",
        type=_key_and_value,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a key of [driver], such as security=Sign or slot=2; may be repeated",
    )
    levels = f"default: {DEPTH}; at most {_DEEPEST}"
    add("--depth", type=_count, default=DEPTH, metavar="N", help=levels)
    add("--max-nodes", type=_count, default=NODES, metavar="N", help=f"default: {NODES}")
    options.add(parser, "--json")


def run(args: Namespace) -> int:
    from relaytune.cli.output import show
    from relaytune.jobs.browse import Browse

    job = Browse(args.url, dict(args.driver), args.out, min(args.depth, _DEEPEST), args.max_nodes)
    return show(job.run(), as_json=args.json)
