"""Per link on loopback: the tuner's time per sample beside a bare loop, and its punctuality."""

import argparse
import asyncio
import contextlib
import os
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import serial
import snap7
from asyncua import Client, ua
from pylogix import PLC
from pymodbus import FramerType
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient

from relaytune.clock import Stop
from relaytune.config.file import load_config
from relaytune.config.groups import Site
from relaytune.runtime.messages import LoopOrder, Order, Row, Tune
from relaytune.runtime.session import run_order
from relaytune_drivers.modbus.config import Endpoint
from support.commands import saved, spawn
from support.served import (
    NAMES,
    free_port,
    loop_on,
    modbus_loop,
    null_modem,
    sim_serve,
    with_modes,
)
from support.simulated import merged
from support.twins.loop import Twin
from support.twins.servers import serving

SAMPLES, ROUNDS = 1000, 5
FEWER = {"logix": 100}  # its test server is slow
PLCS = {"s7": "siemens-fb41", "logix": "rockwell-pid"}


@contextlib.contextmanager
def served(link, **changes):
    if link in PLCS:
        twin = Twin(PLCS[link], scan=1.0)
        twin.noise = 0.0
        with serving(twin, **{key: x for key, x in changes.items() if key != "sim"}):
            yield "loop.toml"
        return
    with contextlib.ExitStack() as stack:
        ours, theirs = stack.enter_context(null_modem())
        if link == "serial":
            points = with_modes(
                {name: {"read": f"{name}?", "write": f"{name} {{value}}"} for name in NAMES}
            )
            tables, flags = (
                loop_on({"kind": "serial", "port": ours, "points": points}),
                ("--serial", theirs),
            )
        elif link == "opcua":
            url = f"opc.tcp://127.0.0.1:{free_port()}"
            points = with_modes({name: {"node": f"ns=2;s={name}"} for name in NAMES})
            tables, flags = (
                loop_on({"kind": "opcua", "url": url, "points": points}),
                ("--opcua", url),
            )
        else:
            url = f"rtu://{ours}" if link == "rtu" else f"{link}://127.0.0.1:{free_port()}"
            tables, flags = modbus_loop(url), ("--modbus", url.replace(ours, theirs))
        file = saved(merged(tables, {"controller": {"sample_time": 0.01}} | changes))
        stack.enter_context(sim_serve(file, *flags))
        yield file


async def bare(config, samples, singly=False):
    """Seconds per sample for the same reads, straight on the library."""
    driver = config.driver
    async with contextlib.AsyncExitStack() as stack:
        if driver.kind == "serial":
            port, worker = (
                stack.enter_context(serial.Serial(driver.port, 115200, timeout=1)),
                ThreadPoolExecutor(1),
            )

            def ask(name):
                port.write(f"{name}?\n".encode())
                line = b""
                while not line.endswith(b"\n"):
                    line += port.read(port.in_waiting or 1)
                return float(line)

            async def sample():
                await asyncio.get_running_loop().run_in_executor(
                    worker, lambda: [ask(n) for n in NAMES]
                )

        elif driver.kind == "s7":
            client = stack.enter_context(snap7.Client())
            client.connect("127.0.0.1", 0, 1, int(driver.url.rpartition(":")[2]))
            points = [config.points[name] for name in config.watched]
            reads = [(point.at.byte, point.size) for point in points] if singly else [(0, 96)]

            async def sample():
                for start, size in reads:
                    client.db_read(41, start, size)

        elif driver.kind == "logix":
            plc = stack.enter_context(PLC("127.0.0.1", port=int(driver.url.rpartition(":")[2])))
            tags = [config.points[name].tag for name in config.watched]

            async def sample():
                plc.Read(tags)

        elif driver.kind == "opcua":
            client = await stack.enter_async_context(Client(driver.url))
            nodes = [client.get_node(f"ns=2;s={name}") for name in NAMES]

            async def sample():
                await client.read_attributes(nodes, ua.AttributeIds.Value)

        else:
            at = Endpoint.parse(driver.url)
            framer = FramerType.SOCKET if at.scheme == "tcp" else FramerType.RTU
            client = (
                AsyncModbusSerialClient(at.host)
                if at.scheme == "rtu"
                else AsyncModbusTcpClient(at.host, port=at.port, framer=framer)
            )
            await stack.enter_async_context(client)

            async def sample():
                for read, address, count in (
                    (client.read_holding_registers, 10, 5),
                    (client.read_holding_registers, 20, 3),
                    (client.read_input_registers, 0, 1),
                ):
                    await read(address, count=count)
                    if at.gap:  # pymodbus leaves the silence between frames to its caller
                        await asyncio.sleep(at.gap)

        stamps = []
        for _ in range(samples):
            await sample()
            stamps.append(time.perf_counter())
    return np.median(np.diff(stamps))


async def tuner(config, samples):
    """The engine with no pause between samples: read, monitors and experiment."""
    stop, stamps = Stop(), []

    class Transport:
        def post(self, call):
            if isinstance(call.argument, Row):
                stamps.append(time.perf_counter())
                if len(stamps) == samples:
                    stop.set("enough")

        async def request(self, call):
            return None

    loops = {config.loop.name: LoopOrder(config, Tune("auto"), "benchmark")}
    await run_order(Order(loops, Site.of(config).groups(loops)), Transport(), stop)
    assert len(stamps) >= samples
    return np.median(np.diff(stamps))


def overhead(link):
    unhurried = {
        "loop": {"sample_time": 1e-6},
        "sim": {"dead_time": 1000},
        "experiment": {"response_within": 100},
    }
    with served(link, **unhurried) as file:
        config = load_config(Path(file))
        samples = FEWER.get(link, SAMPLES)
        rounds = [
            [asyncio.run(each(config, samples)) for each in (bare, tuner)] for _ in range(ROUNDS)
        ]
        if link == "s7":
            singly = asyncio.run(bare(config, samples, singly=True))
            print(f"s7: bare {1e6 * singly:.0f} µs with a request for each point")
    plain, ours = (statistics.median(times) for times in zip(*rounds, strict=True))
    print(
        f"{link}: bare {1e6 * plain:.0f} µs, tuner {1e6 * ours:.0f} µs per sample: "
        f"{ours / plain:.2f} times"
    )


def punctuality(link):
    """A whole `tune`, with its fits, at 10 ms."""
    slow = {"loop": {"sample_time": 0.01}, "sim": {"lag": 4, "dead_time": 1}}
    with (
        served(link, **slow) as file,
        spawn("tune", file, "--yes", "--no-report", "--out", link) as run,
    ):
        errors = run.communicate()[1]
    assert run.returncode == 0, errors
    stamps = np.loadtxt(f"{link}/trace.csv", delimiter=",", skiprows=1, usecols=0)
    ticks = round((stamps[-1] - stamps[0]) / 0.01) + 1
    on_time = np.sum(abs(stamps - stamps.round(2)) <= 0.002)
    print(f"{link} at 10 ms: {on_time / ticks:.2%} of {ticks} samples within 2 ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=1, metavar="N", help="only every Nth link")
    every = parser.parse_args().every
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        os.environ["RELAYTUNE_STATE_DIR"] = scratch
        for each in (*PLCS, "tcp", "rtu+tcp", "rtu", "opcua", "serial")[::every]:
            overhead(each)
        for each in ("tcp", "opcua")[::every]:
            punctuality(each)
