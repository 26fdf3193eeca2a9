"""Who may ask the workbench, and for what."""

import json
import os
import re
import shutil
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from aiohttp import web

from relaytune.logs.limits import MAX_BYTES
from relaytune.web.screens import jobs, logs, loops, new, runs, setup
from relaytune.web.server import Server
from support.browser import workbench
from support.commands import ROOT, posix_only, saved, succeeds, until
from support.served import Served, modbus_loop
from support.simulated import heater

ROUTES = [x[:2] for screen in (jobs, logs, loops, new, runs, setup) for x in screen.ROUTES]
ROUTES += [("GET", "/state"), ("POST", "/stop"), ("GET", "/asset"), ("GET", "/launch")]


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_every_route_needs_the_token_and_our_own_host_and_origin():
    with workbench() as app:
        assert app.ask("GET", "/")[0] == 200
        for method, route in ROUTES:
            for token in ("", "guess", "é", app.token[:-1]):
                assert app.ask(method, route, token=token)[0] == 403, route
            for name, value in (
                ("Origin", "http://elsewhere.example"),
                ("Origin", "http://127.0.0.1:1"),
                ("Origin", "null"),
                ("Host", "elsewhere.example"),
            ):
                assert app.ask(method, route, headers={name: value})[0] == 403, route


def test_the_address_that_a_browser_is_started_with_works_once():
    async def hello(_):
        return web.Response(text="hello")

    server, browser = Server(), urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with server.serving([web.get("/", hello)]):
        url = server.launch_url()
        with pytest.raises(urllib.error.HTTPError, match="403"):
            browser.open(url.replace("/launch", "/"))
        assert browser.open(url).read() == b"hello"
        with pytest.raises(urllib.error.HTTPError, match="403"):
            browser.open(url)


@posix_only
def test_nothing_outside_the_folder_is_read_or_written():
    Path("outside").mkdir()
    saved(heater(loop={"name": "Secret"}), "outside/loop.toml")
    Path("outside/log.csv").write_text("time,Secret,output\n0,1,2\n1,2,3\n")
    shutil.copytree(ROOT / "tests/store/format-1/written", "outside/run")
    shutil.copytree(ROOT / "tests/store/format-1/written", "inside/linked-run")
    Path("inside/linked-run/engine.log").symlink_to("../../outside/log.csv")
    for name, target in {"door": "", "logs": "", "runs": "", "alias.toml": "loop.toml"}.items():
        Path("inside", name).symlink_to(f"../outside/{target}")
    saved({"site": {"loops": ["../outside/loop.toml"]}}, "inside/site.toml")
    saved(heater(), "inside/own.toml")
    before = files()
    with workbench("inside") as app:
        for base in ("../outside", "door", os.path.realpath("outside"), "linked-run/../../outside"):
            config, log, run = (f"{base}/{name}" for name in ("loop.toml", "log.csv", "run"))
            for method, route in ROUTES:
                named = {"file": log if route.startswith("/log") else config, "path": run}
                if route.startswith(("/loop", "/log/")) or route in (
                    *("/setup", "/tune", "/recover", "/log"),
                    *("/run", "/download", "/verify", "/apply", "/rollback"),
                ):
                    assert app.ask(method, route, way="mend", **named)[0] == 403, (route, base)
        assert app.ask("GET", "/setup", file="alias.toml")[0] == 403
        assert app.ask("GET", "/download", path="linked-run")[0] == 403
        assert app.ask("POST", "/tune", file="own.toml")[0] == 403
        assert app.ask("PUT", "/upload", body=b"1,2", name="a.csv")[0] == 403
        assert app.ask("GET", "/asset", name="../server.py")[0] == 404
        for route in ("/", "/logs", "/runs", "/loop"):
            assert "Secret" not in app.ask("GET", route, file="site.toml")[1]
    assert files() == before


def test_an_upload_stays_in_its_place_replaces_nothing_and_has_a_limit():
    names = (
        "a.csv",
        "a.csv",
        "../../up.csv",
        "C:\\x\\win.csv",
        "run.py",
        "NUL.csv",
        "..",
        "-f.csv",
    )
    with workbench("inside") as app:
        for count, name in enumerate(names):
            assert app.ask("PUT", "/upload", body=str(count), name=name)[2]
        too_long = {"Content-Length": str(MAX_BYTES + 1)}
        assert app.ask("PUT", "/upload", headers=too_long, name="big.csv")[0] == 413
    kept = ("a.csv", "a-2.csv", "up.csv", "win.csv", "run.py.txt", "_NUL.csv", "log.txt", "f.csv")
    assert files() == {Path("inside/logs", name): b"%d" % k for k, name in enumerate(kept)}


def test_only_the_proposal_on_show_is_confirmed_and_it_binds():
    def state():
        return json.loads(app.ask("GET", "/state")[1])

    def confirm(proposal):
        return json.loads(app.ask("POST", "/confirm", id=proposal)[1])["confirmed"]

    with Served(modbus_loop()) as served, workbench() as app:
        app.ask("POST", "/tune", file=served.file)
        first = until(lambda: state()["proposal"])["id"]
        assert not confirm("") and state()["phase"] == "Waiting for a confirmation"
        app.ask("POST", "/stop")
        until(lambda: state()["ended"])
        served.assert_as_found()

        app.ask("POST", "/tune", file=served.file)
        second = until(lambda: state()["proposal"])["id"]
        assert not confirm(first)
        served.loop.write("setpoint", 70)  # an operator, after the plan was made
        assert confirm(second)
        again = until(lambda: (now := state()["proposal"]) and now["id"] != second and now)
        assert again["lines"][0][0] == "Changed" and not confirm(second)
        assert state()["pv"]["x"] == []
        served.assert_as_found()


@pytest.mark.slow
def test_a_page_that_shows_other_settings_than_its_run_now_has_cannot_apply():
    shutil.copytree(ROOT / "tests/store/format-1/run", "run")
    with workbench() as app:
        stamp = re.search(r'name="stamp" value="(\d+)"', app.ask("GET", "/run", path="run")[1])[1]
        succeeds("apply", "run", "--ms", 1.3)
        _, text, job = app.ask("POST", "/apply", {"stamp": stamp}, path="run")
        assert "have changed" in text and not job
