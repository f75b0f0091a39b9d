"""The whole protocol stack against a model of a master, in generated traffic.

In every run, each request gets exactly the answers that the standard gives it and no other, no answer from before a
restart of the link is sent after it, no status change is lost, and the master's picture ends as the truth.
"""

import shutil
import subprocess
from collections import defaultdict

import pytest

from tests.gateway.iec60870.model import Master, station_with
from tiepoint.gateway.iec60870.interoperability import causes_by_type

NARROW = {"cause_octets": 1, "common_address_octets": 1, "ioa_octets": 1}
LINKS = {
    "104": {"k": 3, "w": 2},
    "unbalanced": {"protocol": "iec101"},
    "unbalanced-narrow": {"protocol": "iec101", "link_address_octets": 2, **NARROW},
    "balanced": {"protocol": "iec101", "balanced": True, "t1": "60s", "ioa_octets": 2},
    "balanced-narrow": {"protocol": "iec101", "balanced": True, "t1": "60s", "link_address_octets": 0, **NARROW},
}
SEEDS, STEPS = range(20), 300


@pytest.mark.parametrize("link", LINKS)
def test_each_request_is_answered_once_the_picture_converges_and_the_checklist_foretells_the_traffic(link):
    station, seen = station_with(**LINKS[link]), defaultdict(set)
    for seed in SEEDS:
        print("seed", seed)
        for type_id, causes in Master(station, seed).run(STEPS).causes.items():
            seen[type_id] |= causes
    listed = {kind.id: causes for kind, causes in causes_by_type(station).items()}
    assert [type_id for type_id, causes in seen.items() if not causes <= listed.get(type_id, set())] == []
    # The model's points, and the system requests, are used in every way that is listed for them.
    for type_id in (5, 11, 15, 32, 46, 49, 70, 101, 102, 103, 104, 105, 107):
        assert seen[type_id] == listed[type_id], type_id


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
@pytest.mark.parametrize("link", ["104", "unbalanced-narrow", "balanced"])
def test_tshark_decodes_all_that_the_station_sends(link, tmp_path):
    # tshark 4.0 wants three octets from where an object begins, whatever the size of its address is set to.
    station = station_with(**LINKS[link] | ({"ioa_octets": 2} if link != "104" else {}))
    settings = station.operator
    sent = [data for from_master, data in Master(station, 1).run(1500).wire.crossed if not from_master]
    (tmp_path / "sent.txt").write_text("".join(f"0000 {data.hex(' ')}\n" for data in sent))
    subprocess.run(["text2pcap", "-q", "-T", "2404,50000", "sent.txt", "sent.pcap"], cwd=tmp_path, check=True)
    dissector = "iec60870_104" if link == "104" else "iec60870_101"
    sizes = {
        "linkaddr_len": settings.link_address_octets,
        "cot_len": settings.cause_octets,
        "asdu_addr_len": settings.common_address_octets,
        "asdu_ioa_len": settings.ioa_octets,
    }
    options = [word for name, octets in sizes.items() for word in ("-o", f"iec60870_101.{name}:{octets} octet")]
    fields = [word for name in ("iec60870_asdu.typeid", "_ws.malformed", "_ws.expert") for word in ("-e", name)]
    command = ["tshark", "-r", "sent.pcap", "-d", f"tcp.port==2404,{dissector}", *options, "-T", "fields", *fields]
    lines = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True, text=True).stdout.splitlines()
    types, malformed, complaints = zip(*(line.split("\t") for line in lines), strict=True)
    assert {each for line in types for each in line.split(",")} >= {"5", "15", "32", "46", "62", "70", "101", "105"}
    assert {*malformed, *complaints} == {""}
