"""The checklist, and the settings that it shows. test_against_a_model.py holds its types and causes against traffic."""

import pytest

from tests.stations import make_station
from tiepoint.gateway.iec60870.interoperability import checklist
from tiepoint_proto.errors import BadInputError

SERIAL = {"protocol": "iec101"}


def ticks(**changes):
    return {entry.item: entry.value for entry in checklist(make_station(**changes))}


def test_the_checklist_follows_the_station_file():
    points = {"201": {"select": "required"}, "100": {"group": 4}, "700": {"type": "M_IT_NA_1", "input": "energy"}}
    usual, changed = ticks(), ticks(operator=SERIAL | {"balanced": True, "ioa_octets": 2}, points=points)
    for item, before, after in (
        ("Standard", "IEC 60870-5-104", "IEC 60870-5-101"),
        ("k, most frames sent without an acknowledgement", 12, None),
        ("Balanced transmission", None, True),
        ("Information object address, in octets", 3, 2),
        ("Select and execute", False, "only 201"),
        ("Group interrogation", False, "4"),
        ("<3> M_DP_NA_1", "3, 5, 20", "3, 5, 20, 24"),
        ("<15> M_IT_NA_1", None, "37"),
        ("Mode C: frozen and sent on request", False, True),
    ):
        assert (usual.get(item), changed.get(item)) == (before, after), item


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"operator": {"balanced": True}}, 'balanced needs protocol = "iec101"'),
        ({"operator": {"ioa_octets": 2}}, 'need protocol = "iec101"'),
        ({"operator": SERIAL | {"ioa_octets": 1}}, "does not fit operator.ioa_octets = 1"),
        ({"operator": SERIAL | {"common_address_octets": 1, "common_address": 255}}, "common_address does not fit"),
        ({"operator": SERIAL | {"link_address_octets": 0}}, "only a balanced link"),
        ({"operator": {"command_max_age": "0s"}}, "command_max_age must be more than 0"),
        ({"points": {"501": {"select": "required"}}}, "select is for a command"),
        ({"points": {"301": {"group": 1}}}, "group is for a monitored point"),
        ({"points": {"700": {"type": "M_IT_NA_1", "input": "energy", "group": 5}}}, "groups of counters are 1 to 4"),
        ({"points": {"501": {"type": "M_IT_NA_1"}}}, "give it input"),
    ],
)
def test_a_setting_that_the_link_cannot_have_is_refused_by_name(changes, complaint):
    with pytest.raises(BadInputError, match=complaint):
        make_station(**changes)
