"""`relaytune ui`"""

import os
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from relaytune.cli import options
from relaytune.errors import Invalid

HELP = "open the workbench in a browser"


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "folder",
        type=Path,
        nargs="?",
        default=Path(),
        metavar="FOLDER",
        help="of loop files, site files, logs and runs; made if it is new; default: here",
    )
    add("--port", type=int, default=0, metavar="N", help="on 127.0.0.1; default: a free one")
    add("--no-browser", action="store_true", help="only print the address")
    options.add(parser, "--json")


def run(args: Namespace) -> int:
    import threading
    import webbrowser

    from relaytune import fence
    from relaytune.clock import Stop
    from relaytune.runtime.signals import stop_on_signals
    from relaytune.views.terminal import say, write
    from relaytune.web.server import Server

    server = Server(args.port)
    try:
        args.folder.mkdir(exist_ok=True)
        os.chdir(args.folder)
    except OSError as error:
        raise Invalid(
            f"{args.folder}: cannot be used as the workbench's folder ({error.strerror})."
        ) from None
    fence.put_around(Path.cwd())
    os.environ["PYTHONSAFEPATH"] = "1"  # a helper process imports nothing from that folder
    with stop_on_signals(stop := Stop()):
        write(sys.stderr if args.json else sys.stdout, f"The workbench is at {server.url}\n")
        say("Ctrl-C closes it, and puts back any loop that is under test.")
        if sys.stdout and sys.stdout.isatty() and not args.no_browser:  # it starts as we load
            url = server.launch_url()
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()

        from relaytune.cli.output import show
        from relaytune.store.result import Result
        from relaytune.web.workbench import serve

        result = Result(message="The workbench is closed.")
        if unsafe := serve(server, stop):
            message = "\n".join(f"{name}: {text}" for name, text in unsafe.items())
            result = Result(status="unsafe", reason="not-restored", message=message)
        return show(result, as_json=args.json)
