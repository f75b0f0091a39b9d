"""The data model: what is mandatory, what is known, and the SCL file against the server."""

import math

import pytest
from open61850.data import encode_data
from open61850.mms.pdu import ObjectName
from open61850.server import IedModel
from open61850.server.protocol import get_variable_access_attributes_response

from tests.gateway.iec61850 import bench as mms
from tests.gateway.iec61850.bench import Bench, Refusal
from tests.stations import BATTERY, make_station, with_devices
from tiepoint.gateway.iec61850.mms import ber
from tiepoint.gateway.iec61850.scl import scl_file

GOOD, INVALID = "0000000000000", "0100000000000"
OK, WARNING, ALARM = 1, 2, 3
LOAD = {"id": "load", "role": "load", "rated_kw": 20, "signals": {"shed": {"coil": 0}}}
MANDATORY = {
    "LLN0": "ST$Mod$stVal CF$Mod$ctlModel ST$Health$stVal DC$NamPlt$vendor DC$NamPlt$swRev EX$NamPlt$ldNs",
    "LPHD": "DC$PhyNam$vendor ST$PhyHealth$stVal ST$Proxy$stVal",
    "XCBR": "ST$Loc ST$OpCnt ST$Pos CF$Pos$ctlModel ST$BlkOpn CF$BlkOpn$ctlModel ST$BlkCls CF$BlkCls$ctlModel",
    "FMAR": "CF$PairArr$xUnits$SIUnit CF$PairArr$yUnits CF$PairArr$maxPts DC$PairArr$xD DC$PairArr$yD",
}


@pytest.fixture(scope="module")
def full_station():
    operator = {"goose": {"interface": "x", "vlan": 5}}
    return make_station(profile="enel", device=with_devices(BATTERY, LOAD), operator=operator)


def names_of(client, object_class=0):
    devices, _ = client.ask(mms.name_list(9))
    devices = [each.removeprefix("DER") for each in devices]
    return [f"{device}/{item}" for device in devices for item in client.ask(mms.name_list(object_class, device))[0]]


def test_every_logical_node_has_what_the_standard_makes_mandatory(full_station):
    client = Bench(full_station).connect()
    nodes = [name for name in names_of(client) if "$" not in name]
    assert {f"{device}/{node}" for device in ("PLANT", "GEN", "STO", "LOAD") for node in ("LLN0", "LPHD1")} < {*nodes}
    for node in nodes:
        node_class = node.partition("/")[2][:4]
        wanted = MANDATORY.get(node_class, "").split() + ["ST$Beh$stVal"] * (node_class != "LPHD")
        assert [name for name in wanted if isinstance(client.get(f"{node}${name}"), Refusal)] == [], node


def test_before_the_plant_is_heard_only_what_is_fixed_is_valid(full_station):
    client = Bench(full_station).connect()
    valid = [name for name in names_of(client) if name.endswith("$q") and client.get(name) == GOOD]
    assert {name.split("$")[2] for name in valid} == {"Beh", "Mod", "Proxy"}


def test_a_rating_is_not_a_number_until_it_is_known_and_then_stays():
    bench, rating = Bench(), "PLANT/DOPR1$SP$WRtg$setMag$f"
    client = bench.connect()
    bench.show("rated_power", None)
    assert math.isnan(client.get(rating))
    bench.show("rated_power", 1500, None)
    assert client.get(rating) == 1_500_000


@pytest.mark.parametrize(
    ("fault", "unreachable", "health", "physical_health"),
    [
        (0, 0, (OK, GOOD), (OK, GOOD)),
        (0, 1, (WARNING, GOOD), (OK, GOOD)),
        (0, None, (OK, INVALID), (OK, GOOD)),
        (1, None, (ALARM, GOOD), (ALARM, GOOD)),
        (None, 0, (OK, INVALID), (OK, INVALID)),
    ],
)
def test_health_follows_the_alarms(fault, unreachable, health, physical_health):
    bench = Bench()
    bench.show("equipment_fault", fault)
    bench.show("device_unreachable", unreachable)
    client = bench.connect()
    assert client.get("GEN/LLN0$ST$Health")[:2] == health
    assert client.get("GEN/LPHD1$ST$PhyHealth")[:2] == physical_health


def test_a_point_takes_the_place_of_a_mandatory_object():
    bench = Bench(make_station(profile="enel", points={"relay_fault": {"ref": "PLANT/XCBR1.BlkCls"}}))
    bench.show("relay_fault", 1)
    client = bench.connect()
    assert (client.get("PLANT/XCBR1$ST$BlkCls")[:2], client.get("PLANT/XCBR1$CF$BlkCls")) == ((True, GOOD), (0,))


def test_the_time_of_a_status_is_that_of_its_last_change():
    bench = Bench()
    bench.show("breaker_position", 2)
    bench.wait(5)
    bench.show("breaker_position", 2)
    position, _, time = bench.connect().get("PLANT/XCBR1$ST$Pos")
    assert (position, int.from_bytes(time[:4])) == ("10", mms.START.timestamp())


def test_the_scl_file_says_the_same_as_the_server(full_station, tmp_path):
    """open61850 builds its own model from the file. Its names, types, values and data sets must be the server's."""
    bench = Bench(full_station)
    for rating in (key for key in bench.points if key.startswith("rated_")):
        bench.show(rating, 0)  # They come from the devices, so the file has no value for them.
    client = bench.connect()
    (file := tmp_path / "plant.cid").write_text(scl_file(bench.ied.model), encoding="utf-8")
    from_file = IedModel.from_scl(file)

    def in_the_file(name):
        return ObjectName(*reversed(f"DER{name}".split("/")))

    def short(name):
        return f"{name.domain.removeprefix('DER')}/{name.item}"

    names = names_of(client)
    assert names == sorted(short(ObjectName(item, d)) for d in from_file.logical_devices for item in from_file.names(d))
    for name in names:
        variable, node = bench.ied.directory.get(f"DER{name}"), from_file.node(in_the_file(name))
        if "$" in name:
            assert get_variable_access_attributes_response(node.mms_type).endswith(variable.description()), name
        # The file has no running values, and open61850 does not read the addresses and times of GOOSE from it.
        is_running_value = name.endswith(("$q", "$t", "$T", "$numPts", "Time", "Health$stVal")) or "$DstAddress" in name
        if not node.children and not is_running_value and not name.endswith("$crvPts"):
            assert client.get(name) == mms.value_of(ber.decode(encode_data(node.data()))), name
    assert client.get("PLANT/LLN0$GO$gcbPlant$DstAddress") == (bytes.fromhex("010ccd010001"), 4, 5, 1)
    assert {name: client.ask(mms.members_of(name))[1] for name in names_of(client, object_class=2)} == {
        short(name): mms.listed(*map(short, members)) for name, members in from_file.data_sets.items()
    }
