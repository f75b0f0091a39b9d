import csv
import shutil
from pathlib import Path

import openpyxl
import pytest

from tiepoint_proto.errors import BadInputError
from tiepoint_proto.station_file import load_stations

EXAMPLE = Path(__file__).parents[3] / "deploy" / "own-profile"
LIST = (EXAMPLE / "points.csv").read_text()


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(EXAMPLE, tmp_path / "own")


def points_in(folder):
    (station,) = load_stations(folder)
    return [(point.ioa, point.type, point.key, point.scale) for point in station.profile.points]


def test_the_example_takes_its_points_scales_and_deadline_from_the_users_files():
    assert points_in(EXAMPLE) == [
        (1, "M_ME_NC_1", "active_power", 1000),
        (2, "M_ME_NB_1", "voltage_12", 0.01),
        (3, "M_ME_NC_1", "echo:limit_percent", 1),
        (10, "M_DP_TB_1", "breaker_position", 1),
        (11, "M_SP_TB_1", "input:door_open", 1),
        (20, "C_SE_NC_1", "limit_percent", 1),
    ]
    assert load_stations(EXAMPLE)[0].deadline_s == 300


@pytest.mark.parametrize(
    "saved",
    [
        LIST.replace(",", ";").replace("0.01", "0,01").encode("cp1252"),
        ("Point list, 2026\n\n" + LIST.replace(",", "\t").replace("\n10", "\n\nSwitches\n10")).encode("utf-16"),
        LIST.upper().replace("M_ME_NC_1", "13").replace("C_SE_NC_1", "TI 50").replace("\n", ",,\r\n").encode(),
    ],
    ids=["a German spreadsheet", "tabs, titles and empty rows", "capitals and type numbers"],
)
def test_a_list_as_people_save_it_gives_the_same_points(folder, saved):
    (folder / "points.csv").write_bytes(saved)
    assert points_in(folder) == points_in(EXAMPLE)


def test_a_workbook_with_a_cover_sheet_gives_the_same_points(folder):
    book = openpyxl.Workbook()
    book.active.append(["Connection rules"])
    sheet = book.create_sheet()
    for row in csv.reader(LIST.splitlines()):
        sheet.append([float(cell) if cell[:1].isdigit() else cell or None for cell in row])
    book.save(folder / "points.csv")
    assert points_in(folder) == points_in(EXAMPLE)


def test_a_renumbered_list_keeps_a_shipped_profiles_meanings_by_name(folder):
    (folder / "stadtwerke.toml").write_text('extends = "hedno"\npoint_list = "points.csv"')
    (folder / "points.csv").write_text(
        "IOA,Type,Name\n302,49,Reactive power set-point\n7,11,ACTIVE POWER\n8,1,Door open"
    )
    (folder / "plant.toml").write_text((folder / "plant.toml").read_text().replace("door_open", "point_8"))
    assert [each[::2] for each in points_in(folder)] == [(302, "q_kvar"), (7, "active_power"), (8, "input:point_8")]


def test_elerings_own_list_can_be_read_as_published(folder, outside_data):
    shutil.copy(outside_data.parent / "grid-codes" / "elering-points.csv", folder / "points.csv")
    plant = (folder / "plant.toml").read_text().replace(", door_open = { discrete = 1 }", "")
    (folder / "plant.toml").write_text(plant)
    found = []
    for more in "", 'point_list = "points.csv"\nonly = { list = "c-synchronous" }':
        (folder / "stadtwerke.toml").write_text(f'extends = "elering-c-synchronous"\n{more}')
        found.append(sorted(points_in(folder)))
    assert found[0] == found[1]


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("points.csv", "\n10,", "\n15.1.200,", "points.csv: row 5: the address is '15.1.200'; write it as one number"),
        ("points.csv", "M_SP_TB_1", "M_BO_NA_1", "row 6: the type is 'M_BO_NA_1'"),
        ("points.csv", "0.01", '"1,000"', "row 3: scale 1,000 is ambiguous"),
        ("points.csv", ",,limit_percent", ",,", "points.20 (Sollwert P): say what it does"),
        ("points.csv", "voltage_12", "voltage12", "did you mean voltage_12?"),
        ("points.csv", "\n3,", "\n2,", "two points have the address 2"),
        ("points.csv", "IOA", "Nummer", "no row has the headings address, type"),
        ("stadtwerke.toml", "title =", 'extends = "stadtwerke.toml"\ntitle =', "it extends itself"),
        ("stadtwerke.toml", "deadlines", "dedlines", "did you mean deadlines?"),
    ],
)
def test_a_mistake_is_named(folder, file, old, new, message):
    (folder / file).write_text((folder / file).read_text().replace(old, new))
    with pytest.raises(BadInputError) as refusal:
        load_stations(folder / "plant.toml")
    assert message in str(refusal.value)
