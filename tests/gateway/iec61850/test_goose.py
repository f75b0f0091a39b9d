"""GOOSE on a veth pair. The test runs itself again in a network namespace of its own."""

import asyncio
import shutil
import subprocess
import sys

import pytest
from open61850.data import BoolData, FloatData
from open61850.goose_publisher import GooseControl, GoosePublisher
from open61850.mms import MmsClient

from tests.iec104 import until
from tiepoint_proto.events import CommandConfirmed

WIRING = (
    "ip link add name plant type veth peer name feeder && for each in lo plant feeder; do ip link set $each up; done"
)
CONTROLLER = GooseControl("RGDMLD0/LLN0$GO$gcb", "RGDMLD0/LLN0$Set", 2, "01:0c:cd:01:00:02", "02:00:00:00:00:09")
ACTING, ABOVE_CAPABILITY = 2, 3


def published(p=None, q=None, cos_phi=None):
    set_points = [data for value in (p, q, cos_phi) for data in (FloatData(value or 0), BoolData(value is not None))]
    return set_points + [BoolData(False)] * 3


def in_the_laboratory(site):
    site.plant.losses = site.plant.reactive_losses = 0
    site.plant.inverters[0].sky = lambda _: 12.4 / 17


def is_shown_as_enabled(station):
    with MmsClient.connect("127.0.0.1", station.operator.listen.port) as client:
        return client.read("DERPLANT/LLN0$GO$gcbPlant$GoEna").value


def test_goose_in_a_namespace():
    if (
        not (shutil.which("ip") and shutil.which("tshark"))
        or subprocess.run(["unshare", "-n", "sh", "-c", WIRING]).returncode
    ):
        pytest.skip("it needs ip, tshark, and the privilege to make a network namespace with a veth pair")
    again = [
        sys.executable,
        "-m",
        "pytest",
        "--verbosity=0",
        "-p",
        "no:cacheprovider",
        f"{__file__}::inside",
        "-o",
        "python_functions=inside",
    ]
    done = subprocess.run(
        ["unshare", "-n", "sh", "-c", f'{WIRING} && exec "$@"', "sh", *again], capture_output=True, text=True
    )
    assert "1 passed" in done.stdout, done.stdout


async def inside(rig, tmp_path):
    """The three laboratory results of the paper, commanded by GOOSE."""
    capture, log = tmp_path / "goose.pcapng", tmp_path / "dumpcap.log"
    with capture.open("wb") as output, log.open("w") as errors:
        dumpcap = subprocess.Popen(["dumpcap", "-i", "feeder", "-w", "-"], stdout=output, stderr=errors)
    rig.callback(dumpcap.kill)
    await until(lambda: "File:" in log.read_text())
    await rig.start(
        profile="enel",
        prepare=in_the_laboratory,
        plant={"max_power_kw": 17, "nominal_voltage_kv": 0.4, "poll_every": "200ms"},
        operator={"goose": {"interface": "plant", "subscribe": CONTROLLER.gocb_ref}},
        device=lambda devices: [devices[0] | {"rated_kw": 17, "rated_kvar": 8.5}, *devices[2:]],
    )
    operator, plant = await rig.operator(), rig.site.plant
    controller = rig.enter_context(GoosePublisher("feeder", CONTROLLER, published(cos_phi=-0.95)))
    controller.start()
    await rig.holds_kvar(-4.076, within=0.06)
    await operator.is_told("function_state:cos_phi", ACTING)
    assert plant.p_kw == pytest.approx(12.4, abs=0.01)

    assert await asyncio.to_thread(is_shown_as_enabled, rig.station)

    controller.publish(published(p=50))
    await until(lambda: 8.4 <= plant.p_kw <= 8.5)
    await operator.is_told("function_state:p", ACTING)

    controller.publish(published(q=70))
    await rig.holds_kvar(8.5, within=0.02)
    await operator.is_told("function_state:q", ABOVE_CAPABILITY)

    # What the RTU has set since is not undone by what the controller keeps repeating, after a restart either.
    assert await operator.sets("q_on", 0)
    commands = len(await rig.events(CommandConfirmed))
    await rig.stop("gateway")
    await rig.run("gateway")
    frames = controller.frames_sent
    await until(lambda: controller.frames_sent > frames + 1)
    assert len(await rig.events(CommandConfirmed)) == commands

    dumpcap.terminate()
    dumpcap.wait()

    def tshark(*options):
        return subprocess.run(
            ["tshark", "-r", "-", *options], input=capture.read_bytes(), capture_output=True
        ).stdout.decode()

    ours = 'goose.gocbRef == "DERPLANT/LLN0$GO$gcbPlant"'
    states = set(tshark("-Y", ours, "-T", "fields", "-e", "goose.integer").split())
    assert states >= {"0,0,2,0,0,0", "2,0,0,0,0,0", "0,3,0,0,0,0"}
    assert tshark("-Y", "goose and (_ws.malformed or _ws.expert.severity >= warning)") == ""
