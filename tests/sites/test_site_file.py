"""A site's file: what it adds to its loops, its order, and what it refuses."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relaytune.config.file import parse_config
from relaytune.config.groups import Site
from relaytune.config.site import load_site
from support.commands import cli, saved, succeeds
from support.simulated import heater


@pytest.fixture
def skid():
    succeeds("init", "site")


def edit(file, old, new):
    text = Path(file).read_text()
    assert old in text
    Path(file).write_text(text.replace(old, new))


def test_a_loops_own_keys_win_and_another_kind_takes_no_defaults(skid):
    edit("aic1.toml", "[driver.points]", "[driver]\nunit_id = 7\n[driver.points]")
    edit("site-modbus.toml", 'kind = "modbus"', 'kind = "modbus"\nunit_id = 2')
    loops = load_site(Path("site-modbus.toml")).loops
    assert (loops["AIC-1"].driver.unit_id, loops["AIC-2"].driver.unit_id) == (7, 2)
    edit("aic1.toml", "unit_id = 7", 'kind = "sim"')
    assert "one is simulated and one is real" in cli("check", "site-modbus.toml")[1]["message"]


def test_a_path_among_the_defaults_counts_from_the_sites_file():
    Path("loops").mkdir()
    succeeds("init", "opcua", "loops/a.toml")
    Path("site.toml").write_text(
        "[site]\nloops = ['loops\\a.toml']\n[driver]\nserver_certificate = 'plc.der'\n"
        "security = 'Sign'\ncertificate = 'me.der'\nprivate_key = 'me.pem'\n"
    )
    (loop,) = load_site(Path("site.toml")).loops.values()
    assert loop.driver.server_certificate == str(Path("plc.der").absolute())


_SECOND = '[[cascade]]\nmaster = "{}"\nslave = "{}"\n[[interacting]]'


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("site-modbus", 'slave = "TIC-104"', 'slave = "TIC104"', "Did you mean"),
        ("site-modbus", '"aic2.toml"', '"aic3.toml"', "aic3.toml"),
        ("site-modbus", '"aic2.toml"', '"aic1.toml"', "two loops are called AIC-1"),
        ("site-modbus", '"aic2.toml"', '"site.toml"', "which is a site"),
        ("site-modbus", '["AIC-1", "AIC-2"]', '["AIC-1"]', "two different loops"),
        ("site-modbus", '["AIC-1", "AIC-2"]', '["TIC-103", "TIC-104"]', "before the other"),
        (
            "site-modbus",
            "[[interacting]]",
            _SECOND.format("TIC-104", "TIC-103"),
            "before the other",
        ),
        ("site-modbus", "[[interacting]]", _SECOND.format("AIC-1", "TIC-104"), "in two"),
        ("site-modbus", "[[cascade]]", "[cascade]", "[[cascade]]"),
        ("aic2", "address = 302", "address = 202", "both have `driver.points.output`"),
        ("aic2", "amplitude = 8", "amplitude = 8\nmethod = 'kim'", "tuned with its partner"),
        ("aic2", "amplitude = 8", "amplitude = 8\nsetpoints = [3, 4]", "tested with its partner"),
        ("lic102", "largest_load = 10", "", "design.largest_load"),
        ("fic101", "[40, 100, 200]", "[40, 300]", "inside `pv.limits`"),
        ("fic101", "[40, 100, 200]", "[40, 40]", "different values"),
    ],
)
def test_a_bad_site_is_refused_before_anything_is_made(skid, file, old, new, words):
    edit(f"{file}.toml", old, new)
    status, result = cli("tune", "site-modbus.toml", "--yes")
    assert (status, words in result["message"]) == (2, True), result["message"]
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("tune site.toml --loop AIC-1", "go together"),
        ("check site.toml --loop AIC-3", "has no loop"),
        ("verify site.toml", "one loop's is needed"),
        ("init site", "nothing was written"),
    ],
)
def test_a_wrong_command_says_what_to_give(skid, line, words):
    status, result = cli(*line.split())
    assert (status, words in result["message"]) == (2, True), result["message"]


def test_check_reads_every_loop_in_the_files_order(skid):
    result = succeeds("check", "site.toml")
    names = [loop["loop"]["name"] for loop in result["loops"]]
    assert names == ["FIC-101", "LIC-102", "TIC-103", "TIC-104", "AIC-1", "AIC-2"]


@given(st.permutations("abcdef"), st.lists(st.integers(0, 8), min_size=5, max_size=5))
def test_every_loop_comes_once_and_a_slave_before_its_master_in_one_family(names, steps):
    masters = {names[k]: names[k + x] for k, x in enumerate(steps) if 0 < x < 6 - k}
    site = Site("site", dict.fromkeys("abcdef", parse_config(heater())), masters, ())
    groups = [group.loops for group in site.groups(site.loops)]
    assert sorted(name for group in groups for name in group) == list("abcdef")
    assert len(groups) == 6 - len(masters)
    for slave, master in masters.items():
        group = next(group for group in groups if slave in group)
        assert group.index(slave) < group.index(master)


def test_one_loops_run_beside_a_sites_file_is_no_part_of_that_site():
    Path("site.toml").write_text("[site]\nloops = ['not written yet.toml']\n")
    succeeds("tune", saved(heater()), "--out", "run", "--no-report")
    assert succeeds("apply", "run")["written"]
