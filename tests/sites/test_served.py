"""A site on real sockets, with the real processes."""

import asyncio

import psutil
import pytest

from relaytune import Model
from relaytune.config.file import parse_config
from relaytune.control.pid import Pid
from relaytune.driver import DeviceReset
from relaytune.runtime.shared_link import SharedDriver, SharedLink, connect_site
from relaytune_sim.config import Simulation
from relaytune_sim.driver import SimDriver
from relaytune_sim.serve import make_site
from relaytune_sim.servers.modbus import serve_modbus
from relaytune_sim.servers.opcua import serve_opcua
from support.commands import kill_both, posix_only, spawn, strict, succeeds, succeeds_apart
from support.pairs import as_sampled, true_peak
from support.served import NAMES, PLANT, free_port, loop_on, modbus_loop, with_modes
from support.served_site import counting_relay, served_skid
from support.simulated import heater, merged

# The skid's pair, five times as fast.
BLENDER = (
    (Model.from_lags(0.16, [1.8], 0.4), Model.from_lags(-0.1, [2.2], 0.6)),
    (Model.from_lags(0.04, [1.4], 0.7), Model.from_lags(-0.05, [1.6], 0.6)),
)


def state(file):
    """Of each loop: its mode, and its settings."""
    return {
        loop["loop"]["name"]: (
            next(point["meaning"] for point in loop["check"]["points"] if point["name"] == "mode"),
            loop["device"]["old"],
        )
        for loop in succeeds("check", file)["loops"]
    }


@pytest.mark.realtime
@pytest.mark.timeout(900)
def test_one_command_tunes_the_skid_over_one_connection_and_one_rolls_it_back():
    with served_skid(5) as (file, connections):
        found, before = state(file), len(connections)
        result = succeeds_apart("tune", file, "--write", "--yes", "--out", "run")
        assert len(connections) == before + 1
        for loop, (name, (mode, settings)) in zip(
            result["loops"], state(file).items(), strict=True
        ):
            assert (mode, loop["written"]) == (found[name][0], True)
            assert settings == pytest.approx(loop["device"]["new"]) != found[name][1]
        pids = [Pid(x["settings"]["kc"], x["settings"]["ti"]) for x in result["loops"][-2:]]
        assert true_peak(as_sampled(BLENDER, [0.04, 0.04]), pids) <= 2
        succeeds("rollback", "run", "--yes")
        assert state(file) == found


@posix_only
@pytest.mark.realtime
def test_a_cascade_goes_back_after_a_kill_of_the_engine_or_of_both_processes():
    with served_skid(5) as (file, _):
        found = state(file)
        for both in (False, True):
            line = "tune", file, "--loop", "TIC-103", "--loop", "TIC-104", "--yes", "--json"
            with spawn(*line, "--no-report") as client:
                assert any(text.startswith("TIC-103: relay") for text in client.stderr)
                if both:
                    kill_both(client)
                else:
                    psutil.Process(client.pid).children()[0].kill()
                    result = strict(client.communicate()[0])
                    assert [loop["status"] for loop in result["loops"]] == ["aborted"] * 2
            if both:
                left = state(file)
                assert left["TIC-103"][0] == "manual" and left["TIC-104"][1] != found["TIC-104"][1]
                succeeds("recover", file, "--yes")
            assert state(file) == found


def _on_modbus(port, k):
    return modbus_loop(f"tcp://127.0.0.1:{port}", driver={"unit_id": k + 1})


def _on_opcua(port, k):
    points = with_modes({name: {"node": f"ns=2;s={k}.{name}"} for name in NAMES})
    return loop_on({"kind": "opcua", "url": f"opc.tcp://127.0.0.1:{port}", "points": points})


@pytest.mark.parametrize(
    ("tables", "serve", "scheme"),
    [
        (_on_modbus, serve_modbus, "tcp"),
        pytest.param(_on_opcua, serve_opcua, "opc.tcp", marks=pytest.mark.slow),
    ],
    ids=["two units on a line", "a driver that knows one loop"],
)
def test_two_loops_share_a_connection_and_each_reaches_its_own_points(tables, serve, scheme):
    async def use(configs, port):
        plants = {name: Simulation(**PLANT | {"pv0": 30 + 10 * k}) for k, name in enumerate("ab")}
        served, (drivers, lines) = make_site(configs, plants), connect_site(configs)
        async with serve(served, f"{scheme}://127.0.0.1:{port}"):
            await asyncio.gather(*(driver.connect() for driver in drivers.values()))
            await drivers["b"].write("setpoint", 41.0)
            found = await asyncio.gather(*(d.read(["setpoint"]) for d in drivers.values()))
            await asyncio.gather(*(line.close() for line in lines))
        return [readings["setpoint"].value for readings in found]

    with counting_relay(port := free_port()) as (relay, connections):
        configs = {
            name: parse_config(merged(tables(relay, k), {"loop": {"name": name}}))
            for k, name in enumerate("ab")
        }
        assert asyncio.run(use(configs, port)) == [30, 41]
        assert len(connections) == 1 + (serve is serve_opcua)  # which first asks for the endpoints


def test_a_restart_that_one_loop_sees_reaches_each_other_loop_that_has_written():
    async def use():
        driver = SimDriver.from_config(parse_config(heater()))
        line, read = SharedLink(driver), driver.read
        first, second, idle = (SharedDriver(driver, line, driver, "") for _ in range(3))
        await second.write("output", 40.0)

        async def restart(_):
            driver.read = read
            raise DeviceReset("the board restarted.")

        driver.read = restart
        for tap in (first, second):
            with pytest.raises(DeviceReset):
                await tap.read(["pv"])
        for tap in (first, second, idle):
            await tap.read(["pv"])

    asyncio.run(use())
