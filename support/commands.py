"""The command line, in this process or as the real program."""

import contextlib
import io
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import tomli_w

from relaytune.cli import main
from support import refusals

ROOT = Path(__file__).parents[1]
REASONS = refusals.listed()
PROGRAM = [sys.executable, "-m", "relaytune"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals or pseudo-terminals")


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} in the JSON"))


def cli(*arguments):
    """The exit status and the JSON result."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        status = main([*map(str, arguments), "--json"])
    result = strict(out.getvalue())
    assert status == {"ok": 0, "invalid": 2, "aborted": 3, "unsafe": 4}[result["status"]]
    assert "Please report" not in result["message"], result["message"]
    assert result["reason"] in (REASONS if status else {None}), result["message"]
    return status, result


def succeeds(*arguments):
    status, result = cli(*arguments)
    assert status == 0, result["message"]
    return result


def spawn(*arguments, **options):
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([*PROGRAM, *map(str, arguments)], text=True, **streams | options)


def succeeds_apart(*arguments):
    """In a process of its own, where its fits cannot hold up a plant that this one serves."""
    with spawn(*arguments, "--json") as command:
        result = strict(command.communicate()[0])
    assert command.returncode == 0, result["message"]
    return result


def saved(tables, name="loop.toml"):
    Path(name).write_text(tomli_w.dumps(tables), encoding="utf-8")
    return name


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return value


def missing(what):
    (pytest.fail if os.environ.get("RELAYTUNE_TESTS_NEED_TOOLS") else pytest.skip)(
        f"{what} is not installed"
    )


def program(name):
    return shutil.which(name) or missing(name)


def kill_both(client):
    """Both are frozen first, so that neither can stand in for the other."""
    both = [psutil.Process(client.pid), *psutil.Process(client.pid).children()]
    for act in (psutil.Process.suspend, psutil.Process.kill):
        for process in both:
            act(process)
    client.wait()
