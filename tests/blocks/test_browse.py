"""`browse`, against servers on loopback."""

import re
from pathlib import Path

import pytest
from asyncua import ua
from asyncua.common.callback import CallbackType

from support.commands import cli, succeeds
from support.served import free_port
from support.twins import plant_floor
from support.twins.blocks import BLOCKS
from support.twins.servers import add_block, cpppo, logix_tags, opcua_server
from support.twins.tag_list import listing

PRESENT = pytest.approx({"kc": 1.5, "ti": 200, "td": 0}, rel=1e-3)


def filled_in(file):
    text = Path(file).read_text()
    assert cli("check", file)[0] == 2
    assert len([x for x in text.splitlines() if x and not x.startswith("#")]) <= 15
    text = text.replace("limits = []", "limits = [30, 60]").replace(
        "amplitude = 0", "amplitude = 5"
    )
    Path(file).write_text(text)
    return file


@pytest.mark.parametrize(
    ("count", "nodes"), [(5, 50), pytest.param(20, 5000, marks=pytest.mark.slow)]
)
def test_each_block_among_many_nodes_gets_a_config_that_passes_check(count, nodes):
    loops, port, writes = plant_floor.blocks(count), free_port(), []
    with opcua_server(port, plant_floor.populated(loops, nodes)) as server:
        server.subscribe_server_callback(
            CallbackType.PreWrite, lambda event, _: writes.extend([event] * event.is_external)
        )
        url = f"opc.tcp://127.0.0.1:{port}"
        found = succeeds("browse", url, "--out", "loops")["blocks"]
        assert {x["name"]: x["block"] for x in found} == {k: x[0] for k, x in loops.items()}
        for each in found:
            assert (each["mode"], each["values"]["pv"], each["values"]["output"]) == (
                "auto",
                45,
                40,
            )
            assert succeeds("check", filled_in(each["file"]))["check"]["present"] == PRESENT
        if count == 5:
            edited = Path(found[0]["file"]).read_text()
            assert "was kept" in succeeds("browse", url, "--out", "loops")["warnings"][0]
            assert Path(found[0]["file"]).read_text() == edited
            assert "--depth" in succeeds("browse", url, "--depth", 1)["warnings"][0]
            assert "--max-nodes" in succeeds("browse", url, "--max-nodes", 9)["warnings"][0]
    assert not writes


@pytest.mark.slow
def test_odd_layouts_and_names_are_found_and_stay_inside_the_folder():
    async def populate(server, index):
        top = server.nodes.objects
        for name in ("../../evil\n", "CON"):
            await add_block(
                server, top, index, name.replace(".", "/"), BLOCKS["iec-pid"](0.5, 200.0)
            )
        for area in ("North", "South"):  # the same tag twice, and a reference back up
            folder = await top.add_folder(index, area)
            made = await add_block(
                server, folder, index, "TIC1", BLOCKS["iec-pid"](0.5, 200.0), numbered=True
            )
            await made.add_reference(folder.nodeid, ua.ObjectIds.HasNotifier)
        for name, value in BLOCKS["codesys-pid"](0.5, 200.0).m.items():  # a flat list
            await top.add_variable(ua.NodeId(f"Flat.{name}", index), f"{index}:Flat.{name}", value)
        db = await top.add_object(ua.NodeId('"DB"', index), f"{index}:DB")  # in Siemens' sections
        inputs = await db.add_folder(index, "Inputs")
        bare = {k: x for k, x in BLOCKS["rockwell-pid"](0.5, 200.0).m.items() if k[0] != "M"}
        for name, value in bare.items():
            await inputs.add_variable(ua.NodeId(f'"DB"."{name}"', index), f"{index}:{name}", value)

    with opcua_server(port := free_port(), populate):
        found = succeeds("browse", f"opc.tcp://127.0.0.1:{port}", "--out", "loops")["blocks"]
        names = {"evil", "loop_CON", "North_TIC1", "South_TIC1", "Flat", "DB"}
        assert {file.stem for file in Path("loops").iterdir()} == names
        checks = {x["name"]: succeeds("check", filled_in(x["file"])) for x in found}
    assert "Give `controller.pv_range`" in checks["DB"]["warnings"][0]


@pytest.mark.slow
def test_logix_blocks_are_found_in_programs_and_inside_other_structures():
    from pylogix import PLC

    pid, pide = (BLOCKS[name](0.5, 200.0) for name in ("rockwell-pid", "rockwell-pide"))
    where = {"FIC1": pid, "Skid.Heat": pide, "Program:Main.TIC2": pide}
    listed = {
        "": {"FIC1": pid.m, "Skid": {"Heat": pide.m, "Level": 0.0}, "Motors": [{"PV": 0.0}] * 3}
    }
    tags = {k: x for tag, block in where.items() for k, x in logix_tags(block, tag).items()}
    with cpppo(port := free_port(), tags), PLC("127.0.0.1", port=port) as plc:
        for tag, block in where.items():
            for name, value in block.m.items():
                assert plc.Write(f"{tag}.{name}", value).Status == "Success"
        with listing(port, listed | {"Program:Main": {"TIC2": pide.m}}) as (client, services):
            found = succeeds("browse", f"logix://127.0.0.1:{client}")["blocks"]
            assert {each["at"] for each in found} == where.keys()
            for each in found:
                assert succeeds("check", filled_in(each["file"]))["check"]["present"] == PRESENT
        assert services <= {0x55, 0x03, 0x4C, 0x0A}  # list, attributes, read, several at once
        status, result = cli("browse", f"logix://127.0.0.1:{port}")
    assert (status, "does not list its tags" in result["message"]) == (3, True), result["message"]


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["tcp://127.0.0.1:1"], 2, "logix:// or opc.tcp://"),
        (["opc.tcp://me:hunter2@127.0.0.1:4840"], 2, "password_env"),
        (["logix://me:hunter2@127.0.0.1"], 2, "logix://HOST"),
        (["opc.tcp://127.0.0.1:{}", "--driver", "password=hunter2"], 2, "holds no `password`"),
        (["opc.tcp://127.0.0.1:{}"], 3, "refused the connection"),
        (["logix://127.0.0.1:{}"], 3, "refused or timed out"),
    ],
)
def test_a_bad_address_is_named_and_no_secret_repeated(arguments, status, words):
    found, result = cli("browse", *(word.format(free_port()) for word in arguments))
    assert (found, words in result["message"]) == (status, True), result["message"]
    assert not re.search("hunter2", result["message"])
